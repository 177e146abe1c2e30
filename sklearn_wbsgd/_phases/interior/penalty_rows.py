"""The interior-point method under a penalty with kinks, on a working set of columns.

Each kink becomes one more row, which has a single entry. An L1 weight is an absolute error with a
target of zero, and a bound is a steep hinge. Those rows make up chunks of their own. Their dual
values show which coefficients belong at a kink.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..._costs import ROUND_COST, TRIANGULAR_SOLVE
from ..._linalg.cholesky import factorise
from ..._linalg.inverse import Inverse
from ..._losses.piecewise import PiecewiseQuadratic
from ..._penalties.penalty import Penalty
from ..._preconditioners import selected
from ..._preconditioners.base import Curvature
from ..._preconditioners.columns import widest_block
from ..._problem import column_set
from ..._problem.column_set import SET_GROWTH, SMALLEST_SET
from ..._problem.problem import Point, Problem, duals_of
from ..._problem.workspace import Workspace
from ..._rows.base import Chunk, PerChunk, Rows, added
from ..._rows.design import WORTH_COMPACTING, Design
from ..._types import Flags, Floats, Indices
from ..base import Phase, Result, State
from .method import InteriorPoint, barrier_price

#: A bound that is this many times a usual coefficient away gets no row. It would swamp the others.
_FAR_BOUND = 1e4
#: Putting coefficients exactly on their kinks may cost this share of the aim.
_ROUNDING_SHARE = 0.3
#: Each try seeks this share of the aim of the last.
_AIM_SHARE = 1e-2
#: There are further tries while the zeros are unclear, down to this share of the first aim.
_LEAST_AIM_SHARE = 1e-9


class _Picking(NamedTuple):
    """The passes of a `Table` whose rows have one entry each, and none for the intercept."""

    columns: Indices
    entries: Floats
    width: int

    @property
    def n_rows(self) -> int:
        return len(self.columns)

    def times(self, vectors: Floats) -> Floats:
        return self.entries * vectors.take(self.columns, axis=1)

    def transposed_times(self, factors: Floats) -> Floats:
        out = np.zeros((len(factors), self.width))
        out[:, self.columns] = self.entries * factors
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


class _Kinks(NamedTuple):
    """The rows of one kind of kink."""

    chunk: Chunk
    picking: _Picking
    loss: PiecewiseQuadratic
    #: The value of each row's coefficient at which the kink lies.
    places: Floats

    @classmethod
    def of(
        cls,
        design: Design,
        columns: Indices,
        *,
        units: Floats,
        places: Floats,
        lower: float,
        upper: float,
    ) -> "_Kinks":
        """The rows have the mean weight. A dual value of 1 stands for a slope of ``units``."""
        weight = np.full(len(columns), design.mass / design.n_rows)
        picking = _Picking(columns, entries=-units / weight, width=design.n_columns + 1)
        chunk = Chunk(cast("Any", picking), weight, codes=np.zeros(len(columns)))
        return cls(chunk, picking, PiecewiseQuadratic(lower, upper, 0.0, 0.0), places)


@dataclass(frozen=True)
class _Joined:
    """The rows of X, and the chunks of the kinks. A state is a list with an entry for each."""

    rows: Rows
    kinks: list[_Kinks]

    @property
    def n_chunks(self) -> int:
        return self.rows.n_chunks + len(self.kinks)

    @property
    def latency(self) -> float:
        return self.rows.latency

    @property
    def recomputes(self) -> bool:
        return self.rows.recomputes

    def _on_all(
        self, run: Any, task: Any, states: tuple[PerChunk, ...], shared: dict[str, Any]
    ) -> Any:
        results = [run(task, *(each and each[0] for each in states), **shared)]
        for k, kinks in enumerate(self.kinks, 1):
            own = shared | {"loss": kinks.loss} if "loss" in shared else shared
            results.append(task(kinks.chunk, *(each and each[k] for each in states), **own))
        return results

    def keep(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        return self._on_all(self.rows.keep, task, states, shared)

    def defer(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        return self._on_all(self.rows.defer, task, states, shared)

    def total(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> Any:
        return added(self._on_all(self.rows.total, task, states, shared))

    def update(
        self, task: Callable[..., Any], *states: PerChunk, **shared: Any
    ) -> tuple[PerChunk, Any]:
        kept, sent = zip(*self._on_all(self.rows.update, task, states, shared), strict=True)
        return kept, added(sent)


class _Factoring(NamedTuple):
    """As much of a preconditioner as the method needs, for the chosen coefficients alone."""

    #: The problem's own rows, and the smooth penalty, which holds the other coefficients.
    workspace: Workspace
    penalty: Penalty
    kinks: list[_Kinks]

    @property
    def chosen(self) -> Flags:
        return ~self.penalty.is_held[None]

    @property
    def solve_cost(self) -> float:
        size = min(int(self.chosen.sum()), self.workspace.design.n_rows)
        return TRIANGULAR_SOLVE * size**2 + self.workspace.design.pass_cost()

    def build_cost(self, n_active: float) -> float:
        return min(_costs(self.workspace, self.chosen))

    def build(self, curvature: Curvature) -> Inverse:
        """The rows of the kinks add to the diagonal alone, as an L2 penalty does."""
        (theirs, *own), diagonal = curvature.rows, self.penalty.l2.copy()
        for kinks, rows in zip(self.kinks, own, strict=True):
            diagonal[kinks.picking.columns] += kinks.picking.entries**2 * rows[0]
        penalty, curvature = replace(self.penalty, l2=diagonal), curvature._replace(rows=theirs)
        by_matrix, by_span = _costs(self.workspace, self.chosen)
        if by_span < by_matrix:
            return self.workspace.span_under(penalty).build(curvature)
        matrix = selected.hessian(
            self.workspace.design, curvature, self.chosen, self.workspace.penalty
        )
        matrix.flat[:: len(matrix) + 1] += (diagonal - self.penalty.l2)[self.chosen[0]]
        return selected.Restricted(self.chosen, [factorise(matrix)])


def _costs(workspace: Workspace, chosen: Flags) -> tuple[float, float]:
    """Return the cost of inverting the Hessian as a matrix, and by the span of the rows."""
    design, span, size = workspace.design, workspace.row_span, int(np.count_nonzero(chosen))
    by_matrix = selected.build_cost(design, chosen, design.n_rows) + selected.factor_cost(size)
    return (
        by_matrix if size <= widest_block() + 1 else np.inf,
        span.setup_cost + ROUND_COST if span and size > design.n_rows else np.inf,
    )


class _Attempt(NamedTuple):
    """The problem on a working set, and the method's progress on it."""

    chosen: Flags
    problem: Problem
    method: Phase | None
    #: The share of the aim that the method seeks, since rounding the zeros adds to its gap.
    share: float = 1.0


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    return [PenaltyRows()] if problem.penalty.has_kinks and problem.loss.is_piecewise else []


@dataclass(frozen=True)
class PenaltyRows(Phase):
    last: _Attempt | None = None
    #: The columns of earlier attempts, and those that they showed to be missing.
    needed: Flags | None = None
    name = "interior point, working set"
    shares_passes = False

    def _chosen(self, state: State) -> Flags:
        if self.last is not None:
            return self.last.chosen
        pressure = column_set.pressures(state.problem, state.point)
        if self.needed is not None:
            pressure[self.needed] = np.inf
        count = max(SET_GROWTH * np.count_nonzero(pressure == np.inf), SMALLEST_SET)
        return column_set.most_pressed(
            pressure, count if count < WORTH_COMPACTING * pressure.size else pressure.size
        )

    def price(self, state: State) -> float:
        chosen = self._chosen(state)
        if not chosen[0, :-1].any():
            return np.inf
        return barrier_price(state, min(_costs(state.workspace, chosen)))

    def run(self, state: State) -> Result:
        problem, attempt = state.problem, self.last or _begin(state, self._chosen(state))
        start = state.point  # the method reads only its objective
        results: list[Result] = []
        inner = state._replace(problem=attempt.problem, point=start)
        while attempt.method is not None:
            share = attempt.share * _AIM_SHARE
            result = attempt.method.run(inner._replace(aim=share * state.aim))
            inner = inner._replace(passes_left=inner.passes_left - result.passes)
            method = result.successor if share > _LEAST_AIM_SHARE else None
            attempt, results = attempt._replace(method=method, share=share), [*results, result]
            point, is_clean = _rounded(state, attempt.problem, result.point)
            pressure = np.where(attempt.chosen, -np.inf, column_set.pressures(problem, point))
            is_slow = (result.estimate > share * state.aim).any()  # the policy should think again
            if is_clean or is_slow or (pressure > 0).any() or inner.passes_left < 2:
                break

        estimate, successor = column_set.plain_gap(problem, point), None
        if (pressure > 0).any():
            pressure[pressure <= 0] = -np.inf
            worst = column_set.most_pressed(pressure, int(np.count_nonzero(attempt.chosen)))
            successor = PenaltyRows(None, attempt.chosen | worst)
        else:
            estimate = np.fmin(estimate, point.fenchel_gap + result.estimate)
            successor = replace(self, last=attempt) if attempt.method else None
        return Result(
            point=point,
            estimate=estimate,
            preconditioner=state.workspace.diagonal,
            cost=sum(each.cost for each in results),
            passes=sum(each.passes for each in results),
            steps=sum(each.steps for each in results),
            successor=successor,
        )


def _rounded(state: State, small: Problem, found: Point) -> tuple[Point, bool]:
    """Return the point with coefficients exactly at their kinks, and whether all that seem so are.

    They seem so where a dual value is further from its bound than the residual is from zero.
    """
    problem, design, rows = state.problem, state.problem.design, cast("_Joined", small.design.rows)
    (duals, *multipliers), coef = rows.defer(duals_of, found.values), found.coef[0]
    sizes, snapped = np.sqrt(design.squares / design.mass), coef.copy()
    for kinks, (multiplier,) in zip(rows.kinks, multipliers, strict=True):
        used = kinks.picking.columns
        away = (coef[used] - kinks.places) * sizes[used]
        slack = np.where(away < 0, multiplier - kinks.loss.lower, kinks.loss.upper - multiplier)
        seems = np.abs(away) * problem.natural_step <= slack
        snapped[used[seems]] = kinks.places[seems]
    allowed = state.aim / state.point.objective * found.objective * _ROUNDING_SHARE
    effect = np.abs(snapped - coef) * sizes * design.mass * _largest_dual(problem)
    is_harmless = effect * sum(kinks.picking.n_rows for kinks in rows.kinks) < allowed
    for trial in snapped, np.where(is_harmless, snapped, coef):
        point = problem.evaluate(problem.feasible(trial[None]), anchor=duals, width=np.inf)
        if (point.objective <= found.objective + allowed).all():
            break
    return point, trial is snapped


def _largest_dual(problem: Problem) -> float:
    """Bound the root mean square of the optimal dual values."""
    loss, mean = problem.loss, float(problem.origin_objective[0]) / problem.design.mass
    return min(loss.steepest, (2 * mean / loss.smoothing) ** 0.5 if loss.smoothing else np.inf)


def _begin(state: State, chosen: Flags) -> _Attempt:
    """The other coefficients are held where they are."""
    problem, penalty, coef = state.problem, state.problem.penalty, state.point.coef[0]
    kinks = _kinks(problem, chosen[0], coef)
    smooth = Penalty(
        l1=np.where(chosen[0], 0.0, penalty.l1),
        l2=penalty.l2,
        lower=np.where(chosen[0], -np.inf, coef),
        upper=np.where(chosen[0], np.inf, coef),
    )
    joined = replace(
        problem,
        design=replace(problem.design, rows=cast("Rows", _Joined(problem.design.rows, kinks))),
        targets=[problem.targets, *((each.picking.entries * each.places)[None] for each in kinks)],
        penalty=smooth,
    )
    return _Attempt(
        chosen, joined, InteriorPoint(cast("Any", _Factoring(state.workspace, smooth, kinks)))
    )


def _kinks(problem: Problem, chosen: Flags, coef: Floats) -> list[_Kinks]:
    """Return the rows of the chosen columns, with dual values of the other rows' typical size."""
    design, penalty = problem.design, problem.penalty
    typical = float(problem.natural_step[0] * problem.size[0]) or 1.0
    # No entry of an optimum's dual image is beyond the reach. So a steeper slope acts as a bound.
    reach = 2 * (_largest_dual(problem) or 1.0) * np.sqrt(design.mass * design.squares) + 1e-300
    usual, kinds = (problem.size[0] or 1.0) * np.sqrt(design.mass / design.squares), []
    if len(used := np.flatnonzero(chosen & (penalty.l1 > 0))):
        units = np.minimum(penalty.l1, reach.max())[used] / typical
        kinds.append(
            _Kinks.of(design, used, units=units, places=0 * units, lower=-typical, upper=typical)
        )
    for side, bounds in (-1.0, penalty.lower), (1.0, penalty.upper):
        is_near = np.abs(bounds - coef) < _FAR_BOUND * (np.abs(coef) + usual)
        if len(used := np.flatnonzero(chosen & is_near)):
            unit = float(np.median(design.norms[used])) * (design.mass / design.n_rows) ** 0.5
            unit = max(unit, float(penalty.l1[used].max()) / typical) or 1.0
            pull = penalty.l1 + penalty.l2 * np.abs(penalty.origin)
            lower, upper = sorted([0.0, side * float((reach + 2 * pull)[used].max()) / unit])
            units = np.full(len(used), unit)
            kinds.append(
                _Kinks.of(design, used, units=units, places=bounds[used], lower=lower, upper=upper)
            )
    return kinds
