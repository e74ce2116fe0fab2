"""Using a saved fit, if it still belongs to the scenario.

The test is what the model does, not how it is written: with the saved values it must draw the saved curves.
So costs, limits, policies and the last day may all change.
"""

import numpy as np

from epiplan._errors import InputError
from epiplan._estimate.fitted import Fit
from epiplan._estimate.noise import Noise
from epiplan._estimate.observed import Observed, last_fitted_day, read_observed
from epiplan._estimate.predict import Judged
from epiplan._estimate.record import Record
from epiplan._model.system import Model, model_of
from epiplan._scenario.scenario import Scenario


def reused(scenario: Scenario, record: Record, place: str) -> Fit:
    if difference := _difference(scenario, record):
        cause = f"This fit was made for a different model: {difference}"
        raise InputError(cause, "Fit this scenario anew, or use the one saved beside the fit.", place)
    model = model_of(scenario, record.names)
    if changed := [name for name in model.spec.data if _data_changed(model, record, name)]:
        warning = f"The data to fit have changed since the saved fit was made ({', '.join(changed)}). Fit again to use them."
        record = record.model_copy(update={"warnings": [warning, *record.warnings]})
    return Fit(model, record)


def _difference(scenario: Scenario, record: Record) -> str | None:
    spec = scenario._spec
    for name in record.names:
        if name not in spec.parameters or spec.parameters[name].range is None:
            return f"it estimates {name}, which is not a parameter with a range here"
    for name, parameter in spec.parameters.items():
        if parameter.fit and name not in record.names:
            return f"it has no estimate of {name}"
    if (
        len(set(record.names)) < len(record.names)
        or model_of(scenario, record.names).free.names != record.entries
    ):
        return "its parameters have other groups"
    model, values = model_of(scenario, record.names), np.array(record.values)
    for name, part in model.free.slices.items():
        low, high = model.ranges[name]
        if not spec.parameters[name].fit and not np.allclose(model.nominal[part], values[part], 1e-9, 0):
            return f"it estimates {name}, which is set to another value here"
        if ((values[part] < low) | (values[part] > high)).any():
            return f"its estimate of {name} lies outside the range given here"
    if record.start != model.calendar.start:
        return "its day 0 is another date"
    for name, series in record.series.items():
        if name not in spec.data:
            return f"it was fitted to {name}, which has no data table here"
    saved = {name: series for name, series in record.series.items() if series.used}
    observed = [
        Observed(name, spec.data[name].matches, *np.array([s.first, s.last, s.fitted])[:, : s.used], Noise())
        for name, s in saved.items()
    ]
    if (
        not observed
        or not 0 <= min(s.last.min() for s in observed) <= max(s.last.max() for s in observed) <= model.days
    ):
        return "it was fitted to days outside this run"
    curves = Judged(model, observed).means(values)
    for series, curve in zip(
        observed, np.split(curves, np.cumsum([len(s.values) for s in observed])), strict=False
    ):
        if not np.allclose(curve, series.values, 1e-5, 1e-7 * np.abs(series.values).max()):
            return f"with its values, this model gives another curve for {series.name}"
    return None


def _data_changed(model: Model, record: Record, name: str) -> bool:
    try:
        now = read_observed(model, name)[0]
    except InputError:  # a saved fit needs no data files
        return False
    now, saved = now.take(now.last <= last_fitted_day(model)), record.series.get(name)
    before = (saved.last[: saved.used], saved.observed[: saved.used]) if saved else ([], [])
    return (now.last.tolist(), now.values.tolist()) != before
