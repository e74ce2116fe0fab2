"""Figures 4 to 6: eleven regions that infect each other, and what happens when five of them defect."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

import epiplan
from epiplan._studies.papers.bianchin2022.common import LIMIT, START, contacts, patients, whole
from epiplan._studies.study import Chart, Done, Findings, Part, Plot, Record, Row, simulated, when

REGIONS = "bianchin2022-regions"
SMALL, MAY, JULY = 150_000, 61, 122
NEIGHBOURS = ("Central Mountains", "Northwest", "South Central")
_LEVELS = {1.0: "Defectors at 100%", 0.8: "Defectors at 80%"}


def parameters() -> dict[str, Any]:
    found: dict[str, Any] = epiplan.simulate(epiplan.load(REGIONS, set={"time.days": 1})).summary[
        "parameters"
    ]
    return found


def by_region(run: Record, quantity: str) -> pd.DataFrame:
    """A column for each region."""
    columns = {f"{quantity}[{region}]": region for region in run.outcomes["normal_day"]}
    return run.curves[list(columns)].rename(columns=columns)


def _charts(runs: Mapping[str, Record], figure: str) -> list[Chart]:
    loads, levels = [], []
    for region in next(iter(runs.values())).outcomes["normal_day"]:
        loads.append(patients(region))
        levels.append(contacts(region))
        for (name, run), dash in zip(runs.items(), ("solid", "dash"), strict=True):
            days = when(run.curves.index, START)
            loads[-1].line(days, run.curves[f"patients[{region}]"], name, dash=dash, width=1.8)
            levels[-1].line(days, run.curves[f"contacts[{region}]"], name, dash=dash, width=1.8)
        loads[-1].limit(days, LIMIT)
    return [
        Chart(loads, f"After {figure}: patients per 100,000."),
        Chart(levels, f"After {figure}: contacts, as a share of normal."),
    ]


def _mixing(mixing: Mapping[str, Mapping[str, float]]) -> Chart:
    shares = [
        [None if other == region else 100 * share for other, share in row.items()]
        for region, row in mixing.items()
    ]
    plot = Plot(x="Visitors from", y="Region", height=460).heatmap(
        list(mixing), list(mixing), shares, "% of contacts"
    )
    return Chart(plot, "After Figure 4: where each region's contacts come from, leaving out its own people.")


def regions(done: Done) -> Findings:
    local, central, given = done["regions"], done["regions, centralised"], done["regional parameters"]
    population = pd.Series(given["population"])
    protected = by_region(local, "v") @ population / population.sum()
    levels = by_region(local, "u").T[120]
    days = [whole(day) or 0 for day in local.outcomes["normal_day"].values()]
    return [
        "Each region has its own controller, which sees the others' levels but answers for its own "
        "hospitals alone. The paper also describes one controller for all, without results; it is drawn "
        "beside them. As in the authors' program, uptake has no ceiling, although the run is labelled 70%.",
        _mixing(given["mixing"]),
        *_charts({"Distributed": local, "Centralised": central}, "Figure 5"),
        Row(
            "Most patients per 100,000 in any region, from day 30",
            "limits met",
            by_region(local, "patients").loc[30:].max().max(),
            between=(None, LIMIT),
            source="Fig. 5",
            note=f"Metro starts above the limit, at {local.curves['patients[Metro]'][0]:.2f}.",
        ),
        Row(
            "Spread of contacts across regions on day 120",
            "nearly uniform",
            levels.max() - levels.min(),
            between=(None, 0.05),
            source="Results",
        ),
        Row(
            "Protected by vaccine on 1 May, %",
            21.29,
            100 * protected[MAY + 1],
            within=0.005,
            source="Results",
            note=f"At the end of that day. At its start the share is {protected[MAY]:.2%}.",
        ),
        Row("Days to normal in the first region", None, min(days)),
        Row("Days to normal in the last region", None, max(days)),
        Row("Deaths in a year, distributed", None, local.outcomes["deaths"]),
        Row("Deaths in a year, centralised", None, central.outcomes["deaths"]),
        Row(
            "Deaths in a year, distributed, with uptake held to 70%",
            None,
            done["regions, capped"].outcomes["deaths"],
        ),
    ]


def defection(done: Done) -> Findings:
    defectors = [name for name, size in done["regional parameters"]["population"].items() if size <= SMALL]
    rows = []
    for level, name in _LEVELS.items():
        loads, levels = (
            by_region(done["defection", level], quantity) for quantity in ("patients", "contacts")
        )
        peaks, lowest = loads[defectors].max(), levels.loc[MAY:, list(NEIGHBOURS)].min()
        rows += [
            Row(
                f"{name}: their highest peak per 100,000",
                "over 140",
                peaks.max(),
                between=(140, None),
                source="Fig. 6",
                note=f"{(peaks > 140).sum()} of the five pass 140. The lowest peak is {peaks.min():.0f}.",
            ),
            Row(
                f"{name}: the median day of their peaks",
                "around 1 July",
                loads[defectors].idxmax().median(),
                between=(JULY - 14, JULY + 14),
                source="Fig. 6",
            ),
            *(
                Row(
                    f"{name}: lowest contacts in {region}",
                    "under 0.2",
                    lowest[region],
                    between=(None, 0.2),
                    source="Fig. 6",
                )
                for region in NEIGHBOURS
            ),
            Row(
                f"{name}: most patients in the other regions",
                None,
                loads.drop(columns=defectors).loc[MAY:].max().max(),
            ),
        ]
    return [
        f"On 1 May the five regions of at most {SMALL:,} people ({', '.join(defectors)}) fix their contacts. "
        "The text puts them at 80% of normal, while the figure's caption has them drop every measure. We "
        "ran both, and only the second gives the published peaks. The authors' program does not include "
        "this experiment.",
        *_charts({name: done["defection", level] for level, name in _LEVELS.items()}, "Figure 6"),
        *rows,
    ]


PARTS = [
    Part(
        "Eleven regions",
        regions,
        {
            "regional parameters": parameters,
            "regions": partial(simulated, REGIONS, {}, "online"),
            "regions, centralised": partial(simulated, REGIONS, {}, "centralised"),
            "regions, capped": partial(simulated, REGIONS, {"uptake": 0.7}, "online"),
        },
        [REGIONS],
    ),
    Part(
        "Five regions defect",
        defection,
        {"regional parameters": parameters}
        | {
            ("defection", level): partial(
                simulated, REGIONS, {"defect_size": SMALL, "defect_level": level}, "online"
            )
            for level in _LEVELS
        },
        [REGIONS],
    ),
]
