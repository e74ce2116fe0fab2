"""The main job: the best plan, beside every other policy."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from epiplan._api.simulate import Choice, FitLike, PolicyLike, Simulation, choose, fitted
from epiplan._control.policies import policy_names
from epiplan._errors import EpiplanError, InputError
from epiplan._model.system import model_of
from epiplan._progress import listening, tell
from epiplan._scenario.load import ScenarioLike
from epiplan._scenario.scenario import Scenario
from epiplan._simulate.judge import judge
from epiplan._simulate.policy import Schedule
from epiplan._workers import pool

if TYPE_CHECKING:
    import pandas as pd

    from epiplan._control.optimal import Optimum


def plan(
    scenario: ScenarioLike,
    *,
    starts: int | None = None,
    method: str = "auto",
    guess: "PolicyLike | Sequence[PolicyLike] | None" = None,
    risk: float | None = None,
    fit: FitLike = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
) -> "Plan":
    """Find the plan of least cost that meets the limits, after fitting any parameters marked `fit`.

    The search begins from several kinds of plan: `starts` says how many, and `guess` adds earlier results
    or policy tables; with `starts=0` it continues from those alone. `method` is "auto", "direct",
    "adjoint", "gradient" or "pontryagin". With `risk=0.05`, the plan breaks a limit in at most 5% of the
    futures that the parameters' ranges allow. If no plan meets the limits, the result's `status` is
    "infeasible" and its policy is the one that comes closest.

    >>> import epiplan
    >>> result = epiplan.plan("germany", starts=1)
    >>> result.status, round(result.cost)
    ('optimal', 266)
    """
    from epiplan._control.optimal import optimise

    given = [] if guess is None else guess if isinstance(guess, list | tuple) else [guess]
    if starts is not None and starts < (0 if given else 1):
        raise InputError(f"a search cannot have {starts} starts", "Ask for 1 or more.", "starts")
    if risk is not None and not 0 < risk < 1:
        raise InputError(f"the risk is {risk:g}", "Give a share between 0 and 1: 0.05 is 5%.", "risk")
    scenario, estimate = fitted(scenario, fit, seed)
    guesses = [_schedule(one, scenario, seed) for one in given]
    with pool(workers, scheduler) as opened:
        optimum = optimise(
            scenario, method=method, starts=starts, seed=seed, guesses=guesses, risk=risk, pool=opened
        )
    return Plan(scenario, optimum, estimate, seed)


def _schedule(guess: PolicyLike, scenario: Scenario, seed: int) -> Schedule:
    model = model_of(scenario)
    policy = choose(guess, model, scenario, seed, as_guess=True).policy
    return policy if isinstance(policy, Schedule) else judge(model, policy).schedule


class Plan(Simulation):
    """The best plan found. What is not needed for its cost is worked out when it is first asked for."""

    def __init__(self, scenario: Scenario, optimum: "Optimum", fit: Any = None, seed: int = 0) -> None:
        super().__init__(scenario, optimum.run, Choice("optimal", optimum.run.schedule), fit)
        self._optimum, self._seed = optimum, seed

    @property
    def status(self) -> str:
        """ "optimal", or "infeasible" when no plan was found that meets the limits."""
        return self._optimum.status

    @cached_property
    def alternatives(self) -> list[Simulation]:
        """Other plans that no small change improves, cheapest first."""
        return [
            Simulation(self.scenario, run, Choice(f"alternative {number}", run.schedule), self._fit)
            for number, run in enumerate(self._optimum.alternatives, start=1)
        ]

    @property
    def comparison(self) -> dict[str, Simulation]:
        """Every policy of the scenario by name, beginning with this plan as "optimal"."""
        return {"optimal": self} | self._others[0]

    @property
    def prices(self) -> dict[str, Any]:
        """For each limit, the cost saved per unit by which its bound is relaxed."""
        model, reasons = self._run.model, self._optimum.reasons
        return {
            name: model.groups.nest(limit.axes, reasons.prices[name]) if reasons else None
            for name, limit in model.limits.items()
        }

    @property
    def costates(self) -> "pd.DataFrame":
        """Day by day, what one more unit of each state would add to the cost."""
        import pandas as pd

        if (reasons := self._optimum.reasons) is None:
            raise EpiplanError("This plan has no costates: it is in tiers, or does not meet the limits.")
        columns = dict(zip(self._run.model.states.names, reasons.costates.T, strict=True))
        return pd.DataFrame({"day": reasons.days} | columns)

    @cached_property
    def _others(self) -> tuple[dict[str, Simulation], list[str]]:
        """The other policies, and a warning for each that cannot be run: that must not cost the user the plan."""
        model, others, failures = self._run.model, {}, []
        for name in policy_names(self.scenario):
            if name != "optimal":
                tell(f"Comparing with {name}")
                try:
                    with listening(None):
                        choice = choose(name, model, self.scenario, self._seed)
                        other = Simulation(self.scenario, judge(model, choice.policy), choice, self._fit)
                        other._scores  # noqa: B018 (a figure that is not a number fails here)
                    others[name] = other
                except EpiplanError as error:
                    failures.append(f"The policy {name} is left out of the comparison. {error}")
        return others, failures

    def _figures(self) -> dict[str, Any]:
        figures, prices = super()._figures(), self.prices
        figures["limits"] = {name: limit | {"price": prices[name]} for name, limit in self.limits.items()}
        figures["alternatives"] = [other._scores for other in self.alternatives]
        figures["comparison"] = {name: other._scores for name, other in self.comparison.items()}
        return figures | {"search": {"method": self._optimum.method, "starts": self._optimum.starts}}

    def _warnings(self) -> list[str]:
        return [*self._optimum.warnings, *super()._warnings(), *self._others[1]]
