"""The first pass: the Hessian, the meat of independent rows, and the loss."""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from .._rows.base import Chunk, Rows
from .._rows.gram import gram
from .._rows.table import Table
from .._types import Floats
from .stretches import Equation, Stretch, over_stretches


class Sums(NamedTuple):
    """Weighted sums over the rows. Matrices have a row and a column for each coefficient."""

    #: For classical errors it holds the model's variances, in place of the curvatures.
    hessian: Floats
    #: For classical errors it lacks the dispersion. For clusters it is 0, and is summed later.
    meat: Floats
    #: Minus the gradient of the loss.
    descent: Floats
    loss: float
    #: How many observations the rows stand for.
    n_rows: float
    #: The sums of the sizes of the slopes, and of the curvatures.
    slope: float
    curvature: float
    #: The sum of the squared slopes over their variances, which is Pearson's statistic.
    pearson: float
    #: The sums of the squares of the weighted slopes, and of the weighted curvatures.
    squared_slope: float
    squared_curvature: float


def sums_of(rows: Rows, equation: Equation, is_classical: bool) -> Sums:
    return Sums(*rows.total(_of_chunk, equation=equation, is_classical=is_classical))


def _of_chunk(chunk: Chunk, *, equation: Equation, is_classical: bool) -> tuple[Any, ...]:
    count, width = equation.coef.shape
    row_size = count + (chunk.table.row_cost if equation.basis is None else width)
    task = partial(_of_stretch, is_classical=is_classical)
    return tuple(over_stretches(task, chunk, chunk.index, equation, row_size))


def _of_stretch(rows: Stretch, *, is_classical: bool) -> Sums:
    table, terms, weight = rows.table, rows.terms, rows.weight
    squared_weight = weight * rows.emphasis
    squares = terms.slope**2 if terms.known_square is None else terms.known_square
    diagonal = terms.variance if is_classical else terms.curvature
    hessian = _products(table, weight, diagonal, terms.coupling, sign=-1.0)
    if is_classical and (rows.emphasis == 1).all():  # the same sum again
        meat = hessian
    elif is_classical:
        meat = _products(table, squared_weight, terms.variance, terms.coupling, sign=-1.0)
    elif rows.groups is None:
        meat = _products(table, squared_weight, squares, terms.slope, sign=1.0)
    else:
        meat = np.zeros(())
    return Sums(
        hessian=hessian,
        meat=meat,
        descent=table.transposed_times(weight * terms.slope),
        loss=float(weight @ terms.loss),
        n_rows=float(np.sum(weight / rows.emphasis)),
        slope=float(np.sum(np.sqrt(squares) @ weight)),
        curvature=float(np.sum(terms.curvature @ weight)),
        pearson=float(np.sum(np.where(squares > 0, squares / terms.variance, 0.0) @ weight)),
        squared_slope=float(np.sum(squares @ squared_weight)),
        squared_curvature=float(np.sum(terms.curvature**2 @ squared_weight)),
    )


def _products(table: Table, weight: Floats, diagonal: Floats, factors: Any, sign: float) -> Floats:
    """Return the weighted sum over the rows x of W ⊗ xxᵀ, for a matrix W of each row's scores.

    W has the given ``diagonal``. Its other entries are ``sign`` times two of the ``factors``.
    """
    count, width = len(diagonal), table.n_columns + 1
    out = np.zeros((count, width, count, width))
    for one, other in combinations_with_replacement(range(count), 2):
        entry = diagonal[one] if one == other else sign * factors[one] * factors[other]
        for side in 1.0, -1.0:  # a Gram matrix takes no negative weights
            if (own := np.maximum(side * weight * entry, 0.0)).any():
                out[one, :, other] += side * gram(table, own[None])[0]
        out[other, :, one] = out[one, :, other]
    return out.reshape(count * width, -1)
