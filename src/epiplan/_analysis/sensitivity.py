"""Which uncertain parameter matters most: Sobol indices, with bootstrap intervals.

The design and the estimators are those recommended by Saltelli et al. (2010), "Variance based sensitivity
analysis of model output": theirs for first-order indices and Jansen's for total ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epiplan._types import Floats, Ints

_RESAMPLES = 200


@dataclass(frozen=True)
class Indices:
    """Shares of one figure's variance, by factor. Rows hold the estimate and the ends of its 95% interval."""

    first: Floats  # what would go, on average, if the factor were known
    total: Floats  # what would stay if all the others were known
    unusable: int  # base draws on which the figure was undefined


def design(a: Floats, b: Floats, factors: Sequence[Ints]) -> Floats:
    """The runs to make: two independent samples, then for each factor the first with its columns swapped."""
    mixed = [np.where(np.isin(np.arange(a.shape[1]), columns), b, a) for columns in factors]
    return np.vstack([a, b, *mixed])


def indices(values: Floats, factors: int, seed: int = 0) -> Indices | None:
    """The indices of a figure from its values on `design`. None if it does not vary or is often undefined."""
    table = values.reshape(factors + 2, -1)
    usable = np.isfinite(table).all(axis=0)
    if usable.mean() < 0.95:
        return None
    table = table[:, usable]
    if table[:2].std() <= 1e-9 * np.abs(table[:2]).max():
        return None
    table = (table - table[:2].mean()) / table[:2].std()
    a, b, mixed = table[0], table[1], table[2:]
    terms = np.vstack([(a + b) / 2, (a**2 + b**2) / 2, b * (mixed - a), (mixed - a) ** 2 / 2])
    even = np.full(len(a), 1 / len(a))
    resampled = np.random.default_rng(seed).multinomial(len(a), even, _RESAMPLES) / len(a)
    means = np.vstack([even, resampled]) @ terms.T
    shares = means[:, 2:] / np.maximum(means[:, [1]] - means[:, [0]] ** 2, 1e-12)
    rows = np.vstack([shares[0], np.quantile(shares[1:], [0.025, 0.975], axis=0)])
    return Indices(rows[:, :factors], rows[:, factors:], int((~usable).sum()))
