"""Li et al. 2020 against an independent recomputation."""

import numpy as np
import pytest
from papers.checks import best, in_study, is_complete, verdicts
from pytest import approx

import epiplan
from epiplan._studies.papers.li2020.feedback import tuned
from epiplan._studies.papers.li2020.plans import AT_ONCE, DEATHS, WORKING, a_block_late
from epiplan._studies.study import planned, simulated

NAME = "li2020"
EXACT = {"time.scheme": None, "time.step": None}
long = in_study(NAME)


@pytest.fixture(scope="module")
def result():
    return epiplan.reproduce(NAME)


@pytest.fixture
def done(result):
    return result._done


def scores(run, deaths, working, share, points):
    assert run.outcomes[DEATHS] == approx(deaths, rel=share)
    assert 100 * run.outcomes[WORKING] == approx(working, abs=points)


@pytest.mark.parametrize(
    ("changes", "people"),
    [({}, [987265.98, 4701.34, 3761.27, 4228.69, 42.71]), (EXACT, [986851.5, 4853.4, 3883.7, 4367.4, 44.1])],
)
def test_people_on_day_60(changes, people):
    assert list(1e6 * simulated(NAME, changes).curves.loc[60, list("SEIRD")]) == approx(people, abs=0.06)


@pytest.mark.parametrize(
    ("changes", "policy", "infected", "deaths", "cost"),
    [
        ({}, "baseline", 94.17, 941.7, 57507.5),
        (EXACT, "baseline", 94.14, 941.4, None),
        ({"isolation": 0.75}, "lockdown", 3.58, 35.83, 59165.3),
        ({"isolation": 0.75} | EXACT, "lockdown", 3.69, 36.9, None),
    ],
)
def test_no_measures_and_lockdown(changes, policy, infected, deaths, cost):
    run = simulated(NAME, changes, policy)
    assert 100 * run.outcomes["ever_infected"] == approx(infected, abs=0.05)
    assert run.outcomes[DEATHS] == approx(deaths, rel=0.002)
    assert cost is None or run.cost == approx(cost, rel=0.001)


def test_locking_down_at_once():
    run = simulated(NAME, {}, AT_ONCE)
    assert run.cost == approx(16747.8, rel=1e-4)
    scores(run, 249.4, 67.12, 0.001, 0.02)


@pytest.mark.parametrize(
    ("isolation", "theta", "deaths", "working", "share", "points"),
    [(0.25, 180, 620.8, 89.98, 0.005, 0.2), (0.5, 245, 247.6, 62.39, 0.005, 0.4)],
)
def test_given_lines_that_end_on_day_240(isolation, theta, deaths, working, share, points):
    changes = {"isolation": isolation, "theta": theta, "time.days": 240, "policies.line.tune": []}
    scores(simulated(NAME, changes, "line"), deaths, working, share, points)


OPTIMA = [
    *((isolation, 1e-4, 972.3, 2.77, 96.25, 100, 0.1, 972.2) for isolation in (0.25, 0.5, 0.75)),
    (0.25, 1, 619.1, 38.09, 61.29, 90.94, 0.5, 618.8),
    (0.25, 1e4, 619.1, 38.09, 61.29, 87.85, 1, 618.8),
    (0.5, 1, 255.4, 74.46, 25.28, 74.26, 0.5, 255.8),
    (0.5, 1e4, 248.9, 75.11, 24.64, 59.73, 1, 249.3),
    (0.75, 1, 35.08, 96.49, 3.47, 99.95, 0.1, 36.11),
    (0.75, 1e4, 29.14, 97.09, 2.88, 52.49, 5, 29.91),
]


@long
@pytest.mark.parametrize(("isolation", "weight", "deaths", "s", "r", "working", "points", "exact"), OPTIMA)
def test_optima(done, isolation, weight, deaths, s, r, working, points, exact):
    plan, name = done[isolation, weight], f"li2020 {isolation:.0%} weight {weight:g}"
    assert plan.cost == best(name)
    scores(plan, deaths, working, 0.005, points)
    assert list(100 * plan.curves.loc[360, ["S", "R"]]) == approx([s, r], abs=0.3)
    changes = {"isolation": isolation, "health_weight": weight} | EXACT
    accurate = planned(NAME, changes, starts=0, guess=plan.policy)
    assert accurate.cost == best(f"{name} exact")
    assert accurate.outcomes[DEATHS] == approx(exact, rel=0.005)


@long
def test_optimal_blocks(done):
    quarter, half, most = (done[isolation, 1].policy for isolation in (0.25, 0.5, 0.75))
    assert list(quarter["c_S"]) == approx([3.75] * 6 + [4.04, 5.64, 6.02, 6.17], abs=0.2)
    assert list(quarter["c_I"]) == approx([3.75] * 8 + [4.27, 4.84], abs=0.2)
    assert list(quarter["c_R"]) == approx([10] * 7 + [9.37, 9.10, 8.98], abs=0.2)
    assert list(half["c_S"]) == approx([4.26] + [2.5] * 5 + [3.15, 4.08, 4.99, 6.29], abs=0.2)
    assert [*half["c_I"], *half["c_R"]] == approx([2.5] * 10 + [10] * 10, abs=0.2)
    assert list(most["c_S"].iloc[[0, -1]]) == approx([5.92, 7.98], abs=0.2)
    assert list(most["c_I"].iloc[:-1]) == approx([1.25] * 9, abs=0.2)
    assert list(most["c_R"].iloc[[0, 1, 2, 3, -1]]) == approx([10] * 4 + [5.24], abs=0.2)


@long
def test_the_course_of_the_balanced_optimum(done):
    plan = done[0.5, 1]
    assert 100 * plan.outcomes["ever_infected"] == approx(25.54, abs=0.2)
    expected = [1.42, 1.04, 0.79, 0.69, 0.65, 0.64, 0.73, 0.82, 0.89, 0.97]
    assert list(plan.curves["R_eff"][range(75, 360, 30)]) == approx(expected, abs=0.03)


@long
@pytest.mark.parametrize("isolation", [0.25, 0.5, 0.75])
def test_the_gradient_method_comes_close(done, isolation):
    assert done["gradient", isolation].cost == approx(done[isolation, 1].cost, rel=0.003)


@long
@pytest.mark.parametrize(
    ("isolation", "deaths", "working", "share", "points"),
    [(0.25, 718.7, 95.32, 0.01, 0.5), (0.5, 492.2, 84.37, 0.01, 0.5), (0.75, 36.67, 99.95, 0.02, 0.1)],
)
def test_late_plans(done, isolation, deaths, working, share, points):
    early, late = done["late", isolation][0]
    assert early.cost == best(f"li2020 {isolation:.0%} from day 30")
    scores(late, deaths, working, share, points)


@long
def test_a_late_plan_under_accurate_integration(done):
    changes, guess = {"isolation": 0.75} | EXACT, done["late", 0.75][0][0].policy
    early = planned(NAME, changes | {"time.plan_from": 30}, starts=0, guess=guess)
    assert simulated(NAME, changes, a_block_late(early.policy)).outcomes[DEATHS] == approx(37.8, rel=0.02)


@long
def test_the_plan_for_day_30_has_a_rival(done):
    early, run = done["late", 0.5][1]
    assert early.cost == approx(15936.4, rel=0.001)
    scores(run, 539.1, 84.73, 0.01, 0.5)


@long
@pytest.mark.parametrize(
    ("isolation", "deaths", "working", "share", "points", "objective", "opens", "late"),
    [
        (0.25, 620.1, 93.66, 0.005, 0.3, 3.16369, 178, (404, 620.0, 93.61)),
        (0.5, 254.8, 76.74, 0.01, 1, 1.50666, 224, (213, 257.5, 77.88)),
        (0.75, 34.5, 99.955, 0.01, 0.1, 0.17298, 60, (0, 34.5, 99.955)),
    ],
)
def test_lines(done, isolation, deaths, working, share, points, objective, opens, late):
    line, delayed = done["line", isolation, 2], done["late line", isolation]
    scores(line.run, deaths, working, share, points)
    assert line.objective == approx(objective, abs=0.001)
    assert line.run.outcomes["opening_day"] == approx(opens, abs=1)
    assert np.count_nonzero(np.diff(line.run.policy["c_S"])) == (opens > 60)
    assert delayed.theta == approx(late[0], rel=0.25)
    scores(delayed.run, *late[1:], 0.02, 1.5)


@long
@pytest.mark.parametrize(
    ("isolation", "slopes"),
    [
        (0.25, [677, 364, 252, 192, 156]),
        (0.5, [549, 302, 205, 151, 117]),
        (0.6, [165, 111, 76, 54, 40]),
        (0.65, [46, 0, 0, 0, 0]),
        (0.7, [0] * 5),
        (0.75, [0] * 5),
    ],
)
def test_best_slopes(done, isolation, slopes):
    assert [done["line", isolation, shielding].theta for shielding in range(1, 6)] == approx(slopes, rel=0.25)


@long
def test_slopes_off_the_grid(done):
    assert tuned(isolation=0.64).theta == approx(41, rel=0.25)
    for isolation, theta, working, unshielded in [(0.25, 211, 89.86, 398), (0.5, 88, 68.03, 116)]:
        line = done["short line", isolation]
        assert line.theta == approx(theta, rel=0.25)
        assert 100 * line.run.outcomes[WORKING] == approx(working, abs=0.3)
        alone = tuned(isolation=isolation, shielding=1, **{"time.days": 240})
        assert alone.theta == approx(unshielded, rel=0.25)


@long
def test_delay_harms_a_plan_and_not_a_rule(done):
    assert 1.9 < done["late", 0.5][0][1].outcomes[DEATHS] / done[0.5, 1].outcomes[DEATHS] < 2.1
    assert done["late line", 0.5].run.outcomes[DEATHS] / done["line", 0.5, 2].run.outcomes[DEATHS] < 1.02


@long
def test_the_table(result):
    is_complete(result)
    assert "50% isolation, plan on time: working fraction, %" in verdicts(result, "differs")
    assert "50% isolation, plan on time: deaths per 100,000" in verdicts(result, "agrees")
