"""Nyström's preconditioner, for more columns than the full Hessian has room for.

It has the rows of H for as many *pivot* columns as memory allows, and so knows how all other
columns depend on those. Only steps use it. It leaves proofs to a diagonal, and so can be held once,
in single precision, where the full Hessian is held several times in double.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._costs import FACTOR_FLOPS, MATRICES_HELD, PRODUCT_FLOPS, TRIANGULAR_SOLVE
from .._linalg.cholesky import SINGLE_EPS
from .._linalg.panels import PartialFactor, add_square, factorise_panels
from .._proof.margins import FACTOR_MARGIN
from .._rows.chunk import Chunk
from .._rows.design import Design
from .._runtime.memory import working_memory
from .._runtime.threads import serial_map, split
from .._types import Array, Floats, Indices
from . import sampling
from .base import Curvature
from .block import Block, BlockInverse
from .columns import loads

#: A panel has about so many rows.
_PANEL_ROWS = 384
#: Rows of X are added to the panels in blocks of so many.
_BLOCK_ROWS = 1024
#: The panels may take this share of ``working_memory``. New ones are built beside the old.
_MEMORY_SHARE = 0.4
#: On a cluster they take this share of that, since each chunk sends its own.
_REMOTE_SHARE = 0.2
#: Even a few pivots should save this share of the iterations that a diagonal takes.
_FIRST_SAVING = 0.3
#: The iterations that each decade takes if every column is a pivot.
_LEAST_ITERATIONS = 0.5


def affordable_rank(design: Design) -> int:
    """Return how many pivots fit in memory."""
    room = _MEMORY_SHARE * working_memory() / 4
    room *= _REMOTE_SHARE if design.rows.latency else 1.0
    width = design.n_columns + 1
    rank = width - math.sqrt(max(width**2 - 2 * room, 0.0))
    return int(min(rank, design.n_rows + 1))


class LowRank(Block):
    """A diagonal block, whose inverses solve by a `PartialFactor`."""

    light_load = 0.0

    def __init__(self, *given: Any, rank: int, **options: Any) -> None:
        super().__init__(*given, **options)
        self.rank, self._entries = rank, rank * (self.design.n_columns + 1 - rank / 2)
        self.size = int(self._entries / MATRICES_HELD)

    @property
    def solve_cost(self) -> float:
        return TRIANGULAR_SOLVE * self._entries + super().solve_cost

    def build_cost(self, n_active: float) -> float:
        products = min(n_active, self.sample_size) * self._entries / PRODUCT_FLOPS
        return (
            products + self.rank * self._entries / 3 / FACTOR_FLOPS + super().build_cost(n_active)
        )

    @cached_property
    def setup_cost(self) -> float:
        return self.build_cost(self.design.n_rows)

    def iterations(self, n_active: float, decades: float) -> float:
        left = 1 - self.rank / (min(self.design.n_rows, self.design.n_columns) + 1)
        least = decades * (_LEAST_ITERATIONS + 2 * (n_active > self.sample_size))
        return least + (1 - _FIRST_SAVING) * left**2 * super().iterations(n_active, decades)

    @cached_property
    def _order(self) -> Indices:
        """The coordinates, with the pivots first. Those are drawn by their `loads`."""
        weights = np.append(loads(self.design, self.penalty), np.inf)
        noise = np.random.default_rng(self.seed).exponential(size=len(weights))
        return np.argsort(noise / weights, kind="stable")

    def build(self, curvature: Curvature) -> Any:
        def build() -> LowRankInverse:
            plain = Block.build(self, curvature)
            factors = [self._partial(curvature, k, own) for k, own in enumerate(plain.moments()[1])]
            return LowRankInverse(plain, order=self._order, factors=factors)

        is_shared = curvature.is_uniform(self.step)
        return self.memo.get((self.name, "inverse"), build) if is_shared else build()

    def _partial(
        self, curvature: Curvature, k: int, squares: Floats
    ) -> tuple[Floats, PartialFactor]:
        """Return what scales one class's Hessian to a diagonal of ones, and the factor of that."""
        design, order = self.design, self._order
        diagonal = np.where(self.penalty.is_held, 0.0, squares + self.penalty.l2)
        scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        rate = self.sample_size / max(curvature.counts[k], 1)
        weights = design.rows.defer(_weights, curvature.rows, k=k, floor=float(curvature.floor[k]))
        weights = sampling.drawn(design, weights, rates=[rate], seed=[self.seed])
        panels = design.rows.total(_panels, weights, scale=scale, order=order, rank=self.rank)
        added = np.where(diagonal > 0, self.penalty.l2 * scale**2, 1.0)
        damping = FACTOR_MARGIN * SINGLE_EPS * len(order) ** 0.5
        return scale[order], factorise_panels(list(panels), added[order], damping)


def _weights(chunk: Chunk, rows: Array | None, *, k: int, floor: float) -> Array:
    return floor * chunk.weight[None, :] + (0.0 if rows is None else rows[k : k + 1, :])


def _panels(
    chunk: Chunk, weights: Floats, *, scale: Floats, order: Indices, rank: int
) -> tuple[Array, ...]:
    (weight,) = weights
    panels = [
        np.zeros((part.stop - part.start, len(order) - part.start), np.float32)
        for part in split(rank, math.ceil(rank / _PANEL_ROWS))
    ]

    def add(own: Indices) -> None:
        block = chunk.matrix.to_dense(own)
        block *= scale
        block *= np.sqrt(weight[own, None])
        add_square(panels, block.astype(np.float32).take(order, axis=1))

    index = np.flatnonzero(weight)
    height = min(_BLOCK_ROWS, 1 + rank // 4)
    serial_map(add, [index[part] for part in split(len(index), math.ceil(len(index) / height))])
    return tuple(panels)


@dataclass(frozen=True)
class LowRankInverse:
    #: The inverse of the diagonal, by which a proof will measure a gradient.
    plain: BlockInverse
    order: Indices
    #: A scale and a factor for each class, or one of each for all.
    factors: list[tuple[Floats, PartialFactor]]
    is_exact, doubt = False, np.inf

    def solve(self, vectors: Floats) -> Floats:
        out = np.empty(vectors.shape)
        for k, (scale, factor) in enumerate(self.factors):
            own = slice(None) if len(self.factors) == 1 else slice(k, k + 1)
            out[own, self.order] = factor.solve(vectors[own, self.order] * scale) * scale
        return out

    def estimate(self, vectors: Floats, solved: Floats) -> Floats:
        return self.plain.estimate(vectors, solved)

    def energy(self, vectors: Floats) -> Floats:
        return self.plain.energy(vectors)
