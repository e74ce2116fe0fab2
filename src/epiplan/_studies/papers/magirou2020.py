"""Magirou 2020: a seasonal epidemic until a cure of uncertain date."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import epiplan
from epiplan._studies.study import (
    Chart,
    Done,
    Findings,
    Part,
    Plot,
    Record,
    Row,
    Study,
    Table,
    planned,
    record,
)

NAME, YEAR = "magirou2020", 365
SCENARIOS: dict[int, dict[str, Any]] = {
    1: {"capacity": 1, "control_cost": 0.5},
    2: {"capacity": 1, "control_cost": 0.5, "waning": 0.3},
    3: {},
    4: {"control_cost": 20},
    5: {"capacity": 0.1, "illness_cost": 2.5},
}
# Table 2: the cost, then the costates of s and v at the start.
PUBLISHED = {
    1: (0.243, 0.254, 0.213),
    2: (0.252, 0.243, 0.416),
    3: (1.165, 0.598, 25.63),
    4: (4.531, 5.159, 120.14),
    5: (0.411, 0.478, 10.71),
}
Prose = partial(Row, source="Section 4")
SUPPRESSED = 0.9
"""A plan suppresses the epidemic if more than this share is still susceptible after a year."""
HELD_DOWN = {"limits.suppressed": "at(s, year) >= 0.95"}


def coefficient(_: Done) -> Findings:
    # Table 1: kinds of case, and their time without symptoms, at home, in hospital and in intensive care.
    cases = np.array([0.400, 0.577, 0.016, 0.007])
    times = np.array([[1, 0, 0, 0], [0.5, 0.5, 0, 0], [0.28, 0.28, 0.44, 0], [0.17, 0.11, 0.39, 0.33]])
    lost_output, care = np.array([0, 1, 1, 1]), np.array([0, 0.5, 5, 20])
    shares = cases @ times
    rounded = shares.round(3)
    return [
        "What an infective costs, in units of a person's output, follows from where they spend their "
        "illness. Deaths add 4, and the paper rounds the sum to 5.",
        Row("Cost coefficient", 0.543, rounded @ (lost_output + care), 0.0005, source="Table 1"),
        Row("Cost coefficient, from unrounded shares", None, shares @ (lost_output + care)),
        Row("Share infective that fills intensive care", 0.05, 1e-4 / rounded[3], 0.005, source="Table 1"),
    ]


@dataclass(frozen=True)
class Solved:
    plan: Record
    costates: pd.DataFrame


def with_costates(changes: Mapping[str, Any]) -> Solved:
    result = epiplan.plan(epiplan.load(NAME, set=changes))
    return Solved(record(result), result.costates.set_index("day"))


def scenarios(done: Done) -> Findings:
    rows, plots, costates = [], [], []
    for n, (cost, *initial) in PUBLISHED.items():
        plan, prices = done[n].plan, done[n].costates
        rows.append(Row(f"Scenario {n}: cost", cost, plan.cost, 0.002 * cost, cost=True, source="Table 2"))
        for state, published in zip("sv", initial, strict=True):
            quantity = f"Scenario {n}: initial costate of {state}"
            rows.append(Row(quantity, published, prices[state].iloc[0], 0.03 * published, source="Table 2"))
        plots.append(_course(f"Scenario {n}", plan))
        plot = Plot(f"Scenario {n}", x="Years")
        costates.append(plot)
        for state in "sv":
            plot.line(prices.index / YEAR, prices[state], f"Costate of {state}")
    first, second, third, fourth, fifth = (done[n].plan for n in SCENARIOS)
    return [
        Chart(plots, "The best plans found (the paper's figures 1 to 5)."),
        "The costates say what one more unit of s or v would add to the cost. They must end at zero. Those "
        "of the paper's shooting runs do not, as its table 2 shows, so its costs are upper bounds on the "
        "optimum.",
        Chart(costates, "Costates along the best plans."),
        *rows,
        Prose("Scenario 1: peak of v", "below 0.5", first.outcomes["peak_infective"], between=(None, 0.5)),
        Prose("Scenario 1: time of the peak, years", 0.25, first.outcomes["day_of_peak"] / YEAR, 0.05),
        Prose(
            "Scenario 2: strongest measure, over that of scenario 1",
            "stronger",
            second.policy["u"].max() / first.policy["u"].max(),
            between=(1, None),
        ),
        Prose("Scenario 3: s after a year", "suppressed", _spared(third), between=(SUPPRESSED, None)),
        Prose(
            "Scenario 4: end of measures, years", 0.5, _end(fourth), 0.1, note="The last time with u > 0.05"
        ),
        Prose("Scenario 4: s after half a year", 0.4, fourth.curves["s"][YEAR // 2], 0.05),
        Prose("Scenario 4: peak of v over capacity", 1.2, fourth.outcomes["peak_infective"] / 0.05, 0.05),
        Prose(
            "Scenario 4: cost after the gradient polish",
            "about 4% below 4.531",
            fourth.cost,
            between=(0.95 * 4.531, 0.97 * 4.531),
        ),
        Prose("Scenario 5: cost after the gradient polish", 0.409, fifth.cost, 0.001, cost=True),
        Prose("Scenario 5: strongest measure", 0.8, fifth.policy["u"].max(), 0.05),
        Prose("Scenario 5: s after half a year", 0.15, fifth.curves["s"][YEAR // 2], 0.05),
    ]


def suppression(done: Done) -> Findings:
    best, held = done[3].plan, done["held down"]
    return [
        "The paper's plan for scenario 3 suppresses the epidemic until the cure is likely. To get such a "
        "plan we require that 95% are still susceptible after a year. It costs what the paper reports "
        f"after its gradient polish, and {held.cost / best.cost - 1:.0%} more than letting immunity build "
        "at capacity.",
        Chart(
            [
                _course(f"Suppression imposed: cost {held.cost:.3f}", held),
                _course(f"Best plan: cost {best.cost:.3f}", best),
            ]
        ),
        Prose("Scenario 3 suppressed: cost", 1.13, held.cost, 0.01, note="3% below table 2"),
        Prose("Scenario 3 suppressed: end of measures, years", 1.5, _end(held), 0.15),
    ]


# Scenario and cost of measures.
RIVALS = [(1, 0.5), (2, 0.5), (3, 0.6), (3, 0.5), (3, 0.4), (5, 0.3), (5, 0.2)]
KINDS = ("Let it run", "Flatten", "Suppress")


def local_optima(n: int, control_cost: float) -> dict[str, Record]:
    """The cheapest local optimum of each kind that is reached from a first guess of each kind."""
    scenario = epiplan.load(NAME, set=SCENARIOS[n] | {"control_cost": control_cost})
    guesses = [epiplan.simulate(scenario.set(target=aim), "steer") for aim in (0.05, 1e-4)]
    if n < 3:  # elsewhere, doing nothing overflows capacity at an astronomical cost
        guesses.append(epiplan.simulate(scenario))
    plans = [record(epiplan.plan(scenario, starts=0, guess=guess)) for guess in guesses]
    return {_kind(plan): plan for plan in sorted(plans, key=lambda plan: -plan.cost)}


def rivals(done: Done) -> Findings:
    cells, plots, rows = [], [], []
    for n, price in RIVALS:
        optima, title = done["optima", n, price], f"Scenario {n}, A = {price}"
        best = min(optima, key=lambda kind: optima[kind].cost)
        cells.append([title, best, *(f"{optima[k].cost:.5f}" if k in optima else "–" for k in KINDS)])
        rows.append(Row(f"{title}: least cost of the local optima", None, optima[best].cost, cost=True))
        if len(optima) > 1:
            plots.append(Plot(title, x="Years", y="u"))
            for kind in filter(optima.__contains__, KINDS):
                plots[-1].line(optima[kind].policy["day"] / YEAR, optima[kind].policy["u"], kind)
    return [
        "Up to three kinds of plan are each locally best. Which is cheapest turns on A, the cost of "
        "measures.",
        Table(["Case", "Best", *KINDS], cells, "Costs. A dash: no such optimum was reached.", labels=2),
        Chart(plots, "Rival plans."),
        *rows,
    ]


# The scenario, its changes, and whether the paper says that the plan suppresses.
VARIANTS: dict[str, tuple[int, dict[str, Any], bool | None]] = {
    "reinfection": (3, {"waning": 0.3}, True),
    "capacity doubling yearly": (3, {"capacity_growth": 2}, True),
    "cure within three years": (3, {"cure_latest": 3}, True),
    "exponential cure": (3, {"cure_latest": 6, "derived.no_cure_yet": "exp(-2 / 3 * years)"}, None),
    "a longer horizon": (4, {"cure_latest": 3}, False),
    "waning immunity": (5, {"waning": 0.3}, False),
    "A = 1": (5, {"control_cost": 1}, True),
}


def variants(done: Done) -> Findings:
    rows, plots = [], []
    for name, (n, _, suppresses) in VARIANTS.items():
        plan, title = done[name], f"Scenario {n}, {name}"
        plots.append(_course(title, plan))
        rows.append(Row(f"{title}: cost", None, plan.cost, cost=True))
        if suppresses is not None:
            claim = "suppressed" if suppresses else "not suppressed"
            between = (SUPPRESSED, None) if suppresses else (None, SUPPRESSED)
            rows.append(Prose(f"{title}: s after a year", claim, _spared(plan), between=between))
    held = done["A = 1 held down"]
    return [
        "The paper describes these in words. Where it gives no value we took a reinfection rate of 0.3 a "
        "year and a cure between one and three years. It discusses an exponential arrival without "
        "computing one; ours has the same mean of 1.5 years, and is cut off after six.",
        Chart(plots),
        *rows,
        Row("Scenario 5, A = 1, suppression imposed: cost", None, held.cost, cost=True),
    ]


def _course(title: str, plan: Record) -> Plot:
    years = plan.curves.index / YEAR
    plot = Plot(title, x="Years").line(years, plan.curves["s"], "Susceptible, s")
    plot.line(plan.policy["day"] / YEAR, plan.policy["u"], "Measures, u", step=True)
    return plot.line(years, plan.curves["v"] / plan.curves["room"], "Infective over capacity")


def _spared(plan: Record) -> float:
    return float(plan.outcomes["susceptible_after_a_year"])


def _kind(plan: Record) -> str:
    return KINDS[2 if _spared(plan) > SUPPRESSED else 1 if plan.policy["u"].max() > 0.2 else 0]


def _end(plan: Record) -> float:
    return float(plan.policy["day"][plan.policy["u"] > 0.05].max()) / YEAR


_FIVE = {n: partial(with_costates, changes) for n, changes in SCENARIOS.items()}
STUDY = Study(
    "Magirou 2020: optimal responses to an infectious disease",
    'E. F. Magirou, "Optimal Responses to an Infectious Disease", Athens University of Economics and '
    "Business, working paper, version of 3 June 2020.",
    [
        Part("The cost of an infective", coefficient),
        Part("Five scenarios", scenarios, _FIVE),
        Part(
            "Suppression in scenario 3",
            suppression,
            {3: _FIVE[3], "held down": partial(planned, NAME, HELD_DOWN)},
        ),
        Part("Local optima", rivals, {("optima", *case): partial(local_optima, *case) for case in RIVALS}),
        Part(
            "Variants, and the arrival of the cure",
            variants,
            {name: partial(planned, NAME, SCENARIOS[n] | more) for name, (n, more, _) in VARIANTS.items()}
            | {"A = 1 held down": partial(planned, NAME, SCENARIOS[5] | {"control_cost": 1} | HELD_DOWN)},
        ),
    ],
)
