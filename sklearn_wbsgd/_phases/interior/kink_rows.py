"""The interior-point method on the few rows near a kink, with all others merged.

First-order steps find those rows quickly, and then settle their dual values slowly. Each merged
row is the weighted mean of rows on one straight part of the loss. It costs what they do as long
as they stay there, so if none leaves, the small problem has the optimum of the whole.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._costs import (
    CALL_COST,
    FACTOR_FLOPS,
    GATHERED_BYTES,
    MATRIX_ARITHMETIC,
    PRODUCT_FLOPS,
    REMOTE_VALUE,
    ROUND_COST,
    SPARSE_VALUE,
)
from ..._preconditioners.base import Preconditioner
from ..._problem.point import Point
from ..._problem.problem import Gathered, Problem
from ..._problem.workspace import Workspace
from ..._rows.blocks import PerChunk, blockwise
from ..._rows.chunk import Chunk
from ..._rows.design import Design
from ..._rows.gram import row_costs
from ..._runtime.memory import working_memory
from ..._types import Floats
from ..base import Phase, Result, State
from ..row_set import blame, nearest, rank_rows
from .descent import BARRIER_ARITHMETIC, BARRIER_TASKS
from .method import InteriorPoint

#: Rows are merged by the sign of their dual value and by that of their target.
_GROUPS = 6
#: An attempt takes this many times the unsettled rows.
_MARGIN = 1.5
#: On Dask, a table of no greater cost than this is fetched whole.
_FETCHED_WHOLE = 1e5
#: Of any other, about this times the root of rows times columns are fetched.
_REMOTE_ROWS = 4
#: Users expect X to stay on the workers, so more than this times that root is too many rows.
_MOST_REMOTE_ROWS = 8
#: So is more than this share of the rows.
_MOST_FETCHED = 0.25
#: An attempt with too many rows is priced this many times higher.
_FETCHING_MARKUP = 4
#: The expected steps of an attempt.
_USUAL_STEPS = 14
#: The expected number of attempts.
_USUAL_ATTEMPTS = 1.3
#: An attempt is solved to this share of the aim, since another step costs little.
_AIM_SHARE = 0.05
#: The rows grow by this factor after a failure.
_GROWTH = 2.5
#: An attempt is put off if it needs this many times the rows that were priced.
_SURPRISE = 1.6


class _Reduced(NamedTuple):
    """The small problem, and how its rows stand for those of the whole."""

    problem: Problem
    start: Point
    #: Where the rows of each chunk begin in it.
    starts: dict[int, int]
    #: The greatest weight of a row that was not merged.
    heaviest: float


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    if problem.penalty.has_kinks or not problem.has_breaks or workspace.complete is None:
        return []
    return [KinkRows(workspace.complete)]


@dataclass(frozen=True)
class KinkRows(Phase):
    #: What proves the result.
    preconditioner: Preconditioner
    #: How many times as many rows as expected were unsettled when they were last counted.
    crowding: float = 1.0
    #: After a failure, the fewest rows to take, and clearances of 0 for the rows to blame.
    fewest: float = 0.0
    blamed: PerChunk = None
    name = "rows at the kink"

    def _least(self, design: Design) -> float:
        """Return how many rows to take however near the optimum is."""
        if not design.rows.latency:
            return self.fewest
        if design.n_rows * design.row_cost <= _FETCHED_WHOLE:
            return design.n_rows
        # A second attempt costs more than some rows too many.
        fixed, each = _costs(design, design.n_columns + 1)
        few = min(_REMOTE_ROWS * (design.n_rows * design.n_columns) ** 0.5, fixed / each)
        return min(max(few, 2 * _MARGIN * design.n_columns, self.fewest), design.n_rows)

    def _size(self, state: State, unsettled: float) -> float:
        """Return how many rows to take, if so many are unsettled."""
        design, point = state.problem.design, state.point
        crossing = design.n_rows * float(np.max(state.estimate / point.objective)) ** 0.5
        # The penalty holds the directions that no unsettled row does.
        pinned = min(unsettled, design.n_columns)
        size = _MARGIN * (unsettled + pinned) + crossing
        return min(max(size, self._least(design)), design.n_rows)

    def _expected(self, state: State) -> float:
        """A point with no row on the kink, such as a warm start, says nothing of how many are."""
        return self._size(state, state.point.n_curved or state.problem.design.n_rows)

    def price(self, state: State) -> float:
        problem, design = state.problem, state.problem.design
        size = min(self.crowding * self._expected(state), design.n_rows)
        if size > working_memory() / (GATHERED_BYTES * design.row_cost) or state.passes_left < 2:
            return np.inf
        if not design.rows.latency:  # on all rows, `InteriorPoint` needs no copy
            return _cost(design, size) if size < design.n_rows else np.inf
        cost, least = _cost(design, size), self._least(design)
        most = _MOST_REMOTE_ROWS * (design.n_rows * design.n_columns) ** 0.5
        if size > max(min(most, _MOST_FETCHED * design.n_rows), least):
            cost *= _FETCHING_MARKUP
        elif not problem.loss.smoothing:  # every route ends here, so only the excess counts
            cost -= _cost(design, least) - ROUND_COST
        return cost

    def run(self, state: State) -> Result:
        problem, point = state.problem, state.point
        design, rows = problem.design, problem.design.rows
        ranking = rank_rows(state, point, self.blamed)
        size = self._size(state, ranking.unsettled)
        crowding = size / self._expected(state)
        if crowding > _SURPRISE * self.crowding:
            # So many rows are unsettled that the price was too low. The policy thinks again.
            return Result(
                point=point,
                estimate=state.estimate,
                preconditioner=self.preconditioner,
                cost=0.0,
                passes=0.0,
                steps=0,
                successor=replace(self, crowding=crowding),
            )

        cut = ranking.cut(size / design.n_rows)
        small = _reduce(state, ranking.clearances, cut)
        workspace = Workspace(small.problem, state.workspace.settings, state.workspace.seed)
        aim = state.aim * _AIM_SHARE
        inner = state._replace(
            problem=small.problem,
            workspace=workspace,
            point=small.start,
            aim=aim,
            passes_left=np.inf,
        )
        phases = [
            InteriorPoint(preconditioner, small.heaviest) for preconditioner in workspace.exact
        ]
        result = min(phases, key=lambda phase: phase.price(inner)).run(inner)

        (own,) = result.point.duals
        duals = rows.keep(
            _scatter, point.duals, ranking.clearances, cut=cut, own=own, at=small.starts
        )
        found = problem.paired(result.point.coef, duals)
        estimate = found.fenchel_gap + np.maximum(result.estimate - result.point.fenchel_gap, 0.0)
        successor = replace(self, crowding=1.0, fewest=_GROWTH * size)
        if estimate[0] > state.aim[0]:
            blamed = blame(state, found, ranking.clearances, cut, self.blamed)
            successor = replace(successor, blamed=blamed)
        passes = min(1 + result.passes * size / design.n_rows, state.passes_left)
        cost = result.cost + 6 * design.pass_cost()
        further = successor if size < design.n_rows else None
        return Result(
            point=found,
            estimate=estimate,
            preconditioner=self.preconditioner,
            cost=cost,
            passes=passes,
            steps=1,
            successor=further,
        )


def _cost(design: Design, size: float) -> float:
    """Return what attempts with so many rows are expected to cost."""
    fixed, each = _costs(design, min(size, design.n_columns) + 1)
    cold = 1 + size / design.n_rows  # the more rows, the worse the start
    return _USUAL_ATTEMPTS * (fixed + size * each * cold)


def _costs(design: Design, width: float) -> tuple[float, float]:
    """Return what an attempt with factors of some width costs, and what each row adds."""
    step = width**3 / 3 / FACTOR_FLOPS + MATRIX_ARITHMETIC * width**2
    step += 2 * BARRIER_TASKS * CALL_COST
    gram = min(row_costs(int(width), (design.row_cost / SPARSE_VALUE) ** 2))
    each = _USUAL_STEPS * (gram + 6 * design.row_cost + BARRIER_ARITHMETIC)
    if width <= design.n_columns:  # the products of the rows with each other
        each += width * design.row_cost / PRODUCT_FLOPS
    each += design.row_cost * REMOTE_VALUE * (design.rows.latency > 0)
    return _USUAL_STEPS * step + 8 * design.pass_cost(), each


def _reduce(state: State, clearances: PerChunk, cut: float) -> _Reduced:
    problem, point = state.problem, state.point
    near, sums = problem.design.rows.total(_gather, point.y, point.duals, clearances, cut=cut)
    numbers, parts, duals = zip(*near, strict=True)
    # The columns of ``sums`` are those of A, and then y and the dual value.
    masses = sums[:, -3]
    means = sums[masses > 0] / masses[masses > 0, None]
    reduced = problem.on_rows(
        [*parts, Gathered(means[:, :-3], masses[masses > 0], means[None, :, -2])]
    )
    start = reduced.paired(point.coef, np.concatenate([*duals, means[:, -1]])[None])
    firsts = np.cumsum([0, *map(len, duals)])[:-1]
    starts = dict(zip(numbers[::-1], firsts[::-1].tolist(), strict=True))  # of each first block
    weight = np.concatenate([part.weight for part in parts])
    return _Reduced(reduced, start, starts, heaviest=weight.max() if len(weight) else masses.max())


@blockwise
def _gather(
    chunk: Chunk, y: Floats, dual: Floats, clearances: Floats, *, cut: float
) -> tuple[list[tuple[int, Gathered, Floats]], Floats]:
    near, group = nearest(clearances, chunk, cut), 2 * np.sign(dual) + 2 + (y > 0)
    members = (group == np.arange(_GROUPS)[:, None]) * chunk.weight
    members[:, near] = 0.0
    sums = np.column_stack(
        [chunk.matrix.transposed_times(members), members @ y[0], members @ dual[0]]
    )
    return [(chunk.number, Gathered.of(chunk, y, near, chunk.weight), dual[0, near])], sums


def _scatter(
    chunk: Chunk, before: Floats, clearances: Floats, *, cut: float, own: Floats, at: dict[int, int]
) -> Floats:
    """Merged rows keep their dual values. A barrier would leave them all off their bounds."""
    out, near = before.copy(), nearest(clearances, chunk, cut)
    out[0, near] = own[at[chunk.number] :][: len(near)]
    return out
