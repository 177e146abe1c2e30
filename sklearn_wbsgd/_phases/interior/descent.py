"""Mehrotra's predictor-corrector method, for one class or target.

Its number of steps hardly depends on the data, and each step factorises a Hessian.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._linalg.conjugate_gradients import conjugate_gradients
from ..._linalg.inverse import Inverse
from ..._penalties.penalty import Penalty
from ..._preconditioners.base import Curvature
from ..._problem.curvature import hessian_times
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._types import Floats
from ..base import State
from . import barrier
from .terms import AllTerms, Both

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
#: A step this short shows that rounding has stopped the method.
_SHORTEST_STEP = 1e-10
#: The barrier stays above this share of the aim.
AIM_SHARE = 0.05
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


def step_cost(problem: Problem, factoring: float) -> float:
    """Return the cost of a step, given that of its linear algebra."""
    design = problem.design
    passes = 6 * design.pass_cost() + BARRIER_ARITHMETIC * design.n_rows
    return factoring + passes + BARRIER_TASKS * design.task_cost


def barrier_price(state: State, factoring: float) -> float:
    """Return the expected cost of all steps."""
    if state.passes_left < _FEWEST_STEPS:
        return np.inf
    steps = _FEWEST_STEPS * state.problem.design.n_rows**_STEP_POWER
    return steps * step_cost(state.problem, factoring)


class Iterate(NamedTuple):
    coef: Floats
    barriers: Both
    #: The inverse of the greatest curvature that a term may get, where many lie on a kink.
    least: float

    @classmethod
    def of(cls, problem: Problem, coef: Floats, barriers: Both, duals: list[float]) -> "Iterate":
        return cls(coef, barriers, _SMOOTHING * (float(problem.spread[0]) or 1.0) / max(duals))

    @classmethod
    def at(cls, terms: AllTerms, point: Point, heaviest: float = np.inf) -> "Iterate":
        return cls.of(terms.problem, point.coef, *terms.first_barriers(point, heaviest))


class Descent(NamedTuple):
    #: The iterate with the least estimate of its gap, its objective and that estimate.
    best: Iterate
    objective: float
    estimate: float
    steps: int = 0
    #: From where more steps could go on, unless rounding has stopped them.
    latest: Iterate | None = None


def descend(
    terms: AllTerms,
    invert: Callable[[Curvature, Penalty], Inverse],
    iterate: Iterate,
    tol: float,
    most_steps: float,
) -> Descent:
    """Step until the gap seems within a share ``tol`` of the objective."""
    problem, found = terms.problem, Descent(iterate, np.inf, np.inf)
    least_total, lowest, steps, idle = np.inf, np.inf, 0, 0
    while idle <= _PATIENCE:
        at = iterate.barriers
        linear, (images, totals) = terms.linearise(at, iterate.least)
        solve, (total, loss, gap) = _solver(terms, linear, invert), totals
        right = problem.dual_residual(iterate.coef.repeat(2, axis=0), images)
        solved = solve(right)

        objective = loss + float(problem.penalty.value(iterate.coef)[0])
        energy = abs(right[0] @ solved[0]) * (
            1 if problem.loss.smoothing else problem.design.n_rows
        )
        estimate, aim = max(gap, total) + energy, tol * objective
        gains = min(estimate / found.estimate, total / least_total) < _LEAST_GAIN
        gains |= objective < lowest - aim  # as while a large row's margin doubles
        idle = 0 if gains else idle + 1
        least_total, lowest = min(total, least_total), min(lowest, objective)
        if estimate < found.estimate:
            found = Descent(iterate, objective, estimate)
        if (estimate <= aim and steps) or steps >= min(most_steps, _MOST_STEPS):
            return found._replace(steps=steps, latest=iterate)

        steps += 1
        move, worst = terms.update(barrier.direction, at, linear, Both(None), step=solved[1:])
        _, (after, images) = terms.update(barrier.predict, at, linear, move, length=_length(worst))
        centre = max((after / total) ** 3 * total, AIM_SHARE * aim) if total else 0.0
        push = problem.dual_residual(0 * iterate.coef, centre * images[:1] - images[1:])
        step = solve(right[1:] + push)
        move, worst = terms.update(barrier.direction, at, linear, move, step=step, centre=centre)
        if not ((length := _length(worst)) > _SHORTEST_STEP and np.isfinite(step).all()):
            break
        moved = terms.update(barrier.advance, at, move, length=length)
        iterate = Iterate.of(problem, iterate.coef + length * step, *moved)
    return found._replace(steps=steps)


def _length(worst: list[float]) -> float:
    return min(1.0, _TO_BOUNDARY / max(*worst, 1e-300))


def _solver(
    terms: AllTerms, linear: Both, invert: Callable[[Curvature, Penalty], Inverse]
) -> Callable[[Floats], Floats]:
    """Return what solves with the Hessian, in which the kinks act as a further L2 penalty."""
    (curvature, diagonal), problem = terms.curvature(linear), terms.problem
    if terms.kinks is not None:
        problem = replace(
            problem, penalty=replace(problem.penalty, l2=problem.penalty.l2 + diagonal)
        )
    inverse = invert(curvature, problem.penalty)
    if inverse.is_exact:
        return inverse.solve

    def product(vectors: Floats) -> Floats:
        return hessian_times(problem, curvature, vectors)

    return lambda right: (
        conjugate_gradients(
            product, inverse, right, np.zeros(len(right)), _FORCING, _MOST_REFINEMENTS
        ).step
    )
