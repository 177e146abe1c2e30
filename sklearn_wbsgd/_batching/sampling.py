"""The probability of each batch, and sequences drawn with those probabilities."""

import numpy as np

from .._types import Floats, Indices

SAMPLINGS = ("weighted", "uniform")
#: Passes over few batches are drawn together, about this many batches at a time.
_DRAWS_AT_ONCE = 2048


def proportional(values: Floats) -> Floats:
    """Return probabilities in proportion to ``values``; uniform if all are zero."""
    total = values.sum()
    return values / total if total > 0 else np.full(len(values), 1 / len(values))


def half_weighted(sizes: Indices, values: Floats) -> Floats:
    """Return the paper's mixture: half by batch size, half in proportion to ``values``."""
    return 0.5 * sizes / sizes.sum() + 0.5 * proportional(values)


def uniform(n_batches: int) -> Floats:
    """Return equal probabilities."""
    return np.full(n_batches, 1 / n_batches)


def smooth_rule(sizes: Indices, constants: Floats, sampling: str) -> tuple[Floats, float]:
    """Return the paper's probabilities and step for a sum of smooth functions."""
    if sampling == "uniform":
        return uniform(len(sizes)), 1 / (4 * len(sizes) * float(constants.max()) or 1.0)
    return half_weighted(sizes, constants), 1 / (4 * float(constants.sum()) or 1.0)


class IndependentDraws:
    """Batches drawn independently, as in the paper.

    The sequence does not depend on how it is split between calls.
    """

    def __init__(self, probabilities: Floats, rng: np.random.Generator) -> None:
        self._edges = np.cumsum(probabilities)
        self._edges /= self._edges[-1]
        self._rng = rng

    def take(self, count: int) -> Indices:
        """Return the next ``count`` batches."""
        return np.searchsorted(self._edges, self._rng.random(count), side="right")


def systematic_draws(probabilities: Floats, passes: int, rng: np.random.Generator) -> Indices:
    """Return shuffled passes in which every batch gets its share of the visits.

    Each pass lays d evenly spaced points over the cumulative probabilities. Their
    offset is random at first and moves by the golden ratio, so a batch that one pass
    misses is soon met by another.
    """
    n_batches = len(probabilities)
    offsets = (rng.random() + 0.6180339887498949 * np.arange(passes)) % 1.0
    edges = np.cumsum(probabilities[:-1]) * n_batches
    draws = np.searchsorted(edges, offsets[:, None] + np.arange(n_batches), side="right")
    return rng.permuted(draws, axis=1).ravel()


class EvenDraws:
    """The batches of one pass of `systematic_draws` after another.

    The sequence does not depend on how it is split between calls.
    """

    def __init__(self, probabilities: Floats, rng: np.random.Generator) -> None:
        self._probabilities, self._rng = probabilities, rng
        self._waiting: Indices = np.empty(0, np.int64)

    def take(self, count: int) -> Indices:
        """Return the next ``count`` batches."""
        n_batches = len(self._probabilities)
        passes = 1 + _DRAWS_AT_ONCE // n_batches
        n_more = -((len(self._waiting) - count) // (passes * n_batches))
        more = [systematic_draws(self._probabilities, passes, self._rng) for _ in range(n_more)]
        draws, self._waiting = np.split(np.concatenate([self._waiting, *more]), [count])
        return draws
