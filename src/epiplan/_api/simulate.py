"""Running one policy."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from epiplan._api.load import load
from epiplan._api.result import Files, Result
from epiplan._control.policies import named_policy, policy_names
from epiplan._errors import InputError, suggest
from epiplan._model.system import Model, model_of
from epiplan._progress import tell
from epiplan._report.page import Page
from epiplan._scenario.load import ScenarioLike
from epiplan._scenario.scenario import Scenario
from epiplan._simulate.judge import judge
from epiplan._simulate.policy import Policy, delayed
from epiplan._simulate.run import Run

if TYPE_CHECKING:
    import pandas as pd

PolicyLike: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Simulation"
FitLike: TypeAlias = "str | os.PathLike[str] | Result | None"


def simulate(
    scenario: ScenarioLike,
    policy: PolicyLike = "baseline",
    *,
    truth: Mapping[str, Any] | None = None,
    delay: float = 0,
    fit: FitLike = None,
    seed: int = 0,
) -> "Simulation":
    """Run one policy: one that the scenario names, a policy.csv, a table like it, or an earlier result.

    `truth` gives the world other parameters than the policy assumes, and `delay` makes each of its
    decisions come that many days late. Parameters marked `fit` are estimated first, unless `fit` is a
    saved fit.

    >>> import epiplan
    >>> epiplan.simulate("germany", "baseline").limits["intensive_care"]["met"]
    False
    """
    assumed, estimate = fitted(scenario, fit, seed)
    world = model_of(assumed.set(truth))
    if truth and _shape(world) != _shape(model_of(assumed)):
        cause = "the truth changes the model's states, controls or days"
        raise InputError(cause, "Give it other values of parameters; use --set for the rest.", "--truth")
    chosen = choose(policy, world, assumed, seed)
    tell(f"Simulating {chosen.name}")
    run = judge(world, delayed(chosen.policy, delay) if delay else chosen.policy)
    return Simulation(assumed, run, chosen, estimate, truth=truth, delay=delay)


def _shape(model: Model) -> object:
    return model.states.names, model.controls.names, model.days, model.plan_from


def fitted(scenario: ScenarioLike, fit: FitLike = None, seed: int = 0) -> tuple[Scenario, Any]:
    """The scenario with its fitted values set, and the fit if it has one."""
    loaded = load(scenario)
    if fit is None and not any(parameter.fit for parameter in loaded._spec.parameters.values()):
        return loaded, None
    from epiplan._estimate.calibrate import calibrate

    estimate = calibrate(loaded, seed=seed)
    return estimate.scenario, estimate


@dataclass(frozen=True)
class Choice:
    """A policy as the user gave it."""

    name: str
    policy: Policy
    warnings: Sequence[str] = ()
    files: list[Path] = field(default_factory=list)


def choose(
    policy: PolicyLike, world: Model, assumed: Scenario, seed: int = 0, as_guess: bool = False
) -> Choice:
    """The policy that a name, a file, a folder of results, a table or a result stands for."""
    if isinstance(policy, str) and policy in policy_names(assumed):
        return Choice(policy, named_policy(policy, world, assumed, seed))
    from epiplan._control.timetable import read_schedule

    if isinstance(policy, str | os.PathLike):
        path = Path(policy, "policy.csv") if str(policy) and Path(policy).is_dir() else Path(policy)
        if not path.is_file():
            if path.suffix or len(path.parts) > 1:
                nearby = [str(other) for other in path.parent.glob("*.csv")]
                remedy = suggest(str(path), nearby) if nearby else "Check the path."
                raise InputError("there is no such file", remedy, str(path))
            cause = f"there is no policy or file '{policy}'"
            raise InputError(cause, suggest(str(policy), policy_names(assumed)), assumed._place())
        return Choice(path.name, *read_schedule(path, model_of(assumed), as_guess), [path])
    if isinstance(policy, Simulation):
        return Choice(policy._choice.name, *read_schedule(policy.policy, model_of(assumed), as_guess))
    if not hasattr(policy, "iloc"):
        remedy = "Give a policy's name, the path of a policy.csv, a DataFrame or a result."
        raise InputError(f"a {type(policy).__name__} is not a policy", remedy)
    return Choice("your plan", *read_schedule(policy, model_of(assumed), as_guess))


def policy_from(policy: PolicyLike, world: Model, assumed: Scenario, seed: int = 0) -> tuple[str, Policy]:
    chosen = choose(policy, world, assumed, seed)
    return chosen.name, chosen.policy


class Simulation(Result):
    """What one policy does. A figure with groups is a dict keyed by label."""

    scenario: Scenario

    def __init__(
        self,
        scenario: Scenario,
        run: Run,
        choice: Choice,
        fit: Any = None,
        *,
        truth: Mapping[str, Any] | None = None,
        delay: float = 0,
    ) -> None:
        self.scenario, self._run, self._choice, self._fit = scenario, run, choice, fit
        self._truth, self._delay, self._inputs = dict(truth or {}), delay, choice.files

    @property
    def status(self) -> str:
        return "simulated"

    @property
    def cost(self) -> float:
        """The sum of the cost terms."""
        return self._run.cost

    @property
    def costs(self) -> dict[str, Any]:
        """Each cost term."""
        return dict(self._scores["costs"])

    @property
    def outcomes(self) -> dict[str, Any]:
        """Each outcome."""
        return dict(self._scores["outcomes"])

    @property
    def limits(self) -> dict[str, Any]:
        """Each limit's `value` and `bound` at its worst moment, that `day`, and whether it is `met`."""
        return dict(self._scores["limits"])

    @property
    def met(self) -> bool:
        """Whether every limit is met."""
        return self._run.met

    @property
    def policy(self) -> "pd.DataFrame":
        """The level of each control, as in policy.csv. A row holds until the next."""
        return self._run.policy_table()

    @cached_property
    def trajectory(self) -> "pd.DataFrame":
        """Every quantity day by day, as in trajectory.csv."""
        return self._run.trajectory_table()

    @cached_property
    def _scores(self) -> dict[str, Any]:
        return self._run.summary()

    def _figures(self) -> dict[str, Any]:
        model = self._run.model
        figures = {"status": self.status, "policy": self._choice.name, **self._scores}
        figures["parameters"] = {
            name: model.groups.nest(model.names[name].axes, entries)
            for name, entries in model.parameters.items()
        }
        figures |= {"truth": self._truth} if self._truth else {}
        figures |= {"delay": self._delay} if self._delay else {}
        return figures | ({"fit": self._fit.summary()} if self._fit else {})

    def _warnings(self) -> list[str]:
        fit = self._fit.warnings if self._fit else ()
        return [*self._choice.warnings, *self._run.model.warnings, *fit, *self._run.warnings]

    def _files(self) -> Files:
        return {"policy.csv": self.policy, "trajectory.csv": self._run.trajectory_table()}

    def _page(self) -> Page:
        return Page("Simulation", self.scenario.title, f"Cost {self.cost:g}.")
