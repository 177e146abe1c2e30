"""The interior-point method under a penalty with a kink, on a working set of columns.

The kink's term for a coefficient is a pinball loss on one more row, which has one entry and a
target of zero. Those rows are a chunk of their own. Their dual values show which coefficients
are zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..._linalg.cholesky import factorise
from ..._losses.piecewise import PiecewiseQuadratic
from ..._penalties.l2 import L2
from ..._preconditioners import selected
from ..._preconditioners.base import Curvature
from ..._preconditioners.columns import widest_block
from ..._problem import column_set
from ..._problem.problem import Point, Problem, duals_of
from ..._rows.base import Chunk, PerChunk, Rows, added
from ..._tuning import TUNING
from ..._types import Flags, Floats, Indices
from ..base import Phase, Result, State
from .method import InteriorPoint, barrier_price


class _Picking(NamedTuple):
    """The passes of a `Table` whose rows have one entry each, and none for the intercept."""

    columns: Indices
    entry: float
    width: int

    @property
    def n_rows(self) -> int:
        return len(self.columns)

    def times(self, vectors: Floats) -> Floats:
        return self.entry * vectors.take(self.columns, axis=1)

    def transposed_times(self, factors: Floats) -> Floats:
        out = np.zeros((len(factors), self.width))
        out[:, self.columns] = self.entry * factors
        return out

    def normal_times(self, vectors: Floats, factors: Floats) -> Floats:
        return self.transposed_times(factors * self.times(vectors))

    def sizes(self, factors: Floats) -> Floats:
        return np.zeros((len(factors), self.width - 1))

    def squared_norms(self, index: Indices, scale: Floats) -> Floats:
        return np.zeros(len(index))

    def there_and_back(
        self, vectors: Floats, products: Floats, between: Callable[[slice], Floats], factors: Floats
    ) -> tuple[Floats, Floats]:
        products[:] = self.times(vectors)
        return between(slice(0, self.n_rows)), self.transposed_times(factors)


@dataclass(frozen=True)
class _Joined:
    """Some rows, and a chunk in this process that has its own loss. Each iterate is a pair."""

    rows: Rows
    chunk: Chunk
    loss: PiecewiseQuadratic

    @property
    def n_chunks(self) -> int:
        return self.rows.n_chunks + 1

    @property
    def latency(self) -> float:
        return self.rows.latency

    def _both(
        self, run: Any, task: Any, states: tuple[PerChunk, ...], shared: dict[str, Any]
    ) -> Any:
        theirs, own = ([iterate and iterate[k] for iterate in states] for k in range(2))
        given = shared | {"loss": self.loss} if "loss" in shared else shared
        return run(task, *theirs, **shared), task(self.chunk, *own, **given)

    def keep(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        return self._both(self.rows.keep, task, states, shared)

    def defer(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        return self._both(self.rows.defer, task, states, shared)

    def total(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> Any:
        return added(self._both(self.rows.total, task, states, shared))

    def update(
        self, task: Callable[..., Any], *states: PerChunk, **shared: Any
    ) -> tuple[PerChunk, Any]:
        kept, sent = zip(*self._both(self.rows.update, task, states, shared), strict=True)
        return kept, added(sent)


class _Factoring(NamedTuple):
    """As much of a preconditioner as the method needs, for the chosen coefficients alone."""

    problem: Problem
    chosen: Flags
    picking: _Picking

    @property
    def solve_cost(self) -> float:
        return TUNING.triangular_solve * self.picking.n_rows**2 + self.problem.design.pass_cost()

    def build_cost(self, n_active: float) -> float:
        return _factoring(self.problem, self.chosen)

    def build(self, curvature: Curvature) -> selected.Restricted:
        (theirs, own), places = curvature.rows, np.arange(self.picking.n_rows)
        design, penalty, given = (
            self.problem.design,
            self.problem.penalty,
            curvature._replace(rows=theirs),
        )
        matrix = selected.hessian(design, given, self.chosen, penalty)
        matrix[places, places] += self.picking.entry**2 * own[0]
        return selected.Restricted(self.chosen, [factorise(matrix)])


def _factoring(problem: Problem, chosen: Flags) -> float:
    building = selected.build_cost(problem.design, chosen, problem.design.n_rows)
    return building + selected.factor_cost(int(np.count_nonzero(chosen)))


class _Attempt(NamedTuple):
    """The problem on a working set, and the method's progress on it."""

    chosen: Flags
    problem: Problem
    method: Phase | None
    #: The share of the aim that the method seeks, since rounding the zeros adds to its gap.
    share: float = 1.0


@dataclass(frozen=True)
class PenaltyRows:
    last: _Attempt | None = None
    #: The columns of earlier attempts, and those that they showed to be missing.
    needed: Flags | None = None
    name = "interior point, working set"
    shares_passes = draws_batches = False

    def _chosen(self, state: State) -> Flags:
        if self.last is not None:
            return self.last.chosen
        pressure = column_set.pressures(state.problem, state.point)
        if self.needed is not None:
            pressure[self.needed] = np.inf
        count = max(TUNING.barrier_set * np.count_nonzero(pressure == np.inf), TUNING.least_set)
        return column_set.most_pressed(
            pressure, count if 2 * count < pressure.size else pressure.size
        )

    def price(self, state: State) -> float:
        chosen = self._chosen(state)
        if not 0 < np.count_nonzero(chosen[0, :-1]) <= widest_block():
            return np.inf
        attempts = TUNING.barrier_attempts if 2 * np.count_nonzero(chosen) < chosen.size else 1
        return attempts * barrier_price(state, _factoring(state.problem, chosen))

    def run(self, state: State) -> Result:
        problem, attempt = state.problem, self.last or _begin(state, self._chosen(state))
        start = attempt.problem.origin()._replace(objective=state.point.objective)
        results: list[Result] = []
        inner = state._replace(problem=attempt.problem, point=start)
        while attempt.method is not None:
            share = attempt.share * TUNING.barrier_share
            result = attempt.method.run(inner._replace(aim=share * state.aim))
            inner = inner._replace(passes_left=inner.passes_left - result.passes)
            method = result.successor if share > TUNING.least_barrier_share else None
            attempt, results = attempt._replace(method=method, share=share), [*results, result]
            point, is_clean = _rounded(state, attempt.problem, result.point)
            pressure = np.where(attempt.chosen, -np.inf, column_set.pressures(problem, point))
            if is_clean or (pressure > 0).any() or inner.passes_left < 2:
                break

        estimate, successor = column_set.plain_gap(problem, point), None
        if (pressure > 0).any():
            pressure[pressure <= 0] = -np.inf
            worst = column_set.most_pressed(pressure, int(np.count_nonzero(attempt.chosen)))
            successor = PenaltyRows(None, attempt.chosen | worst)
        else:
            estimate = np.fmin(estimate, point.fenchel_gap + result.estimate)
            successor = replace(self, last=attempt) if attempt.method else None
        counts = np.sum([(each.cost, each.passes, each.steps) for each in results], axis=0)
        cost, passes, steps = counts.tolist()
        return Result(
            point=point,
            estimate=estimate,
            preconditioner=state.workspace.diagonal,
            cost=cost,
            passes=passes,
            steps=steps,
            successor=successor,
        )


def _rounded(state: State, small: Problem, found: Point) -> tuple[Point, bool]:
    """Return the point with exact zeros, and whether all that seem to be zeros could be made so.

    They seem so where a dual value is further from its bound than the residual is from zero.
    """
    problem, rows = state.problem, cast("_Joined", small.design.rows)
    duals, multipliers = rows.defer(duals_of, found.values)
    used, design = cast("_Picking", rows.chunk.table).columns, problem.design
    sizes = found.coef[0, used] * np.sqrt(design.squares[used] / design.mass)
    slack = np.where(sizes < 0, multipliers[0] - rows.loss.lower, rows.loss.upper - multipliers[0])
    seeming = np.abs(sizes) * problem.natural_step <= slack
    allowed = state.aim / state.point.objective * found.objective * TUNING.inner_share
    effect = np.abs(sizes) * design.mass * _largest_dual(problem)
    for zeros in seeming, seeming & (effect * len(sizes) < allowed):
        coef = found.coef.copy()
        coef[:, used[zeros]] = 0.0
        point = problem.evaluate(state.workspace.determined(coef), None, duals, np.inf)
        if (point.objective <= found.objective + allowed).all():
            break
    return point, zeros is seeming


def _largest_dual(problem: Problem) -> float:
    """Bound the root mean square of the optimal dual values."""
    loss, mean = problem.loss, float(problem.origin_objective[0]) / problem.design.mass
    return min(loss.steepest, (2 * mean / loss.smoothing) ** 0.5 if loss.smoothing else np.inf)


def _begin(state: State, chosen: Flags) -> _Attempt:
    """The new rows have the mean weight, and dual values of the others' typical size."""
    problem, design, used = (
        state.problem,
        state.problem.design,
        np.flatnonzero(chosen[0, :-1]),
    )
    # No multiplier of an optimum is beyond ``reach``, so that may stand in for an infinite bound.
    reach = 2 * (_largest_dual(problem) or 1.0) * (design.mass * design.squares[used].max()) ** 0.5
    lower, upper = np.clip(problem.penalty.bounds, -reach, reach).tolist()
    typical = float(problem.natural_step[0] * problem.size[0]) or 1.0
    unit = upper / typical
    if lower < -upper:
        unit = max(
            unit, float(np.median(design.norms[used])) * (design.mass / design.n_rows) ** 0.5
        )
    weight = np.full(len(used), design.mass / design.n_rows)
    picking = _Picking(used, -unit / weight[0], chosen.size)
    chunk = Chunk(cast("Any", picking), weight, np.zeros(len(used)))
    rows = _Joined(design.rows, chunk, PiecewiseQuadratic(lower / unit, upper / unit, 0.0, 0.0))
    joined = replace(
        problem,
        design=replace(design, rows=cast("Rows", rows)),
        targets=(problem.targets, np.zeros((1, len(used)))),
        penalty=L2(problem.penalty.curvature),
    )
    return _Attempt(
        chosen, joined, InteriorPoint(cast("Any", _Factoring(problem, chosen, picking)))
    )
