"""The `[data.NAME]` tables: a published series, and what in the model it measures."""

from epiplan._data.options import ReadOptions
from epiplan._scenario.fields import Expression, Table


class Observations(Table, ReadOptions):
    file: str
    """Looked for beside the scenario, then under EPIPLAN_DATA, then in the download cache."""
    url: str | None = None
    """The publisher's address, for `epiplan download`."""
    matches: Expression
    """An expression for a level, or new(expression) for a total over each reporting period."""
    label: str = ""
