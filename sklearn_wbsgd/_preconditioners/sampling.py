"""A few rows with nearly the Gram matrix of many.

Each row is kept with a probability q and its weight is divided by q. The sample's Gram matrix
is therefore at most 1/min(q) times the true one in every direction, whichever rows are drawn.
"""

from collections.abc import Sequence

import numpy as np

from .._rows.base import Chunk, PerChunk
from .._rows.design import Design
from .._types import Floats

#: However slight its curvature, a row keeps this share of the chance that its norm gives it. It may
#: be all that a rare column has.
_PLAIN_SHARE = 0.2


def leverage(design: Design) -> PerChunk:
    """Return each row's squared norm once columns have unit norm. Rare columns make it large."""
    scale = 1 / np.where(design.squares > 0, design.squares, np.inf)
    return design.memo.get("leverage", lambda: design.rows.keep(_leverage, scale=scale))


def _leverage(chunk: Chunk, *, scale: Floats) -> Floats:
    return chunk.table.squared_norms(np.arange(chunk.table.n_rows), scale)


def overstatement(rate: float) -> float:
    """Return 1/min(q) of `sampled`, where half of the rows are drawn evenly."""
    return 1.0 if rate >= 1 else 2 / rate


def drawn(
    design: Design, weights: PerChunk, *, rates: Sequence[float], seed: list[int], even: float = 0.5
) -> PerChunk:
    """Return each row of ``weights`` `sampled` at its rate. None stands for the rows' own."""
    if min(rates) >= 1:
        return weights
    return design.rows.defer(_drawn, weights, leverage(design), rates=rates, seed=seed, even=even)


def _drawn(
    chunk: Chunk,
    weights: Floats | None,
    leverage: Floats,
    *,
    rates: Sequence[float],
    seed: list[int],
    even: float,
) -> Floats:
    rng = np.random.default_rng([*seed, chunk.number])
    pairs = zip(chunk.weight[None] if weights is None else weights, rates, strict=True)
    return np.array([sampled(row, leverage, rate, rng, even, chunk.weight) for row, rate in pairs])


def sampled(
    weight: Floats,
    leverage: Floats,
    rate: float,
    rng: np.random.Generator,
    even: float = 0.5,
    plain: Floats | None = None,
) -> Floats:
    """Return weights for about a ``rate`` of the rows: an ``even`` share, and the rest by norm.

    ``plain`` gives the rows' own weights, if ``weight`` includes their curvature.
    """
    index = np.flatnonzero(weight) if rate < 1 and not weight.all() else slice(None)
    if rate >= 1 or not len(chance := weight[index] * leverage[index]):
        return weight
    chance /= chance.mean() or 1.0
    if plain is not None:
        norms = plain[index] * leverage[index]
        np.maximum(chance, norms * (_PLAIN_SHARE / (norms.mean() or 1.0)), out=chance)
    chance *= (1 - even) * rate
    chance += even * rate
    kept = np.flatnonzero(rng.random(len(chance)) < chance)
    places, out = kept if isinstance(index, slice) else index[kept], np.zeros(len(weight))
    out[places] = weight[places] / np.minimum(chance[kept], 1.0)
    return out
