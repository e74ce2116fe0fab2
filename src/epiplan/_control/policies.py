"""A scenario's named policies, ready for the judge or the batch kernel."""

from epiplan._control.rules import rule
from epiplan._errors import InputError, suggest
from epiplan._model.system import Model, model_of
from epiplan._scenario.scenario import Scenario
from epiplan._simulate.policy import Policy, baseline


def policy_names(scenario: Scenario) -> list[str]:
    return ["baseline", "optimal", *scenario._spec.policies]


def named_policy(name: str, world: Model, assumed: Scenario | None = None, seed: int = 0) -> Policy:
    """The policy as it is made from the `assumed` scenario, to be run in a `world` that may differ from it."""
    assumed = assumed or world.scenario
    if name not in policy_names(assumed):
        raise InputError(
            f"there is no policy '{name}'", suggest(name, policy_names(assumed)), assumed._place()
        )
    if name == "baseline":
        return baseline(model_of(assumed))
    if name == "optimal":
        from epiplan._control.optimal import optimal_schedule

        return optimal_schedule(assumed, seed)
    return rule(world, assumed, name)


def check_policies(model: Model) -> None:
    """Raise for any mistake in the scenario's policies, without tuning or solving anything."""
    for name in model.spec.policies:
        rule(model, model.scenario, name)
