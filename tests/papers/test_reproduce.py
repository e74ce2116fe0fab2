"""The frame of the studies: verdicts, missing data, and what is saved."""

import json
from functools import partial
from pkgutil import iter_modules

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiplan
from epiplan._cli import main
from epiplan._scenario.load import bundled
from epiplan._studies import papers, reproduce
from epiplan._studies.study import Part, Row, Study, simulated

PAPERS = ["bianchin2022", "li2020", "magirou2020", "mcquade2021", "serra2022"]


@pytest.mark.parametrize(
    ("row", "verdict", "tolerance"),
    [
        (Row("x", 10, 10.9, 1), "agrees", "± 1"),
        (Row("x", 10, 8.9, 1), "differs", "± 1"),
        (Row("x", 10, 10), "agrees", "exact"),
        (Row("x", 10, 8.9, 1, cost=True), "lower cost", "± 1"),
        (Row("x", 10, 11.1, 1, cost=True), "differs", "± 1"),
        (Row("x", 10, None, 1), "differs", "± 1"),
        (Row("x", 10, float("nan"), 1), "differs", "± 1"),
        (Row("x", "over 3", 4, between=(3, None)), "agrees", "at least 3"),
        (Row("x", "under 3", 4, between=(None, 3)), "differs", "at most 3"),
        (Row("x", "a few", 1, between=(2, 7)), "differs", "2 to 7"),
        (Row("x", None, 4), "not published", ""),
    ],
)
def test_verdicts(row, verdict, tolerance):
    assert (row.verdict, row.tolerance) == (verdict, tolerance)


@given(st.integers(-99, 99), st.integers(-99, 99), st.integers(0, 99))
def test_agreement_is_distance_within_the_tolerance(published, computed, within):
    assert (Row("x", published, computed, within).verdict == "agrees") == (
        abs(published - computed) <= within
    )


def test_a_claim_in_words_needs_bounds():
    with pytest.raises(ValueError, match="needs bounds"):
        Row("x", "large", 1)


def test_an_unknown_paper_is_refused_with_the_nearest():
    assert [module.name for module in iter_modules(papers.__path__)] == PAPERS
    with pytest.raises(epiplan.InputError, match="Did you mean 'li2020'"):
        epiplan.reproduce("li2021")


@pytest.mark.parametrize("paper", PAPERS)
def test_parts_have_their_own_titles_and_bundled_data(paper):
    parts = reproduce.study_of(paper).parts
    assert len({part.title for part in parts}) == len(parts)
    assert {name for part in parts for name in part.data} <= set(bundled())


@pytest.fixture
def small_study(monkeypatch, tmp_path):
    """One experiment that can run, and one whose data are nowhere."""

    def peak(done):
        return ["Words.", Row("Peak", 14000, done["run"].outcomes["hospital_peak"], 500, source="Table 1")]

    parts = [
        Part("Beds", peak, {"run": partial(simulated, "mcquade2021-beds", {})}),
        Part("Cases", pytest.fail, {"never": pytest.fail}, data=["serra2022-cases-usa"]),
    ]
    monkeypatch.setattr(reproduce, "study_of", lambda _: Study("A title", "A citation.", parts))
    monkeypatch.delenv("EPIPLAN_DATA", raising=False)
    monkeypatch.setenv("EPIPLAN_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["reproduce", "small", *arguments])
    assert stop.value.code == 0


def test_the_command_saves_the_rows_and_lists_what_was_not_run(small_study, tmp_path, capsys):
    run("--json", "--workers", "1")
    printed = capsys.readouterr()
    ran, skipped = json.loads(printed.out)["rows"]
    assert (ran["quantity"], ran["published"], ran["verdict"]) == ("Peak", 14000, "agrees")
    assert ran["computed"] == pytest.approx(14293, abs=1)
    assert (skipped["quantity"], skipped["computed"], skipped["verdict"]) == ("Cases", None, "not run")
    assert "`epiplan download serra2022-cases-usa`" in skipped["note"]
    assert "Finished 1 of 1" in printed.err
    folder = tmp_path / "results" / "small-reproduced"
    assert pd.read_csv(folder / "table.csv")["verdict"].tolist() == ["agrees", "not run"]
    assert "epiplan download serra2022-cases-usa" in (folder / "report.html").read_text(encoding="utf-8")


def test_workers_give_the_table_that_the_terminal_shows(small_study, capsys):
    run("--workers", "2")
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["Peak", "14,000", "14,293", "agrees"] in lines
