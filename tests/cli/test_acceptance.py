"""Whole jobs through the command line, on problems whose answers are known."""

import json
from pathlib import Path

import pytest
import toy
from cluster import loopback_cluster

from epiplan._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The exit status, summary and messages of a command. The water ends at 10 * (inflow - u)."""
    monkeypatch.chdir(tmp_path)
    tank = toy.scenario(
        parameters={"inflow": {"value": 1, "range": [0.5, 1.5]}},
        states={"x": {"value": 0, "change": "inflow - u"}},
        controls={"u": {"min": 0, "max": 0.8, "every": 5}},
        costs={"effort": "integral(u^2)"},
        limits={"water": "final(x) <= 4"},
        outcomes={"left": "final(x)"},
    )
    Path("tank.toml").write_text(tank.to_toml())

    def command(line):
        with pytest.raises(SystemExit) as stopped:
            main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        return stopped.value.code, json.loads(out) if out else None, err

    return command


def test_a_risk_that_cannot_be_had_is_status_3_and_is_told_apart_from_a_broken_limit(run):
    status, summary, err = run("plan tank.toml --risk 0.05 --starts 1 --out safest")
    assert (status, summary["status"], summary["limits"]["water"]["met"]) == (3, "infeasible", True)
    assert summary["safety"]["chances"]["water"] == pytest.approx(0.3, abs=0.005)  # inflow above 1.2
    for text in (err, Path("safest/report.html").read_text("utf-8")):
        assert "if our numbers are right, but breaks the limit on water in 30% of plausible futures" in text


def test_a_model_in_which_nothing_moves(run):
    Path("still.toml").write_text(toy.scenario(compartments={"S": 3}, outcomes={"S": "mean(S)"}).to_toml())
    assert run("simulate still.toml")[1]["outcomes"] == {"S": pytest.approx(3)}


@pytest.mark.parametrize(("header", "total"), [("date", 2 * 10), ("week ending", 2 * 7 + 3 * 3)])
def test_a_weekly_parameter_follows_its_header(run, header, total):
    Path("inflow.csv").write_text(f"{header},litres\n2021-03-07,2\n2021-03-14,3\n2021-03-21,4\n")
    settings = "--set time.start=2021-03-01 --set parameters.inflow={file='inflow.csv'}"
    assert run(f"simulate tank.toml {settings}")[1]["outcomes"]["left"] == pytest.approx(total)


def test_a_bad_setting_is_not_blamed_on_the_file(run):
    status, _, err = run("simulate tank.toml --set inflow=0,9")
    assert status == 2 and "tank.toml, setting inflow: cannot read" in err


def test_a_run_that_fails_after_overdrawing_says_so(run):
    status, _, err = run("simulate germany --set flows.recovery.rate=gamma*I+5000")
    assert status == 2 and "has gone negative" in err


@pytest.mark.long
def test_a_cluster_finds_the_same_plan_and_frontier(run, monkeypatch):
    monkeypatch.setattr("distributed.utils._get_ip", lambda *_, **__: "127.0.0.1")
    jobs = ["plan tank.toml", "frontier tank.toml --x effort --y left --points 4"]
    alone = [run(job)[:2] for job in jobs]
    assert alone[0][1]["cost"] == pytest.approx(3.6, rel=1e-3)
    with loopback_cluster() as (address, _):
        assert [run(f"{job} --scheduler {address}")[:2] for job in jobs] == alone
