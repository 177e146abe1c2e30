"""The exact inverse for data with fewer rows than columns, from inner products of the rows.

With light columns L, heavy ones B, K = L Lᵀ and S = K + λ/c, the Woodbury identity gives

    (λ BᵀS⁻¹B + Λ) d_heavy = g_heavy - BᵀS⁻¹ L g_light
    u = S⁻¹ (L g_light + λ B d_heavy)
    d_light = (g_light - Lᵀu) / λ.

Light columns with a smaller L2 weight than λ are first scaled up to make up for it. The heavy
columns are those so long that they would drown the others in K.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._costs import CALL_COST, FACTOR_FLOPS, MATRIX_ARITHMETIC, PRODUCT_FLOPS, TRIANGULAR_SOLVE
from .._linalg.cholesky import Factor, factorise
from .._linalg.triangles import TILE, add_square
from .._linalg.vectors import dots
from .._penalties.penalty import Penalty
from .._rows.base import stored
from .._rows.chunk import Chunk
from .._rows.design import Design
from .._runtime.threads import add_up, parallel_map, split
from .._types import Floats, Indices
from .base import Curvature
from .block import Block, BlockInverse
from .columns import loads

#: The cost of one term of a product of two sparse matrices.
_SPARSE_TERM = 8
#: A column of this many times the median squared norm is kept out of the rows' products.
_DOMINANT_NORM = 1e4
#: At most so many are kept out.
_MOST_DOMINANT = 1024
#: The span is inverted with a penalty of at least this share of a row's curvature.
_LEAST_PENALTY = 1e-10


def dominant_columns(design: Design, penalty: Penalty) -> int:
    """Return how many columns the block of a `RowSpan` should hold, beside the free ones."""
    sizes = loads(design, penalty)
    used = sizes[(sizes > 0) & (sizes < np.inf)]
    count = np.count_nonzero(used > _DOMINANT_NORM * np.median(used)) if len(used) else 0
    return int(min(count * (1 + (design.counts is not None)), _MOST_DOMINANT))


class RowSpan:
    """Builds inverses for the rows of one chunk in memory."""

    name = "row span"
    is_complete = True
    is_precise = couples_classes = False
    light_load = 0.0
    basis = None

    def __init__(self, chunk: Chunk, block: Block) -> None:
        self.chunk, self.block, self.design = chunk, block, block.design
        penalty, self.size = block.penalty, block.design.n_rows**2
        #: λ, and for each light column λ over its own L2 weight. Other columns have zero.
        self.ridge = float(penalty.l2.max()) if block.is_ridged else 0.0
        self.gain = (
            self.ridge / np.where(penalty.l2 > 0, penalty.l2, 1.0)
            if self.ridge
            else np.ones(len(penalty.l2))
        )
        self.gain[block.heavy] = self.gain[penalty.is_held] = 0.0

    @property
    def can_prove(self) -> bool:
        return self.block.can_prove

    @property
    def step(self) -> float:
        return self.block.step

    @property
    def is_resolved(self) -> bool:
        return self.block.is_resolved

    @property
    def setup_cost(self) -> float:
        design = self.design
        if design.counts is None:
            products = design.n_rows**2 * design.row_cost / PRODUCT_FLOPS
        else:
            products = _SPARSE_TERM * float(design.counts @ design.counts.astype(float))
        return products + self.build_cost(design.n_rows)

    @property
    def solve_cost(self) -> float:
        return 2 * self.design.pass_cost() + TRIANGULAR_SOLVE * self.design.n_rows**2

    def build_cost(self, n_active: float) -> float:
        flops = n_active**2 * (n_active / 3 + 2 * self.block.n_heavy)
        arithmetic = 2 * MATRIX_ARITHMETIC * n_active**2 + 2 * CALL_COST
        return flops / FACTOR_FLOPS + arithmetic

    def iterations(self, n_active: float, decades: float) -> float:
        return 0.0

    def _products(self) -> tuple[Floats, Floats]:
        """Return the lower triangle of K, and B."""
        matrix, index, heavy = self.chunk.matrix, self.chunk.index, self.block.heavy[:-1]
        light, scale = np.flatnonzero(self.gain), np.sqrt(self.gain)
        if matrix.shift is None:
            rows = sparse.csr_matrix(matrix.values[index][:, light], dtype=np.float64)
            rows.data *= scale[light][rows.indices]
            inner = (rows @ rows.T).toarray()
        else:
            shift = matrix.shift

            def product(half: slice) -> Floats:
                total, columns = np.zeros((len(index),) * 2), light[half]
                for part in split(len(columns), len(columns) // (2 * TILE)) if len(columns) else []:
                    own = columns[part]
                    whole = len(own) == own[-1] + 1 - own[0]
                    block = matrix.values[:, slice(own[0], own[-1] + 1) if whole else own]
                    block = block if len(index) == len(block) else block[index]
                    block = np.subtract(block, shift[own], order="C")
                    add_square(total, np.multiply(block, scale[own], out=block), True)
                return total

            inner = add_up(parallel_map(product, split(len(light), 2)))
        return inner, matrix.to_dense(index, heavy)

    def build(self, curvature: Curvature) -> "SpanInverse":
        if curvature.is_uniform(self.step):
            return self.block.memo.get((self.name, "reference"), lambda: self._build(curvature))
        return self._build(curvature)

    def unseen(self, coef: Floats) -> Floats | float:
        return self.block.unseen(coef)

    def _build(self, curvature: Curvature) -> "SpanInverse":
        key = self.name, self.block.heavy.tobytes(), self.gain.astype(np.float32).tobytes()
        inner, heavy = self.design.memo.get(key, self._products)
        index, basis = self.chunk.index, self.block.reference.basis
        heavy = basis.express(heavy)
        weight, systems = self.chunk.weight[index], []
        curvature = curvature._replace(rows=stored(self.design.rows, curvature.rows))
        whole = self.block.reference.gram.matrices[0]
        for k, floor in enumerate(curvature.floor):
            rows = floor * weight if curvature.rows is None else curvature.rows[k, index]
            active = np.flatnonzero(rows)
            matrix = (
                inner.copy() if len(active) == len(inner) else inner.take(active, 0).take(active, 1)
            )
            # Without enough penalty, dividing by it would magnify the rounding errors in g.
            typical = float(np.median(rows[active] * matrix.diagonal())) if len(active) else 0.0
            penalty = max(self.ridge, _LEAST_PENALTY * typical) or 1.0
            matrix.flat[:: len(active) + 1] += penalty / rows[active]
            factor = factorise(matrix)
            solved = factor.solve(heavy[active].T)
            small = penalty * solved @ heavy[active] + floor * (curvature.rows is not None) * whole
            basis.add_ridge(small, self.block.ridge)
            systems.append(
                _System(
                    rows=index[active],
                    curvature=rows[active],
                    penalty=penalty,
                    factor=factor,
                    solved=solved,
                    small=factorise(small),
                )
            )
        return SpanInverse(self, curvature, systems)


class _System(NamedTuple):
    """The factors for one class."""

    rows: Indices
    curvature: Floats
    penalty: float
    #: Of S, then BᵀS⁻¹, then of the heavy columns' matrix.
    factor: Factor
    solved: Floats
    small: Factor


@dataclass(frozen=True)
class SpanInverse:
    span: RowSpan
    curvature: Curvature
    systems: list[_System]
    doubt = np.inf

    @property
    def is_exact(self) -> bool:
        penalty = self.span.ridge
        return all(one.penalty == penalty and one.factor.error < np.inf for one in self.systems)

    def _solve(self, vectors: Floats) -> tuple[Floats, Floats, Floats]:
        """Return M⁻¹ g, and for the u of each class uᵀu/c and g - Aᵀu."""
        matrix, heavy = self.span.chunk.matrix, self.span.block.heavy
        basis, light = self.span.block.reference.basis, self.span.gain * vectors
        images, right = matrix.times(light), basis.express(vectors[:, heavy])
        duals, steps = np.zeros(images.shape), np.empty(right.shape)
        penalties, energies = np.empty((len(vectors), 1)), np.empty(len(vectors))
        for k, one in enumerate(self.systems):
            own = slice(None) if len(self.systems) == 1 else slice(k, k + 1)
            image = images[own][:, one.rows]
            steps[own] = one.small.solve(right[own] - image @ one.solved.T)
            dual = one.factor.solve(image) + one.penalty * steps[own] @ one.solved
            duals[own, one.rows], penalties[own] = dual, one.penalty
            energies[own] = dual**2 @ (1 / one.curvature)
        rest = vectors - matrix.transposed_times(duals)
        out = rest * self.span.gain / penalties
        out[:, heavy] = basis.combine(steps)
        return out, energies, rest

    def solve(self, vectors: Floats) -> Floats:
        return self._solve(vectors)[0]

    def least_squares(self, targets: Floats) -> tuple[Floats, Floats]:
        """Return M⁻¹AᵀC t for one system, and the weighted dual values that go with it.

        As g is then a combination of the rows, this takes one product with X instead of three.
        """
        span, (one,) = self.span, self.systems
        own, duals = targets[:, one.rows], np.zeros(targets.shape)
        steps = one.small.solve(one.penalty * own @ one.solved.T)
        duals[:, one.rows] = one.penalty * (one.factor.solve(own) - steps @ one.solved)
        out = span.chunk.matrix.transposed_times(duals)
        out *= span.gain / one.penalty
        out[:, span.block.heavy] = span.block.reference.basis.combine(steps)
        return out, duals

    def estimate(self, vectors: Floats, solved: Floats) -> Floats:
        return np.abs(dots(vectors, solved))

    @cached_property
    def _coarse(self) -> BlockInverse:
        return self.span.block.build(self.curvature)

    def energy(self, vectors: Floats) -> Floats:
        """For any u, Aᵀu has an energy of at most uᵀu/c. The block bounds g - Aᵀu."""
        _, energies, rest = self._solve(vectors)
        return (np.sqrt(energies) + np.sqrt(self._coarse.energy(rest))) ** 2
