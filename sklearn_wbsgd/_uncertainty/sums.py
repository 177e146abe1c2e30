"""The first pass: the Hessian, the gradient and the loss."""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from .._rows.base import Rows
from .._rows.chunk import Chunk
from .._rows.gram import gram
from .._rows.matrix import Matrix
from .._types import Floats
from .stretches import Equation, Stretch, over_stretches


class Sums(NamedTuple):
    """Weighted sums over the rows. Matrices have a row and a column for each coefficient."""

    #: For classical errors it holds the model's variances, in place of the curvatures.
    hessian: Floats
    #: The meat of classical errors, without the dispersion. For other errors it is 0.
    meat: Floats
    #: Minus the gradient of the loss.
    descent: Floats
    loss: float
    #: How many observations the rows stand for, and how many of them lie on a fitted quantile.
    n_rows: float
    n_on_kink: float
    #: The sums of the sizes of the slopes, and of the curvatures.
    slope: float
    curvature: float
    #: The sum of the squared slopes over their variances, which is Pearson's statistic.
    pearson: float
    #: What the model expects of that for a dispersion of 1, if no coefficient were fitted.
    expected_pearson: float
    #: The sums of the squares of the weighted slopes, and of the weighted curvatures.
    squared_slope: float
    squared_curvature: float


def sums_of(rows: Rows, equation: Equation, is_classical: bool) -> Sums:
    return Sums(*rows.total(_of_chunk, equation=equation, is_classical=is_classical))


def _of_chunk(chunk: Chunk, *, equation: Equation, is_classical: bool) -> tuple[Any, ...]:
    return tuple(over_stretches(partial(_of_stretch, is_classical=is_classical), chunk, equation))


def _of_stretch(rows: Stretch, *, is_classical: bool) -> Sums:
    matrix, terms, weight = rows.matrix, rows.terms, rows.weight
    squared_weight, squares = weight * rows.emphasis, terms.squared_slope
    diagonal = terms.variance if is_classical else terms.curvature
    coupling = None if terms.chances is None else terms.chances[1:]
    hessian = products(matrix, weight, diagonal, coupling, sign=-1.0)
    if not is_classical:
        meat = np.zeros(())
    elif (rows.emphasis == rows.precision).all():  # the same sum again
        meat = hessian
    else:
        meat = products(matrix, squared_weight / rows.precision, diagonal, coupling, sign=-1.0)
    return Sums(
        hessian=hessian,
        meat=meat,
        descent=matrix.transposed_times(weight * terms.slope),
        loss=float(weight @ terms.loss),
        n_rows=float(rows.counts.sum()),
        n_on_kink=0.0 if terms.is_on_kink is None else float(rows.counts @ terms.is_on_kink),
        slope=float(np.sum(np.sqrt(squares) @ weight)),
        curvature=float(np.sum(terms.curvature @ weight)),
        pearson=float(np.sum(np.where(squares > 0, squares / terms.variance, 0.0) @ weight)),
        expected_pearson=float(np.sum(weight / rows.precision)),
        squared_slope=float(np.sum(squares @ squared_weight)),
        squared_curvature=float(np.sum(terms.curvature**2 @ squared_weight)),
    )


def products(matrix: Matrix, weight: Floats, diagonal: Floats, factors: Any, sign: float) -> Floats:
    """Return the weighted sum over the rows x of W ⊗ xxᵀ, for a matrix W of each row's scores.

    W has the given ``diagonal``. Its other entries are ``sign`` times two of the ``factors``.
    """
    count, width = len(diagonal), matrix.n_columns + 1
    out = np.zeros((count, width, count, width))
    for one, other in combinations_with_replacement(range(count), 2):
        entry = diagonal[one] if one == other else sign * factors[one] * factors[other]
        for side in 1.0, -1.0:  # a Gram matrix takes no negative weights
            if (own := np.maximum(side * weight * entry, 0.0)).any():
                out[one, :, other] += side * gram(matrix, own)
        out[other, :, one] = out[one, :, other]
    return out.reshape(count * width, -1)
