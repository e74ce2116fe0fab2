"""Section 5: distancing, testing and tracing, and how the plan depends on the prices."""

from functools import partial
from typing import Any

import pandas as pd

from epiplan._studies.papers.mcquade2021.zones import ZONES
from epiplan._studies.study import (
    Chart,
    Done,
    Findings,
    Part,
    Plot,
    Record,
    Row,
    Table,
    number,
    planned,
    simulated,
)

NAME, NOTICED, MOST = "mcquade2021", 15, 1e4
MEASURES = ("Distancing", "Testing", "Tracing")
# Section 5.2: the days on which each ends. The yellow zone's tracing is not given: we took the red's.
PUBLISHED = {"Red": (100, 100, 36), "Orange": (100, 100, 45), "Yellow": (117, 75, 36)}


def strengths(run: Record, zone: str) -> pd.DataFrame:
    """Each measure day by day, as a share of its full strength."""
    policy = run.policy.set_index("day")
    distancing = (1 - policy["contact"]) / (1 - 0.8 / ZONES[zone]["R0"])
    return pd.DataFrame(
        dict(zip(MEASURES, (distancing, policy["tests"] / MOST, policy["tracing"] / MOST), strict=True))
    )


def ends(run: Record, zone: str) -> list[float | None]:
    """The day after each measure is last above half strength; None if it never is."""
    used = strengths(run, zone) > 0.5
    return [float(used.index[used[name]].max() + 1) if used[name].any() else None for name in MEASURES]


def as_published(zone: str) -> Record:
    days = pd.Series(range(200))
    distancing, testing, tracing = (days.between(NOTICED, end - 1) for end in PUBLISHED[zone])
    contact = 1 - distancing * (1 - 0.8 / ZONES[zone]["R0"])
    table = pd.DataFrame(
        {"day": days, "contact": contact, "tests": MOST * testing, "tracing": MOST * tracing}
    )
    return simulated(NAME, ZONES[zone], table)


def policies(done: Done) -> Findings:
    ours, theirs, rows = [], [], []
    for zone, days in PUBLISHED.items():
        best, given = done[zone], as_published(zone)
        ours.append(_measures(f"{zone}, best: {number(best.cost, 5)}", best, zone))
        theirs.append(_measures(f"{zone}, published: {number(given.cost, 5)}", given, zone))
        found, shares = ends(best, zone), strengths(best, zone)
        partial_days = ((shares > 0.05) & (shares < 0.95)).sum().max()
        rows += [
            Row(
                f"{zone}: most days that a measure is at part strength",
                "full strength, then off",
                partial_days,
                between=(None, 2),
                source="Section 5.2",
            ),
            Row(f"{zone}: days of lockdown", 60, found[0] and found[0] - NOTICED, 5, source="Introduction"),
            *(
                Row(
                    f"{zone}: {name.lower()} ends on day",
                    day if (zone, name) != ("Yellow", "Tracing") else None,
                    end,
                    5,
                    source="Section 5.2",
                )
                for name, day, end in zip(MEASURES, days, found, strict=True)
            ),
            Row(f"{zone}: cost", None, best.cost, cost=True),
            Row(f"{zone}: extra cost of the published days, %", None, 100 * (given.cost / best.cost - 1)),
        ]
    return [
        "The paper's table of prices was not available to us, so we took the prices in its prose, $70 a "
        "day for distancing, and unlimited beds. Its introduction has 60 days of lockdown, and its section "
        "5.2 has 85 or more. The cost is very flat in these days.",
        Chart(
            ours + theirs,
            "Measures as a share of full strength (figures 7 to 9). Below: the days of section 5.2.",
        ),
        *rows,
    ]


def epidemics(done: Done) -> Findings:
    ill, apart, spent, bills = [], [], [], []
    for zone in ZONES:
        curves = done[zone].curves
        ill.append(
            _lines(
                f"{zone} zone",
                curves,
                {
                    "E": "Exposed",
                    "I_A": "Asymptomatic",
                    "I_S": "Symptomatic",
                    "H": "In hospital",
                    "D": "Dead",
                },
            )
        )
        apart.append(
            _lines(
                f"{zone} zone",
                curves,
                {"S": "Susceptible", "S_Q": "Susceptible in quarantine", "R": "Recovered"},
            )
        )
        terms = {f"{name}_cost": name.capitalize() for name in done[zone].costs}
        spent.append(_lines(f"{zone} zone", curves.cumsum().loc[NOTICED:], terms, log=True))
        bills.append([zone, *(number(cost) for cost in done[zone].costs.values())])
    red = done["Red"]
    outcomes, costs = red.outcomes, red.costs
    others = max(cost for name, cost in costs.items() if name != "distancing")
    return [
        Chart(ill, "The epidemics under the best plans (figures 7 to 9)."),
        Chart(apart, "As printed, each unit of tracing quarantines one person per positive test."),
        "As printed, the cost of deaths charges each death again on every later day. That term is nearly "
        "all of the total, and it is what makes the lockdown last two months.",
        Chart(spent, "Dollars so far."),
        Table(["Zone", *map(str.capitalize, costs)], bills, "Costs over 200 days, in dollars."),
        Row(
            "Red: most in hospital",
            "over 3,000",
            outcomes["hospital_peak"],
            between=(3000, 3500),
            source="Section 5.2",
        ),
        Row("Red: day of the hospital peak", 20, outcomes["day_of_hospital_peak"], 2, source="Section 5.2"),
        Row(
            "Red: in hospital on day 60, % of the peak",
            "close to zero",
            100 * red.curves["H"][60] / outcomes["hospital_peak"],
            between=(0, 10),
            source="Section 5.2",
        ),
        Row("Red: deaths", 5000, outcomes["deaths"], 500, source="Section 5.2"),
        Row(
            "Red: in quarantine on day 50, % of the peak",
            "over by then",
            100 * red.curves["S_Q"][50] / red.curves["S_Q"].max(),
            between=(0, 10),
            source="Section 5.2",
        ),
        Row(
            "Red: cost of distancing",
            2e11,
            costs["distancing"],
            5e10,
            source="Section 5.2",
            note="The same sentence also says 10¹³",
        ),
        Row(
            "Red: cost of distancing, over the next largest",
            "the largest",
            costs["distancing"] / others,
            between=(1, None),
            source="Section 5.2",
            note="It is the largest if each death is reported once",
        ),
    ]


SWEEPS = {
    "distancing_price": ("Cost of distancing, $ a day", (70, 140, 350, 700)),
    "E0": ("Exposed on day 0", (1000, 5141.2, 10000)),
    "death_price": ("Cost of a death, $", (1e6, 1.5e6, 5e6, 1e7)),
}


def sensitivities(done: Done) -> Findings:
    plots, spreads = [], []
    for name, (label, values) in SWEEPS.items():
        lifts = pd.Series([ends(done[name, value], "Yellow")[0] for value in values])
        plots.append(Plot(x=label, y="Lockdown lifted on day").line(values, lifts).points(values, lifts))
        spreads.append(lifts.max() - lifts.min())
    return [
        Chart(plots, "The yellow zone (figure 10)."),
        Row(
            "Days by which the cost of distancing moves the lift",
            "almost 40",
            spreads[0],
            between=(35, 40),
            source="Figure 10",
        ),
        Row(
            "Days by which the first infections move it",
            "a few",
            spreads[1],
            between=(None, 7),
            source="Figure 10",
        ),
        Row(
            "Days by which the cost of a death moves it",
            "a few",
            spreads[2],
            between=(None, 7),
            source="Figure 10",
        ),
    ]


READINGS: dict[str, dict[str, Any]] = {
    "each death charged once": {"costs.deaths": "death_price * final(D)"},
    "constant population": {"derived.N": "population"},
}


def readings(done: Done) -> Findings:
    plots, rows = [], []
    for reading in READINGS:
        for zone in ZONES:
            plan, title = done[reading, zone], f"{zone}, {reading}"
            plots.append(_measures(title, plan, zone))
            rows.append(Row(f"{title}: distancing ends on day", None, ends(plan, zone)[0]))
            rows.append(Row(f"{title}: cost", None, plan.cost, cost=True))
    return [
        "Charging each death once puts every cost in dollars. The paper defines the population N only for "
        "its first model, where it leaves out those in hospital; we carried that over, and here hold it "
        "constant instead.",
        Chart(plots, "Measures as a share of full strength."),
        *rows,
    ]


def _measures(title: str, run: Record, zone: str) -> Plot:
    plot, shares = Plot(title, x="Day", percent=True), strengths(run, zone)
    for name, width in zip(MEASURES, (4.5, 2.8, 1.4), strict=True):
        plot.line(shares.index, shares[name], name, step=True, width=width)
    return plot


def _lines(title: str, curves: pd.DataFrame, labels: dict[str, str], log: bool = False) -> Plot:
    plot = Plot(title, x="Day", log=log)
    for name, label in labels.items():
        plot.line(curves.index, curves[name], label)
    return plot


_BEST = {zone: partial(planned, NAME, changes) for zone, changes in ZONES.items()}
PARTS = [
    Part("Distancing, testing and tracing", policies, _BEST),
    Part("The epidemics and their costs", epidemics, _BEST),
    Part(
        "Sensitivities",
        sensitivities,
        {
            (name, value): partial(planned, NAME, ZONES["Yellow"] | {name: value})
            for name, (_, values) in SWEEPS.items()
            for value in values
        },
    ),
    Part(
        "Other readings of the model",
        readings,
        {
            (name, zone): partial(planned, NAME, ZONES[zone] | READINGS[name])
            for name in READINGS
            for zone in ZONES
        },
    ),
]
