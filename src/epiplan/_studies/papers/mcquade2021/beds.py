"""Section 2: when do the hospital beds run out?"""

from functools import partial
from itertools import product

import pandas as pd

import epiplan
from epiplan._studies.study import Chart, Details, Done, Findings, Part, Plot, Row, Table, number, simulated

ONE, COUNTIES = "mcquade2021-beds", "mcquade2021-counties"
DISTANCING = {"Minimal": 3.9, "Moderate": 2.68, "Strong": 1.3}


def one_county(_: Done) -> Findings:
    plot, rows = Plot("In hospital", x="Day", log=True), []
    for name, r0 in DISTANCING.items():
        run = simulated(ONE, {"R0": r0})
        plot.line(
            run.curves.index[5:], run.curves["H"].iloc[5:].where(lambda h: h > 0.5), f"{name} distancing"
        )
        rows += [
            Row(f"{name} distancing: day the beds run out", None, run.outcomes["day_beds_run_out"]),
            Row(f"{name} distancing: most in hospital", None, run.outcomes["hospital_peak"]),
        ]
    return [
        "The paper gives no county's beds or first infections, so this county is ours: 500,000 people, 500 "
        "free beds and 100 exposed. As printed, equation 2.1 loses those who recover without symptoms or "
        "leave hospital. We keep them.",
        Chart(plot.limit([0, 365], 500, "Free beds")),
        *rows,
    ]


def corners(r0: float) -> pd.DataFrame:
    """Each county's outcomes at every corner of the parameters' ranges."""
    scenario = epiplan.load(COUNTIES, set={"R0": r0})
    ranges = {
        name: entry["range"] for name, entry in scenario.to_dict()["parameters"].items() if "range" in entry
    }
    runs = (
        epiplan.simulate(scenario.set(dict(zip(ranges, corner, strict=True))))
        for corner in product(*ranges.values())
    )
    return pd.concat(pd.DataFrame(run.outcomes, dtype=float) for run in runs)


def counties(done: Done) -> Findings:
    plots, tables = [], []
    for name in DISTANCING:
        outcomes = done["counties", name].groupby(level=0)
        days = outcomes["day_beds_run_out"]
        if days.count().any():
            plot = Plot(f"{name} distancing", x="Days until the free beds are gone", height=480)
            plot.bars(list(days.min().index), days.max() - days.min()).traces[-1]["base"] = days.min()
            plots.append(plot)
        figures = ("day_beds_run_out", "day_of_hospital_peak", "shortfall")
        cells = [[str(county), *(_span(runs[figure]) for figure in figures)] for county, runs in outcomes]
        header = ["County", "Day the beds run out", "Day of the peak", "Beds short"]
        tables.append(Details(f"{name} distancing", [Table(header, cells)]))
    short = {name: done["counties", name]["day_beds_run_out"].dropna().index.nunique() for name in DISTANCING}
    return [
        "Each county begins with 20 exposed per 100,000, which is our assumption, and has its staffed beds "
        "less their usual occupancy. Ranges are over the corners of the paper's intervals for the three "
        "durations and the share admitted, within one year.",
        Chart(plots, "Our version of figure 1. Beds: CovidCareMap.org."),
        *tables,
        *(Row(f"{name} distancing: counties that may run out of beds", None, n) for name, n in short.items()),
    ]


def _span(values: pd.Series) -> str:
    if not values.count():
        return "never"
    low, high = (number(round(value)) for value in (values.min(), values.max()))
    return f"{low} to {'never' if values.hasnans else high}" if values.hasnans or low != high else low


PARTS = [
    Part("Bed demand in one county", one_county),
    Part(
        "Bed demand in New Jersey's counties",
        counties,
        {("counties", name): partial(corners, r0) for name, r0 in DISTANCING.items()},
        data=[COUNTIES],
    ),
]
