"""A global search of the unit cube that needs no derivatives, for costs that are staircases."""

from collections.abc import Callable

import numpy as np

from epiplan._progress import tell
from epiplan._types import Floats

_UNFIT = 1e3
"""Scores from here up break a limit."""
_RIM = 0.02
"""The cube is searched a little beyond its faces, since an end of a range is often the answer."""


def scores(costs: Floats, excess: Floats) -> Floats:
    """Lower is better: by cost within the limits, then by excess beyond them, and failed runs last."""
    with np.errstate(all="ignore"):
        # Near enough a signed logarithm, so that one tolerance serves costs of any size.
        ranked = np.where(excess > 0, _UNFIT + np.log1p(excess), np.arcsinh(costs / 1e-12))
    return np.where(np.isfinite(ranked + costs) & ~np.isnan(excess), ranked, 2 * _UNFIT)


def search(
    score: Callable[[Floats], Floats],
    size: int,
    budget: int,
    seed: int,
    job: str,
    guesses: Floats | None = None,
) -> Floats:
    """The best points of about `budget` trials, best first: a Sobol survey, then differential evolution."""
    from scipy.optimize import differential_evolution
    from scipy.stats import qmc

    members = int(np.clip(16 * size, 32, 96))
    count = int(np.clip(np.log2(budget / 4), 7, 8 + min(size, 4)))
    survey = qmc.Sobol(size, rng=seed).random_base2(count) * (1 + 2 * _RIM) - _RIM
    survey = survey if guesses is None else np.vstack([guesses, survey])
    tell(job)
    fittest = survey[np.argsort(score(survey.clip(0, 1)), kind="stable")[:members]]
    history: list[float] = []

    def stalled(intermediate_result: dict[str, float]) -> bool:
        history.append(intermediate_result["fun"])
        tell(f"{job}: round {len(history)}")
        return len(history) > 8 * size and history[-8 * size - 1] - history[-1] < 1e-6

    found = differential_evolution(
        lambda points: score(points.T.clip(0, 1)),
        [(-_RIM, 1 + _RIM)] * size,
        strategy="currenttobest1bin",
        maxiter=max((budget - len(survey)) // members, 10),
        tol=0,
        atol=1e-7,
        mutation=(0.4, 1),
        recombination=0.9,
        rng=seed,
        callback=stalled,
        polish=False,
        init=fittest,
        updating="deferred",
        vectorized=True,
    )
    points: Floats = found.population[np.argsort(found.population_energies, kind="stable")].clip(0, 1)
    return points


def spread(shares: Floats, low: float, high: float) -> Floats:
    """Values across a range, as dense on a logarithmic scale as on a linear one unless it goes below zero."""
    if low < 0 or low == high:
        return low + shares * (high - low)
    least = max(low, 1e-6 * high)
    grid = np.unique(np.concatenate([np.linspace(low, high, 200), np.geomspace(least, high, 200)]))
    return np.interp(shares, np.linspace(0, 1, len(grid)), grid)


def rounded(values: Floats, digits: int) -> Floats:
    """To some significant digits."""
    return np.array([float(f"{value:.{digits}g}") for value in values.flat]).reshape(values.shape)
