"""The `[policies.NAME]` tables. A new kind is a class here, and a line in `_control.policies`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from epiplan._errors import InputError, suggest
from epiplan._scenario.expression import Number
from epiplan._scenario.fields import Expression, Names, Table, Values


class Reviewed(Table):
    """What rules and alert levels share."""

    every: Expression = Number(1.0)
    """Days between reviews."""
    min_stay: Expression = Number(0.0)
    """The fewest days between two changes."""
    lag: Expression = Number(0.0)
    """The days by which what it sees is out of date."""
    observe: Names = ()
    """Derived quantities that are measured, besides those that limits and data mention."""
    tune: Names = ()
    """Parameters to search, each within its range."""
    objective: Expression | None = None
    """What tuning minimises, in place of the costs."""
    risk: Annotated[float, Field(gt=0, lt=1)] | None = None
    """Tune for the least mean cost that breaks each limit in at most this share of futures."""
    label: str = ""


class Rule(Reviewed):
    kind: Literal["rule"] = "rule"
    set: dict[str, Values]
    """Each control's level, as an expression. Controls that are not named stay at their baseline."""


class AlertLevel(Table):
    above: Values = None
    """Go up to this level when the indicator is above this."""
    below: Values = None
    """Leave it again when the indicator is below this. The same as `above` by default."""
    set: dict[str, Values] = Field(default_factory=dict)
    """Each control's level. Controls that are not named stay at their baseline."""
    label: str = ""


class Alerts(Reviewed):
    kind: Literal["alerts"]
    indicator: Expression
    """What is watched. If it has groups, each group has its own alert level."""
    levels: Annotated[tuple[AlertLevel, ...], Field(min_length=2)]
    """From the lowest to the highest."""

    @model_validator(mode="after")
    def _thresholds(self) -> Self:
        if self.levels[0].above is not None or self.levels[0].below is not None:
            remedy = "List the lowest level first, with no 'above' or 'below'."
            raise InputError("the first level has a threshold", remedy, "levels")
        for number, level in enumerate(self.levels[1:], start=2):
            if level.above is None:
                raise InputError(f"level {number} has no threshold", "Add above = a number.", "levels")
        return self


_Kinds = Annotated[Rule, Tag("rule")] | Annotated[Alerts, Tag("alerts")]


def _kind(raw: Any) -> Any:
    return raw.get("kind", "rule") if isinstance(raw, Mapping) else "rule"


def _known_kind(raw: Any) -> Any:
    kinds = [get_args(member)[1].tag for member in get_args(_Kinds)]
    if _kind(raw) not in kinds:
        raise InputError(
            f"there is no kind of policy '{_kind(raw)}'", suggest(str(_kind(raw)), kinds), "kind"
        )
    return raw


PolicySpec = Annotated[_Kinds, Discriminator(_kind), BeforeValidator(_known_kind)]
