"""Rules: levels written as expressions of what can be seen."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epiplan._errors import InputError, suggest
from epiplan._model.calls import function
from epiplan._model.names import Names, placed
from epiplan._model.scope import Scope
from epiplan._model.switches import INSTANT, distinct, every
from epiplan._model.system import Model
from epiplan._model.values import Needs, Value, column
from epiplan._scenario.expression import Call, Name, Pick
from epiplan._scenario.scenario import Scenario
from epiplan._simulate.policy import Law
from epiplan._types import Symbolic


def viewpoint(world: Model, assumed: Scenario, known: Sequence[str] = ()) -> Scope:
    """What a policy can read, in the world's symbols.

    It observes the world's compartments, flows and what is derived from them, with the levels now in force.
    Parameters, and all that follows from them alone, are those that it assumes, unless they are `known`.
    """
    observed = {name: value for name, value in world.names.values.items() if value.needs & Needs.RUN}
    beliefs = Names(assumed, world.groups, observed | {name: world.names[name] for name in ("t", *known)})

    def previous(call: Call) -> Value:
        match call.arguments:
            case (Name(name) | Pick(Name(name), _),) if name in world.spec.controls:
                return beliefs.scope.evaluate(call.arguments[0])
        raise InputError(
            "previous() takes the name of a control", f"Choose from: {', '.join(world.spec.controls)}."
        )

    beliefs.scope.special["previous"] = previous
    return beliefs.scope


def rule(world: Model, assumed: Scenario, name: str, known: Sequence[str] = ()) -> Law:
    """The rule of that name. A control that it does not set stays at its baseline."""
    spec, controls, scope = assumed._spec.policies[name], world.controls, viewpoint(world, assumed, known)
    for control in spec.set.keys() - controls.axes.keys():
        place = assumed._place("policies", name, "set", control)
        raise InputError(f"there is no control '{control}'", suggest(control, controls.axes), place)
    levels = []
    for control, axes in controls.axes.items():
        with placed(assumed, "policies", name, "set", control):
            wanted = scope.entry(spec.set.get(control, assumed._spec.controls[control].baseline), axes)
            if wanted.needs & Needs.HORIZON:
                raise InputError("a rule cannot see the whole run", "Keep a running total in [states].")
            levels.append(allowed(world, scope, control, wanted.data) if control in spec.set else wanted.data)
    days = every(world.plan_from, world.days, world.period(spec.every, "policies", name, "every"))
    review = function("review", [world.t, world.x, world.u, world.p], column(levels))
    return Law(distinct(days), review)


def allowed(world: Model, scope: Scope, control: str, levels: Symbolic) -> Symbolic:
    """The nearest levels that the control can take. Not-a-number stays so, for the judge to report."""
    spec, axes = world.spec.controls[control], world.controls.axes[control]
    nearest = levels
    if tiers := world.controls.tiers.get(control):
        nearest = tiers.levels[0] + 0 * levels
        for below, above in zip(tiers.levels, tiers.levels[1:], strict=False):
            nearest = ca.if_else(levels >= (below + above) / 2, above, nearest)
    for entry, bound in ((spec.min, ca.fmax), (spec.max, ca.fmin)):
        if entry is not None:
            nearest = bound(nearest, ca.substitute(scope.entry(entry, axes).data, world.t, world.t + INSTANT))
    return ca.if_else(ca.fabs(levels) <= np.inf, nearest, np.nan)
