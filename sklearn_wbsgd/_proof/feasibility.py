"""Bounds from dual values that have been made feasible, with no factor to trust.

For dual values in their range, with a dual image z that is zero at the intercept,

    objective - optimum  ≤  Fenchel-Young gap of the rows + penalty(w) + penalty*(z) - z·w.

Shrinking dual values keeps them in their range. That is how the intercept's entry of z is made
zero, and how the others are brought to where the penalty's conjugate is finite. An entry that is
wrong by no more than the rounding error of its own sum counts as right, at the price of what
that could hide.
"""

from functools import partial
from typing import Any

import numpy as np

from .._linalg.cholesky import factorise
from .._linalg.conjugate_gradients import conjugate_gradients
from .._linalg.inverse import Inverse
from .._losses.base import Loss
from .._penalties import conjugate
from .._preconditioners.base import Curvature, Preconditioner
from .._preconditioners.basis import Basis
from .._preconditioners.block import BlockInverse
from .._preconditioners.columns import widest_block
from .._preconditioners.selected import Restricted, hessian
from .._problem import column_set
from .._problem.curvature import at_least, curvature_at, hessian_times, inverse_of
from .._problem.point import Point
from .._problem.problem import Problem
from .._rows.blocks import blockwise, rowwise
from .._rows.chunk import Chunk
from .._runtime.namespace import namespace
from .._types import EPS, Array, Flags, Floats
from .margins import NOISE_MARGIN, SUMMING_ERROR
from .redundancy import with_forgiven

#: The passes that a repair makes, apart from its iterations.
_REPAIR_PASSES = 3
#: It takes at most so many of those.
_MOST_ITERATIONS = 30
#: Feasible dual values are sought in at most so many repairs.
_MOST_REPAIRS = 12
#: Each is solved to this share of its energy.
_FORCING = 1e-9
#: Or else until the ridge can pay for what is left with this share of the allowed gap.
_LEFT_SHARE = 0.2
#: After so many of them, the least dual values are set to zero, and all are given room to move.
_PLAIN_REPAIRS = 2
#: Either may cost this share of the allowed gap.
_DROPPED_SHARE = 0.05
#: After the first repair, every row's curvature is at least this share of the largest dual value
#: that may be set to zero.
_LASTING_SHARE = 1e-4
#: In balancing the intercepts, classes that meet less than this share of the most do not meet.
_BALANCING_RANK = 1e-15


def feasible_bound(
    problem: Problem,
    preconditioner: Preconditioner,
    point: Point,
    allowed: Floats,
    passes: float = np.inf,
    slack: float = 1.0,
) -> Floats:
    """Return a bound on the absolute gap, working until it is below ``allowed``.

    Repairs of the dual values stop after about so many ``passes``. None is begun for a bound that
    is within ``slack`` times what is allowed.
    """
    best = duality_gap(problem, point, allowed, preconditioner.basis)
    if (best <= slack * allowed).all():
        return best
    steps = np.zeros(point.coef.shape[1])
    chosen, penalty = np.zeros(point.coef.shape, bool), problem.penalty
    negligible = _DROPPED_SHARE * allowed[:, None] / problem.design.mass
    # Only those inverses estimate what the ridge would have to pay.
    estimates_the_rest = problem.loss.is_joint or not preconditioner.is_complete
    estimates_the_rest &= penalty.is_coercive and not penalty.has_kinks
    for attempt in range(_MOST_REPAIRS):
        if ((best <= allowed) | ~(point.fenchel_gap <= allowed)).all() or passes <= _REPAIR_PASSES:
            break
        if attempt == _PLAIN_REPAIRS and problem.has_kink and not penalty.is_coercive:
            # Where an optimum is flat, all dual values of a column may lie at their bounds.
            share = np.fmin(_DROPPED_SHARE * allowed / point.objective, 1.0)
            point = _shrunk(problem, point, np.outer(1 - share, [1, 1]))
        curvature = _repair_curvature(problem, point, allowed)
        if attempt and problem.may_diverge:
            # A separable row may be all that a column has, and without it the Hessian is singular.
            curvature = at_least(problem, curvature, _LASTING_SHARE * negligible)
        if penalty.has_kinks:
            chosen |= column_set.pressures(problem, point) > 0
        # The penalty can pay for what is left in other columns, but the free ones must be exact.
        frees_only = attempt % 2 == 0 and penalty.has_weights and not penalty.is_coercive
        own = (chosen | ~penalty.is_kinked) & penalty.is_free if frees_only else chosen
        if penalty.has_kinks or frees_only:
            restricted = _restricted(problem, curvature, own)
            # Iterations on a factor would chase the noise of collinear columns.
            inverse: Inverse = restricted
            most = 0 if restricted.factors else _MOST_ITERATIONS
        else:
            inverse, most = inverse_of(problem, preconditioner, curvature), _MOST_ITERATIONS
        step, iterations, _ = conjugate_gradients(
            partial(hessian_times, problem, curvature),
            inverse,
            penalty.violations(point.coef, point.dual_residual - penalty.gradient(steps)),
            aim=_LEFT_SHARE * allowed * estimates_the_rest,
            forcing=_FORCING,
            most=int(min(most, passes)),
            dots=problem.dots,
        )
        # Rows that some direction separates need dual values of exactly zero.
        drops = attempt >= _PLAIN_REPAIRS and problem.may_diverge and not frees_only
        least = drops * negligible
        point, steps = _repaired(problem, point, curvature, step, least), steps + step
        passes -= iterations + _REPAIR_PASSES
        bound = duality_gap(problem, point, allowed, preconditioner.basis)
        # Then the model is to blame, and not its dual values.
        has_settled = penalty.is_coercive and (best < np.fmin(2 * bound, point.objective)).all()
        best = np.fmin(best, bound)
        if has_settled:
            break
    return best


def bound_by_step(problem: Problem, inverse: BlockInverse, point: Point, allowed: Floats) -> Floats:
    """Return the bound after one repair, with the curvatures of an earlier inverse."""
    step = inverse.solve(point.dual_residual)
    repaired = _repaired(problem, point, inverse.curvature, step, least=np.zeros((1, 1)))
    return duality_gap(problem, repaired, allowed, inverse.block.basis)


def duality_gap(problem: Problem, point: Point, allowed: Floats, basis: Basis | None) -> Floats:
    """Return the bound of a point's own dual values, shrunk as far as they must be."""
    design, is_joint = problem.design, problem.loss.is_joint
    margin = (NOISE_MARGIN + SUMMING_ERROR * design.n_rows) * EPS
    sums, squares = design.rows.total(_sums, point.y, point.duals, is_joint=is_joint)
    if (np.abs(point.dual_residual[:, -1]) > margin * np.abs(sums).sum(axis=1)).any():
        if not problem.penalty.is_coercive:  # balancing would spoil the other columns
            return np.full(problem.count, np.inf)
        point = _shrunk(problem, point, _balancing(sums, is_joint))
    best = np.full(problem.count, np.inf)
    if problem.penalty.is_coercive:
        best = np.fmin(best, _best_shrunk(problem, point, None, allowed)[0])
        if (best <= allowed).all():
            return best
    # A residual of zero is no more exact than any other. Only a margin has rows that are clear.
    least = np.abs(sums).sum(axis=1, keepdims=True) / design.mass * (not problem.loss.is_margin)
    most = margin * (np.sqrt(squares)[:, None] + least * design.mass**0.5) * design.magnitudes
    if not (2 * _best_shrunk(problem, point, most, allowed)[0] < best).any():
        return best  # no noise could be large enough to help, by Cauchy and Schwarz's inequality
    curvatures = None
    if least.any() and not problem.loss.is_piecewise:  # far along a tail, a dual value cannot move
        curvatures = curvature_at(problem, point).rows
    noise = margin * design.rows.total(_magnitudes, point.duals, curvatures, least=least)
    noise[:, -1] = 0.0
    choices = [noise]
    if problem.penalty.has_l1 and not problem.penalty.is_coercive:
        # If only the free columns are forgiven, only they need a basis. The L1 weights of the
        # others must then hold back the noise as well.
        choices.insert(0, np.where(problem.penalty.is_free, noise, -noise))
    for choice in choices:
        lenient, image = _best_shrunk(problem, point, choice, allowed)
        if (helps := (best > allowed) & (lenient < best)).any():
            lenient = with_forgiven(lenient, problem, point, image, choice, basis)
            best = np.where(helps, np.fmin(best, lenient), best)
        if (best <= allowed).all():
            break
    return best


def _best_shrunk(
    problem: Problem, point: Point, noise: Floats | None, allowed: Floats
) -> tuple[Floats, Floats]:
    """Return the bound with or without shrinking, and the image that gave it."""
    image = point.dual_residual + problem.penalty.gradient(point.coef)
    image[:, -1] = 0.0  # it has been balanced
    bound = point.fenchel_gap + _priced(problem, point.coef, image, noise)
    if (bound <= allowed).all() or not problem.penalty.has_l1:
        return bound, image
    factor = column_set.shrinkage(problem, image, 0.0 if noise is None else noise)
    shrunk = problem.fenchel_gap(point, factor) + _priced(
        problem, point.coef, factor * image, noise
    )
    return np.fmin(bound, shrunk), np.where((bound < shrunk)[:, None], image, factor * image)


@blockwise
def _magnitudes(chunk: Chunk, dual: Array, most: Array | None, *, least: Floats) -> Floats:
    """Return the sum of the sizes of the terms in each entry of the image."""
    xp = namespace(dual)
    terms = xp.maximum(xp.abs(dual), least) * chunk.weight
    if most is not None:
        terms = xp.minimum(terms, xp.maximum(xp.abs(dual) * chunk.weight, most))
    return chunk.matrix.sizes(terms)


def _priced(problem: Problem, coef: Floats, image: Floats, noise: Floats | None) -> Floats:
    """Return the penalty's part of the formula above, for some image within the noise of this."""
    return problem.shared(conjugate.fenchel_gap(problem.penalty, coef, image, noise))


@rowwise
def _sums(chunk: Chunk, y: Array, dual: Array, *, is_joint: bool) -> tuple[Array, Array]:
    """Total the dual values of each group, and all of their squares.

    A group is the rows whose dual values have one sign, or under a joint loss those of one class.
    """
    xp, squares = namespace(dual), (dual * dual) @ chunk.weight
    if is_joint:
        return (dual * chunk.weight) @ y.T, squares
    sides = xp.minimum(dual, 0.0), xp.maximum(dual, 0.0)
    return xp.stack([side @ chunk.weight for side in sides], axis=1), squares


def _balancing(sums: Floats, is_joint: bool) -> Floats:
    """Return a factor of at most 1 for each group, with which the dual values add up to zero."""
    if not is_joint:
        sizes = np.abs(sums)
        return np.where(sizes > 0, sizes.min(axis=1, keepdims=True) / sizes, 1.0)
    factors, inverse = np.ones(len(sums)), np.linalg.pinv(sums, rcond=_BALANCING_RANK)
    for _ in range(2):  # among many classes, the first solve leaves too large a rounding error
        factors -= inverse @ (sums @ factors)
    left = np.abs(sums @ factors).max() / np.abs(sums).max()
    is_valid = factors.min() >= 0 and left <= NOISE_MARGIN * EPS
    return factors / factors.max() if is_valid else np.zeros(len(factors))


def _shrunk(problem: Problem, point: Point, factors: Floats) -> Point:
    duals = problem.design.rows.defer(
        _by_group, point.y, point.duals, factors=factors, is_joint=problem.loss.is_joint
    )
    return problem.revisited(point, duals)


def _by_group(_: Chunk, y: Array, dual: Array, *, factors: Floats, is_joint: bool) -> Array:
    xp = namespace(dual)
    if is_joint:
        return dual * (factors @ y)
    return xp.minimum(dual, 0.0) * factors[:, :1] + xp.maximum(dual, 0.0) * factors[:, 1:]


def _repair_curvature(problem: Problem, point: Point, allowed: Floats) -> Curvature:
    """Return how readily each dual value follows a change of its row's score."""
    if not problem.has_breaks:
        return curvature_at(problem, point)
    rows = problem.design.rows.keep(
        _within_room, point.y, point.duals, loss=problem.loss, spare=float(allowed[0]) or 1e-300
    )
    return Curvature(rows, np.array([point.n_curved]), floor=np.zeros(1))


@rowwise
def _within_room(chunk: Chunk, y: Array, dual: Array, *, loss: Any, spare: float) -> Array:
    """Return curvatures under which a step of energy ``spare`` takes no dual value over a break."""
    xp = namespace(dual)
    most = chunk.weight * xp.maximum(loss.room(y, dual), 0.0) ** 2 / spare
    return chunk.weight * (xp.minimum(most, 1 / loss.smoothing) if loss.smoothing else most)


def _repaired(
    problem: Problem, point: Point, curvature: Curvature, step: Floats, least: Floats
) -> Point:
    """Return the point with the dual values that a step would give it, to first order."""
    rows, _, uniform, chances = curvature
    duals = problem.design.rows.defer(
        _nudged,
        point.y,
        point.duals,
        rows if chances is None else chances,
        loss=problem.loss,
        step=step,
        uniform=uniform,
        least=least,
    )
    return problem.revisited(point, problem.design.stored(duals))


def _nudged(
    chunk: Chunk,
    y: Array,
    dual: Array,
    curvature: Array | None,
    *,
    loss: Loss,
    step: Floats,
    uniform: Floats,
    least: Floats,
) -> Array:
    change = chunk.matrix.times(step)
    if curvature is None:
        return loss.feasible(y, dual - uniform[:, None] * change, least)
    if not loss.is_joint:
        curvature = curvature / namespace(dual).maximum(chunk.weight, 1e-300)
    return loss.feasible(y, dual - loss.hessian_times(curvature, change), least)


def _restricted(problem: Problem, curvature: Curvature, chosen: Flags) -> Restricted:
    """Return the inverse for some coefficients. Targets of the squared error share a matrix."""
    design, is_joint = problem.design, problem.loss.is_joint
    union = chosen if is_joint else np.any(chosen, axis=0)[None]
    if not 0 < np.count_nonzero(union) <= widest_block():
        return Restricted(chosen, [], design.squares + 1e-300)
    matrix = hessian(design, curvature, union, problem.penalty)
    if is_joint:
        return Restricted(chosen, [factorise(matrix)])
    return Restricted(chosen, [factorise(matrix[own][:, own]) for own in chosen[:, union[0]]])
