"""Downloads, from a server on loopback."""

import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import epiplan
from epiplan._api import download

BODY = b"date,n\n2020-03-12,5\n"
SCENARIO = """
format = 1
title = "Decay"
time = {{ days = 10, start = 2020-03-12 }}
compartments = {{ I = 5 }}
flows = {{ recovery = {{ from = "I", rate = "0.1 * I" }} }}
data.cases = {{ file = '{}', url = '{}', column = "n", matches = "I" }}
"""


class Publisher(BaseHTTPRequestHandler):
    def do_GET(self):
        kind = self.path[1:]
        body = {"page": b"<!DOCTYPE html><p>Sign in", "empty": b""}.get(kind, BODY)
        self.send_response({"gone": 404, "moved": 302, "loop": 302}.get(kind, 200))
        self.send_header("Location", "/loop" if kind == "loop" else "/whole")
        if kind not in ("endless", "trickle"):
            self.send_header("Content-Length", {"cut": 99, "stall": 99, "vast": 10**12}.get(kind, len(body)))
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(body)
            while kind in ("endless", "trickle", "stall") and not self.server.done.wait(0.02):
                self.wfile.write({"endless": BODY * 1000, "trickle": b"1", "stall": b""}[kind])

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def address():
    with ThreadingHTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.done = threading.Event()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.done.set()
        server.shutdown()


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIPLAN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(download, "MAX_BYTES", 50_000)

    def scenario(url, file="agency/cases.csv"):
        (tmp_path / "s.toml").write_text(SCENARIO.format(file, url), encoding="utf-8")
        return tmp_path / "s.toml"

    return scenario


@pytest.mark.parametrize("kind", ["whole", "moved", "Fälle heute.csv"])
def test_a_file_lands_in_the_cache(scenario, address, tmp_path, kind):
    (path,) = epiplan.download(scenario(f"{address}/{kind}"))
    assert (path, path.read_bytes()) == (tmp_path / "cache/agency/cases.csv", BODY)


def test_an_address_can_be_set(scenario, address):
    (path,) = epiplan.download(scenario(f"{address}/gone"), set={"data.cases.url": f"{address}/whole"})
    assert path.read_bytes() == BODY


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        *(("gone", "404"), ("cut", "broke off"), ("stall", "timed out"), ("trickle", "timed out")),
        *(
            ("vast", "larger"),
            ("endless", "larger"),
            ("page", "web page"),
            ("empty", "empty"),
            ("loop", "302"),
        ),
    ],
)
def test_a_failure_leaves_the_earlier_file_and_nothing_else(scenario, address, kind, message):
    (path,) = epiplan.download(scenario(f"{address}/whole"))
    path.write_bytes(b"earlier")
    with pytest.raises(epiplan.EpiplanError, match=f"downloaded: .*{message}"):
        epiplan.download(scenario(f"{address}/{kind}"), timeout=0.5 if message == "timed out" else 30)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"earlier"]


def test_a_file_beside_the_scenario_is_kept(scenario, address, tmp_path):
    (tmp_path / "mine.csv").write_bytes(b"mine")
    assert epiplan.download(scenario(f"{address}/gone", "mine.csv")) == [tmp_path / "mine.csv"]


def test_only_web_addresses_and_only_into_the_cache(scenario, address, tmp_path):
    (tmp_path / "local.csv").write_bytes(BODY)
    with pytest.raises(epiplan.InputError, match="no web address"):
        epiplan.download(scenario((tmp_path / "local.csv").as_uri()))
    for name in ("../out.csv", "..\\out.csv", tmp_path / "out.csv"):
        with pytest.raises(epiplan.InputError, match="outside"):
            epiplan.download(scenario(f"{address}/whole", name))
