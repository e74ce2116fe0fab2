"""What the parts of this study share."""

import math
from datetime import date
from typing import Any

from epiplan._studies.study import Plot

STATEWIDE = "bianchin2022"
START = date(2021, 3, 1)
LIMIT = 8


def whole(day: Any) -> int | None:
    """The paper counts whole days: the first on which a level has been reached. None if it never is."""
    return None if day is None or math.isnan(day) else math.ceil(day - 1e-6)


def contacts(title: str = "Contacts, as a share of normal") -> Plot:
    return Plot.over_time(title, START, percent=True)


def patients(title: str = "Patients per 100,000") -> Plot:
    return Plot.over_time(title, START)
