"""Choosing the rows that still matter, for a problem of one class or target.

A row is *unsettled* if its dual value is strictly inside its range, or at a bound that its
residual no longer supports. The *clearance* of any other is how far the model can move
before it becomes so.
"""

from typing import NamedTuple

import numpy as np

from .._losses.base import Loss
from .._preconditioners.sampling import leverage
from .._problem.point import Point
from .._rows.blocks import PerChunk, rowwise
from .._rows.bulk import QUANTILE_SAMPLE
from .._rows.chunk import Chunk
from .._runtime.namespace import namespace
from .._types import Array, Floats, Indices
from .base import State


class Ranking(NamedTuple):
    """The clearance of every row."""

    clearances: PerChunk
    unsettled: int
    #: An evenly spaced sample of them, in increasing order.
    sample: Floats

    def cut(self, share: float) -> float:
        """Return the clearance below which this share of the rows lies, the unsettled at least."""
        if share >= 1:
            return float(np.finfo(float).max)
        return max(float(self.sample[int(share * len(self.sample))]), 0.0)


def rank_rows(state: State, point: Point, earlier: PerChunk = None) -> Ranking:
    """Rank the rows at a point. Each keeps an ``earlier`` clearance if that is less."""
    problem, design = state.problem, state.problem.design
    stride = 1 + design.n_rows // QUANTILE_SAMPLE
    clearances, (unsettled, sample) = design.rows.update(
        _rank,
        *point.values,
        leverage(design),
        earlier,
        loss=problem.loss,
        width=point.width,
        stride=stride,
    )
    return Ranking(clearances, int(unsettled), np.sort(np.concatenate(sample)))


@rowwise
def _rank(
    chunk: Chunk,
    y: Array,
    score: Array,
    dual: Array,
    norms: Array,
    earlier: Array | None,
    *,
    loss: Loss,
    width: float,
    stride: int,
) -> tuple[Array, tuple[int, list[Array]]]:
    xp, counts = namespace(score), chunk.weight > 0
    if width:  # clearances count from both ends of the smoothed kink
        score = score + width * dual
    out = xp.where(counts, loss.clearance(y, score, dual)[0, :] / xp.sqrt(norms + 1e-300), xp.inf)
    if earlier is not None:
        out = xp.minimum(out, earlier)
    return out, (xp.count_nonzero(out <= 0), [out[counts][::stride]])


def blame(state: State, point: Point, ranking: PerChunk, cut: float, earlier: PerChunk) -> PerChunk:
    """Return clearances of 0 for the rows beyond a cut that a move to ``point`` has unsettled."""
    after = rank_rows(state, point).clearances
    return state.problem.design.rows.keep(_blame, ranking, after, earlier, cut=cut)


def _blame(
    _: Chunk, before: Floats, after: Floats, earlier: Floats | None, *, cut: float
) -> Floats:
    """A wild move unsettles many, so only the worst are blamed, as many as lay within the cut."""
    most = min(int(np.count_nonzero(before <= cut)), len(after) - 1)
    after = np.where(before > cut, after, np.inf)
    crossed = after <= min(0.0, np.partition(after, most)[most])
    return np.where(crossed, 0.0, np.inf if earlier is None else earlier)


def nearest(clearances: Floats | None, chunk: Chunk, cut: float) -> Indices:
    """Return the rows of a chunk that lie within a cut, or all that count."""
    return chunk.index if clearances is None else np.flatnonzero(clearances <= cut)
