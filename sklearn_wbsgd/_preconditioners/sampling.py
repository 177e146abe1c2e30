"""A few rows with nearly the Gram matrix of many.

Each row is kept with a probability q and its weight is divided by q. The sample's Gram matrix
is therefore at most 1/min(q) times the true one in every direction, whichever rows are drawn.
"""

from collections.abc import Sequence

import numpy as np

from .._rows.blocks import PerChunk, rowwise
from .._rows.chunk import Chunk
from .._rows.design import Design
from .._runtime.namespace import namespace
from .._types import Array, Floats

#: However slight its curvature, a row keeps this share of the chance that its norm gives it. It may
#: be all that a rare column has.
_PLAIN_SHARE = 0.2


def leverage(design: Design) -> PerChunk:
    """Return each row's squared norm once columns have unit norm. Rare columns make it large."""
    scale = 1 / np.where(design.squares > 0, design.squares, np.inf)
    return design.memo.get("leverage", lambda: design.rows.keep(_leverage, scale=scale))


def _leverage(chunk: Chunk, *, scale: Floats) -> Array:
    return chunk.matrix.squared_norms(scale)


def overstatement(rate: float) -> float:
    """Return 1/min(q) of `drawn`, where half of the rows are drawn evenly."""
    return 1.0 if rate >= 1 else 2 / rate


def drawn(
    design: Design,
    weights: PerChunk,
    *,
    rates: Sequence[float],
    seed: list[int],
    even: float = 0.5,
    norms: PerChunk = None,
) -> PerChunk:
    """Return weights for about a rate of the rows: an ``even`` share, and the rest by their norms.

    Each row of ``weights`` has its own rate, and None stands for the rows' own weights. The norms
    are the `leverage` unless they are given.
    """
    if min(rates) >= 1:
        return weights
    norms = leverage(design) if norms is None else norms
    counts, *totals = design.rows.total(_totals, weights, norms)
    rate = np.array(rates)[:, None]
    factors = [(1 - even) * rate * (counts / (total + 1e-300))[:, None] for total in totals]
    least = np.where(rate < 1, even * rate, 1.0)
    return design.stored(
        design.rows.defer(_drawn, weights, norms, factors=factors, least=least, seed=seed)
    )


@rowwise
def _totals(chunk: Chunk, weights: Array | None, norms: Array) -> tuple[Array, ...]:
    """Count the rows that have weight, and total their norms by that and by their own weight."""
    xp, weights = namespace(norms), chunk.weight[None, :] if weights is None else weights
    counts = xp.sign(weights)
    return xp.sum(counts, axis=1), weights @ norms, counts @ (chunk.weight * norms)


@rowwise
def _drawn(
    chunk: Chunk,
    weights: Array | None,
    norms: Array,
    *,
    factors: list[Floats],
    least: Floats,
    seed: list[int],
) -> Array:
    xp, weights = namespace(norms), chunk.weight[None, :] if weights is None else weights
    by_weight = xp.maximum(factors[0] * weights, _PLAIN_SHARE * factors[1] * chunk.weight)
    chance = xp.minimum(least + by_weight * norms, 1.0)
    draws = xp.asarray(
        np.random.default_rng([*seed, chunk.number, chunk.start]).random(chance.shape)
    )
    return xp.where(draws < chance, weights / chance, 0.0)
