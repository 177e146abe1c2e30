"""Mehrotra's predictor-corrector method, for one class or target.

Its number of steps hardly depends on the data, and each step factorises a Hessian. With a
dual value a for each piece of each row's loss, weights S and multipliers u, it solves

    Aᵀ S a = ∇penalty(w)
    r - offset - smoothing·a + u_lower - u_upper = 0,   each u ≥ 0 and zero off its bound.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._linalg.conjugate_gradients import conjugate_gradients
from ..._linalg.inverse import Inverse
from ..._losses import loops
from ..._losses.base import Loss
from ..._preconditioners.base import Curvature, Preconditioner, normal_product
from ..._problem.problem import Problem, RowValues, over_rows
from ..._problem.workspace import Workspace
from ..._rows.base import Chunk, PerChunk
from ..._types import Floats
from ..base import Phase, Result, State

#: A step this short shows that rounding has stopped the method.
_SHORTEST_STEP = 1e-10

_SIDES = np.array([1.0, -1.0])[:, None, None]  # how a change of a changes its two slacks
#: The method is expected to take so many steps, times a power of the number of rows.
_FEWEST_STEPS = 6
#: This is that power.
_STEP_POWER = 0.15
#: A round has at most so many steps.
_MOST_STEPS = 150
#: The cost of the arithmetic on one row in a step.
BARRIER_ARITHMETIC = 600
#: The tasks of a step, beside its passes.
BARRIER_TASKS = 8
#: A step goes this share of the way to a bound.
_TO_BOUNDARY = 0.995
#: The barrier stays above this share of the aim.
_AIM_SHARE = 0.05
#: A row's barrier is at least this share of the mean.
_LEAST_BARRIER = 1e-2
#: This relative smoothing keeps the systems solvable.
_SMOOTHING = 1e-12
#: The method ends after so many steps in a row without a gain.
_PATIENCE = 12
#: A step gains if it shrinks the gap to this share.
_LEAST_GAIN = 0.9
#: An inexact solve is refined to this share of its energy.
_FORCING = 1e-10
#: That takes at most so many iterations.
_MOST_REFINEMENTS = 5


class _Barrier(NamedTuple):
    """A chunk's rows of positive weight. Arrays run over sides, then pieces, then rows."""

    residual: Floats
    dual: Floats
    slack: Floats
    multiplier: Floats
    #: 1 for a finite bound and 0 for none, and each bound's share of the barrier.
    bounded: Floats
    share: Floats
    offset: Floats


class _Linearised(NamedTuple):
    #: The residual of the second equation without u, and how far a follows a change of it.
    surplus: Floats
    scaling: Floats
    ratio: Floats


class _Move(NamedTuple):
    residual: Floats
    dual: Floats
    slack: Floats
    multiplier: Floats


class _Iterate(NamedTuple):
    coef: Floats
    rows: PerChunk
    #: The inverse of the greatest curvature that a row may get.
    least: float


def _step_cost(problem: Problem, factoring: float) -> float:
    design = problem.design
    passes = 6 * design.pass_cost() + BARRIER_ARITHMETIC * design.n_rows
    return factoring + passes + BARRIER_TASKS * design.task_cost


def _factoring(problem: Problem, preconditioner: Preconditioner) -> float:
    return preconditioner.build_cost(problem.design.n_rows) + 3 * preconditioner.solve_cost


def barrier_price(state: State, factoring: float) -> float:
    """Return the expected cost of the method, given that of the linear algebra of one step."""
    problem = state.problem
    if state.passes_left < _FEWEST_STEPS:
        return np.inf
    steps = _FEWEST_STEPS * problem.design.n_rows**_STEP_POWER
    return problem.count * steps * _step_cost(problem, factoring)


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    if problem.penalty.has_kinks or not problem.has_breaks:
        return []
    exact: list[Preconditioner] = [*workspace.complete_blocks[-1:], *workspace.spans]
    return [InteriorPoint(preconditioner) for preconditioner in exact]


@dataclass(frozen=True)
class InteriorPoint(Phase):
    """The method on all rows."""

    preconditioner: Preconditioner
    #: Rows above this weight are known to be on a straight part of the loss. The method then
    #: starts at the best point. Without that, a poor one can hold the steps short for long.
    heaviest: float = np.inf
    last: _Iterate | None = None
    shares_passes = False

    @property
    def name(self) -> str:
        return f"interior point, {self.preconditioner.name}"

    def is_last_resort(self, workspace: Workspace) -> bool:
        return self.preconditioner is workspace.full

    def price(self, state: State) -> float:
        preconditioner = self.preconditioner
        return preconditioner.setup_cost + barrier_price(
            state, _factoring(state.problem, preconditioner)
        )

    def run(self, state: State) -> Result:
        problem, preconditioner = state.problem, self.preconditioner
        rows, smoothing = problem.design.rows, problem.loss.smoothing
        iterate = best = self.last or _start(state, self.heaviest)
        relative = float(state.aim[0] / state.point.objective[0])
        least_estimate = least_total = lowest = np.inf
        steps = idle = 0
        while True:
            linear, (images, (total, loss, gap)) = rows.update(
                _linearise, iterate.rows, problem.targets, loss=problem.loss, least=iterate.least
            )
            curvature = Curvature(
                rows.defer(_curvature, linear), np.array([problem.design.n_rows]), np.zeros(1)
            )
            inverse = preconditioner.build(curvature)
            right = problem.dual_residual(np.repeat(iterate.coef, 2, axis=0), images)
            solved = _solve(problem, curvature, inverse, right)
            objective = loss + float(problem.penalty.value(iterate.coef)[0])
            energy = abs(float(right[0] @ solved[0])) * (1 if smoothing else problem.design.n_rows)
            estimate, aim = max(gap, total) + energy, relative * objective
            gains = min(estimate / least_estimate, total / least_total) < _LEAST_GAIN
            gains |= objective < lowest - aim  # as while a large row's margin doubles
            idle, least_total = 0 if gains else idle + 1, min(total, least_total)
            lowest = min(lowest, objective)
            if estimate < least_estimate:
                best, least_estimate = iterate, estimate
            spent = steps >= min(state.passes_left, _MOST_STEPS)
            if (estimate <= aim and steps) or spent or idle > _PATIENCE:
                break

            steps += 1
            move, worst = rows.update(_direction, iterate.rows, linear, None, step=solved[1:])
            length = _length(worst)
            after, images = rows.total(_predict, iterate.rows, linear, move, length=length)
            centre = max((after / total) ** 3 * total, _AIM_SHARE * aim) if total else 0.0
            right = right[1:] + problem.dual_residual(
                0 * iterate.coef, centre * images[:1] - images[1:]
            )
            step = _solve(problem, curvature, inverse, right)
            move, worst = rows.update(
                _direction, iterate.rows, linear, move, step=step, centre=centre
            )
            length = _length(worst)
            if not (length > _SHORTEST_STEP and np.isfinite(step).all()):
                idle = _PATIENCE + 1
                break
            moved, largest = rows.update(_advance, iterate.rows, move, length=length)
            least = _least(problem, max(largest))
            iterate = _Iterate(iterate.coef + length * step, moved, least)

        duals = rows.defer(_duals, best.rows, problem.targets, loss=problem.loss)
        point = problem.evaluate(best.coef, None, duals, np.inf)
        if problem.loss.is_margin and point.fenchel_gap[0] > 2 * least_estimate:
            # Rounding may have put rows just inside a hard margin, at great cost.
            growth = 1 + _AIM_SHARE * relative
            clear = problem.evaluate(growth * best.coef, anchor=duals, width=np.inf)
            point = clear if clear.objective[0] < point.objective[0] else point
        successor = None if idle > _PATIENCE else replace(self, last=iterate)
        cost = (steps + 1) * _step_cost(problem, _factoring(problem, preconditioner))
        return Result(
            point=point,
            estimate=np.array([least_estimate]),
            preconditioner=preconditioner,
            cost=cost,
            passes=max(steps, 1),
            steps=steps,
            successor=successor,
        )


def _least(problem: Problem, largest_dual: float) -> float:
    """Return a smoothing that keeps the systems solvable where many rows lie on a kink."""
    return _SMOOTHING * (float(problem.spread[0]) or 1.0) / largest_dual


def _length(worst: list[float]) -> float:
    return min(1.0, _TO_BOUNDARY / max(*worst, 1e-300))


def _solve(problem: Problem, curvature: Curvature, inverse: Inverse, right: Floats) -> Floats:
    if inverse.is_exact:
        return inverse.solve(right)

    def product(vectors: Floats) -> Floats:
        rows, floor = curvature.rows, curvature.floor
        image = problem.design.rows.total(normal_product, rows, vectors=vectors, floor=floor)
        return problem.dual_residual(-vectors, image)

    return conjugate_gradients(
        product,
        inverse,
        right,
        np.zeros(len(right)),
        _FORCING,
        _MOST_REFINEMENTS,
    ).step


def _start(state: State, heaviest: float) -> _Iterate:
    problem, rows = state.problem, state.problem.design.rows
    point = state.point if heaviest < np.inf else problem.origin()
    mass, sizes, duals = rows.total(_sizes, point.values, heaviest=heaviest)
    limits = _LEAST_BARRIER * mass / problem.design.n_rows, heaviest
    # Where classes are separable, the duals are as slight as the objective.
    typical = duals / mass or float(point.objective[0]) / mass
    scale = _outlier_scale(problem)
    barriers, largest = rows.update(
        _centred,
        problem.targets,
        point.values,
        scale=scale,
        loss=problem.loss,
        inset=typical or 1.0,
        spread=sizes / mass or 1.0,
        limits=limits,
        mass=mass,
    )
    return _Iterate(point.coef, barriers, _least(problem, max(largest)))


def _outlier_scale(problem: Problem) -> Floats | None:
    """Return 1 over the squared size of the bulk, in columns whose outliers can clear the margin.

    They can if they all pull their coefficient the same way. Other columns get 0.
    """
    design = problem.design
    is_swamped = design.bulk_squares < design.squares
    if not (problem.loss.is_margin and is_swamped.any()):
        return None
    pulls, sizes = design.rows.total(_pulls, problem.targets)
    one_row = np.sqrt(design.squares[:-1] * design.mass) / design.n_rows
    is_swamped[:-1] &= sizes - np.abs(pulls) < one_row
    return np.where(is_swamped, design.mass / design.bulk_squares, 0.0)


def _pulls(chunk: Chunk, target: Floats) -> tuple[Floats, Floats]:
    table, weight = chunk.table, chunk.weight[None]
    return table.transposed_times(weight * target)[0, :-1], table.sizes(weight)[0]


def _sizes(chunk: Chunk, values: RowValues, *, heaviest: float) -> Floats:
    weight = np.minimum(chunk.weight, heaviest)
    return np.array([weight.sum(), *(np.abs(array[0]) @ weight for array in values)])


def _centred(
    chunk: Chunk,
    target: Floats,
    values: RowValues,
    *,
    loss: Loss,
    inset: float,
    spread: float,
    limits: tuple[float, float],
    mass: float,
    scale: Floats | None,
) -> tuple[_Barrier, list[float]]:
    """Barriers follow the weights within ``limits``, as very unequal ones make steps short.

    A row with an outlier may end with a huge margin, and a step can only double a margin. So the
    row starts with one as large as its norm, in which ``scale`` weighs the squared entries.
    """
    index = chunk.index
    lower, upper, offset = loss.pieces(target[0, index])
    residual, weight = values.residual[0, index], chunk.weight[index]
    bounds, share = np.array([lower, upper]), np.clip(weight, *limits) / weight
    bounded, insets = 1.0 * np.isfinite(bounds), np.minimum(inset, (upper - lower) / 2)
    insets = insets * np.minimum(share, 1.0)
    sizes = 1.0 if scale is None else np.sqrt(1 + chunk.table.squared_norms(index, scale))
    insets = insets / sizes
    dual = np.clip(values.dual[0, index] * (share < 1), lower + insets, upper - insets)
    slack = np.where(bounded, _SIDES * (dual - bounds), 1.0)
    multiplier = (
        bounded * (np.maximum(-_SIDES * (residual - offset), 0.0) + spread * sizes) * insets / slack
    )
    share /= mass * max(bounded[..., 0].sum(), 1.0)
    barrier = _Barrier(
        residual=residual,
        dual=dual,
        slack=slack,
        multiplier=multiplier,
        bounded=bounded,
        share=bounded * share,
        offset=offset,
    )
    return barrier, [float(insets.max())]


def _spread_out(chunk: Chunk, rows: Floats) -> Floats:
    """Return values of the rows of positive weight as values of all rows."""
    if len(chunk.index) == chunk.table.n_rows:
        return rows
    out = np.zeros((len(rows), chunk.table.n_rows))
    out[:, chunk.index] = rows
    return out


def _images(chunk: Chunk, *arrays: Floats) -> Floats:
    rows = _spread_out(chunk, np.array([array.sum(axis=0) for array in arrays]))
    return chunk.table.transposed_times(rows * chunk.weight)


def _weighted_sum(chunk: Chunk, array: Floats) -> float:
    return float(array.sum(axis=(0, 1)) @ chunk.weight[chunk.index])


def _linearise(
    chunk: Chunk, rows: _Barrier, target: Floats, *, loss: Loss, least: float
) -> tuple[_Linearised, tuple[Floats, Floats]]:
    ratio = rows.multiplier / rows.slack
    scaling = 1 / (ratio[0] + ratio[1] + (loss.smoothing + least))
    surplus = rows.residual - rows.offset - loss.smoothing * rows.dual
    images = _images(chunk, rows.dual, rows.dual + scaling * surplus)
    residual, dual = _spread_out(chunk, rows.residual[None]), _duals(chunk, rows, target, loss=loss)
    scratch = np.empty(target.shape)
    value, gap = over_rows(
        loops.survey,
        loss,
        target,
        chunk.weight,
        residual,
        dual,
        np.array([np.inf]),
        scratch,
        scratch,
    )[:2, 0]
    totals = np.array([_weighted_sum(chunk, rows.slack * rows.multiplier), value, gap])
    return _Linearised(surplus, scaling, ratio), (images, totals)


def _curvature(chunk: Chunk, linear: _Linearised) -> Floats:
    return _spread_out(chunk, linear.scaling.sum(axis=0)[None]) * chunk.weight


def _direction(
    chunk: Chunk,
    rows: _Barrier,
    linear: _Linearised,
    guess: _Move | None,
    *,
    step: Floats,
    centre: float = 0.0,
) -> tuple[_Move, list[float]]:
    """Return the rows' part of a step, and the greatest share of a slack or u that it uses up."""
    change = chunk.table.times(step)[0, chunk.index]
    push, multiplier = linear.surplus - change, -rows.multiplier
    if guess is not None:
        wanted = (centre * rows.share - guess.slack * guess.multiplier) / rows.slack
        push, multiplier = push + wanted[0] - wanted[1], multiplier + wanted
    dual = linear.scaling * push
    slack = _SIDES * rows.bounded * dual
    multiplier -= linear.ratio * slack
    shares = slack / rows.slack, multiplier / (rows.multiplier + (1 - rows.bounded))
    return _Move(-change, dual, slack, multiplier), [-min(shares[0].min(), shares[1].min())]


def _predict(
    chunk: Chunk, rows: _Barrier, linear: _Linearised, move: _Move, *, length: float
) -> tuple[float, Floats]:
    """Return the complementarity after a move, and the two parts of the corrector's push."""
    after = (rows.slack + length * move.slack) * (rows.multiplier + length * move.multiplier)
    parts = rows.share / rows.slack, move.slack * move.multiplier / rows.slack
    return _weighted_sum(chunk, after), _images(
        chunk, *(linear.scaling * (p[0] - p[1]) for p in parts)
    )


def _advance(
    _: Chunk, rows: _Barrier, move: _Move, *, length: float
) -> tuple[_Barrier, list[float]]:
    changed = {name: getattr(rows, name) + length * by for name, by in move._asdict().items()}
    moved = rows._replace(**changed)
    return moved, [float(np.abs(moved.dual).max()) + 1e-300]


def _duals(chunk: Chunk, rows: _Barrier, target: Floats, *, loss: Loss) -> Floats:
    lower, upper, _ = loss.pieces(target[0, chunk.index])
    return _spread_out(chunk, np.clip(rows.dual, lower, upper).sum(axis=0)[None])
