"""Magirou 2020 against an independent recomputation."""

import numpy as np
import pytest
from papers.checks import best, in_study, is_complete, verdicts
from pytest import approx

import epiplan
from epiplan._studies.papers.magirou2020 import SCENARIOS, YEAR, coefficient, local_optima
from epiplan._studies.study import planned, simulated

NAME = "magirou2020"
long = in_study(NAME)


@pytest.fixture(scope="module")
def result():
    return epiplan.reproduce(NAME)


@pytest.fixture
def done(result):
    return result._done


def spells(plan):
    """The times, in years, at which u passes 0.05."""
    changes = np.diff(plan.policy["u"] > 0.05, prepend=False)
    return list(plan.policy["day"][changes] / YEAR)


def test_the_cost_coefficient():
    assert [row.computed for row in coefficient({})[1:]] == approx([0.543, 0.5478, 0.05], abs=0.0005)


@pytest.mark.parametrize(("n", "cost"), [(1, 0.243143), (2, 0.250410)])
def test_doing_nothing(n, cost):
    assert simulated(NAME, SCENARIOS[n]).cost == approx(cost, abs=1e-6)


@long
@pytest.mark.parametrize(
    ("n", "costates", "top_u", "times", "top_v", "when", "s"),
    [
        (1, [0.2540, 0.2099], 0.063, [0.11, 0.16], 0.460, 0.125, [0.005, 0.005, 0.005]),
        (2, [0.2444, 0.3277], 0.035, [], 0.470, 0.125, [0.076, 0.204, 0.411]),
        (3, [1.082, 7.258], 0.798, [0, 0.57, 1.04, 1.41], 0.0529, 0.56, [0.495, 0.353, 0.118]),
        (4, [6.998, 73.62], 0.792, [0, 0.55], 0.0614, 0.525, [0.409, 0.283, 0.176]),
        (5, [0.7237, 1.122], 0.765, [0.04, 0.44], 0.0972, 0.12, [0.127, 0.105, 0.105]),
    ],
)
def test_five_scenarios(done, n, costates, top_u, times, top_v, when, s):
    plan, prices = done[n].plan, done[n].costates[["s", "v"]]
    assert plan.cost == best(f"magirou2020 {n}")
    assert list(prices.iloc[0]) == approx(costates, rel=0.03)
    # Shortly before the end, v costs only itself: m times the integral of a weight that falls linearly to 0.
    left, price = 2 - prices.index[-2] / YEAR, SCENARIOS[n].get("illness_cost", 5) * np.exp(-0.03 * 2)
    assert list(prices.iloc[-2]) == approx([0, price * left**2 / 2], rel=0.1, abs=1e-6)
    assert plan.policy["u"].max() == approx(top_u, abs=0.02)
    assert spells(plan) == approx(times, abs=0.03)
    assert plan.outcomes["peak_infective"] == approx(top_v, rel=0.02)
    assert plan.outcomes["day_of_peak"] / YEAR == approx(when, abs=0.03)
    assert np.interp([YEAR / 2, YEAR, 2 * YEAR], plan.curves.index, plan.curves["s"]) == approx(s, abs=0.01)


@long
def test_imposed_suppression(done):
    held = done["held down"]
    assert held.cost == best("magirou2020 3 s(1) >= 0.95")
    assert spells(held)[-1] == approx(1.61, abs=0.03)
    assert held.outcomes["day_of_peak"] / YEAR == approx(1.55, abs=0.03)
    assert done["A = 1 held down"].cost == best("magirou2020 5 A 1 s(1) >= 0.95")
    assert planned(NAME, {"limits.held": "at(s, year) >= 0.9"}).cost == best("magirou2020 3 s(1) >= 0.9")


@long
@pytest.mark.parametrize(
    ("n", "price", "costs"),
    [
        (1, 0.5, {"Let it run": 0.243032, "Flatten": 0.26622, "Suppress": 0.30853}),
        (2, 0.5, {"Let it run": 0.250312, "Suppress": 0.30993}),
        (3, 0.6, {"Flatten": 0.33852, "Suppress": 0.36748}),
        (3, 0.5, {"Flatten": 0.30918, "Suppress": 0.30853}),
        (3, 0.4, {"Suppress": 0.24893}),
        (5, 0.3, {"Flatten": 0.14720, "Suppress": 0.18374}),
        (5, 0.2, {"Flatten": 0.12811, "Suppress": 0.12446}),
    ],
)
def test_local_optima(done, n, price, costs):
    found = {kind: plan.cost for kind, plan in done["optima", n, price].items()}
    assert found == approx(costs, rel=0.003)
    assert min(found, key=found.get) == min(costs, key=costs.get)


@long
def test_the_rivals_of_scenario_1(done):
    spared = [done["optima", 1, 0.5][kind].curves["s"][YEAR] for kind in ("Flatten", "Suppress")]
    assert spared == approx([0.245, 0.967], abs=0.01)


@long
@pytest.mark.parametrize(
    ("n", "price", "kinds"),
    [
        (3, 0.7, {"Flatten", "Suppress"}),
        (3, 0.8, {"Flatten"}),
        (3, 2, {"Flatten"}),
        (4, 20, {"Flatten"}),
        (5, 2, {"Flatten"}),
    ],
)
def test_suppression_is_no_optimum_when_measures_are_dear(n, price, kinds):
    assert set(local_optima(n, price)) == kinds


@long
@pytest.mark.parametrize(
    ("name", "case", "spared", "top"),
    [
        ("reinfection", "3 waning", 0.445, 0.0540),
        ("capacity doubling yearly", "3 growing capacity", 0.267, 0.0706),
        ("cure within three years", "3 three years", 0.348, 0.0534),
        ("exponential cure", "3 exponential cure", 0.367, 0.0527),
        ("a longer horizon", "4 three years", 0.281, 0.0615),
        ("waning immunity", "5 waning", 0.237, 0.0973),
        ("A = 1", "5 A 1", 0.124, 0.0935),
    ],
)
def test_variants(done, name, case, spared, top):
    assert done[name].cost == best(f"magirou2020 {case}")
    assert done[name].outcomes["susceptible_after_a_year"] == approx(spared, abs=0.01)
    assert done[name].outcomes["peak_infective"] == approx(top, rel=0.02)


@long
def test_the_table(result):
    is_complete(result)
    assert "Scenario 1: cost" in verdicts(result, "agrees")
    assert {f"Scenario {n}: cost" for n in (2, 3, 4, 5)} <= verdicts(result, "lower cost")
