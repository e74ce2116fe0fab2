"""The state in which an epidemic would settle if today's levels and conditions lasted."""

import casadi as ca
import numpy as np

from epiplan._control.lookahead import influences
from epiplan._control.projection import routine
from epiplan._model.system import Model, model_of
from epiplan._model.values import column, rows
from epiplan._types import Ints, Symbolic

STEPS = 50
LONG = 1e8
"""Days. Newton's method is taken as implicit steps of this length, which keep any total that the flows keep."""


class Settled:
    """The equilibrium `state` of the `used` entries of x, and its `slopes` in u, as expressions of t, x, u and p.

    Newton's method starts with people spread evenly over the compartments, so that it comes down on the
    endemic state, and on the one without infection only if there is no other. Thresholds, such as a ceiling
    on vaccination, start rounded off and are sharpened from step to step. Not-a-number if it does not settle.
    """

    def __init__(self, exact: Model, used: Ints) -> None:
        model = model_of(exact.scenario, tuple(exact.free.axes), True)
        x, rates, start = rows(model.x, used), rows(model.rates, used), _spread(exact, used)
        inputs = [model.t, x, model.u, model.p, model.widths]
        sizes = ca.SX.sym("sizes", len(used))
        # In shares of each state's size, since the solver does not pivot.
        matrix = ca.SX.eye(len(used)) / LONG - ca.mtimes(
            [ca.diag(1 / sizes), ca.jacobian(rates, x), ca.diag(sizes)]
        )
        after = x + sizes * ca.solve(matrix, rates / sizes)
        # A state that its flows cannot take below zero is not allowed to pass it here either.
        floors = column([ca.substitute(rates[i], x[i], ca.SX(0)) >= 0 for i in range(len(used))]) * (x >= 0)
        step = routine("newton", [*inputs, sizes], ca.if_else(floors, ca.fmax(after, x / 10), after))
        pushes = ca.mtimes(ca.diag(1 / sizes), ca.jacobian(rates, model.u))
        slopes = routine(
            "slopes", [*inputs, sizes], ca.vec(ca.mtimes(ca.diag(sizes), ca.solve(matrix, pushes)))
        )

        gaps = exact.function("gaps", ca.substitute(exact.gaps, exact.r, 0 * exact.r))
        doubled = ca.SX(exact.x)
        doubled[used.tolist()] = 2 * start
        at_zero, at_double = (gaps(exact.t, y, exact.u, exact.p) for y in (0 * exact.x, doubled))
        widths = ca.fabs(at_double - at_zero)
        widths = ca.if_else(widths > 0, ca.fmin(widths + ca.fabs(at_zero), 1e100), 0)
        state, sizes = start, ca.fmax(ca.fabs(start), 1e-30)
        for count in range(STEPS):
            widths = widths * (0.75 if count < STEPS - 10 else 1)
            before, state = state, step(exact.t, state, exact.u, exact.p, widths, sizes)
        settled = ca.sum1(ca.fabs(state - before) / (sizes + ca.fabs(state))) < 1e-4
        self.state = ca.if_else(settled, state, np.nan)
        self.slopes = ca.reshape(slopes(exact.t, self.state, exact.u, exact.p, widths, sizes), len(used), -1)


def endemic_slopes(model: Model, costs: Symbolic, controls: Ints) -> Symbolic:
    """How each cost changes with some levels: its gradient at the present state, times the settled state's slopes."""
    used = influences(model, costs)
    return ca.mtimes(
        ca.jacobian(costs, rows(model.x, used)), Settled(model, used).slopes[:, controls.tolist()]
    )


def _spread(model: Model, used: Ints) -> Symbolic:
    """The used states, with people shared evenly among the compartments that flows connect."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs = [np.stack(ends) for ends in model.moves.values() if all(end is not None for end in ends)]
    links = np.hstack([np.zeros((2, 0), dtype=np.int64), *pairs])
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(model.states.size,) * 2)
    pools = connected_components(graph, directed=False)[1][used]
    together = pools[:, None] == pools
    return ca.mtimes(ca.sparsify(ca.DM(together / together.sum(axis=1))), rows(model.x, used))
