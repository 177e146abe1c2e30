"""The Hessian of some chosen coefficients, with all others held still."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .._costs import CALL_COST, FACTOR_FLOPS, MATRIX_ARITHMETIC
from .._linalg.cholesky import Factor
from .._linalg.vectors import dots
from .._penalties.penalty import Penalty
from .._rows import gram as grams
from .._rows.blocks import PerChunk
from .._rows.design import Design
from .._types import Flags, Floats
from .base import Curvature
from .hessian import gram_matrices, pair_weights, unit_scale
from .sampling import drawn

#: Picking columns from sparse rows costs so many passes.
_PICKING_PASSES = 10
#: This share of a matrix's diagonal is added to it.
_DAMPING = 1e-14
#: The same for a matrix in single precision.
_SINGLE_DAMPING = 1e-6
#: The same beside free columns, where it keeps rounding errors from moving collinear ones far.
_FREE_DAMPING = 1e-12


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
            _PICKING_PASSES if design.counts is not None else n_rows / design.n_rows
        )
    each = n_rows * min(grams.row_costs(int(width), stored**2)) + reading + 2 * CALL_COST
    return max(count * (count - 1) / 2, 1) * each + design.task_cost


def factor_cost(size: float) -> float:
    """Return the cost of the Cholesky factor of so many coefficients."""
    return size**3 / 3 / FACTOR_FLOPS + MATRIX_ARITHMETIC * size**2


def damping_of(penalty: Penalty) -> float:
    """Return the share of its diagonal that is added to a Hessian in double precision."""
    return _DAMPING if penalty.is_coercive else _FREE_DAMPING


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

    def grams_of(weights: PerChunk, masks: Flags) -> tuple[Floats, ...]:
        return gram_matrices(
            design,
            drawn(design, weights, rates=[rate] * len(masks), seed=[int(counts.max())]),
            scale=unit_scale(design) if is_single else None,
            columns=[np.flatnonzero(mask[:-1]) for mask in masks],
        )

    def of_one_class() -> Floats:
        size = len(columns)  # without the intercept, unless that is chosen
        return grams_of(rows, chosen)[0][:size, :size]

    added = floor[0] * design.bulk_squares[columns] * (rows is not None)
    if chances is not None:
        matrix = np.zeros((len(columns), len(columns)))
        for first in range(len(chosen) - 1):
            weights = design.rows.defer(pair_weights, chances, first=first)
            pairs = grams_of(weights, chosen[first] | chosen[first + 1 :])
            for second, pair in enumerate(pairs, first + 1):
                _add_pair(matrix, chosen, first, second, pair)
    elif rows is not None:
        matrix = of_one_class()
    elif design.gram is not None:
        matrix = floor[0] * design.gram.take(columns, 0).take(columns, 1)
    elif (
        rate >= 1
        and not is_single
        and len(columns) == np.count_nonzero(design.norms * ~penalty.is_held)
    ):
        # A matrix of all columns serves every target and every strength of the penalty.
        matrix = floor[0] * design.memo.get(("whole gram", columns.tobytes()), of_one_class)
    else:
        matrix = floor[0] * of_one_class()
    added += (_SINGLE_DAMPING if is_single else damping_of(penalty)) * matrix.diagonal()
    matrix.flat[:: len(matrix) + 1] += added + penalty.l2[columns]
    return matrix


def _add_pair(matrix: Floats, chosen: Flags, first: int, second: int, pair: Floats) -> None:
    """Add the Gram matrix of a pair of classes, which has the columns that either has chosen."""
    starts = np.append(0, np.cumsum(chosen.sum(axis=1)))
    used = np.append((chosen[first] | chosen[second])[:-1], True)
    for k, m in product((first, second), repeat=2):
        block = pair[chosen[k, used]][:, chosen[m, used]]
        matrix[starts[k] : starts[k + 1], starts[m] : starts[m + 1]] += block if k == m else -block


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
