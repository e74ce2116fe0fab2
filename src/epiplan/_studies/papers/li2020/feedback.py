"""The switching line: open up when the recovered outnumber the infectious `theta` to one."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import epiplan
from epiplan._studies.papers.li2020.plans import DEATHS, ISOLATIONS, NAME, WORKING, health_and_work
from epiplan._studies.study import COLORS, Chart, Done, Findings, Part, Plot, Record, Row, Table, record

GRID, SHIELDINGS = [percent / 100 for percent in range(25, 80, 5)], (1, 2, 3, 4, 5)
# Table 2: deaths per 100,000 and the working fraction in percent, on time and then a month late.
TABLE_2 = {
    0.25: ((620, 89.98), (620, 89.94)),
    0.5: ((250, 62.40), (250, 62.12)),
    0.75: ((30, 99.90), (30, 99.90)),
}


@dataclass(frozen=True)
class Line:
    theta: float
    objective: float
    run: Record


def tuned(**changes: Any) -> Line:
    result = epiplan.simulate(epiplan.load(NAME, set=changes), "line")
    return Line(result.summary["tuned"]["theta"], result.summary["objective"], record(result))


def late(isolation: float) -> Line:
    """Tuned for day 30, and begun on day 60."""
    theta = tuned(isolation=isolation, **{"time.plan_from": 30}).theta
    result = epiplan.simulate(
        epiplan.load(NAME, set={"isolation": isolation, "theta": theta, "policies.line.tune": []}), "line"
    )
    return Line(theta, result.summary["objective"], record(result))


def lines(done: Done) -> Findings:
    rows = []
    for isolation, (on_time, delayed) in TABLE_2.items():
        title = f"{isolation:.0%} isolation"
        rows += health_and_work(f"{title}, line on time", done["line", isolation, 2].run, on_time, "Table 2")
        rows += health_and_work(f"{title}, line late", done["late line", isolation].run, delayed, "Table 2")
    for isolation in ISOLATIONS[:2]:
        working = 100 * done["short line", isolation].run.outcomes[WORKING]
        rows.append(
            Row(f"{isolation:.0%} isolation, line ending on day 240: working fraction, %", None, working)
        )
    harm = done["late line", 0.5].run.outcomes[DEATHS] / done["line", 0.5, 2].run.outcomes[DEATHS]
    return [
        "The line minimises 500 times the share dead plus the share not working; the paper's equation 18 "
        "prints the share working. The paper does not define a late line: we tune it for day 30 and begin "
        "it on day 60. Its working fractions are nearer to those of a run that ends on day 240, so we show "
        "those too.",
        Chart(
            [_plane(done, isolation, (2, 5)) for isolation in ISOLATIONS],
            "Paths from day 60 (figure 4). Society is locked down to the right of the dashed line.",
        ),
        *rows,
        Row(
            "50% isolation: deaths with a late line over those on time",
            "hardly more",
            harm,
            between=(0.95, 1.05),
            source="Table 2",
        ),
    ]


def grid(done: Done) -> Findings:
    cells = [[f"{x:.0%}", *(f"{done['line', x, s].theta:,.0f}" for s in SHIELDINGS)] for x in GRID]
    rows = []
    for isolation in ISOLATIONS[:2]:
        title = f"{isolation:.0%} isolation: slope"
        shielded, unshielded = (done["line", isolation, shielding].theta for shielding in (2, 1))
        rows.append(
            Row(f"{title} with shielding 2", "about 100", shielded, between=(50, 200), source="Figure 4")
        )
        rows.append(
            Row(f"{title} without shielding", "over 350", unshielded, between=(350, None), source="Figure 4")
        )
    opening = max(done["line", x, s].run.outcomes["opening_day"] for x in GRID[8:] for s in SHIELDINGS[1:])
    return [
        Table(
            ["Isolation", "No shielding", *(f"Shielding {s}" for s in SHIELDINGS[1:])],
            cells,
            "The best slope: how many recovered per infectious person it takes to open up. 0 never locks "
            "down.",
        ),
        Chart([_plane(done, isolation, SHIELDINGS[1:]) for isolation in GRID], "Figure S9."),
        *rows,
        Row(
            "From 65% isolation, shielded: most days of lockdown",
            0,
            round(opening - 60, 2),
            source="Figure S9",
        ),
    ]


def _plane(done: Done, isolation: float, shieldings: tuple[int, ...]) -> Plot:
    plot = Plot(f"{isolation:.0%} isolation", x="Infectious, %", y="Recovered, %")
    for shielding in shieldings:
        line, color = done["line", isolation, shielding], COLORS[shielding - 2]
        path = 100 * line.run.curves.loc[60:]
        plot.line(path["I"], path["R"], f"Shielding {shielding}", color=color)
        if line.theta:
            top = min(1.1 * path["R"].max(), line.theta * path["I"].max())
            plot.line([0, top / line.theta], [0, top], color=color, dash="dash", width=1.2)
    plot.layout["hovermode"] = "closest"
    return plot


_LINES: dict[Any, Any] = {
    ("line", isolation, shielding): partial(tuned, isolation=isolation, shielding=shielding)
    for isolation, shielding in product(GRID, SHIELDINGS)
}
_OTHERS = {("late line", isolation): partial(late, isolation) for isolation in ISOLATIONS} | {
    ("short line", isolation): partial(tuned, isolation=isolation, **{"time.days": 240})
    for isolation in ISOLATIONS[:2]
}
PARTS = [
    Part(
        "Switching lines", lines, {key: job for key, job in _LINES.items() if key[1] in ISOLATIONS} | _OTHERS
    ),
    Part("Lines by isolation and shielding", grid, _LINES),
]
