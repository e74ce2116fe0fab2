"""The fit to the hospital census of January and February 2021."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

import epiplan
from epiplan._studies.papers.bianchin2022.common import START
from epiplan._studies.study import INK, Chart, Done, Findings, Part, Plot, Row, record, source, when

CENSUS = "bianchin2022-fit"
_FIRST_DAY = -59  # 1 January, counted from 1 March


@dataclass(frozen=True)
class Fitted:
    parameters: dict[str, Any]
    error: float
    observed: pd.DataFrame
    patients: "pd.Series[float]"


def fitted() -> Fitted:
    fit = epiplan.fit(CENSUS)
    run = epiplan.simulate(CENSUS, fit=fit)
    patients = record(run).curves["h"].loc[: -_FIRST_DAY - 1] * run.summary["parameters"]["population"]
    observed = epiplan.read(**source(CENSUS, "census", since="2021-01-01", until="2021-02-28"))
    return Fitted(fit.parameters, fit.summary["fit"]["series"]["census"]["rms_error"], observed, patients)


def findings(done: Done) -> Findings:
    fit = done["fit"]
    plot = Plot.over_time("Patients in hospital", START)
    plot.points(fit.observed["start"], fit.observed["value"], "Census", color=INK)
    plot.line(when(fit.patients.index + _FIRST_DAY, START), fit.patients, "Fitted")
    return [
        "The paper fits the transmission rate and the share who go to hospital, but does not give its "
        "starting state or method, so this fit is ours. It holds that share at the published value, and "
        "fits the transmission rate and the share infectious on 1 January by least squares. The data tell "
        "only the product of the rate and the contact level; we take that level to be 0.21, where the "
        "controller starts.",
        Chart(plot, "Colorado, January and February 2021."),
        Row(
            "Transmission rate per day",
            None,
            fit.parameters["beta"],
            note="The paper prints 0.58 and the authors' program uses 0.6116, from a fit that we cannot "
            "repeat.",
        ),
        Row("Infectious on 1 January, %", None, 100 * fit.parameters["infectious"]),
        Row("Root-mean-square error, patients", None, fit.error),
    ]


PARTS = [Part("The fit to the hospital census", findings, {"fit": fitted}, [CENSUS])]
