"""A published value beside ours, and the verdict that follows from a stated tolerance."""

import math
from dataclasses import dataclass

from epiplan._words import number

AGREES, DIFFERS, CHEAPER, UNPUBLISHED, NOT_RUN = "agrees", "differs", "lower cost", "not published", "not run"


@dataclass(frozen=True)
class Row:
    """One comparison. `computed` is None for what never happens.

    A published number agrees if ours is `within` that distance of it. A claim in words agrees if ours lies
    `between` two bounds, either of which may be None. With `cost`, falling short of it is no disagreement.
    """

    quantity: str
    published: float | str | None
    computed: float | None
    within: float = 0.0
    between: tuple[float | None, float | None] | None = None
    cost: bool = False
    source: str = ""
    """Where in the paper."""
    note: str = ""

    def __post_init__(self) -> None:
        if isinstance(self.published, str) and self.between is None:
            raise ValueError(f"{self.quantity}: a claim in words needs bounds")

    @property
    def verdict(self) -> str:
        if self.published is None:
            return UNPUBLISHED
        if self.computed is None or math.isnan(self.computed):
            return DIFFERS
        low, high = self._bounds()
        if low <= self.computed <= high:
            return AGREES
        return CHEAPER if self.cost and self.computed < low else DIFFERS

    @property
    def tolerance(self) -> str:
        if self.published is None:
            return ""
        if self.between is None:
            return f"± {number(self.within)}" if self.within else "exact"
        low, high = self.between
        if low is None or high is None:
            return f"at most {number(high)}" if low is None else f"at least {number(low)}"
        return f"{number(low)} to {number(high)}"

    def _bounds(self) -> tuple[float, float]:
        if self.between is None:
            assert isinstance(self.published, int | float)
            return self.published - self.within, self.published + self.within
        low, high = self.between
        return -math.inf if low is None else low, math.inf if high is None else high
