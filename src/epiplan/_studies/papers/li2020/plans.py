"""Plans fixed in advance: the optima, the paper's own method, and plans that come late."""

from functools import partial
from itertools import product
from typing import Any

import pandas as pd

import epiplan
from epiplan._studies.study import (
    GREY,
    Chart,
    Done,
    Findings,
    Part,
    Plot,
    Record,
    Row,
    planned,
    record,
    simulated,
)

NAME = "li2020"
ISOLATIONS, WEIGHTS = (0.25, 0.5, 0.75), (1e-4, 1, 1e4)
RATES = {"c_S": "Susceptible", "c_I": "Infectious", "c_R": "Recovered"}
DEATHS, WORKING = "deaths_per_100000", "working_fraction"

# Figures S4 to S6, in percent: dead, susceptible and recovered on the last day, and the working fraction.
FINAL = {
    (0.25, 1e-4): (1, 4, 95, 100),
    (0.25, 1): (0.6, 38, 61, 91),
    (0.25, 1e4): (0.6, 38, 61, 88),
    (0.5, 1e-4): (1, 3, 96, 100),
    (0.5, 1): (0.25, 75, 25, 66),
    (0.5, 1e4): (0.25, 75, 25, 59),
    (0.75, 1e-4): (1, 4, 95, 100),
    (0.75, 1): (0.04, 96, 4, 100),
    (0.75, 1e4): (0.03, 97, 3, 50),
}
# Table 1: deaths per 100,000 and the working fraction in percent, on time and then a month late.
TABLE_1 = {
    0.25: ((600, 90.95), (720, 94.96)),
    0.5: ((250, 67.13), (510, 83.65)),
    0.75: ((40, 99.92), (40, 99.95)),
}
# Our reconstruction of the paper's plan at 50% isolation, which locks down at once.
AT_ONCE = pd.DataFrame(
    {
        "day": range(60, 360, 30),
        "c_S": [2.57, *[2.5] * 6, 2.6, 4.71, 5.63],
        "c_I": [*[2.5] * 9, 2.55],
        "c_R": [*[10] * 9, 9.31],
    }
)


def health_and_work(title: str, run: Record, published: tuple[float, float], source: str) -> list[Row]:
    """The tables round deaths coarsely, so they are held to 5% or to 10, whichever is more."""
    deaths, working = published
    return [
        Row(
            f"{title}: deaths per 100,000", deaths, run.outcomes[DEATHS], max(10, deaths / 20), source=source
        ),
        Row(f"{title}: working fraction, %", working, 100 * run.outcomes[WORKING], 1, source=source),
    ]


def extremes(done: Done) -> Findings:
    runs = {
        "No measures": simulated(NAME, {}),
        "Lockdown": simulated(NAME, {"isolation": 0.75}, "lockdown"),
        "Optimal": done[0.5, 1],
    }
    deaths, reproduction = Plot("Deaths per 100,000", x="Day"), Plot("Reproduction number", x="Day")
    cost = Plot("Socioeconomic cost a day", x="Day", log=True)
    rows = []
    for (name, run), published in zip(runs.items(), (94, 4, 25), strict=True):
        curves = run.curves
        deaths.line(curves.index, 1e5 * curves["D"], name)
        cost.line(curves.index, _socioeconomic(run), name)
        reproduction.line(curves.index, curves["R_eff"], name)
        infected = 100 * run.outcomes["ever_infected"]
        rows.append(Row(f"{name}: ever infected, %", published, infected, 1, source="Figure 2"))
    least = runs["Optimal"].curves["R_eff"][range(75, 360, 30)].min()
    return [
        "The lockdown cuts everyone's contacts by 75% from day 60. The optimal plan can cut them by 50%. "
        "Like the paper, we take Euler steps of 0.05 days.",
        Chart(
            [_rates("Optimal contacts a day", runs["Optimal"]), deaths, cost, reproduction],
            "Figures 2 and S2.",
        ),
        *rows,
        Row(
            "Optimal: least reproduction number",
            "about 0.75",
            least,
            between=(0.6, 0.9),
            source="Figure 2",
            note="In mid-block",
        ),
    ]


def optima(done: Done) -> Findings:
    rates, sizes, rows = [], [], []
    costs = {x: Plot(f"{x:.0%} isolation", x="Day", log=True) for x in ISOLATIONS}
    for (isolation, weight), (dead, susceptible, recovered, working) in FINAL.items():
        plan, title = done[isolation, weight], f"{isolation:.0%} isolation, weight {weight:g}"
        rates.append(_rates(title, plan))
        sizes.append(_people(title, plan))
        costs[isolation].line(plan.curves.index, _socioeconomic(plan), f"Weight {weight:g}")
        last, figure = 100 * plan.curves.iloc[-1], f"Figure S{4 + ISOLATIONS.index(isolation)}"
        rows += [
            Row(f"{title}: cost", None, plan.cost, cost=True),
            Row(f"{title}: dead, %", dead, last["D"], max(0.01, dead / 20), source=figure),
            Row(f"{title}: susceptible, %", susceptible, last["S"], 1, source=figure),
            Row(f"{title}: recovered, %", recovered, last["R"], 1, source=figure),
            Row(f"{title}: working fraction, %", working, 100 * plan.outcomes[WORKING], 1, source=figure),
        ]
    return [
        "The weight is that of health against the economy. At the highest, the economy barely counts, so "
        "plans of nearly equal cost differ by several points in their working fraction.",
        Chart(rates, "Optimal contacts a day, and the reproduction number (figures 3 and S4 to S6)."),
        Chart(sizes, "The epidemics that follow."),
        Chart(costs.values(), "The socioeconomic cost a day."),
        *rows,
    ]


def at_once(done: Done) -> Findings:
    best, early = done[0.5, 1], simulated(NAME, {}, AT_ONCE)
    return [
        "At 50% isolation the paper's working fraction is that of a plan that locks down on day 60. The "
        f"best plan waits a block and opens sooner. The first costs {early.cost / best.cost - 1:.1%} more.",
        Chart(
            [
                _rates(f"Locking down at once: cost {early.cost:,.0f}", early),
                _rates(f"Best plan: cost {best.cost:,.0f}", best),
            ],
            "The first plan is our reconstruction: the paper does not print its levels.",
        ),
        Row("50% isolation, locking down at once: cost", None, early.cost, cost=True),
    ]


def gradient(done: Done) -> Findings:
    return [
        "The paper descends along the gradient from 90% of the usual contacts. Here is epiplan's projected "
        "gradient from that start, as a percentage above the best plan found.",
        *(
            Row(
                f"{isolation:.0%} isolation: extra cost of the gradient method, %",
                None,
                round(100 * (done["gradient", isolation].cost / done[isolation, 1].cost - 1), 3),
            )
            for isolation in ISOLATIONS
        ),
    ]


def mistimed(isolation: float) -> list[tuple[Record, Record]]:
    """Each locally best plan for day 30, cheapest first, and what it does when begun on day 60."""
    best = epiplan.plan(epiplan.load(NAME, set={"isolation": isolation, "time.plan_from": 30}))
    return [
        (record(plan), simulated(NAME, {"isolation": isolation}, a_block_late(plan.policy)))
        for plan in (best, *best.alternatives)
    ]


def a_block_late(policy: pd.DataFrame) -> pd.DataFrame:
    return policy.assign(day=policy["day"] + 30).iloc[:-1]


def late_plans(done: Done) -> Findings:
    rates, deaths, rows = [], [], []
    for isolation, (on_time, delayed) in TABLE_1.items():
        title, timely = f"{isolation:.0%} isolation", done[isolation, 1]
        (early, late), *rivals = done["late", isolation]
        rates.append(_rates(title, late))
        plot = Plot(title, x="Day", y="Deaths per 100,000")
        plot.line(timely.curves.index, 1e5 * timely.curves["D"], "Planned for day 60")
        deaths.append(plot.line(late.curves.index, 1e5 * late.curves["D"], "Planned for day 30"))
        rows += health_and_work(f"{title}, plan on time", timely, on_time, "Table 1")
        rows += health_and_work(f"{title}, plan late", late, delayed, "Table 1")
        for rank, (rival, outcome) in enumerate(rivals, 2):
            note = f"As planned it costs {rival.cost:,.0f}, against {early.cost:,.0f}"
            quantity = f"{title}, local optimum {rank} late: deaths per 100,000"
            rows.append(Row(quantity, None, outcome.outcomes[DEATHS], note=note))
    return [
        "A plan made for day 30 is begun on day 60, when the epidemic has grown.",
        Chart(rates, "The late plans (figure S7)."),
        Chart(deaths),
        *rows,
    ]


def _rates(title: str, run: Record) -> Plot:
    plot = Plot(title, x="Day")
    for (name, label), width in zip(RATES.items(), (3.4, 1.8, 2.2), strict=True):
        plot.line(run.curves.index, run.curves[name], label, step=True, width=width)
    return plot.line(run.curves.index, run.curves["R_eff"], "Reproduction number", color=GREY, dash="dot")


def _socioeconomic(run: Record) -> pd.Series:
    return run.curves["lost_contacts"] + run.curves["disruption"]


def _people(title: str, run: Record) -> Plot:
    plot = Plot(title, x="Day", percent=True)
    for name, label in zip("SIR", RATES.values(), strict=True):
        plot.line(run.curves.index, run.curves[name], label)
    return plot


_OPTIMA = {
    (isolation, weight): partial(planned, NAME, {"isolation": isolation, "health_weight": weight})
    for isolation, weight in product(ISOLATIONS, WEIGHTS)
}
_BALANCED: dict[Any, Any] = {key: job for key, job in _OPTIMA.items() if key[1] == 1}
_START = pd.DataFrame({"day": [60]} | dict.fromkeys(RATES, 0.9 * 5))
_DESCENTS = {
    ("gradient", isolation): partial(
        planned, NAME, {"isolation": isolation}, method="gradient", starts=0, guess=_START
    )
    for isolation in ISOLATIONS
}
PARTS = [
    Part("No measures, lockdown and the optimum", extremes, _BALANCED),
    Part("Optima by isolation and weight", optima, _OPTIMA),
    Part("The published plan at 50% isolation", at_once, _BALANCED),
    Part("The paper's gradient method", gradient, _BALANCED | _DESCENTS),
    Part("Mistimed plans", late_plans, _BALANCED | {("late", x): partial(mistimed, x) for x in ISOLATIONS}),
]
