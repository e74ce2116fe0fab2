"""Tuning a rule: the values of its parameters that cost least within the limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np

from epiplan._control.account import Account, AccountableLaw
from epiplan._control.rules import rule
from epiplan._control.search import rounded, scores, search, spread
from epiplan._control.sight import measured
from epiplan._errors import InputError, suggest
from epiplan._model.goals import TOLERANCE
from epiplan._model.names import placed
from epiplan._model.system import Model, model_of
from epiplan._model.values import column
from epiplan._scenario.policies import Reviewed
from epiplan._scenario.scenario import Scenario
from epiplan._simulate.draws import Futures, draw, uncertain
from epiplan._simulate.judge import judge
from epiplan._simulate.policy import Law
from epiplan._simulate.run import Run
from epiplan._types import Floats

MAX_TRIALS = 60_000
MAX_WORK = 4e10
"""Roughly the most that one search does: runs, times steps, times the operations in the model's rates."""
MAX_FUTURES = 4096


@dataclass(frozen=True)
class Tuning:
    values: dict[str, Any]
    """As the summary has them."""
    warnings: list[str]


class Trials:
    """Scores many values of a rule's parameters at once, in the nominal world or in the same futures each."""

    def __init__(self, scenario: Scenario, name: str, seed: int, futures: Futures | None = None) -> None:
        from epiplan._simulate.batch import Batch

        spec = _spec(scenario, name)
        self.risks = {
            key: limit.risk or spec.risk for key, limit in scenario._spec.limits.items() if spec.risk
        }
        self.futures = np.zeros((1, 0))
        """The nominal values of what is uncertain, then each draw."""
        varied: tuple[str, ...] = ()
        if spec.risk:
            least = min([spec.risk, *filter(None, self.risks.values())])
            count = int(np.clip(2 ** np.ceil(np.log2(12 / least)), 64, MAX_FUTURES))
            drawn = futures(count, seed) if futures else draw(scenario, count, seed, "sobol")
            varied = drawn.names
            self.futures = np.vstack([model_of(scenario, varied).nominal, drawn.values])
        self.model = model_of(_aimed(scenario, scenario, name), (*spec.tune, *varied))
        self.law = rule(self.model, scenario, name, spec.tune)
        work = self.model.days / self.model.step * max(ca.n_nodes(self.model.rates), 50) * len(self.futures)
        self.budget = int(np.clip(MAX_WORK / work, 1000, MAX_TRIALS))
        self._batch = Batch(self.model, self.law)

    def score(self, values: Floats) -> Floats:
        count = len(self.futures)
        rows = np.hstack([np.repeat(values, count, axis=0), np.tile(self.futures, (len(values), 1))])
        runs = self._batch.run(rows)
        worst = np.full(len(values), -np.inf)
        for name, excess in runs.excess.items():
            excess = excess.max(axis=1).reshape(-1, count)
            worst = np.maximum(worst, excess[:, 0])
            if risk := self.risks.get(name):
                worst = np.maximum(worst, np.sort(excess[:, 1:])[:, -1 - _tolerated(risk, count - 1)])
        return scores(runs.cost.reshape(-1, count).mean(axis=1), worst - TOLERANCE / 10)

    def best(self, candidates: Floats) -> tuple[Floats, bool]:
        """The best that the judge confirms, and whether it keeps within the limits.

        Of equal candidates the first wins. The judge is asked since the best often lies at a stair's edge.
        """
        found = self.score(candidates)
        order = np.argsort(found.round(7), kind="stable")
        within = order[found[order] < scores(np.zeros(1), np.full(1, 1e-300))]
        for index in within[:8]:
            row = np.concatenate([candidates[index], self.futures[0]])
            if not self.model.limits or judge(self.model, self.law, row).met:
                return candidates[index], True
        return candidates[order[0]], False


def _tolerated(risk: float, count: int) -> int:
    """The futures in which a limit may break: a standard error below the risk, as searches overfit."""
    return max(int(count * risk - np.sqrt(count * risk * (1 - risk))), 0)


@lru_cache(maxsize=64)
def tune(scenario: Scenario, name: str, seed: int = 0) -> Tuning:
    spec, trials = _spec(scenario, name), Trials(scenario, name, seed)
    low, high = (np.concatenate([model_of(scenario).ranges[key][end] for key in spec.tune]) for end in (0, 1))

    def values_at(points: Floats) -> Floats:
        return np.column_stack([spread(*entry) for entry in zip(points.T, low, high, strict=True)])

    points = search(lambda z: trials.score(values_at(z)), len(low), trials.budget, seed, f"Tuning {name}")
    found = values_at(points[:8])
    # The values as written and short numbers go first, so that they win wherever they cost no more.
    written = trials.model.nominal[: len(low)]
    candidates = np.vstack([written, low, *(rounded(found, digits) for digits in (2, 3, 4, 6)), found])
    best, met = trials.best(candidates.clip(low, high))
    free = trials.model.free
    values = {key: trials.model.groups.nest(free.axes[key], best[free.slices[key]]) for key in spec.tune}
    warnings = []
    if not met:
        at_risk = f" at a risk of {spec.risk:g}" if spec.risk else ""
        warnings.append(
            f"No values of {', '.join(spec.tune)} were found with which {name} keeps within the limits"
            f"{at_risk}. It uses those that come closest."
        )
    return Tuning(values, warnings)


def tuned_rule(world: Model, assumed: Scenario, name: str, seed: int = 0) -> Law:
    """The rule, tuned on the scenario that it assumes if it asks to be."""
    spec = _spec(assumed, name)
    if not spec.tune and spec.objective is None:
        return rule(world, assumed, name)
    tuning = tune(assumed, name, seed) if spec.tune else Tuning({}, [])
    changes: dict[str, Any] = {}
    for key, value in tuning.values.items():
        by = [axis.rstrip("'") for axis in model_of(assumed).names[key].axes]
        changes |= {f"parameters.{key}.by": by} if by else {}
        changes[key] = value
    law = rule(world, assumed.set(changes), name)
    return AccountableLaw(**vars(law), account=partial(_account, assumed, name, tuning))


def _account(assumed: Scenario, name: str, tuning: Tuning, run: Run) -> Account:
    figures: dict[str, Any] = {}
    notes, believed = [], model_of(assumed)
    if tuning.values:
        figures["tuned"] = tuning.values
        entries = [
            f"{entry} = {number:g}"
            for key, value in tuning.values.items()
            for entry, number in zip(
                believed.groups.entry_names(key, believed.names[key].axes), _flat(value), strict=True
            )
        ]
        notes.append(f"{name} was tuned to {', '.join(entries)}.")
    if _spec(assumed, name).objective is not None:
        aimed = model_of(_aimed(run.model.scenario, assumed, name), tuple(run.model.free.axes))
        figures["objective"] = judge(aimed, run.schedule, run.parameters).cost
        notes.append(f"By its own objective {name} scores {figures['objective']:.6g}.")
    return Account(figures, notes, tuning.warnings)


def _flat(value: Any) -> list[float]:
    return (
        [number for item in value.values() for number in _flat(item)] if isinstance(value, dict) else [value]
    )


def check_rule(model: Model, name: str) -> None:
    """Raise for any mistake in a rule or in how it is to be tuned."""
    scenario, spec = model.scenario, _spec(model.scenario, name)
    rule(model, scenario, name)
    if spec.risk and not spec.tune and "tune" not in spec.model_fields_set:
        place = scenario._place("policies", name, "risk")
        raise InputError("'risk' has no effect without 'tune'", "Name the parameters to tune.", place)
    if not spec.tune and spec.objective is None:
        return
    try:
        model_of(aimed := _aimed(scenario, scenario, name))
    except InputError as error:
        raise InputError(error.cause, error.remedy, scenario._place("policies", name, "objective")) from None
    if spec.risk and not uncertain(scenario):
        remedy = "Give uncertain parameters a range, or remove 'risk'."
        raise InputError("no parameter is uncertain", remedy, scenario._place("policies", name, "risk"))
    if spec.tune:
        with placed(scenario, "policies", name, "tune"):
            _check_tunable(aimed, scenario, name, spec.tune)


def _check_tunable(aimed: Scenario, scenario: Scenario, name: str, keys: Sequence[str]) -> None:
    parameters = scenario._spec.parameters
    for key in keys:
        if key not in parameters:
            raise InputError(f"there is no parameter '{key}'", suggest(key, parameters))
        if parameters[key].range is None:
            raise InputError(
                f"'{key}' has no range to search", f"Write {key} = {{ value = …, range = [low, high] }}."
            )
        if keys.count(key) > 1:
            raise InputError(f"'{key}' is named twice", "Name it once.")
    model = model_of(aimed, tuple(keys))
    excess = column([limit.excess for limit in model.limits.values()])
    seen = [value.data for value in measured(model, _spec(scenario, name).observe).values()]
    followed = model.reducers.of(np.arange(model.r.numel()))
    given = column([model.rates, model.initial, model.controls.past, model.cost, excess, followed, *seen])
    review = rule(model, scenario, name, keys).review
    used = ca.symvar(review(model.t, model.x, review.sx_in(2), model.p))
    for key, value in model.free.values.items():
        if _mentions(ca.symvar(given), value.data):
            remedy = "Tune only what the rule alone uses; make it a control if it is a decision."
            raise InputError(f"the model, its costs or its limits depend on '{key}'", remedy)
        if not _mentions(used, value.data):
            remedy = "Tune thresholds and levels; 'every', 'lag' and 'min_stay' can be swept instead."
            raise InputError(f"the rule's decisions do not depend on '{key}'", remedy)


def _mentions(symbols: Sequence[Any], entries: Any) -> bool:
    return bool({s.element_hash() for s in symbols} & {s.element_hash() for s in ca.symvar(entries)})


def _spec(scenario: Scenario, name: str) -> Reviewed:
    spec = scenario._spec.policies[name]
    assert isinstance(spec, Reviewed)
    return spec


@lru_cache(maxsize=16)
def _aimed(world: Scenario, assumed: Scenario, name: str) -> Scenario:
    """The world with the rule's objective as its cost, and no outcomes to slow the search."""
    document = world.to_dict() | {"outcomes": {}}
    if (objective := assumed._document["policies"][name].get("objective")) is not None:
        document["costs"] = {"objective": objective}
    return Scenario(document, world._source)
