"""The `[policies.NAME]` tables."""

from epiplan._scenario.expression import Number
from epiplan._scenario.fields import Expression, Table, Values


class Rule(Table):
    set: dict[str, Values]
    """Each control's level, as an expression. Controls that are not named stay at their baseline."""
    every: Expression = Number(1.0)
    """Days between reviews."""
    label: str = ""


PolicySpec = Rule
