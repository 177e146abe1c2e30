"""The columns of a distributed X, summarised as a few rows that stand in for all."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._losses import Loss
from .._metric.factor import triangle
from .._metric.sketch import sketch, sketch_size
from .._rows.design import Design, prepare
from .._threads import SERIAL, Workers
from .._types import Floats


class Moments(NamedTuple):
    """The weighted mean of some rows, and a root R of their scatter RᵀR about it."""

    mass: float
    mean: Floats
    root: Floats
    n_rows: int
    #: How many rows the sketches behind ``root`` have, or infinity if it is exact.
    sketch_rows: float
    least_weight: float
    #: For each class or target, the weighted sum of its squares, and the zero model's loss.
    squares: Floats
    origins: Floats


def of_design(design: Design, losses: Iterable[Loss], rng: np.random.Generator) -> Moments:
    """Summarise one chunk."""
    table, index, weight = design.table, design.index, design.weight[design.index]
    size, offset = (
        sketch_size(table, len(index), table.row_cost),
        design.sums[:-1] / design.sums[-1],
    )
    # Two rare rows can cancel in one bucket, and rank is decided from this sketch.
    block = sketch(table, index, weight, size, rng, SERIAL, copies=2)
    upper = triangle(block[:, :-1] - np.outer(block[:, -1], offset))
    mean, root = np.zeros(design.n_features), np.zeros((len(upper), design.n_features))
    mean[design.kept], root[:, design.kept] = design.shift + offset, upper
    squares, origins = np.array(
        [
            (each.weight @ each.target**2, each.mismatch(each.target, 0 * each.target))
            for each in losses
        ]
    ).T
    rows = np.inf if size == len(index) else size
    return Moments(
        float(design.sums[-1]), mean, root, len(index), rows, float(weight.min()), squares, origins
    )


def merge(parts: list[Moments]) -> Moments:
    """Summarise the rows of several summaries."""
    masses, means, roots, counts, sketches, weights, *totals = zip(*parts, strict=True)
    apart = np.array(means) - means[0]  # so that a constant column stays exactly so
    offset = np.average(apart, axis=0, weights=masses)
    root = triangle(np.vstack([*roots, np.sqrt(masses)[:, None] * (apart - offset)]))
    return Moments(
        sum(masses),
        means[0] + offset,
        root,
        sum(counts),
        min(sketches),
        min(weights),
        *np.sum(totals, axis=1),
    )


def stand_in(moments: Moments, fit_intercept: bool, workers: Workers) -> Design:
    """Return a design of about 2p rows with the same weight, mean and scatter."""
    count = len(moments.root)
    spread = np.sqrt(count / moments.mass) * moments.root
    rows = moments.mean + np.vstack([spread, -spread])
    return prepare(rows, np.full(2 * count, moments.mass / (2 * count)), fit_intercept, workers)
