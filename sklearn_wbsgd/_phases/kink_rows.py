"""The interior-point method on the few rows near a kink, with all others merged.

First-order steps find those rows quickly, and then settle their dual values slowly. Each merged
row is the weighted mean of rows on one straight part of the loss. It costs what they do as long
as they stay there, so if none leaves, the small problem has the optimum of the whole.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._preconditioners.base import Preconditioner
from .._problem import Point, Problem, RowValues
from .._rows.base import Chunk, InMemory, State
from .._rows.design import as_chunk, measure, working_memory
from .._rows.gram import row_costs
from .._rows.table import stacked
from .._tuning import TUNING
from .._types import Floats, Indices, Matrix
from .._workspace import Workspace
from .base import Result, Standing
from .interior_point import InteriorPoint
from .working_set import blame, nearest, rank_rows

#: Rows are merged by the sign of their dual value and by that of their target.
_GROUPS = 6


class _Gathered(NamedTuple):
    X: Matrix
    weight: Floats
    target: Floats
    dual: Floats


class _Places(NamedTuple):
    """Which of a chunk's rows were gathered, and into which group the others went."""

    near: Indices
    group: Indices


class _Reduced(NamedTuple):
    """The small problem, and how its rows stand for those of the whole."""

    problem: Problem
    start: Point
    places: State
    #: Where the rows of each chunk begin in it, and which row each group became.
    offsets: dict[int, int]
    groups: Indices


@dataclass(frozen=True)
class KinkRows:
    #: What proves the result.
    preconditioner: Preconditioner
    #: After a failure, the fewest rows to take, and clearances of 0 for the rows to blame.
    fewest: float = 0.0
    blamed: State = None
    name = "rows at the kink"
    shares_passes = draws_batches = False

    def _size(self, standing: Standing, unsettled: float) -> float:
        """Return how many rows might cross the kink on the way to the optimum."""
        design, point = standing.problem.design, standing.point
        crossing = design.n_rows * float(np.max(standing.estimate / point.objective)) ** 0.5
        size = TUNING.kink_margin * (unsettled + design.n_columns) + TUNING.kink_crossing * crossing
        # Where moving every row costs less than a round of communication, that settles it.
        few = design.n_rows * design.row_cost * TUNING.gathering < design.rows.latency
        return design.n_rows if few else max(size, self.fewest)

    def price(self, standing: Standing) -> float:
        problem, design = standing.problem, standing.problem.design
        size, width = self._size(standing, design.n_columns), design.n_columns + 1
        most = min(TUNING.most_gathered * design.n_rows, working_memory() / (32 * design.row_cost))
        most = max(most, design.rows.latency / (design.row_cost * TUNING.gathering))
        if size > most or standing.passes_left < 2:
            return np.inf
        gram = min(row_costs(width, (design.row_cost / TUNING.sparse_value) ** 2))
        step = size * (gram + 6 * design.row_cost + TUNING.barrier_arithmetic)
        step += width**3 / 3 / TUNING.factor_flops_per_value + TUNING.matrix_arithmetic * width**2
        steps = TUNING.barrier_steps * size**TUNING.barrier_growth
        cost = steps * (step + 2 * TUNING.barrier_tasks * TUNING.call_cost) + 8 * design.pass_cost()
        return TUNING.kink_attempts * problem.count * cost

    def run(self, standing: Standing) -> Result:
        problem, point = standing.problem, standing.point
        design, rows = problem.design, problem.design.rows
        ranking = rank_rows(standing, point, self.blamed)
        size = self._size(standing, ranking.unsettled)
        if size > TUNING.kink_growth * self._size(standing, design.n_columns):
            # So many rows are unsettled that the price was too low. The policy thinks again.
            unchanged = point, standing.estimate, self.preconditioner, 0.0, 0.0, 0
            return Result(*unchanged, replace(self, fewest=size / TUNING.kink_margin))

        cut = ranking.cut(size / design.n_rows)
        small = _reduce(standing, ranking.clearances, cut)
        workspace = Workspace(small.problem, standing.workspace.settings, standing.workspace.seed)
        aim = standing.aim * TUNING.inner_share
        inner = standing._replace(
            problem=small.problem,
            workspace=workspace,
            point=small.start,
            aim=aim,
            passes_left=np.inf,
        )
        phases = [InteriorPoint(tool, is_warm=True) for tool in workspace.exact]
        result = min(phases, key=lambda phase: phase.price(inner)).run(inner)

        duals = result.point.values.dual[0]
        order = {"duals": duals, "offsets": small.offsets, "merged": duals[small.groups]}
        duals = rows.keep(_scatter, small.places, **order)
        found = problem.evaluate(result.point.coef, None, duals, np.inf)
        estimate = found.fenchel_gap + np.maximum(result.estimate - result.point.fenchel_gap, 0.0)
        successor = replace(self, fewest=TUNING.kink_growth * size)
        if estimate[0] > standing.aim[0]:
            blamed = blame(standing, found, ranking.clearances, cut, self.blamed)
            successor = replace(successor, blamed=blamed)
        passes = min(1 + result.passes * size / design.n_rows, standing.passes_left)
        cost = result.cost + 6 * design.pass_cost()
        return Result(found, estimate, self.preconditioner, cost, passes, 1, successor)


def _reduce(standing: Standing, clearances: State, cut: float) -> _Reduced:
    problem, point, design = standing.problem, standing.point, standing.problem.design
    states = problem.targets, point.values, clearances
    places, (parts, sums) = design.rows.update(_gather, *states, cut=cut)
    # The columns of ``sums`` are those of A, and then the target and the dual value.
    masses = sums[:, -3]
    means = sums[masses > 0] / masses[masses > 0, None]
    merged = _Gathered(means[:, :-3], masses[masses > 0], means[:, -2], means[:, -1])
    X, *numbers = zip(*(part for _, part in parts), merged, strict=True)
    weight, target, dual = map(np.concatenate, numbers)
    starts = np.cumsum([0, *(len(part.weight) for _, part in parts)])
    offsets = {number: int(start) for (number, _), start in zip(parts, starts, strict=False)}

    small = measure(InMemory(as_chunk(stacked(list(X)), weight, target[None])), False)
    small = replace(small, fit_intercept=design.fit_intercept)
    reduced = Problem.of(small, np.asarray, problem.loss, problem.penalty)
    start = reduced.evaluate(point.coef, None, dual[None], np.inf)
    return _Reduced(reduced, start, places, offsets, starts[-1] + np.cumsum(masses > 0) - 1)


def _gather(
    chunk: Chunk, target: Floats, values: RowValues, clearances: Floats, *, cut: float
) -> tuple[_Places, tuple[list[tuple[int, _Gathered]], Floats]]:
    table, near, dual = chunk.table, nearest(clearances, chunk, cut), values.dual[0]
    group = (2 * np.sign(dual) + 2 + (target[0] > 0)).astype(np.int64)
    rest = chunk.weight.copy()
    rest[near] = 0.0
    numbers = [np.bincount(group, rest * array, _GROUPS) for array in (target[0], dual)]
    sums = np.column_stack([table.group_sums(rest, group, _GROUPS), *numbers])
    if table.is_sparse:
        X = sparse.csr_matrix(table.matrix[near], dtype=np.float64)
    else:
        X = table.block(near, np.ones(len(near)))[:, :-1]
    part = _Gathered(X, chunk.weight[near], target[0, near], dual[near])
    return _Places(near, group), ([(chunk.number, part)], sums)


def _scatter(
    chunk: Chunk, places: _Places, *, duals: Floats, offsets: dict[int, int], merged: Floats
) -> Floats:
    out = merged[places.group] * (chunk.weight > 0)
    out[places.near] = duals[offsets[chunk.number] :][: len(places.near)]
    return out[None]
