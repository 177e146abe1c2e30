"""The interior-point method under a penalty with a kink, on a working set of columns.

The kink's term for a coefficient is a pinball loss on one more row, which has one entry and a target
of zero. Those rows are a chunk of their own. Their dual values show which coefficients are zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._losses.piecewise import PiecewiseQuadratic
from .._penalties.l2 import L2
from .._preconditioners.columns import widest_block
from .._problem import Problem, duals_of
from .._rows.base import Chunk, Rows, State, added
from .._rows.design import as_chunk, working_memory
from .._tuning import TUNING
from .._types import Flags, Indices
from .._workspace import Workspace
from . import column_set
from .base import Phase, Result, Standing
from .interior_point import InteriorPoint, barrier_price


@dataclass(frozen=True)
class _Joined:
    """Some rows, and a chunk in this process that has its own loss. Each state is a pair."""

    rows: Rows
    chunk: Chunk
    loss: PiecewiseQuadratic

    @property
    def n_chunks(self) -> int:
        return self.rows.n_chunks + 1

    @property
    def latency(self) -> float:
        return self.rows.latency

    def _both(self, run: Any, task: Any, states: tuple[State, ...], shared: dict[str, Any]) -> Any:
        theirs, own = ([state and state[k] for state in states] for k in range(2))
        given = shared | {"loss": self.loss} if "loss" in shared else shared
        return run(task, *theirs, **shared), task(self.chunk, *own, **given)

    def keep(self, task: Callable[..., Any], *states: State, **shared: Any) -> State:
        return self._both(self.rows.keep, task, states, shared)

    def defer(self, task: Callable[..., Any], *states: State, **shared: Any) -> State:
        return self._both(self.rows.defer, task, states, shared)

    def total(self, task: Callable[..., Any], *states: State, **shared: Any) -> Any:
        return added(self._both(self.rows.total, task, states, shared))

    def update(self, task: Callable[..., Any], *states: State, **shared: Any) -> tuple[State, Any]:
        kept, sent = zip(*self._both(self.rows.update, task, states, shared), strict=True)
        return kept, added(sent)

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> Rows:
        return _Joined(*self._both(self.rows.replaced, task, (), shared), self.loss)


class _Attempt(NamedTuple):
    """The problem on a working set, and the method's progress on it."""

    chosen: Flags
    problem: Problem
    workspace: Workspace
    method: Phase | None
    #: The share of the aim that the method seeks, since rounding the zeros adds to its gap.
    share: float


@dataclass(frozen=True)
class PenaltyRows:
    last: _Attempt | None = None
    #: The columns of earlier attempts, and those that they showed to be missing.
    needed: Flags | None = None
    name = "interior point, working set"
    shares_passes = draws_batches = False

    def _chosen(self, standing: Standing) -> Flags:
        if self.last is not None:
            return self.last.chosen
        pressure = column_set.pressures(standing.problem, standing.point)
        if self.needed is not None:
            pressure[self.needed] = np.inf
        count = max(TUNING.barrier_set * np.count_nonzero(pressure == np.inf), TUNING.least_set)
        return column_set.most_pressed(
            pressure, count if 2 * count < pressure.size else pressure.size
        )

    def price(self, standing: Standing) -> float:
        design, chosen = standing.problem.design, self._chosen(standing)
        size = int(np.count_nonzero(chosen))
        copy = 8 * size * design.n_rows / design.rows.n_chunks * (design.counts is None)
        if size > widest_block() or (2 * size < design.n_columns and copy > working_memory()):
            return np.inf
        building = design.n_rows * column_set.row_cost(design, chosen) + column_set.factor_cost(
            size
        )
        attempts = TUNING.barrier_attempts if 2 * size < design.n_columns else 1
        return attempts * barrier_price(standing, building)

    def run(self, standing: Standing) -> Result:
        problem, attempt = standing.problem, self.last or _begin(standing, self._chosen(standing))
        small, rows = attempt.problem, attempt.problem.design.rows
        assert attempt.method is not None and isinstance(rows, _Joined)
        start = small.origin()._replace(objective=standing.point.objective)
        aim = attempt.share * standing.aim
        result = attempt.method.run(
            standing._replace(problem=small, workspace=attempt.workspace, point=start, aim=aim)
        )

        duals, multipliers = rows.defer(duals_of, result.point.values)
        sizes, (lower, upper) = result.point.values[1].residual[0], rows.loss[:2]
        slack = np.where(sizes < 0, multipliers[0] - lower, upper - multipliers[0])
        is_free = np.abs(sizes) * float(problem.natural_step[0]) > slack
        coef, places = np.zeros(standing.point.coef.shape), np.append(small.design.kept, -1)
        coef[:, places] = result.point.coef * np.append(is_free, True)
        point = problem.evaluate(standing.workspace.determined(coef), None, duals, np.inf)
        estimate = column_set.plain_gap(problem, point)

        missing = (column_set.pressures(problem, point) > 0) & ~attempt.chosen
        successor: PenaltyRows | None = None
        if missing.any():
            successor = PenaltyRows(
                None, attempt.chosen | _worst(standing, point, attempt, missing)
            )
        else:
            estimate = np.fmin(estimate, point.fenchel_gap + result.estimate)
            share = attempt.share * TUNING.barrier_share
            if result.successor is not None and share > TUNING.least_damping:
                successor = replace(
                    self, last=attempt._replace(method=result.successor, share=share)
                )
        tool = standing.workspace.diagonal
        return result._replace(
            point=point, estimate=estimate, preconditioner=tool, successor=successor
        )


def _worst(standing: Standing, point: Any, attempt: _Attempt, missing: Flags) -> Flags:
    """Return the missing columns, but no more than there are already."""
    pressure = np.where(missing, column_set.pressures(standing.problem, point), -np.inf)
    return column_set.most_pressed(pressure, int(np.count_nonzero(attempt.chosen)))


def _begin(standing: Standing, chosen: Flags) -> _Attempt:
    """Each new row has its column's typical size, so that its residual is like the others'."""
    problem, design = standing.problem, standing.problem.design
    used = np.flatnonzero(chosen[0, :-1])
    used = used if 0 < 2 * len(used) < design.n_columns else np.arange(design.n_columns)
    places, (lower, upper), loss = np.append(used, -1), problem.penalty.bounds, problem.loss
    sizes = design.norms[used] / design.mass**0.5
    sizes[sizes == 0] = sizes.max(initial=0.0) or 1.0
    # No multiplier of an optimum is beyond ``reach``, so that may stand in for an infinite bound.
    typical = float(problem.natural_step[0] * problem.size[0]) or 1.0
    largest = min(
        loss.steepest,
        np.sqrt(2 * problem.origin_objective[0] / design.mass / (loss.smoothing or 1e-300)),
    )
    reach = 2 * (largest or 1.0) * design.mass * sizes.max(initial=1e-300)
    unit = min(upper, reach) / typical or design.mass**0.5 * float(np.median(sizes))
    own_loss = PiecewiseQuadratic(max(lower, -reach) / unit, min(upper, reach) / unit, 0.0, 0.0)
    chunk = as_chunk(sparse.diags(-sizes, format="csr"), unit / sizes, np.zeros(len(used)))

    rows = _Joined(design.rows.replaced(_of_columns, used=used), chunk, own_loss)
    sums, squares = np.array([design.sums[places], design.squares[places]])
    counts = None if design.counts is None else design.counts[used] + 1
    squares[:-1] += unit * sizes
    narrow = replace(
        design,
        rows=rows,
        kept=used,
        shift=design.shift[used],
        counts=counts,
        sums=sums,
        squares=squares,
    )
    targets = problem.targets, np.zeros((1, len(used)))
    small = replace(problem, design=narrow, targets=targets, penalty=L2(problem.penalty.curvature))
    workspace = Workspace(small, standing.workspace.settings, standing.workspace.seed)
    return _Attempt(chosen, small, workspace, InteriorPoint(workspace.full), TUNING.barrier_share)


def _of_columns(chunk: Chunk, *, used: Indices) -> Chunk:
    return replace(chunk, table=chunk.table.columns(used))
