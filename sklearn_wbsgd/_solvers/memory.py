"""What a model remembers of rows that it will not see again: the curvature of their loss.

At the optimum of the rows so far, their objective has no slope. So near it, that
objective is ½ (w - w̄)ᵀ(H + Λ)(w - w̄) plus a constant, exactly so for the squared error.
"""

from typing import NamedTuple

import numpy as np

from .._losses import Loss
from .._metric.factor import gram
from .._metric.sketch import sketch, sketch_size
from .._rows.design import Design
from .._threads import Workers
from .._types import Floats

#: Half the width over which a classifier's kink is spread, in units of the margin.
_MARGIN_WIDTH = 0.4


class Memory(NamedTuple):
    """H, as the moments of rows that are weighted by the curvature of their loss."""

    mass: float
    mean: Floats
    #: The weighted sum of squares about the mean: a matrix, or just its diagonal.
    scatter: Floats

    def merged(self, other: "Memory") -> "Memory":
        """Return the memory of both sets of rows, which is diagonal only if ``other`` is."""
        mass, apart = self.mass + other.mass, other.mean - self.mean
        share = other.mass / mass if mass else 0.0
        scatter, between = self.scatter, self.mass * share * apart
        if other.scatter.ndim == 2:
            scatter = np.diag(scatter) if scatter.ndim == 1 else scatter
            between = self.mass * share * np.outer(apart, apart)
        else:
            between = between * apart
        return Memory(mass, self.mean + share * apart, scatter + other.scatter + between)


class Recollection(NamedTuple):
    """The memory of a fit's rows, and over how wide a range it spread their kinks."""

    memory: Memory
    width: float


def typical_size(loss: Loss, residual: Floats) -> float:
    """Return the width over which `curvatures` should spread a kink, for these residuals."""
    if loss.is_margin or loss.is_quadratic:
        return _MARGIN_WIDTH
    sizes = np.abs(residual[loss.weight > 0])
    return 0.5 * float(np.median(sizes) or sizes.mean())


def curvatures(loss: Loss, residual: Floats, width: float) -> Floats:
    """Return each row's weighted curvature, averaged over two widths about its residual."""
    if loss.is_quadratic:
        return loss.weight / loss.smoothing
    near, far = (
        (loss.slopes(residual + reach) - loss.slopes(residual - reach)) / (2 * reach)
        for reach in (width, 3 * width)
    )
    return loss.weight * (0.8 * near + 0.2 * far)


def remember(
    design: Design, weight: Floats, full: bool, rng: np.random.Generator | None, workers: Workers
) -> Memory:
    """Return the memory of a design's rows. With ``rng``, a full one comes from a sketch."""
    table, index, n_features = design.table, np.flatnonzero(weight), design.n_features
    mean, scatter = np.zeros(n_features), np.zeros((n_features,) * (1 + full))
    if len(index) == 0:
        return Memory(0.0, mean, scatter)
    if full:
        size = len(index) if rng is None else sketch_size(table, len(index), table.row_cost)
        block = sketch(table, index, weight[index], size, rng, workers)
        products = gram(block, workers)
        sums, squares = products[-1], products[:-1, :-1]
    elif np.array_equal(weight, 2 * design.weight):  # the squared error, measured already
        sums, squares = 2 * design.sums, 2 * design.squares
    else:
        sums, squares = table.moments(index, weight[index], workers)
    offset = sums[:-1] / sums[-1]
    mean[design.kept] = design.shift + offset
    if full:
        scatter[np.ix_(design.kept, design.kept)] = squares - sums[-1] * np.outer(offset, offset)
    else:
        scatter[design.kept] = np.maximum(squares[:-1] - offset * sums[:-1], 0.0)
    return Memory(float(sums[-1]), mean, scatter)


def recollect(
    design: Design, loss: Loss, residual: Floats, full: bool, workers: Workers
) -> Recollection:
    """Return the memory of a fit that ended with these residuals, at little cost."""
    width = typical_size(loss, residual) or typical_size(loss, loss.target)
    weight = curvatures(loss, residual, width) if width else np.zeros(len(residual))
    return Recollection(remember(design, weight, full, np.random.default_rng(0), workers), width)
