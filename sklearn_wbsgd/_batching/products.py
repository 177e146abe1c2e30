"""The inner products of rows with each other in a metric, at the cost of their non-zeros.

With D the metric's light diagonal and c its centre, the light part of a product is

    (x - c)ᵀD(y - c) = xᵀDy - s(x) - s(y),  where s(x) = xᵀDc - cᵀDc/2 is the *centring* of x.
"""

from typing import NamedTuple

import numpy as np

from .._rows.matrix import Matrix
from .._rows.primitives import AHEAD, Storage, dots, prefetch, put, quad_at
from .._runtime.compile import kernel
from .._runtime.hints import borrowed
from .._types import Floats, Indices
from .metric import Metric
from .partition import Partition


class WeightedRows(NamedTuple):
    """A table, and for each row its weight, its xᵀDx and its centring."""

    matrix: Matrix
    weight: Floats
    squares: Floats
    centring: Floats

    @classmethod
    def of(cls, matrix: Matrix, weight: Floats, index: Indices, metric: Metric) -> "WeightedRows":
        """Only the rows ``index`` may be used afterwards."""
        squares, centring = np.zeros((2, matrix.n_rows))
        if len(metric.light):
            squares[index] = matrix.squared_norms(np.append(metric.light, 0.0), index)
        if (scaled := metric.light * metric.center).any():
            centring = matrix.times(np.append(scaled, -0.5 * scaled @ metric.center)[None])[0]
        return cls(matrix, weight, squares, centring)

    def take(self, index: Indices) -> "WeightedRows":
        matrix, weight, squares, centring = self
        return WeightedRows(matrix.take(index), weight[index], squares[index], centring[index])


def inner_products(rows: WeightedRows, metric: Metric, groups: Partition) -> Floats:
    """Return the matrix B M⁻¹ Bᵀ of each group, one below the other and padded with zeros.

    B holds the rows of the group, each times the root of its weight.
    """
    matrix, order, size = rows.matrix, groups.order, int(groups.sizes.max())
    heavy = np.ones((len(order), 1))
    if len(metric.heavy) > 1:
        heavy = matrix.to_dense(order, chosen=metric.heavy[:-1])
    known = np.sqrt(rows.weight[order]), rows.squares[order], rows.centring[order]
    work, out = (np.zeros(matrix.n_columns + 1), np.zeros(size + 3)), np.zeros((len(order), size))
    _products(matrix.rows, groups, metric.light, heavy @ metric.directions.T, known, work, out)
    return out


@kernel
def _products(
    rows: Storage,
    groups: Partition,
    light: Floats,
    projections: Floats,
    known: tuple[Floats, Floats, Floats],
    work: tuple[Floats, Floats],
    out: Floats,
) -> None:
    """The heavy part of a product is that of the ``projections`` of its two rows."""
    rows, groups, light, work = borrowed((rows, groups, light, work))
    (order, bounds), (scale, squares, centring), (scaled_row, uncentred) = groups, known, work
    for group in range(len(bounds) - 1):
        first = bounds[group]
        for k in range(first, bounds[group + 1]):
            prefetch(rows, order[min(k + AHEAD, len(order) - 1)])
            if len(light) and k > first:
                put(rows, order[k], 1.0, light, scaled_row)
                for m in range(first, k, 4):
                    dots(rows, quad_at(order, m, k), scaled_row, uncentred[m - first :])
                put(rows, order[k], 0.0, light, scaled_row)
            uncentred[k - first] = squares[k]
            for m in range(first, k + 1):
                product = uncentred[m - first] if len(light) else 0.0
                product -= centring[k] + centring[m]
                for j in range(projections.shape[1]):
                    product += projections[k, j] * projections[m, j]
                out[k, m - first] = out[m, k - first] = scale[k] * scale[m] * product
