"""The interior-point method under a penalty with kinks, on a working set of columns.

An L1 weight is one more absolute error, of its coefficient, and a bound is a steep hinge. The dual
values of those terms show which coefficients belong at a kink.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._costs import ROUND_COST
from ..._linalg.cholesky import factorise
from ..._linalg.inverse import Inverse
from ..._penalties.penalty import Penalty
from ..._preconditioners import selected
from ..._preconditioners.base import Curvature
from ..._preconditioners.columns import widest_block
from ..._problem import column_set
from ..._problem.column_set import SET_GROWTH, SMALLEST_SET
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._problem.workspace import Workspace
from ..._rows.design import WORTH_COMPACTING
from ..._types import Flags, Floats
from ..base import Phase, Result, State
from .descent import Descent, Iterate, barrier_price, descend, step_cost
from .terms import AllTerms, Kinks

#: A bound that is this many times a usual coefficient away gets no term. It would swamp the others.
_FAR_BOUND = 1e4
#: Putting coefficients exactly on their kinks may cost this share of the aim.
_ROUNDING_SHARE = 0.3
#: Each try seeks this share of the aim of the last.
_AIM_SHARE = 1e-2
#: There are further tries while the zeros are unclear, down to this share of the first aim.
_LEAST_AIM_SHARE = 1e-9


def _inverse(workspace: Workspace, curvature: Curvature, penalty: Penalty) -> Inverse:
    """Return the inverse for the coefficients that a penalty does not hold."""
    chosen = ~penalty.is_held[None]
    by_matrix, by_span = _costs(workspace, chosen)
    if by_span < by_matrix:
        return workspace.span_under(penalty).build(curvature)
    matrix = selected.hessian(workspace.design, curvature, chosen, workspace.penalty)
    matrix.flat[:: len(matrix) + 1] += (penalty.l2 - workspace.penalty.l2)[chosen[0]]
    return selected.Restricted(chosen, [factorise(matrix)])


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
    terms: AllTerms
    iterate: Iterate | None
    #: The share of the aim that the method seeks, since rounding the zeros adds to its gap.
    share: float = 1.0


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    suits = problem.penalty.has_kinks and problem.loss.is_piecewise and problem.count == 1
    return [WorkingSet()] if suits else []


@dataclass(frozen=True)
class WorkingSet(Phase):
    last: _Attempt | None = None
    #: The columns of earlier attempts, and those that they showed to be missing.
    needed: Flags | None = None
    name = "interior point, working set"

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
        invert, steps = partial(_inverse, state.workspace), 0
        while attempt.iterate is not None:
            share = attempt.share * _AIM_SHARE
            tol = share * float(state.aim[0] / state.point.objective[0])
            found = descend(attempt.terms, invert, attempt.iterate, tol, state.passes_left - steps)
            latest, steps = found.latest if share > _LEAST_AIM_SHARE else None, steps + found.steps
            attempt = attempt._replace(iterate=latest, share=share)
            point, is_clean = _rounded(state, attempt.terms, found)
            pressure = np.where(attempt.chosen, -np.inf, column_set.pressures(problem, point))
            is_slow = found.estimate > share * state.aim[0]  # the policy should think again
            if is_clean or is_slow or (pressure > 0).any() or state.passes_left - steps < 2:
                break

        estimate, successor = column_set.plain_gap(problem, point), None
        if (pressure > 0).any():
            pressure[pressure <= 0] = -np.inf
            worst = column_set.most_pressed(pressure, int(np.count_nonzero(attempt.chosen)))
            successor = WorkingSet(None, attempt.chosen | worst)
        else:
            estimate = np.fmin(estimate, point.fenchel_gap + found.estimate)
            successor = replace(self, last=attempt) if attempt.iterate else None
        return Result(
            point=point,
            estimate=estimate,
            preconditioner=state.workspace.diagonal,
            cost=(steps + 1) * step_cost(problem, min(_costs(state.workspace, attempt.chosen))),
            passes=max(steps, 1),
            steps=steps,
            successor=successor,
        )


def _rounded(state: State, terms: AllTerms, found: Descent) -> tuple[Point, bool]:
    """Return the point with coefficients exactly at their kinks, and whether all that seem so are.

    They seem so where a dual value is further from its bound than the residual is from zero.
    """
    problem, design, (coef,) = state.problem, state.problem.design, found.best.coef
    sizes, snapped, n_kinks = np.sqrt(design.squares / design.mass), coef.copy(), 0
    if (kinks := terms.kinks) is not None:
        used, (multiplier,) = kinks.columns, found.best.barriers.kinks.feasible_dual
        away, n_kinks = (coef[used] - kinks.places) * sizes[used], len(used)
        slack = np.where(away < 0, multiplier - kinks.lower, kinks.upper - multiplier)
        seems = np.abs(away) * problem.natural_step <= slack
        snapped[used[seems]] = kinks.places[seems]
    allowed = state.aim / state.point.objective * found.objective * _ROUNDING_SHARE
    effect = np.abs(snapped - coef) * sizes * design.mass * _largest_dual(problem)
    duals = terms.duals(found.best.barriers)
    for trial in snapped, np.where(effect * n_kinks < allowed, snapped, coef):
        point = problem.paired(problem.feasible(trial[None]), duals)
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
    terms = AllTerms(replace(problem, penalty=smooth), kinks)
    return _Attempt(chosen, terms, Iterate.at(terms, terms.problem.origin()))


def _kinks(problem: Problem, chosen: Flags, coef: Floats) -> Kinks | None:
    """Return the kinks of the chosen columns, with the weight and the dual values of usual rows."""
    design, penalty = problem.design, problem.penalty
    typical = float(problem.natural_step[0] * problem.size[0]) or 1.0
    # No entry of an optimum's dual image is beyond the reach. So a steeper slope acts as a bound.
    reach = 2 * (_largest_dual(problem) or 1.0) * np.sqrt(design.mass * design.squares) + 1e-300
    usual, kinds = (problem.size[0] or 1.0) * np.sqrt(design.mass / design.squares), []
    if len(used := np.flatnonzero(chosen & (penalty.l1 > 0))):
        units = np.minimum(penalty.l1, reach.max())[used] / typical
        kinds.append(np.broadcast_arrays(used, 0.0, units, -typical, typical))
    for side, bounds in (-1.0, penalty.lower), (1.0, penalty.upper):
        is_near = np.abs(bounds - coef) < _FAR_BOUND * (np.abs(coef) + usual)
        if len(used := np.flatnonzero(chosen & is_near)):
            unit = float(np.median(design.norms[used])) * (design.mass / design.n_rows) ** 0.5
            unit = max(unit, float(penalty.l1[used].max()) / typical) or 1.0
            pull = penalty.l1 + penalty.l2 * np.abs(penalty.origin)
            ends = sorted([0.0, side * float((reach + 2 * pull)[used].max()) / unit])
            kinds.append(np.broadcast_arrays(used, bounds[used], unit, *ends))
    if not kinds:
        return None
    columns, places, units, lower, upper = map(np.concatenate, zip(*kinds, strict=True))
    weight = np.full(len(columns), design.mass / design.n_rows)
    return Kinks(columns, places, units / weight, lower, upper, weight, width=len(coef))
