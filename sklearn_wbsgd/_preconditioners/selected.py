"""The Hessian of some chosen coefficients, with all others held still."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from .._linalg.cholesky import Factor
from .._linalg.vectors import dots
from .._penalties.base import Penalty
from .._rows import gram as grams
from .._rows.base import Chunk
from .._rows.design import Design
from .._tuning import TUNING
from .._types import Flags, Floats
from . import sampling
from .base import Curvature


def build_cost(design: Design, chosen: Flags, n_rows: float) -> float:
    """Return what `hessian` costs on so many rows. A joint loss has a matrix for each pair."""
    used, count = chosen[:, :-1].any(axis=0), len(chosen)
    share = min(2 * np.count_nonzero(chosen) / count / (np.count_nonzero(used) + 1), 1.0)
    width = stored = float(share * np.count_nonzero(used) + 1)
    if design.counts is not None:
        stored = share * float(design.counts[used].sum()) / design.n_rows
    reading = 0.0
    if not used.all():
        reading = design.pass_cost() * (
            TUNING.sparse_column_copy if design.counts is not None else n_rows / design.n_rows
        )
    each = n_rows * min(grams.row_costs(int(width), stored**2)) + reading + 2 * TUNING.call_cost
    return count * (count + 1) / 2 * each + design.task_cost


def factor_cost(size: float) -> float:
    """Return the cost of the Cholesky factor of so many coefficients."""
    return size**3 / 3 / TUNING.factor_flops_per_value + TUNING.matrix_arithmetic * size**2


def damping_of(penalty: Penalty) -> float:
    """Return the share of its diagonal that is added to a Hessian in double precision."""
    is_penalised = penalty.curvature or penalty.bounds[1]
    return TUNING.exact_damping if is_penalised else TUNING.unpenalised_damping


def hessian(
    design: Design,
    curvature: Curvature,
    chosen: Flags,
    penalty: Penalty,
    rate: float = 1.0,
    is_single: bool = False,
) -> Floats:
    """Return the Hessian of the chosen coefficients, from a ``rate`` of the rows.

    They are those of one class, or of all under a joint loss. The floor goes on the diagonal.
    """
    rows, counts, floor, chances = curvature
    columns = np.nonzero(chosen)[1]
    squares = np.where(design.squares > 0, design.squares / design.mass, 1.0)
    order: dict[str, Any] = {"chosen": chosen, "rate": rate, "seed": int(counts.max())}
    order["scale"] = squares**-0.5 if is_single else None
    leverage = sampling.leverage(design) if rate < 1 else None

    def build() -> Floats:
        return design.rows.total(_hessian, rows, chances, leverage, **order)

    if rows is not None:
        matrix, added = build(), floor[0] * design.bulk_squares[columns]
    elif design.gram is not None:
        matrix, added = floor[0] * design.gram.take(columns, 0).take(columns, 1), 0.0
    else:  # a matrix of all columns serves every target
        is_whole = rate >= 1 and not is_single and chosen[0, :-1][design.norms[:-1] > 0].all()
        matrix = floor[0] * (design.memo.get("whole gram", build) if is_whole else build())
        added = 0.0
    added += (TUNING.single_damping if is_single else damping_of(penalty)) * matrix.diagonal()
    added += penalty.curvature * (columns < design.n_columns)
    matrix.flat[:: len(matrix) + 1] += added
    return matrix


def _hessian(
    chunk: Chunk,
    weights: Floats | None,
    chances: Floats | None,
    leverage: Floats | None,
    *,
    chosen: Flags,
    rate: float,
    seed: int,
    scale: Floats | None,
) -> Floats:
    weights = chunk.weight[None] if weights is None else weights
    share: Floats | float = 1.0
    if leverage is not None:
        total, rng = weights.sum(axis=0), np.random.default_rng([seed, chunk.number])
        share = sampling.sampled(total, leverage, rate, rng) / np.maximum(total, 1e-300)

    def products(weight: Floats, left: Flags, right: Flags) -> Floats:
        used = left | right
        used[-1] = True
        own = None if scale is None else scale[used]
        matrix = grams.of_columns(chunk.table, share * weight, np.flatnonzero(used[:-1]), own)
        return matrix if (left & right)[used].all() else matrix[left[used]][:, right[used]]

    blocks: list[list[Any]] = [
        [products(line, own, own)] * len(chosen) for line, own in zip(weights, chosen, strict=True)
    ]
    if chances is None:
        return blocks[0][0]
    for k, m in combinations(range(len(chosen)), 2):
        blocks[k][m] = -products(chunk.weight * chances[k] * chances[m], chosen[k], chosen[m])
        blocks[m][k] = blocks[k][m].T
    return np.block(blocks)


@dataclass(frozen=True)
class Restricted:
    """An inverse of the Hessian of some coefficients, which holds all others still."""

    chosen: Flags
    #: A factor for each class, or one for all of a joint loss. Without any, a diagonal serves.
    factors: list[Factor]
    diagonal: Floats | float = 1.0
    is_exact, doubt = False, np.inf

    def solve(self, vectors: Floats) -> Floats:
        if not (count := len(self.factors)):
            return np.where(self.chosen, vectors / self.diagonal, 0.0)
        masks = self.chosen.reshape(count, -1)
        lines = vectors.reshape(-1, masks.shape[1])
        out = np.zeros(lines.shape)
        for k, (factor, own) in enumerate(zip(self.factors, masks, strict=True)):
            out[k::count, own] = factor.solve(lines[k::count, own])
        return out.reshape(vectors.shape)

    def estimate(self, vectors: Floats, solved: Floats) -> Floats:
        return np.abs(dots(vectors, solved))

    def energy(self, vectors: Floats) -> Floats:
        return np.full(len(vectors), np.inf)
