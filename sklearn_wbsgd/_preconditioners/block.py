"""The block preconditioner: H in full on the heavy columns, and its diagonal on the rest.

With no heavy column but the intercept, this is Jacobi's preconditioner. With all of them it
is H itself, or an estimate of it from a sample of the rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._batching.metric import Metric
from .._costs import CALL_COST, COLUMN_ARITHMETIC, FACTOR_FLOPS, MATRIX_ARITHMETIC, TRIANGULAR_SOLVE
from .._linalg.cholesky import SINGLE_EPS, Factor, factorise
from .._linalg.triangles import TILE
from .._linalg.vectors import dots
from .._penalties.penalty import Penalty
from .._rows import gram as grams
from .._rows.blocks import PerChunk
from .._rows.chunk import Chunk
from .._rows.design import Design
from .._rows.matrix import Matrix
from .._runtime.threads import Memo, parallel_map, serial_map
from .._types import EPS, Flags, Floats, Indices
from . import sampling
from .base import Curvature, moments_of, normal_product
from .basis import Basis, find_basis
from .columns import heaviest, widest_block
from .hessian import gram_matrices, unit_scale

#: Copying some columns out of X costs so many passes.
_COPY_PASSES = 4
#: A Hessian that costs this many passes is estimated, from a sample or in float32.
WORTH_ESTIMATING = 4
#: A Gram matrix of unit diagonal is used as it is if the norm of its inverse is below this.
_WELL_CONDITIONED = 1e7
#: The same limit for a Hessian of some rows, once the basis has had to be changed.
_FAIRLY_CONDITIONED = 1e11
#: The iterations that each decade is expected to take with a diagonal, times the coupling.
_DIAGONAL_ITERATIONS = 5
#: A share below this is taken for the rounding error of a sum of squares.
_NEGLIGIBLE = 1e-10
#: An estimate of the gap guesses that a light column without a ridge has at least this share of
#: its diagonal's curvature in every direction. No proof rests on that.
_GUESSED_CURVATURE = 1e-14
_NOT_NEEDED = np.empty(0)


class Gram(NamedTuple):
    """Gram matrices of the heavy columns, one for each class."""

    matrices: Sequence[Floats]
    #: The relative rounding error of their entries, and by how much a sample may overstate them.
    error: float
    overstatements: list[float]
    #: The curvatures that they were summed with, which are zero outside a sample.
    rows: PerChunk = None


class Reference(NamedTuple):
    """The heavy block when every row has its weight for a curvature."""

    basis: Basis
    #: In the columns' own coordinates, and in the basis.
    plain: Floats
    gram: Gram
    #: Of that matrix with the ridge added.
    factor: Factor
    #: Whether the columns were too nearly collinear to serve as the basis.
    is_changed: bool = False


class Block:
    """Builds inverses for one choice of heavy columns."""

    couples_classes = False

    def __init__(
        self,
        name: str,
        design: Design,
        n_heavy: int,
        penalty: Penalty,
        step: float,
        seed: int,
        memo: Memo,
        sample_size: float = np.inf,
        allows_single: bool = False,
    ) -> None:
        """``step`` is a typical curvature of the loss. ``allows_single`` allows float32."""
        self.name, self.design, self.penalty, self.step = name, design, penalty, step
        self.seed, self.memo, self.sample_size, self._allows_single = (
            seed,
            memo,
            sample_size,
            allows_single,
        )
        self.n_heavy = min(n_heavy, design.n_columns)
        self.size = self.n_heavy**2
        self.is_complete = self.n_heavy == design.n_columns
        self.is_precise = self.is_complete and not allows_single

    @cached_property
    def heavy(self) -> Indices:
        """The heavy coordinates, the intercept last."""
        return np.append(heaviest(self.design, self.penalty, self.n_heavy), self.design.n_columns)

    @cached_property
    def ridge(self) -> Floats:
        """The L2 weights of the heavy coordinates."""
        return self.penalty.l2[self.heavy]

    @property
    def _can_move(self) -> Flags:
        return ~self.penalty.is_held[self.heavy]

    @cached_property
    def is_ridged(self) -> bool:
        """Whether every light column has an L2 weight, or is held."""
        is_covered = (self.penalty.l2 > 0) | self.penalty.is_held
        is_covered[self.heavy] = True
        return bool(is_covered.all())

    @property
    def can_prove(self) -> bool:
        # With no room for a complete block, repairs of the dual values must make do with this one.
        return self.is_complete or self.is_ridged or self.design.n_columns > widest_block()

    @property
    def is_resolved(self) -> bool:
        return self.built is None or self.built.basis.resolved

    @property
    def basis(self) -> Basis | None:
        return self.built.basis if self.is_complete and self.built is not None else None

    @property
    def built(self) -> Reference | None:
        """The `reference`, if something has needed it."""
        return self.memo.peek(("reference", self.name))

    @cached_property
    def light_load(self) -> float:
        """A row's mean squared norm in the light columns, over the penalty."""
        if self.is_complete:
            return 0.0
        loads = np.delete(self.design.squares * self.penalty.compliance, self.heavy)
        return float(loads.sum() / self.design.n_rows)

    @cached_property
    def _row_cost(self) -> float:
        counts, stored = self.design.counts, float(self.n_heavy)
        if counts is not None and self.n_heavy:
            stored = float(counts[self.heavy[:-1]].sum()) / self.design.n_rows
        return min(grams.row_costs(self.n_heavy + 1, stored**2))

    @cached_property
    def setup_cost(self) -> float:
        design = self.design
        copying = 0 < self.n_heavy < design.n_columns
        passes = _COPY_PASSES * copying + (self.sample_size < design.n_rows)
        is_known = self.is_complete and design.gram is not None
        return passes * design.pass_cost() + self.build_cost(0 if is_known else design.n_rows)

    @property
    def solve_cost(self) -> float:
        light = 0 if self.is_complete else COLUMN_ARITHMETIC * self.design.n_columns
        return TRIANGULAR_SOLVE * self.n_heavy**2 + light + CALL_COST / 2

    def _is_single(self, n_active: float) -> bool:
        cost = min(n_active, self.sample_size) * self._row_cost
        return self._allows_single and cost > WORTH_ESTIMATING * self.design.pass_cost()

    def build_cost(self, n_active: float) -> float:
        design, width = self.design, self.n_heavy
        cost = min(n_active, self.sample_size) * self._row_cost
        cost += width**3 / 3 / FACTOR_FLOPS
        cost = cost / (1 + self._is_single(n_active)) + MATRIX_ARITHMETIC * width**2
        return cost + design.pass_cost(share=0 if self.is_complete else n_active / design.n_rows)

    def iterations(self, n_active: float, decades: float) -> float:
        if not self.is_complete:
            return _DIAGONAL_ITERATIONS * self.design.coupling * decades
        if n_active <= self.sample_size:
            return 0.0
        slack = math.log10(sampling.overstatement(self.sample_size / n_active))
        return 1 + (decades + slack) / math.log10(self.sample_size / (self.n_heavy + 1) / 1.5)

    @property
    def tables(self) -> PerChunk:
        """The heavy columns of each chunk, or None if they are all."""
        if self.is_complete:
            return None
        rows, key = self.design.rows, ("tables", self.heavy.tobytes())
        return self.design.memo.get(key, lambda: rows.keep(_columns, chosen=self.heavy[:-1]))

    @property
    def reference(self) -> Reference:
        return self.memo.get(("reference", self.name), self._reference)

    def _reference(self) -> Reference:
        """Take the cheapest Gram matrix that is well conditioned, or else change the basis."""
        design, ridge = self.design, self.ridge / self.step
        is_live = ((design.squares[self.heavy] > 0) | (ridge > 0)) & self._can_move
        basis = Basis.plain(self.n_heavy + 1, np.flatnonzero(is_live))
        everything = np.array([float(design.n_rows)])
        cheap = self.sample_size < design.n_rows or self._is_single(design.n_rows)
        for precise in (False, True) if cheap else (True,):
            plain = self.gram(None, everything, None, precise)
            gram = plain._replace(matrices=[basis.matrix(plain.matrices[0], None, None)])
            factor = self._factor(basis, gram.matrices[0].copy(), ridge, gram.error)
            is_trusted = factor.overstatement(design.n_rows) < np.inf
            if is_trusted and factor.inverse_norm < _WELL_CONDITIONED:
                return Reference(basis, plain.matrices[0], gram, factor)

        def products(vectors: Floats) -> tuple[Floats, Floats]:
            return design.rows.total(_products, self.tables, vectors=vectors)

        basis = find_basis(
            plain.matrices[0],
            products,
            basis.clear,
            ridge,
            design.magnitudes[self.heavy],
            design.swamping[self.heavy[:-1]],
        )
        wide, small = products(basis.extra) if len(basis.extra) else (None, None)
        gram = plain._replace(matrices=[basis.matrix(plain.matrices[0], wide, small)])
        factor = self._factor(basis, gram.matrices[0].copy(), ridge, EPS)
        return Reference(basis, plain.matrices[0], gram, factor, is_changed=True)

    @staticmethod
    def _factor(basis: Basis, matrix: Floats, ridge: Floats, error: float) -> Factor:
        basis.add_ridge(matrix, ridge)
        return factorise(matrix, error)

    def gram(
        self,
        rows: PerChunk,
        counts: Floats,
        basis: Basis | None,
        precise: bool,
        proves: bool = True,
    ) -> Gram:
        """Return the Gram matrices for some curvatures, or for the weights if ``rows`` is None.

        A sample that no proof will rest on is drawn by norm alone.
        """
        design, most = self.design, float(counts.max())
        if rows is None and self.n_heavy == 0:
            return Gram([np.full((1, 1), design.mass)], EPS, [1.0])
        if rows is None and self.is_complete and design.gram is not None:
            return Gram([design.gram], EPS, [1.0])
        rates = [1.0 if precise else self.sample_size / max(count, 1) for count in counts.tolist()]
        scale = None
        # Columns whose reference needed double precision need it at other curvatures too.
        may_be_single = not precise and (basis is None or self.reference.gram.error > EPS)
        if may_be_single and self._is_single(most):
            scale = unit_scale(design)[self.heavy]
        error, seed = EPS if scale is None else SINGLE_EPS, [self.seed, int(most)]

        def build() -> Gram:
            drawn = sampling.drawn(design, rows, rates=rates, seed=seed, even=proves / 2)
            matrices = gram_matrices(design, drawn, scale=scale, tables=self.tables, basis=basis)
            slacks = list(map(sampling.overstatement, rates))
            return Gram(matrices, error, slacks, None if rows is None else drawn)

        key = "gram", self.heavy.tobytes(), rates[0], scale is None, self.seed
        return design.memo.get(key, build) if rows is None and basis is None else build()

    def build(self, curvature: Curvature) -> "BlockInverse":
        reference = self.reference
        basis, factor = reference.basis, reference.factor
        if curvature.is_uniform(self.step):
            scaled = Factor(factor.upper, factor.scale / self.step**0.5, factor.error)
            vars(scaled)["inverse_norm"] = factor.inverse_norm
            return BlockInverse(self, curvature, basis, [scaled], reference.gram.overstatements)
        if self.penalty.has_ridge and reference.is_changed:
            # Where the penalty outweighs the rows, a basis that suits the rows would hide it.
            plain = Basis.plain(self.n_heavy + 1, np.flatnonzero(self._can_move))
            whole = reference.gram._replace(matrices=[plain.matrix(reference.plain, None, None)])
            inverse = self._build(curvature, plain, whole, precise=True)
            if all(each.inverse_norm < _FAIRLY_CONDITIONED for each in inverse.factors):
                return inverse
        inverse = self._build(curvature, basis, reference.gram, precise=False)
        is_proving = curvature.chances is None
        if (
            is_proving
            and inverse.is_single
            and any(each.overstatement(self.design.n_rows) == np.inf for each in inverse.factors)
        ):
            return self._build(curvature, basis, reference.gram, precise=True)
        return inverse

    def unseen(self, coef: Floats) -> Floats | float:
        if (dropped := self.reference.basis.dropped) is None:
            return 0.0
        return 0.5 * (((coef[:, self.heavy] * np.sqrt(self.ridge)) @ dropped.T) ** 2).sum(axis=1)

    def _build(
        self, curvature: Curvature, basis: Basis, whole: Gram, precise: bool
    ) -> "BlockInverse":
        """``whole`` is the Gram matrix of all rows in this basis."""
        rows, counts, floor, chances = curvature
        if rows is None:
            gram = Gram(
                list(np.zeros((len(floor), basis.rank, basis.rank))), EPS, [1.0] * len(floor)
            )
        else:
            gram = self.gram(rows, counts, basis, precise, proves=chances is None)
        if self.is_complete and chances is None:  # then it holds just what it inverts
            curvature = curvature._replace(rows=gram.rows)
        slacks = list(gram.overstatements)

        def factor_of(k: int) -> Factor:
            matrix, error = gram.matrices[k], gram.error
            if floor[k]:
                added = floor[k] * whole.matrices[0]
                matrix += added
                slacks[k] = max(slacks[k], *whole.overstatements)
                if whole.error > error:
                    share = np.nanmax(added.diagonal() / matrix.diagonal(), initial=0.0)
                    error += whole.error * share
            return self._factor(basis, matrix, self.ridge, error)

        each = parallel_map if basis.rank > TILE else serial_map
        factors = each(factor_of, range(len(slacks)))
        return BlockInverse(
            block=self,
            curvature=curvature,
            basis=basis,
            factors=factors,
            slacks=slacks,
            is_single=gram.error > EPS,
        )


def _columns(chunk: Chunk, *, chosen: Indices) -> Matrix:
    return chunk.matrix.columns(chosen)


def _products(chunk: Chunk, matrix: Matrix | None, *, vectors: Floats) -> tuple[Floats, Floats]:
    return grams.products(matrix or chunk.matrix, chunk.weight, vectors)


class Diagonal(NamedTuple):
    """The light columns' part of an inverse. Its arrays are zero at the heavy ones.

    A joint loss only solves with it. To save memory, it then has just the first two.
    """

    #: Each column's mean, which the intercept takes up, and one over its diagonal about that.
    center: Floats
    inverse: Floats
    #: One over the column's ridge, which is the least curvature that it is sure to add.
    compliance: Floats = _NOT_NEEDED
    #: The diagonal of H times that, summed.
    coupling: Floats = _NOT_NEEDED
    #: The intercept's row of H, heavy columns included.
    sums: Floats = _NOT_NEEDED


@dataclass(frozen=True)
class BlockInverse:
    """One factor of the heavy block for each class, or one for all."""

    block: Block
    curvature: Curvature
    basis: Basis
    factors: list[Factor]
    #: By how much sampling may have overstated each.
    slacks: list[float]
    #: Whether the rows were multiplied in single precision.
    is_single: bool = False

    @property
    def is_exact(self) -> bool:
        exact = max(self.slacks) < 1 + _NEGLIGIBLE or self.curvature.rows is not None
        exact &= bool(self.curvature.counts.max() <= self.block.sample_size)
        return self.block.is_complete and exact and all(f.error < SINGLE_EPS for f in self.factors)

    @property
    def inverts_its_rows(self) -> bool:
        """Whether it inverts the curvature that it holds for each row, and nothing else."""
        rows, _, floor, _ = self.curvature
        return bool(self.block.is_complete and rows is not None and not floor.any())

    @property
    def doubt(self) -> float:
        is_plain = self.is_exact and not self.block.reference.is_changed
        return max(each.doubt for each in self.factors) if is_plain else np.inf

    def moments(self) -> tuple[Floats, Floats]:
        """Each column's sum and sum of squares, weighted by the curvatures."""
        design, (rows, _, floor, _) = self.block.design, self.curvature
        floor = floor[: len(self.factors), None]
        if rows is None:
            return floor * design.sums, floor * design.squares
        own = design.rows.total(moments_of, rows)
        return floor * design.sums + own[:, 0], floor * design.squares + own[:, 1]

    @cached_property
    def diagonal(self) -> Diagonal:
        block, design, (sums, squares) = self.block, self.block.design, self.moments()
        center = sums[:, :-1] * np.where(sums[:, -1:] > 0, design.fit_intercept / sums[:, -1:], 0.0)
        squares, ridge = squares[:, :-1], block.penalty.l2[:-1]
        inverse = squares - center * sums[:, :-1]
        np.maximum(inverse, _NEGLIGIBLE * squares, out=inverse)
        inverse += ridge
        np.reciprocal(inverse, out=inverse)
        idle = np.flatnonzero(block.penalty.is_held[:-1] | (design.squares[:-1] + ridge == 0))
        idle = np.append(idle, block.heavy[:-1])
        center[:, idle] = inverse[:, idle] = inverse[inverse == np.inf] = 0.0
        if self.curvature.chances is not None:
            return Diagonal(center, inverse)
        compliance = 1 / np.where(ridge > 0, ridge, _GUESSED_CURVATURE * squares)
        compliance[:, idle] = 0.0
        return Diagonal(center, inverse, compliance, dots(squares, compliance), sums)

    def _solve_heavy(self, vectors: Floats) -> Floats:
        basis = self.basis
        right = basis.express(vectors)
        if len(self.factors) == 1:
            return basis.combine(self.factors[0].solve(right))
        rows = [factor.solve(right[k : k + 1]) for k, factor in enumerate(self.factors)]
        return basis.combine(np.concatenate(rows))

    def solve(self, vectors: Floats) -> Floats:
        if self.block.is_complete:
            return self._solve_heavy(vectors)
        heavy, diagonal, out = self.block.heavy, self.diagonal, np.empty(vectors.shape)
        light = out[:, :-1]
        np.multiply(diagonal.center, -vectors[:, -1:], out=light)
        light += vectors[:, :-1]
        light *= diagonal.inverse
        out[:, heavy] = self._solve_heavy(vectors[:, heavy])
        out[:, -1] -= dots(light, diagonal.center)
        return out

    def estimate(self, vectors: Floats, solved: Floats) -> Floats:
        energy = np.abs(dots(vectors, solved))
        if self.block.is_complete or not self.block.can_prove:
            return energy * self.slacks
        light = vectors[:, :-1] - self.diagonal.center * vectors[:, -1:]
        return np.maximum(energy, dots(light, light * self.diagonal.compliance))

    def _heavy_energy(self, vectors: Floats) -> Floats:
        slacks = [
            f.overstatement(self.block.design.n_rows) * slack
            for f, slack in zip(self.factors, self.slacks, strict=True)
        ]
        right = self.basis.express(vectors)
        rows = [right] if len(self.factors) == 1 else right[:, None]
        energies = [dots(row, f.solve(row)) for row, f in zip(rows, self.factors, strict=True)]
        return np.where(np.isinf(slacks), np.inf, np.abs(np.concatenate(energies)) * slacks)

    def energy(self, vectors: Floats) -> Floats:
        """With g = H v + e for any v, the energy is vᵀH v + 2 v·e + eᵀH⁻¹e.

        v solves the heavy block, so e is light but for rounding. On the light columns, H⁻¹ is
        at most their compliance.
        """
        block, (rows, _, floor, _) = self.block, self.curvature
        if block.is_complete:
            return self._heavy_energy(vectors)
        if not block.is_ridged:
            return np.full(len(vectors), np.inf)
        step = np.zeros(vectors.shape)
        step[:, block.heavy] = self._solve_heavy(vectors[:, block.heavy])
        if block.n_heavy:
            image = block.design.rows.total(normal_product, rows, vectors=step, floor=floor)
        else:  # only the intercept moves
            image = step[:, -1:] * self.diagonal.sums
        image += block.penalty.gradient(step)
        rest = vectors - image
        heavy = self._heavy_energy(rest[:, block.heavy]) * (1 + self.diagonal.coupling)
        light = dots(rest[:, :-1], rest[:, :-1] * self.diagonal.compliance)
        energy = dots(step, image + 2 * rest) + (np.sqrt(heavy) + np.sqrt(light)) ** 2
        return np.where(np.isnan(energy), np.inf, np.abs(energy))

    def metric(self, unit: float, light: bool = True) -> Metric:
        """Return the first class's M divided by ``unit``, for kernels to apply."""
        block, basis = self.block, self.basis
        root = np.ascontiguousarray(basis.combine(self.factors[0].inverse_root() * unit**0.5))
        triangular = not len(basis.extra) and basis.null is None
        triangular &= bool(basis.rank == 0 or basis.clear[-1] == basis.rank - 1)
        if block.is_complete or not light:
            return Metric(np.arange(len(block.heavy)), root, np.empty(0), np.empty(0), triangular)
        diagonal = self.diagonal
        return Metric(block.heavy, root, unit * diagonal.inverse[0], diagonal.center[0], triangular)
