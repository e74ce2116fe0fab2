"""Figures 1 and 2: the controller in 10,000 futures, with and without a variant."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import epiplan
from epiplan._studies.papers.bianchin2022.common import LIMIT, START, STATEWIDE, contacts, patients, whole
from epiplan._studies.study import COLORS, Chart, Done, Findings, Part, Plot, Row, simulated, when

RUNS = 10_000
DRAWN = ["beta", "theta", "delta", "sigma", "eta", "eps", "gamma", "k_ih", "k_id", "k_hd", "rho", "nu"]
VARIANT_DAY = 295
_FOLLOWED = ("u", "patients", "v")


@dataclass(frozen=True)
class Ensemble:
    """Statistics of the followed quantities by day, and each run's own outcomes."""

    mean: pd.DataFrame
    sd: pd.DataFrame
    least: pd.DataFrame
    most: pd.DataFrame
    runs: pd.DataFrame


def ensemble(days: int, changes: Mapping[str, Any], knows: bool = True) -> Ensemble:
    noted = range(0, days + 1, 5)
    readings = {f"outcomes.{name}_{day}": f"at({name}, {day})" for name in _FOLLOWED for day in noted}
    settings = {"time.days": days, "policies.online.knows": DRAWN if knows else [], **readings, **changes}
    runs = epiplan.stress(
        epiplan.load(STATEWIDE, set=settings), RUNS, policies="online", sensitivity=False
    ).runs
    paths = {name: runs[[f"{name}_{day}" for day in noted]].to_numpy() for name in _FOLLOWED}
    mean, sd, least, most = (
        pd.DataFrame({name: reduce(path, axis=0) for name, path in paths.items()}, index=noted)
        for reduce in (np.mean, np.std, np.min, np.max)
    )
    return Ensemble(mean, sd, least, most, runs[["normal_day", "most_patients"]])


def _fans(ensembles: Mapping[str, Ensemble]) -> list[Plot]:
    plots = {"u": contacts(), "patients": patients(), "v": contacts("Protected by vaccine")}
    for (label, one), color in zip(ensembles.items(), COLORS, strict=False):
        days = when(one.mean.index, START)
        for name, plot in plots.items():
            mean, reach = one.mean[name], 3 * one.sd[name]
            low, high = (mean - reach).clip(lower=one.least[name]), (mean + reach).clip(upper=one.most[name])
            plot.band(days, low, high, color=color, opacity=0.15)
            plot.line(days, mean, label, color=color)
    plots["patients"].limit(days, LIMIT)
    return list(plots.values())


def full_uptake(done: Done) -> Findings:
    told, untold = done["ensemble"], done["ensemble, nominal controller"]
    median = float(told.runs["normal_day"].fillna(np.inf).median())
    return [
        f"Each of {RUNS:,} runs draws twelve parameters within 15% of their values. The paper's text does "
        "not say which parameters, nor the limit and the pace of vaccination: we take 8 patients per "
        "100,000 and 20,000 doses a day, and tell the controller each run's true values. Beside it is a "
        "controller that is not told.",
        Chart(
            _fans({"Knows the true values": told, "Assumes the nominal values": untold}),
            "After Figure 1: the mean ± 3 standard deviations on every fifth day, cut to the range of the "
            "runs.",
        ),
        Row(
            "Mean contacts after a year",
            "rise to 1",
            told.mean["u"].iloc[-1],
            between=(0.99, None),
            source="Fig. 1",
        ),
        Row(
            "Most patients per 100,000 in any run",
            "under the limit",
            told.runs["most_patients"].max(),
            between=(None, 1.01 * LIMIT),
            source="Fig. 1",
            note="The limit is soft, so we allow 1%.",
        ),
        Row("Median days to normal contacts", None, whole(median)),
        Row(
            "Most patients in any run, if the controller is not told",
            None,
            untold.runs["most_patients"].max(),
        ),
    ]


def variant(done: Done) -> Findings:
    plots = _fans({"No variant": done["ensemble, two years"], "Variant": done["ensemble, variant"]})[:2]
    levels = done["variant"].curves["u"]
    restricted = levels[levels <= 0.999]
    return [
        "Transmission doubles on 21 December 2021. The controller has no warning, but forecasts with the new "
        "rate from that day. We take the same limit and pace, and an uptake of 70%.",
        Chart(
            [plot.mark(when(VARIANT_DAY, START)) for plot in plots],
            f"After Figure 2: the mean of {RUNS:,} runs ± 3 standard deviations, cut to their range.",
        ),
        Row(
            "Lowest contacts after the variant, at the nominal values",
            "fall back",
            levels.loc[VARIANT_DAY:].min(),
            between=(None, 0.99),
            source="Fig. 2",
        ),
        Row(
            "Day from which contacts stay normal, within four years",
            "recover",
            restricted.index[-1] + 1,
            between=(VARIANT_DAY, levels.index[-1]),
            source="Fig. 2",
        ),
        Row(
            "Most patients per 100,000 in any run with the variant",
            None,
            done["ensemble, variant"].runs["most_patients"].max(),
        ),
    ]


PARTS = [
    Part(
        "Reopening in 10,000 futures",
        full_uptake,
        {
            "ensemble": partial(ensemble, 365, {"uptake": 1}),
            "ensemble, nominal controller": partial(ensemble, 365, {"uptake": 1}, knows=False),
        },
    ),
    Part(
        "An unforeseen variant",
        variant,
        {
            "ensemble, two years": partial(ensemble, 730, {}),
            "ensemble, variant": partial(ensemble, 730, {"variant": 2}),
            "variant": partial(simulated, STATEWIDE, {"variant": 2}, "online"),
        },
    ),
]
