"""Building metrics M ≈ AᵀSA + Λ/σ, for row weights S, penalty Λ and dual step σ.

Heavy columns, and the intercept, get the whole matrix. Light columns get its diagonal.
"""

import numpy as np

from .._rows.design import Design
from .._rows.table import Table
from .._threads import PIECE, Workers, split
from .._types import Floats, Indices
from .factor import (
    gram,
    inverse_root_of_rows,
    single_gram,
    square_root,
    whiten_gram,
    whiten_rows,
    whiten_single,
)
from .inverse import Metric
from .sketch import SKETCH_MARGIN, sketch, sketch_size

_PROBES = 4
_WORTH_HASTE = 5e8  # flops of a Gram matrix
# The conditioning up to which a Gram matrix is trusted to decide rank, and to be solved.
_TRUSTED_FOR_RANK, _TRUSTED = 1e9, 1e13


class Geometry:
    """The metric of all rows, and the means to derive one for any subset of them.

    Derived matrices are written in a *basis*: the heavy coordinates themselves, or,
    if those are ill-conditioned, directions that whiten them. Rank is therefore decided
    once, here, and a Cholesky factorisation serves ever after.
    """

    def __init__(
        self,
        design: Design,
        heavy: Indices,
        ridge: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        """Measure the ``heavy`` columns of a design, for Λ/σ = ``ridge`` times I."""
        self.design, self.ridge = design, ridge
        self.heavy = np.append(heavy, design.table.n_columns)
        self.heavy_table = design.table.columns(heavy)
        self.has_light = len(heavy) < design.table.n_columns
        #: Rows of the basis, or None for the first `rank` heavy coordinates.
        self.basis: Floats | None = None
        self.rank = len(heavy) + design.fit_intercept
        self.resolved = True
        #: Takes heavy coefficients to the basis, if that leaves some direction out.
        self._coordinates: Floats | None = None

        index, weight = design.index, design.weight[design.index]
        self._penalty = np.ones(self.rank)
        self._penalty[len(heavy) :] = 0.0
        sketched = self.sketch_size(len(index)) < len(index)
        block = self.sketch(index, weight, rng, workers)
        #: The heavy block of M for all rows, in the basis.
        self.reference, root = self._whiten(block, ridge, 0.0, _TRUSTED_FOR_RANK, sketched, workers)
        del block
        if root is None:
            root = self._change_basis(index, weight, rng, workers)
        #: The inverse root of the reference.
        self.root = root
        self.metric = self._assemble(root, design.sums, design.squares, ridge)

    def _change_basis(
        self, index: Indices, weight: Floats, rng: np.random.Generator, workers: Workers
    ) -> Floats:
        # Two rare rows can cancel in one bucket. Rank is decided here, so each row
        # goes into several.
        block = self.sketch(index, weight, rng, workers, copies=8)
        if self.ridge > 0:
            block = np.vstack([block, np.diag(np.sqrt(self.ridge * self._penalty))])
        block = np.pad(block, [(0, 0), (0, len(self.heavy) - self.rank)])
        design = self.design
        offset = np.append(design.shift, 0.0)[self.heavy]
        magnitude = np.sqrt(design.squares[self.heavy] + design.sums[-1] * offset**2)
        self.basis, self.resolved = whiten_rows(block, magnitude)
        if len(self.basis) < self.rank:
            self._coordinates = (block @ self.basis.T).T @ block
        self.rank = len(self.basis)
        self._penalty = self.basis[:, :-1] @ self.basis[:, :-1].T
        self.reference = np.eye(self.rank)
        return np.eye(self.rank)

    def determined(self, coef: Floats) -> Floats:
        """Return ``coef`` without its part along directions that no step would ever change."""
        coef = np.where(self.design.squares > 0, coef, 0.0)
        if self._coordinates is not None:
            coef[self.heavy] = self.from_basis(self._coordinates @ coef[self.heavy])
        return coef

    def add_penalty(self, matrix: Floats, amount: float) -> None:
        """Add ``amount`` times the penalty's pattern to a matrix in the basis."""
        if self.basis is None:
            matrix.flat[:: self.rank + 1] += amount * self._penalty
        else:
            matrix += amount * self._penalty

    def to_basis(self, heavy_values: Floats) -> Floats:
        """Express rows of A, or gradients, given on the heavy coordinates."""
        if self.basis is None:
            return heavy_values[..., : self.rank]
        return heavy_values @ self.basis.T

    def from_basis(self, steps: Floats) -> Floats:
        """Return steps in the basis as steps of the heavy coordinates."""
        if self.basis is not None:
            return steps @ self.basis
        if self.rank == len(self.heavy):
            return steps
        return np.concatenate([steps, np.zeros((*steps.shape[:-1], 1))], axis=-1)

    def sketch_size(self, n_rows: int) -> int:
        """Return how many rows `sketch` makes of ``n_rows``."""
        return sketch_size(self.heavy_table, n_rows, self.design.table.row_cost)

    def cost(self, n_rows: int) -> float:
        """Return what factorising the metric of ``n_rows`` rows costs, in stored values."""
        return self.rank**2 * (self.sketch_size(n_rows) + self.rank) / 30

    def margin(self, n_rows: int) -> float:
        """Return by how much the sketch of ``n_rows`` rows may overstate a squared norm."""
        return 1.0 if self.sketch_size(n_rows) == n_rows else SKETCH_MARGIN

    def gather(self, index: Indices, weight: Floats, workers: Workers) -> Floats:
        """Return the heavy part of some rows, times the roots of their weights."""
        return self.to_basis(sketch(self.heavy_table, index, weight, len(index), None, workers))

    def sketch(
        self,
        index: Indices,
        weight: Floats,
        rng: np.random.Generator,
        workers: Workers,
        copies: int = 1,
    ) -> Floats:
        """Return a few rows in the basis, with nearly the Gram matrix of the weighted rows."""
        size = self.sketch_size(len(index))
        return self.to_basis(sketch(self.heavy_table, index, weight, size, rng, workers, copies))

    def _whiten(
        self, block: Floats, ridge: float, floor: float, limit: float, hasty: bool, workers: Workers
    ) -> tuple[Floats, Floats | None]:
        """Return the matrix of `curvature_root`, and its inverse root if that can be trusted."""
        large = block.size * self.rank > _WORTH_HASTE
        for single in (True, False) if hasty and large else (False,):
            matrix = single_gram(block, workers) if single else gram(block, workers)
            if floor:
                matrix += floor * self.reference
            self.add_penalty(matrix, ridge)
            root = whiten_single(matrix) if single else whiten_gram(matrix, limit)
            if root is not None:
                break
        return matrix, root

    def curvature_root(
        self, block: Floats, ridge: float, floor: float, workers: Workers, hasty: bool = False
    ) -> Floats:
        """Return the inverse root of the Gram matrix of some rows in the basis.

        The ridge, and ``floor`` times the reference, are added to that matrix first.
        ``hasty`` accepts an error of a few percent, which is less than a sketch has.
        """
        root = self._whiten(block, ridge, floor, _TRUSTED, hasty, workers)[1]
        if root is not None:
            return root
        penalised = self.to_basis(np.eye(len(self.heavy))[:-1])
        reference = np.linalg.cholesky(self.reference).T
        stacked = np.vstack([block, np.sqrt(ridge) * penalised, np.sqrt(floor) * reference])
        return inverse_root_of_rows(stacked)

    def restrict(
        self,
        index: Indices,
        ridge: float,
        floor: float,
        light: bool,
        rng: np.random.Generator,
        workers: Workers,
    ) -> Metric:
        """Return the metric of some rows, plus ``floor`` times that of all rows.

        The light columns are measured again only if ``light`` is true.
        """
        design, weight = self.design, self.design.weight[index]
        root = self.curvature_root(
            self.sketch(index, weight, rng, workers), ridge, floor, workers, hasty=True
        )
        sums, squares = design.sums, design.squares
        if light and self.has_light and len(index) < len(design.index):
            sums, squares = design.table.moments(index, weight, workers)
            sums, squares = sums + floor * design.sums, squares + floor * design.squares
        return self._assemble(root, sums, squares, ridge)

    def _assemble(self, root: Floats, sums: Floats, squares: Floats, ridge: float) -> Metric:
        light, center = np.zeros((2, len(sums) - 1 if self.has_light else 0))
        if self.has_light:
            if self.design.fit_intercept:
                center = sums[:-1] / sums[-1]
            spread = np.maximum(squares[:-1] - center * sums[:-1], 1e-12 * squares[:-1]) + ridge
            np.divide(1.0, spread, out=light, where=spread > 0)
            light[self.heavy[:-1]] = center[self.heavy[:-1]] = 0.0
        directions = np.ascontiguousarray(self.from_basis(root))
        return Metric(self.heavy, directions, light, center, triangular=self.basis is None)

    def condense(self, index: Indices, weight: Floats, workers: Workers) -> Floats:
        """Return a few rows with the Gram matrix of the weighted rows, to rounding level."""
        if len(index) <= self.rank:
            return self.gather(index, weight, workers)
        total = np.zeros((self.rank, self.rank))
        for part in split(len(index), len(index) * len(self.heavy) // PIECE):
            total += gram(self.gather(index[part], weight[part], workers), workers)
        return square_root(total)


def row_norms(
    table: Table,
    heavy_table: Table,
    metric: Metric,
    index: Indices,
    rng: np.random.Generator,
    workers: Workers,
) -> Floats:
    """Return the squared norm of each row in M⁻¹, before its weight.

    On large tables the heavy part is estimated from a few random projections.
    """
    probes = metric.directions
    if len(probes) > _PROBES and len(probes) * len(index) * heavy_table.row_cost > 1e6:
        probes = rng.standard_normal((_PROBES, len(probes))) @ probes / np.sqrt(_PROBES)
    norms = heavy_table.squared_projections(index, probes, workers)
    if len(metric.light):
        scaled = metric.light * metric.center
        norms += table.squared_norms(index, np.append(metric.light, 0.0), workers)
        if scaled.any():
            norms += table.times(index, np.append(-2 * scaled, scaled @ metric.center), workers)
    return np.maximum(norms, 0.0)
