"""Figure 3: the days to normal life, and the deaths, over limits, paces of vaccination and uptakes."""

from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import epiplan
from epiplan._studies.papers.bianchin2022.common import START, STATEWIDE, contacts, patients, whole
from epiplan._studies.study import COLORS, Chart, Done, Findings, Part, Plot, Row, Table, simulated, when

LIMITS, DOSES, UPTAKES = range(4, 21, 2), (15_000, 20_000, 25_000), (0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
AUGUST = 153
HEADLINES = {(8, 25_000, 0.5): 777, (8, 25_000, 0.6): 314, (6, 15_000, 0.7): 383, (20, 15_000, 0.7): 189}
"""The published days to normal contacts, by limit, doses a day and uptake."""
READINGS: dict[str, dict[str, Any]] = {
    "The settings of the authors' program": {},
    "The parameters printed in the paper": {
        "beta": 0.58,
        "sigma": 1 / 365,
        "k_id": 0.00262289,
        "k_hd": 0.099204,
    },
    "The peak of the next 15 days, not their end": {"policies.online.forecast": "peak"},
    "The peak of the next 365 days": {"policies.online.forecast": "peak", "policies.online.look_ahead": 365},
    "No margin of 2% below the limit": {"policies.online.margin": 0},
}
_CELLS = list(product((1, 2), DOSES, UPTAKES))
_WEIGHTS = (20_000, 5_000, 0)

Case = tuple[int, int, float]


def _settings(case: Case) -> dict[str, Any]:
    return dict(zip(("limit", "doses", "uptake"), case, strict=True))


def _name(case: Case) -> str:
    return f"limit {case[0]}, {case[1]:,} doses a day, uptake {case[2]:.0%}"


def over_limits(variant: int, doses: int, uptake: float) -> pd.DataFrame:
    scenario = epiplan.load(STATEWIDE, set={"variant": variant, "doses": doses, "uptake": uptake})
    table: pd.DataFrame = epiplan.sweep(scenario, {"limit": list(LIMITS)}, policies="online").table
    table = table.set_index("limit").filter(like="outcomes.").rename(columns=lambda name: name.split(".")[1])
    days = ["normal_day", "near_normal_day"]
    table[days] = table[days].map(whole).astype(float)
    return table


def normal_day(changes: Mapping[str, Any]) -> int | None:
    return whole(epiplan.simulate(epiplan.load(STATEWIDE, set=changes), "online").outcomes["normal_day"])


def headlines(done: Done) -> Findings:
    levels, loads, rows = contacts(), patients(), []
    for case, published in HEADLINES.items():
        run = done["case", case]
        days = when(run.curves.index, START)
        levels.line(days, run.curves["u"], _name(case).capitalize())
        loads.line(days, run.curves["patients"], _name(case).capitalize())
        day = whole(run.outcomes["normal_day"])
        rows.append(Row(f"Days to normal: {_name(case)}", published, day, within=1, source="Results"))
    readings = [[name, *(str(done[name, case] or "never") for case in HEADLINES)] for name in READINGS]
    return [
        "Life counts as normal from the first whole day, after the first seven weeks, with contacts above "
        "99.9%. That is a first passage: contacts can fall again as immunity wanes. The limit bounds the "
        "patients in hospital per 100,000, which the text calls hospitalisations a day.",
        Chart([levels, loads], "The four cases that the paper's text quotes."),
        "The published days follow from the parameters and the law of the authors' released program. The "
        "text prints other parameters, calls the forecast a peak, and mentions no margin. Each changes the "
        "answer.",
        Table(
            ["Days to normal with", *(_name(case).capitalize() for case in HEADLINES)],
            [["Published", *map(str, HEADLINES.values())], *readings],
            "Never means not within four years.",
        ),
        *rows,
    ]


def _grid_chart(done: Done, outcome: str, label: str, caption: str) -> Chart:
    plots = []
    top = max(done["grid", *cell][outcome].max() for cell in _CELLS)
    for doses in DOSES:
        plot = Plot(f"{doses:,} doses a day", x="Limit, patients per 100,000", y=label, height=260)
        for (uptake, color), variant in product(zip(UPTAKES, COLORS, strict=False), (1, 2)):
            name, dash = (f"Uptake {uptake:.0%}", "solid") if variant == 1 else ("", "dot")
            plot.line(
                list(LIMITS),
                done["grid", variant, doses, uptake][outcome],
                name,
                color=color,
                dash=dash,
                width=1.7,
            )
        plot.layout["yaxis"]["range"] = [0, 1.05 * top]
        plots.append(plot)
    return Chart(plots, caption)


def _uptake_rows(grid: pd.DataFrame) -> list[Row]:
    days = grid["normal_day"].fillna(np.inf)
    at_8 = days.xs(8, level="limit").unstack("uptake")
    gain = (days.xs(0.7, level="uptake") != days.xs(0.9, level="uptake")).groupby("limit").sum()
    return [
        Row(
            "Fewest days to normal at limit 8, uptake 50% or less",
            "over 730",
            at_8[[0.4, 0.5]].min().min(),
            between=(730, None),
            source="Results",
        ),
        Row(
            "Days at uptake 50% over days at 60%, at limit 8: the greatest ratio",
            "at least 2.5",
            (at_8[0.5] / at_8[0.6]).max(),
            between=(2.5, None),
            source="Results",
            note="The paper's own 777 / 314 is 2.47. At 15,000 doses a day the ratio is "
            f"{(at_8[0.5] / at_8[0.6])[15_000]:.2f}.",
        ),
        Row(
            f"Days to normal: {_name((10, 15_000, 0.7))}",
            300,
            days[15_000, 0.7, 10],
            within=50,
            source="Discussion",
        ),
        Row(
            f"Days to normal: {_name((10, 15_000, 0.4))}",
            700,
            days[15_000, 0.4, 10],
            within=50,
            source="Discussion",
        ),
        Row(
            "Cases in which uptake above 70% changes the day, at limits from 6",
            0,
            gain.loc[6:].sum(),
            source="Fig. 3",
        ),
        Row(
            "Cases in which uptake above 70% changes the day, at limit 4",
            0,
            gain[4],
            source="Fig. 3",
            note="One case for each pace of vaccination.",
        ),
    ]


def _august_rows(grid: pd.DataFrame) -> list[Row]:
    def least(outcome: str, uptake: float) -> int | None:
        days = grid[outcome][25_000][uptake]
        return min(days.index[days <= AUGUST], default=None)

    note = "The text dates day 153 to 1 October, but it is 1 August. We take the day, and 25,000 doses a day."
    deaths = grid["deaths_by_august"].groupby("limit")
    claims = [
        ("normal_day", "normal", 0.6, 16),
        ("near_normal_day", "80%", 0.5, 14),
        ("near_normal_day", "80%", 0.7, 12),
    ]
    return [
        Row(
            f"Days to normal: {_name((20, 25_000, 0.4))}",
            "over 153",
            grid["normal_day"][25_000, 0.4, 20],
            between=(AUGUST + 1, None),
            source="Results",
            note=note,
        ),
        *(
            Row(
                f"Least limit for {words} contacts by day 153, uptake {uptake:.0%}",
                published,
                least(outcome, uptake),
                source="Results",
            )
            for outcome, words, uptake, published in claims
        ),
        Row(
            "Correlation of deaths with the limit",
            "linear",
            np.corrcoef(LIMITS, deaths.mean())[0, 1],
            between=(0.999, None),
            source="Discussion",
        ),
        Row(
            "Widest spread of deaths across paces and uptakes, %",
            "no effect",
            100 * (deaths.max() / deaths.min() - 1).max(),
            between=(None, 2),
            source="Discussion",
            note="Deaths are counted from 1 March; the authors' program adds the 5,879 before then.",
        ),
    ]


def grid(done: Done) -> Findings:
    cells = {(doses, uptake): done["grid", 1, doses, uptake] for doses, uptake in product(DOSES, UPTAKES)}
    table = pd.concat(cells, names=["doses", "uptake"])
    dotted = "Dotted lines have the variant. A line stops where four years are not enough."
    return [
        "Uptake is a ceiling on the share of people who are protected by vaccine. Lines that coincide hide "
        "each other.",
        _grid_chart(done, "normal_day", "Days to normal", f"After Figure 3, top row. {dotted}"),
        _grid_chart(
            done, "near_normal_day", "Days to 80% of contacts", f"After Figure 3, centre row. {dotted}"
        ),
        _grid_chart(
            done, "deaths_by_august", "Deaths", "After Figure 3, bottom row: from 1 March to 1 August 2021."
        ),
        *_uptake_rows(table),
        *_august_rows(table),
    ]


def endemic(done: Done) -> Findings:
    levels, loads = contacts(), patients()
    for weight in _WEIGHTS:
        curves = done["endemic", weight].curves
        levels.line(when(curves.index, START), curves["u"], f"q = {weight:,}", width=1.5)
        loads.line(when(curves.index, START), curves["patients"], f"q = {weight:,}", width=1.5)
    last = done["endemic", _WEIGHTS[0]].curves["u"].iloc[-1]
    return [
        "The paper's law also weighs the infections that would remain in the long run. Its text gives no "
        "weight, and the authors' program leaves the term out. Here it is q i² / 2, with a limit of 8 and "
        "an uptake of 50%. The heaviest weight makes contacts swing in the first year: it pushes them down "
        "to where the infection would die out, and there the term vanishes.",
        Chart([levels, loads], "A cost on endemic infection keeps some restrictions in place."),
        Row(f"Contacts after four years with q = {_WEIGHTS[0]:,}", None, last),
    ]


PARTS = [
    Part(
        "Days to normal life",
        headlines,
        {("case", case): partial(simulated, STATEWIDE, _settings(case), "online") for case in HEADLINES}
        | {
            (name, case): partial(normal_day, _settings(case) | changes)
            for (name, changes), case in product(READINGS.items(), HEADLINES)
        },
    ),
    Part(
        "Limits, doses and uptake",
        grid,
        {("grid", *cell): partial(over_limits, *cell) for cell in _CELLS},
    ),
    Part(
        "The endemic term",
        endemic,
        {
            ("endemic", weight): partial(
                simulated,
                STATEWIDE,
                {"uptake": 0.5, "policies.online.endemic_cost": f"{weight} * i^2 / 2"},
                "online",
            )
            for weight in _WEIGHTS
        },
    ),
]
