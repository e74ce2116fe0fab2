import numpy as np
import pandas as pd
import pytest
import toy
from browser import PHONE, chromium, fits_its_width, visit

import epiplan
from epiplan._report.parts import advice

REGIONS = [f"R{n}" for n in range(51)]


def told(levels, /, **control):
    """The outline of daily levels of one control."""
    controls = {"closure": {"min": 0, "max": 1} | control}
    scenario = toy.scenario(len(levels), time={"start": "2021-01-01"}, controls=controls)
    return epiplan.simulate(scenario, pd.DataFrame({"day": range(len(levels)), "closure": levels}))._outline


def test_a_schedule_is_told_by_its_start_its_peak_and_its_end():
    outline = told(np.r_[np.zeros(10), np.full(21, 0.8), np.linspace(0.7, 0.1, 28), np.zeros(5)])
    assert advice.measures_told(outline) == (
        "begin measures on 11 Jan 2021, with none from 1 Jan 2021 until then. Measures are strongest from "
        "11 Jan 2021 until 1 Feb 2021, with closure at 0.8. "
        "By 15 Feb 2021 measures have eased to half their peak. "
        "All measures end on 1 Mar 2021."
    )
    assert [[cell.text for cell in row] for row in advice.phase_table(outline).cells()] == [
        ["1 Jan 2021", "0"],
        ["11 Jan 2021", "0.8"],
        ["1 Feb 2021", "0.7 falling to 0.1"],
        ["1 Mar 2021", "0"],
    ]


def test_phases_that_read_the_same_are_one_row():
    ((first, level),) = advice.phase_table(told([0.502, 0.502, 0.498, 0.498])).cells()
    assert (first.note, level.text) == ("4 days", "0.5")


def test_strength_is_distance_from_the_baseline_and_tiers_go_by_name():
    outline = told([1, 1, 0.2, 0.2, 0.7, 0.7], baseline=1, levels={"shut": 0.2, "half_open": 0.7, "open": 1})
    said = advice.measures_told(outline)
    assert "strongest from 3 Jan 2021 until 5 Jan 2021, with closure at shut" in said
    assert said.endswith("The last day, 7 Jan 2021, still has closure at half open.")


def test_a_lower_limit_is_told_as_one():
    result = epiplan.simulate(toy.scenario(1, limits={"stock": "x >= 0.25", "reserve": "x >= 0.5"}))
    notes = [fact.note for fact in result._report.headline[0].items]
    assert notes == ["below the limit of 0.5", "above the limit of 0.25"]


@pytest.fixture(scope="module")
def regions():
    scenario = toy.scenario(
        20,
        groups={"region": REGIONS},
        parameters={"inflow": {"by": "region", "value": [0.1] * 50 + [1]}},
        states={"x": {"by": "region", "value": 0, "change": "inflow - u"}},
        controls={"u": {"min": 0, "max": 1, "by": "region"}},
        limits={"water": "x <= 5"},
        outcomes={"level": "final(x)"},
    )
    return epiplan.simulate(scenario, pd.DataFrame({"day": [0], "u": [0], "u[R50]": [0.25]}))


def test_one_region_of_many_is_not_lost_in_the_average(regions):
    assert regions._report.lead == (
        "Your plan: u at 0 to 0.25 by region from day 0 to day 20. "
        "With this, the limit on water is broken in R50 on day 20 (15 against 5: 3 times the limit)."
    )


@pytest.mark.long
def test_many_regions_fit_a_phone(regions, tmp_path):
    with chromium() as browser:
        page = visit(browser, regions.save(tmp_path).as_uri(), PHONE)
        page.wait_for_function("!document.querySelector('.plot[data-spec]')")
        assert page.locator(".js-plotly-plot").count() < 20
        assert page.inner_text("section h3") == "R50"
        assert fits_its_width(page)
        assert page.errors == []
