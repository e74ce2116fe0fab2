"""A schedule told as a few phases, which is how people announce one."""

import numpy as np

from epiplan._types import Floats, Ints

_MOST_EXACT = 10  # a schedule with no more changes than this is told change by change
_MOST_PHASES = 7
_CLOSE_ENOUGH = 0.035  # root mean square departure from the phases' means, as a share of each control's range
_MOST_CUTS = 400


def phase_starts(levels: Floats, lengths: Floats) -> Ints:
    """The rows at which phases begin.

    `levels` has a row for each stretch of `lengths` days and a column for each control, scaled to 0..1.
    The phases are the fewest that describe the schedule closely, cut where they describe it best.
    """
    changes = np.flatnonzero(np.r_[True, np.abs(np.diff(levels, axis=0)).max(axis=1, initial=0) > 1e-4])
    if len(changes) <= _MOST_EXACT:
        return changes
    cuts = np.r_[changes[:: -(-len(changes) // _MOST_CUTS)], len(levels)]
    error = _stretch_errors(levels, lengths, cuts)
    least, starts = error[0], [[0] for _ in cuts]
    allowed = _CLOSE_ENOUGH**2 * lengths.sum() * levels.shape[1]
    while least[-1] > allowed and len(starts[-1]) < _MOST_PHASES:
        totals = least[:, None] + error
        least, starts = totals.min(axis=0), [[*starts[last], last] for last in totals.argmin(axis=0)]
    return np.asarray(cuts[starts[-1]])


def _stretch_errors(levels: Floats, lengths: Floats, cuts: Ints) -> Floats:
    """The squared error of one constant level between each pair of cuts."""

    def running(values: Floats) -> Floats:
        return np.asarray(np.insert(np.cumsum(values, axis=0), 0, 0, axis=0)[cuts])

    days, sums = running(lengths), running(lengths[:, None] * levels)
    squares = running(lengths * (levels**2).sum(axis=1))
    error = np.full((len(cuts), len(cuts)), np.inf)
    for first in range(len(cuts) - 1):
        later = slice(first + 1, None)
        explained = ((sums[later] - sums[first]) ** 2).sum(axis=1) / (days[later] - days[first])
        error[first, later] = squares[later] - squares[first] - explained
    return error
