"""Section 3: the reproduction number, the backlog of deaths, and the fit."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import epiplan
from epiplan._studies.papers.mcquade2021.zones import COLORS, COUNTIES, ZONES
from epiplan._studies.study import GREY, Chart, Done, Findings, Part, Plot, Row, Table, number, source

NAME = "mcquade2021-fit"
START, END, JUMP = pd.Timestamp("2020-03-20"), pd.Timestamp("2020-08-01"), pd.Timestamp("2020-06-25")
BACKLOGS = {"Red": 1126, "Orange": 538, "Yellow": 132}
CREDIT = "Data: Johns Hopkins University CSSE."


def _series(zone: str, name: str, **options: Any) -> dict[str, Any]:
    return source(NAME, name, where=_where(zone), **options)


def _where(zone: str) -> dict[str, Any]:
    return {"Province_State": "New Jersey", "Admin2": COUNTIES[zone]}


def _daily(zone: str, name: str, **options: Any) -> pd.Series:
    daily: pd.Series = epiplan.read(**_series(zone, name, **options)).set_index("end")["value"][:END]
    return daily


def reproduction(zone: str) -> pd.DataFrame:
    cases = _series(zone, "cases", since=None, smooth=1)
    windows: pd.DataFrame = epiplan.rt(**cases, serial_mean=3.96, serial_sd=4.75).windows.set_index("end")
    return windows[windows["cases"] >= 12][:END]  # with fewer, the estimate is mostly the prior


def rt(done: Done) -> Findings:
    plots, rows = [], []
    for zone in ZONES:
        found = done["rt", zone]
        plot = Plot.over_time(f"{zone} zone", START).band(
            found.index, found["q025"], found["q975"], color=COLORS[zone]
        )
        plots.append(plot.line(found.index, found["mean"], color=COLORS[zone]).limit(found.index, 1, "R = 1"))
        rows.append(
            Row(f"{zone}: greatest reproduction number in the case counts", None, found["mean"].max())
        )
    return [
        "Cori's method, with the paper's serial interval of 3.96 ± 4.75 days. The window of seven days and "
        "the prior are EpiEstim's defaults.",
        Chart(plots, f"Means and 95% intervals (figure 3). {CREDIT}"),
        *rows,
    ]


def backlog(_: Done) -> Findings:
    plots, rows = [], []
    for zone, published in BACKLOGS.items():
        raw = _daily(zone, "deaths", since=None, smooth=1, backlog=())
        spread = _daily(zone, "deaths", since=None, smooth=1)
        plot = Plot.over_time(f"{zone} zone", START).line(
            raw[START:].index, raw.cumsum()[START:], "As reported", color=GREY
        )
        plots.append(plot.line(spread[START:].index, spread.cumsum()[START:], "Backlog spread"))
        rows.append(Row(f"{zone}: deaths added in one day", published, raw[JUMP], source="Section 3.2"))
    return [
        "The file dates the jump 25 June, a day before the paper does. The printed correction is singular "
        "on the first day, so we follow the words: the jump is spread over the days before it, in "
        "proportion to their deaths.",
        Chart(plots, f"Deaths so far (figure 4). {CREDIT}"),
        *rows,
    ]


_SYMPTOMATIC = '1 - 0.5 * clip((t - day("2020-04-20")) / 41, 0, 1)'
ATTRIBUTIONS = ("All cases symptomatic", "Half by 31 May", "No cases after 20 April")
FITTED = ("R0", "D_I", "D_E", "D_H", "alpha", "sigma", "r", "E0", "I0")


def _attributed(scenario: Any, how: str) -> Any:
    if how == ATTRIBUTIONS[1]:
        # Before May the asymptomatic are too small a share of the cases to scale up from.
        silent = {
            "matches": "new(silent_onset / max(1 - symptomatic, 0.1))",
            "since": pd.Timestamp("2020-05-01").date(),
        }
        return scenario.set(
            {
                "derived.symptomatic": _SYMPTOMATIC,
                "data.cases.matches": "new(onset / symptomatic)",
                "data.silent_cases": scenario.to_dict()["data"]["cases"] | silent,
            }
        )
    return scenario.set({"data.cases.until": "2020-04-20"}) if how == ATTRIBUTIONS[2] else scenario


def _contact(zone: str) -> str:
    """An expression: the polynomial of degree 8 through the reproduction number, over its maximum."""
    means = reproduction(zone)["mean"][START:]
    days, half = (pd.DatetimeIndex(means.index) - START).days.to_numpy(), (END - START).days / 2
    curve = np.polynomial.Polynomial.fit(days, means, 8, domain=[0, 2 * half])
    terms = curve.coef / curve(days).max()
    return " + ".join(f"({term:.10g}) * (t / {half} - 1)^{power}" for power, term in enumerate(terms))


@dataclass(frozen=True)
class Fitted:
    parameters: dict[str, float]
    errors: dict[str, float]
    series: pd.DataFrame


def fitted(zone: str, how: str) -> Fitted:
    cases = {name: _daily(name, "cases").sum() for name in ZONES}
    changes = {
        "population": ZONES[zone]["population"],
        "hospital_share": cases[zone] / sum(cases.values()),
        "derived.contact": _contact(zone),
        "data.cases.where": _where(zone),
        "data.deaths.where": _where(zone),
    }
    result = epiplan.fit(_attributed(epiplan.load(NAME, set=changes), how), holdout=0)
    errors = {name: series["median_error"] for name, series in result.summary["fit"]["series"].items()}
    return Fitted(result.parameters, errors, result.series)


PRIOR = "The data barely tell it from alpha; the paper's penalty holds it near 3"
SERIES = {"cases": "cases a day", "patients": "patients, scaled to the state", "deaths": "deaths a day"}


def fits(done: Done) -> Findings:
    plots, cells, rows = [], [], []
    for zone, published in ZONES.items():
        ours = {how: done["fit", zone, how] for how in ATTRIBUTIONS}
        plots += [_beside(f"{zone}: {label}", name, ours) for name, label in SERIES.items()]
        cells.append([zone, "Published", *(number(published[name]) for name in FITTED), "–"])
        for how, fit in ours.items():
            values = (number(fit.parameters[name]) for name in FITTED)
            cells.append([zone, how, *values, f"{max(fit.errors.values()):.0%}"])
        found = ours[ATTRIBUTIONS[0]].parameters
        rows += [
            Row(
                f"{zone}: fitted {name}",
                published[name],
                found[name],
                published[name] / 5,
                source="Table 2",
                note=PRIOR * (name == "R0"),
            )
            for name in FITTED[:-2]  # the last two depend on a first day that the paper does not give
        ]
    return [
        "The paper does not give its first day, its weights or its hospital data, so this fit follows it "
        "in outline only, and a difference says little about either. We begin on 20 March, drive "
        "transmission by a polynomial of degree 8 through the reproduction number, and fit 7-day means of "
        "the daily counts from 3 April to 31 July. Hospital patients are published for the whole state, "
        "and we share them out by cases, which suits the yellow zone least: its wave came later. Nine "
        "parameters are more than these series can tell apart.",
        Chart(plots, f"Figures 5 and 6. {CREDIT} Patients: The COVID Tracking Project at The Atlantic."),
        Table(
            ["Zone", "Cases", *FITTED, "Error"],
            cells,
            "The three ways to attribute cases. The error is the median of the series that fits worst. The "
            "comparisons below take the first way: the paper does not say which gave its table.",
            labels=2,
        ),
        *rows,
    ]


def _beside(title: str, name: str, ours: dict[str, Fitted]) -> Plot:
    plot = Plot.over_time(title, START)
    for how, fit in ours.items():
        series = fit.series[(fit.series["series"] == name) & fit.series["used"]]
        if not plot.traces:
            plot.points(series["date"], series["observed"], "Reported", color=GREY, size=3)
        plot.line(series["date"], series["fitted"], how, width=1.6)
    return plot


_RT = {("rt", zone): partial(reproduction, zone) for zone in ZONES}
_FITS = {("fit", zone, how): partial(fitted, zone, how) for zone in ZONES for how in ATTRIBUTIONS}
PARTS = [
    Part("The reproduction number by zone", rt, _RT, data=[NAME]),
    Part("The backlog of deaths", backlog, data=[NAME]),
    Part("The fit", fits, _FITS, data=[NAME]),
]
