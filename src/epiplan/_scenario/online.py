"""The settings of a policy with `kind = "online"`."""

from typing import Literal

from epiplan._scenario.expression import Number
from epiplan._scenario.fields import Expression, Names, Table


class Online(Table):
    """Online feedback optimisation: the lightest measures that a short forecast says will hold the limits."""

    kind: Literal["online"]
    every: Expression | None = None
    """Days between reviews. By default, as often as a control may change, or 1 with a `response`."""
    look_ahead: Expression | None = None
    """The days that each forecast covers. By default three weeks, or two reviews if that is longer."""
    forecast: Literal["peak", "end"] = "peak"
    """What must stay within a limit: the forecast's worst day, or its last."""
    foresee: bool = False
    """Let forecasts follow the scenario's changes in time. By default today's conditions last."""
    margin: Expression = Number(0.02)
    """The share of each limit that is kept in reserve."""
    probe: Expression = Number(0.02)
    """How far from the present level each control is tried, as a share of its range."""
    law: Literal["centralised", "distributed"] = "centralised"
    """Whether all controls answer for all limits, or each for the limits of its own group."""
    response: Expression = Number(0.0)
    """The time constant in days with which levels move to their targets. With 0 they jump and hold."""
    cost: Expression | None = None
    """The daily cost of the controls, times the step size. By default, their distance from the baseline."""
    endemic_cost: Expression | None = None
    """The daily cost of the state in which the epidemic would settle, times the step size."""
    knows: Names = ()
    """Parameters whose true values the controller is told, in a stress test or with --truth."""
    label: str = ""
