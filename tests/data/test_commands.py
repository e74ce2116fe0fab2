import json

import numpy as np
import pandas as pd
import pytest
from command import status_of


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cases = np.round(50 * np.exp(0.1 * np.arange(30)))
    days = pd.date_range("2020-03-01", periods=30)
    pd.DataFrame({"date": days, "land": "01", "young": 3 * cases, "old": cases}).to_csv("a.csv", index=False)

    return lambda line: (status_of(*line.split()), *capsys.readouterr())


def test_read_prints_only_the_table(run):
    status, out, err = run("read a.csv --column old --where land=01 --cumulative --until 2020-03-02")
    assert (status, out) == (0, "start,end,value\n2020-03-01,2020-03-01,\n2020-03-02,2020-03-02,5\n")
    assert "Note: The first total" in err


def test_rt(run, tmp_path):
    status, out, _ = run("rt a.csv --column old --serial-mean 4 --serial-sd 2 --json --out here")
    first = json.loads(out)["windows"][0]
    assert (status, first["start"], first["end"]) == (0, "2020-03-02", "2020-03-08")
    assert first["q025"] < first["mean"] < first["q975"]
    assert "the outbreak was growing" in (tmp_path / "here/report.html").read_text(encoding="utf-8")


def test_growth(run, tmp_path):
    status, out, _ = run(
        "growth a.csv --column young --column old --serial-mean 4 --serial-range 3.5 4.5 --contacts 10"
        " --population young=80 --population old=20 --before 2020-03-01 2020-03-14 --json"
    )
    summary = json.loads(out)
    assert (status, summary["doubling_time"]["value"]) == (0, pytest.approx(6.93, abs=0.01))
    assert summary["reduction"]["value"] == pytest.approx(0, abs=0.01)
    assert (tmp_path / "results/a-growth/contacts.csv").exists()


@pytest.mark.parametrize(
    "line",
    [
        "read none.csv --column old",
        "read a.csv --column old --where land",
        "read a.csv --column old --weeks lunar",
        "rt a.csv --column old",
        "growth a.csv --column old --serial-mean 4 --contacts 10 --population old=many",
    ],
)
def test_bad_input_exits_2(run, line):
    status, out, err = run(line)
    assert (status, out, err[:6]) == (2, "", "Error:")
