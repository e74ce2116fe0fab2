"""Days and their dates."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from epiplan._model.switches import INSTANT


@dataclass(frozen=True)
class Calendar:
    """Days as dates, when the scenario has a start."""

    start: date | None

    def date(self, day: float) -> date | None:
        return self.start and self.start + timedelta(days=int(np.floor(day + INSTANT)))

    def name(self, day: float) -> str:
        """As in "day 44 (2020-04-14)"."""
        day = round(day, 2)
        return f"day {day:g}" + (f" ({self.date(day)})" if self.start else "")
