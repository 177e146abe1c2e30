"""Products of the rows as the user gave them, in about three times the precision of float64.

Each result is three arrays that add up to it: the rounded values, what rounding took from them,
and what it took from that. The method is Ogita, Rump and Oishi's compensated dot product.
"""

import numpy as np

from .._runtime.compile import strict_kernel
from .._types import Floats, Indices
from .matrix import Matrix

#: Multiplying by this cuts a float64 into two halves, whose products are exact (Dekker).
_SPLITTER = 2.0**27 + 1


def products(matrix: Matrix, shift: Floats, coef: Floats, start: Floats) -> Floats:
    """Return ``start`` plus X times each row of ``coef``. The table holds X less the ``shift``."""
    parts, X = np.zeros((3, len(coef), matrix.n_rows)), matrix.values
    parts[0] = start[:, None]
    if matrix.is_sparse:  # its shift has been subtracted, but only where that loses nothing
        values, columns, ends = X.data + shift[X.indices], X.indices, X.indptr
    else:
        values, columns = np.ravel(X), np.tile(np.arange(matrix.n_columns), matrix.n_rows)
        ends = matrix.n_columns * np.arange(matrix.n_rows + 1)
    arrays = np.array(values, float), columns.astype(np.int64), ends.astype(np.int64)
    for k, line in enumerate(np.array(coef, order="C")):
        _add_products(*arrays, line, *parts[:, k])
    return parts


@strict_kernel
def _add_products(
    values: Floats,
    columns: Indices,
    ends: Indices,
    coef: Floats,
    high: Floats,
    middle: Floats,
    low: Floats,
) -> None:
    """Add each row of a CSR matrix times ``coef`` to ``high``, and its errors to the others."""

    def halves(number: float) -> tuple[float, float]:
        top = _SPLITTER * number - (_SPLITTER * number - number)
        return top, number - top

    def sum_and_error(left: float, right: float) -> tuple[float, float]:
        total = left + right
        return total, (left - (total - (total - left))) + (right - (total - left))

    for i in range(len(high)):
        first, second, third = high[i], 0.0, 0.0
        for place in range(ends[i], ends[i + 1]):
            x, w = values[place], coef[columns[place]]
            (x_top, x_rest), (w_top, w_rest), product = halves(x), halves(w), x * w
            lost = x_top * w_top - product + x_top * w_rest + x_rest * w_top + x_rest * w_rest
            first, error = sum_and_error(first, product)
            error, rest = sum_and_error(error, lost)
            second, error = sum_and_error(second, error)
            third += rest + error
        high[i], second = sum_and_error(first, second)
        middle[i], low[i] = sum_and_error(second, third)
