"""How the study finds, measures and draws a lockdown."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import epiplan
from epiplan._studies.study import Plot, Record, Row, record

NAME = "serra2022"


def continued(*steps: Mapping[str, Any]) -> Record:
    """The local optimum that the best plan for the first changes turns into, through each of the others."""
    plan = epiplan.plan(epiplan.load(NAME, set=steps[0]))
    for changes in steps[1:]:
        plan = epiplan.plan(epiplan.load(NAME, set=changes), starts=0, guess=plan)
    return record(plan)


def days_full(run: Record) -> float:
    """The paper's T_c: from the first to the last day with intensive care over 95% full."""
    first, last = run.outcomes["first_day_full"], run.outcomes["last_day_full"]
    return 0.0 if first is None else float(last - first)


def spells(run: Record, above: float = 0.01) -> list[tuple[float, float]]:
    """The first and last day of each spell of lockdown."""
    edges = np.append(run.policy["day"], run.curves.index[-1])
    changes = np.flatnonzero(np.diff(run.policy["lockdown"] > above, prepend=False, append=False))
    return [(edges[first], edges[last]) for first, last in changes.reshape(-1, 2)]


def measures(title: str, run: Record, published: tuple[float, float, float] | None = None) -> list[Row]:
    """The cost, and the three measures of the paper's table 1 if it gives them."""
    rows = [Row(f"{title}: cost", None, run.cost, cost=True)]
    if published:
        lost, dead, full = published
        rows += [
            Row(f"{title}: share of output lost", lost, run.outcomes["output_lost"], 0.01, source="Table 1"),
            Row(f"{title}: deaths a head", dead, run.outcomes["deaths_per_head"], dead / 8, source="Table 1"),
            Row(f"{title}: days at capacity", full, days_full(run), 5, source="Table 1"),
        ]
    return rows


def course(title: str, run: Record) -> Plot:
    days, plot = run.curves.index, Plot(title, x="Day")
    plot.line(days, run.curves["lockdown"], "Lockdown")
    return plot.line(days, run.curves["icu_load"], "Intensive-care load").limit(days[[0, -1]], 1, "Capacity")


def priced(title: str, run: Record) -> Plot:
    return course(f"{title}: cost {run.cost:.1f}", run)
