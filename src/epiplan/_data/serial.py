"""A tabulated serial interval."""

from pathlib import Path
from typing import Any

import numpy as np

from epiplan._data.tables.numbers import is_number
from epiplan._data.tables.table import read_table
from epiplan._errors import InputError
from epiplan._types import Floats

_LONGEST = 1000  # days


def read_interval(source: Any) -> Floats:
    """The chances of 0, 1, 2, … days, from a list, or a file with a column of them or of days and them."""
    place = str(source) if isinstance(source, Path) else ""
    if isinstance(source, Path):
        table = read_table(source)
        values = table.block([i for i in range(len(table.header)) if is_number(table.cells(i)[-1])] or [0])
    else:
        values = np.column_stack([source.index, source] if hasattr(source, "to_frame") else [source])
        values = values.astype(float)
    if values.shape[1] > 2 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            "This is no table of a serial interval",
            "Give a column of days and one of their chances, with no empty cell and nothing negative.",
            place,
        )
    if (values[:, 0] % 1).any():
        values = values[:, ::-1]
    days = values[:, 0] if values.shape[1] == 2 else np.arange(len(values))
    if (days % 1).any() or days.max() > _LONGEST or len(set(days)) < len(days):
        raise InputError("The serial interval's days must be whole, and each given once", place=place)
    chances = np.bincount(days.astype(int), values[:, -1]).astype(float)
    if chances[0] > 0:
        raise InputError(
            "The serial interval gives a chance to 0 days, which the method does not allow",
            "The first value is that of day 0: put a 0 before it, or add a column of days.",
            place,
        )
    # Rounded chances are used as they are, as EpiEstim does.
    if abs(chances.sum() - 1) > 0.01:
        raise InputError(
            f"The serial interval's chances add up to {chances.sum():.3g}", "They must add up to 1.", place
        )
    return chances
