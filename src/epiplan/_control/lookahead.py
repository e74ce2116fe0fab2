"""Short forecasts of the limits with the levels held, and how they change with each level."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from epiplan._control.projection import routine
from epiplan._model.calls import Bound
from epiplan._model.switches import INSTANT
from epiplan._model.system import Model
from epiplan._model.values import column, rows
from epiplan._simulate.schemes import advance
from epiplan._types import Ints, Symbolic

_TRIALS = (-1.0, -0.5, 0.5, 1.0)
_MOST_STEPS = 2000


class LookAhead:
    """Forecasts `gaps`, which are expressions of the model's t, x, u and p, for some days."""

    def __init__(self, model: Model, gaps: Symbolic, days: float, peak: bool, foresee: bool) -> None:
        steps = min(math.ceil(days / _step(model) - 1e-9), _MOST_STEPS)
        length, used = days / steps, influences(model, gaps)
        # What stays the same throughout a forecast is worked out once, before its first step.
        held = column([model.u, model.p, *([] if foresee else [model.t])])
        (rates, gaps), symbols, values = ca.extract_parametric(
            [rows(model.rates, used), gaps], held, {"extract_trivial": True}
        )
        t, x, constants = model.t, rows(model.x, used), column(symbols)
        change, read = (ca.Function("of", [t, x, constants], [what]) for what in (rates, gaps))
        after = advance(lambda t, x: change(t, x, constants), t, x, length, model.scheme or "rk4")
        step = routine("step", [t, x, constants], after)

        constants, seen = ca.substitute(column(values), t, t + INSTANT), []
        for count in range(steps):
            x = step(t + count * length if foresee else t, x, constants)
            seen.append(read(t + (count + 1) * length - INSTANT, x, constants))
        # A trace of every day tells which way the levels act when the peak is too near to be changed.
        forecast = ca.vertcat(*map(ca.mmax, ca.vertsplit(ca.horzcat(*seen)))) + 1e-9 * sum(seen)
        self.forecast = routine("forecast", [t, model.x, model.u, model.p], forecast if peak else seen[-1])

    def lines(
        self,
        t: Symbolic,
        x: Symbolic,
        u: Symbolic,
        p: Symbolic,
        probes: Sequence[tuple[int, Symbolic, Symbolic, Symbolic]],
    ) -> tuple[Symbolic, Symbolic]:
        """Straight lines through trial forecasts: their heights at u and their slopes, a column for each probe.

        A probe is the position of a control, how far to try it, and the bounds outside which trials do not count.
        """
        centre, heights, slopes = self.forecast(t, x, u, p), [], []
        for position, reach, low, high in probes:
            shifts, counts, rises = [ca.SX(0)], [ca.SX(1)], [0 * centre]
            for share in _TRIALS:
                trial, level = ca.SX(u), u[position] + share * reach
                trial[position] = ca.fmin(ca.fmax(level, low), high)
                shifts.append(share * reach)
                counts.append(trial[position] == level)
                rises.append(self.forecast(t, x, trial, p) - centre)
            weights, rise = column(counts) / sum(counts), ca.horzcat(*rises)
            middle = ca.dot(weights, column(shifts))
            spread = column(shifts) - middle
            slope = ca.mtimes(rise, weights * spread) / ca.fmax(ca.dot(weights, spread**2), 1e-300)
            slopes.append(slope)
            heights.append(centre + ca.mtimes(rise, weights) - slope * middle)
        return ca.horzcat(*heights), ca.horzcat(*slopes)


def influences(model: Model, quantities: Symbolic) -> Ints:
    """The positions in x of the states on which the quantities depend, now or later. Running totals drop out."""
    used = np.zeros(model.x.numel(), dtype=bool)
    while True:
        found = used | np.array(ca.which_depends(quantities, model.x, 1, False), dtype=bool)
        if (found == used).all():
            return np.flatnonzero(used)
        used, quantities = found, rows(model.rates, np.flatnonzero(found))


def _step(model: Model) -> float:
    """The model's own fixed step; else a day, or less if its fastest rate needs that."""
    if model.scheme:
        return model.step
    jacobian = Bound(model.function("jacobian", ca.jacobian(model.rates, model.x)))
    start = Bound(model.function("start", model.initial))(0, 0, 0, model.nominal)
    fastest = 1.0
    for levels in model.controls.bounds(np.array([model.plan_from])):
        matrix = np.nan_to_num(jacobian(model.plan_from, start, levels, model.nominal), posinf=0, neginf=0)
        fastest = max(fastest, np.abs(np.linalg.eigvals(matrix.reshape(len(start), -1))).max())
    return 1 / math.ceil(fastest)
