"""Choosing the coefficients that a penalty's kink does not hold at zero, and their Hessian."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._penalties import kink
from .._preconditioners import sampling
from .._preconditioners.base import Curvature
from .._preconditioners.cholesky import Factor, factorise
from .._preconditioners.columns import widest_block
from .._problem import Point, Problem
from .._rows import gram as grams
from .._rows.base import Chunk
from .._rows.design import Design
from .._threads import Memo, split
from .._tuning import TUNING
from .._types import Flags, Floats, Indices
from .._vectors import dots


def pressures(problem: Problem, point: Point) -> Floats:
    """Return how hard each zero pushes against its kink, per unit of its column's norm.

    That is negative where the kink holds, and infinite for a coefficient that is free already.
    """
    design, (lower, upper), residual = problem.design, problem.penalty.bounds, point.dual_residual
    out = np.maximum(residual - upper, lower - residual) / design.norms
    out[:, design.norms == 0] = -np.inf
    out[point.coef != 0] = np.inf
    out[:, -1] = np.inf if design.fit_intercept else -np.inf
    return out


def most_pressed(pressure: Floats, count: float) -> Flags:
    """Return about ``count`` coefficients, with all that are free and none that cannot move."""
    count = max(int(count), int(np.count_nonzero(pressure == np.inf)), 1)
    if count >= pressure.size:
        return pressure > -np.inf
    chosen = np.zeros(pressure.size, bool)
    chosen[np.argpartition(pressure.ravel(), -count)[-count:]] = True
    return chosen.reshape(pressure.shape) & (pressure > -np.inf)


def plain_gap(problem: Problem, point: Point) -> Floats:
    """Guess at the gap that the dual values prove once they are balanced and shrunk."""
    design, penalty, coef = problem.design, problem.penalty, point.coef[:, :-1]
    image = (point.dual_residual + penalty.gradient(point.coef))[:, :-1]
    unbalanced = np.abs(point.dual_residual[:, -1:]) * np.sqrt(design.squares[:-1] / design.mass)
    gap = np.full(problem.count, np.inf)
    if penalty.curvature:
        gap = kink.fenchel_gap(penalty, coef, image, 0.0)
        gap = problem.shared(gap + (unbalanced**2 * (coef != 0)).sum(axis=1) / penalty.curvature)
    if penalty.bounds[1]:
        factor = kink.shrinkage(penalty, image, -unbalanced * (coef != 0), problem.loss.is_joint)
        own = problem.shared(penalty.value(point.coef) - (factor * image * coef).sum(axis=1))
        loss = (1 - factor[:, 0]) ** (1 if problem.has_kink else 2) * point.objective
        gap = np.fmin(gap, np.abs(own) + loss)
    return point.fenchel_gap + gap


def row_cost(design: Design, chosen: Flags) -> float:
    """Return what a row adds to the cost of `hessian`."""
    width = stored = float(np.count_nonzero(chosen))
    if design.counts is not None:
        stored = float((chosen[:, :-1] @ design.counts).sum()) / design.n_rows + len(chosen)
    reading = TUNING.column_copy * design.row_cost * (not chosen[:, :-1].all())
    return min(grams.row_costs(int(width), stored**2 if len(chosen) == 1 else np.inf)) + reading


def factor_cost(size: float) -> float:
    """Return the cost of the Cholesky factor of so many coefficients."""
    return size**3 / 3 / TUNING.factor_flops_per_value + TUNING.matrix_arithmetic * size**2


def hessian(
    problem: Problem,
    curvature: Curvature,
    chosen: Flags,
    memo: Memo,
    rate: float = 1.0,
    is_single: bool = False,
) -> Floats:
    """Return the Hessian of the chosen coefficients, from a ``rate`` of the rows.

    They are those of one class, or of all under a joint loss. The floor goes on the diagonal.
    """
    design, (rows, counts, floor, chances) = problem.design, curvature
    classes, columns = np.nonzero(chosen)
    used = np.flatnonzero(chosen[:, :-1].any(axis=0))
    squares = np.append(design.squares[used], design.mass)
    order: dict[str, Any] = {
        "used": used,
        "classes": classes,
        "places": np.searchsorted(used, columns),
    }
    order |= {"rate": rate, "seed": int(counts.max())}
    order |= {"scale": (squares / design.mass) ** -0.5 if is_single else None}
    leverage = sampling.leverage(design, memo) if rate < 1 else None

    def build() -> Floats:
        return design.rows.total(_hessian, rows, chances, leverage, **order)

    if rows is not None:
        matrix, added = build(), floor[0] * design.squares[columns]
    else:  # a matrix of all columns serves every target
        is_whole = rate >= 1 and not is_single and len(used) == np.count_nonzero(design.norms[:-1])
        matrix, added = floor[0] * (memo.get("whole gram", build) if is_whole else build()), 0.0
    added += (TUNING.single_damping if is_single else TUNING.exact_damping) * matrix.diagonal()
    added += problem.penalty.curvature * (columns < design.n_columns)
    matrix.flat[:: len(matrix) + 1] += added
    return matrix


@dataclass(frozen=True)
class Restricted:
    """An inverse of the Hessian of some coefficients, which holds all others still."""

    chosen: Flags
    #: A factor for each class, or one for all of a joint loss. Without room for those, a diagonal.
    factors: list[Factor]
    diagonal: Floats

    @classmethod
    def of(cls, problem: Problem, curvature: Curvature, chosen: Flags) -> "Restricted":
        groups = [chosen] if problem.loss.is_joint else list(chosen[:, None])
        is_small = max(map(np.count_nonzero, groups)) <= widest_block()
        if not is_small or (len(groups) > 1 and curvature.rows is not None):
            groups = []
        matrices = (hessian(problem, curvature, each, Memo()) for each in groups)
        return cls(chosen, list(map(factorise, matrices)), problem.design.squares + 1e-300)

    def solve(self, vectors: Floats) -> Floats:
        out = np.where(self.chosen, vectors / self.diagonal, 0.0)
        lines = (a.reshape(len(self.factors) or 1, -1) for a in (out, vectors, self.chosen))
        for factor, solved, right, own in zip(self.factors, *lines, strict=False):
            solved[own] = factor.solve(right[None, own])[0]
        return out

    def estimate(self, vectors: Floats, solved: Floats) -> Floats:
        return np.abs(dots(vectors, solved))


def _hessian(
    chunk: Chunk,
    weights: Floats | None,
    chances: Floats | None,
    leverage: Floats | None,
    *,
    used: Indices,
    classes: Indices,
    places: Indices,
    rate: float,
    seed: int,
    scale: Floats | None,
) -> Floats:
    """``places`` say which of the ``used`` columns, or the intercept, each coefficient has."""
    table, weight = chunk.table, chunk.weight if weights is None else weights.sum(axis=0)
    if leverage is not None:
        weight = sampling.sampled(
            weight, leverage, rate, np.random.default_rng([seed, chunk.number])
        )
    if chances is None:
        matrix = grams.of_columns(table, weight, used, scale)
        return matrix if len(places) == len(matrix) else matrix[places][:, places]

    assert weights is not None
    index, out = np.flatnonzero(weight), np.zeros((len(places),) * 2)
    share = weight[index] / weights.sum(axis=0)[index]
    for part in split(len(index), len(index) * len(places) // TUNING.largest_temporary):
        own = index[part]
        block = table.block(own, np.sqrt(share[part]), None, used)[:, places]
        mixed = block * (chances[:, own] * np.sqrt(chunk.weight[own])).T[:, classes]
        products = mixed.T @ mixed
        for k in np.unique(classes):
            same = slice(*np.searchsorted(classes, [k, k + 1]))
            products[same, same] = -(block[:, same].T * weights[k, own]) @ block[:, same]
        out -= products
    return out
