"""Bounds from dual values that have been made feasible, with no factor to trust.

For dual values in their range, with a dual image z that is zero at the intercept,

    objective - optimum  ≤  Fenchel-Young gap of the rows + penalty(w) + penalty*(z) - z·w.

Shrinking dual values keeps them in their range. That is how the intercept's entry of z is made
zero, and how the others are brought to where the penalty's conjugate is finite. An entry that is
wrong by no more than the rounding error of its own sum counts as right, at the price of what
that could hide.
"""

from collections.abc import Iterator
from functools import partial
from itertools import repeat

import numpy as np

from .._linalg.cholesky import factorise
from .._linalg.conjugate_gradients import conjugate_gradients
from .._linalg.inverse import Inverse
from .._losses.base import Loss
from .._penalties import conjugate
from .._preconditioners.base import Curvature, Preconditioner
from .._preconditioners.basis import Basis
from .._preconditioners.columns import widest_block
from .._preconditioners.root import as_factor, needs_root, root
from .._preconditioners.selected import Restricted, damping_of, hessian
from .._problem import column_set
from .._problem.curvature import at_least, curvature_at, hessian_times, inverse_of
from .._problem.problem import Point, Problem, RowValues, take_rows
from .._rows.base import Chunk
from .._types import EPS, Flags, Floats
from .margins import NOISE_MARGIN, SUMMING_ERROR
from .redundancy import with_forgiven

#: The passes that a repair makes, apart from its iterations.
_REPAIR_PASSES = 3
#: It takes at most so many of those.
_MOST_ITERATIONS = 30
#: Feasible dual values are sought in at most so many repairs.
_MOST_REPAIRS = 12
#: Each is solved to this share of its energy.
_FORCING = 1e-6
#: After so many of them, the least dual values are set to zero.
_PLAIN_REPAIRS = 2
#: That may cost this share of the allowed gap.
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
) -> Floats:
    """Return a bound on the absolute gap, working until it is below ``allowed``.

    Repairs of the dual values stop after about so many ``passes``.
    """
    best = duality_gap(problem, point, allowed, preconditioner.basis)
    steps = np.zeros(point.coef.shape[1])
    chosen, penalty = np.zeros(point.coef.shape, bool), problem.penalty
    negligible = _DROPPED_SHARE * allowed[:, None] / problem.design.mass
    for attempt in range(_MOST_REPAIRS):
        if ((best <= allowed) | (point.fenchel_gap > allowed)).all() or passes <= _REPAIR_PASSES:
            break
        curvature = _repair_curvature(problem, point, allowed)
        if attempt and problem.may_diverge:
            # A separable row may be all that a column has, and without it the Hessian is singular.
            curvature = at_least(problem, curvature, _LASTING_SHARE * negligible)
        if penalty.has_kinks:
            chosen |= column_set.pressures(problem, point) > 0
        # The penalty can pay for what is left in other columns, but the free ones must be exact.
        frees_only = attempt % 2 == 0 and penalty.has_weights and not penalty.is_coercive
        own = (chosen | ~penalty.is_kinked) & penalty.is_free if frees_only else chosen
        step, iterations = _cancelling_step(
            problem,
            preconditioner,
            curvature,
            penalty.violations(point.coef, point.dual_residual - penalty.gradient(steps)),
            chosen=own if penalty.has_kinks or frees_only else None,
            most=int(min(_MOST_ITERATIONS, passes)),
        )
        # Rows that some direction separates need dual values of exactly zero.
        drops = attempt >= _PLAIN_REPAIRS and problem.may_diverge and not frees_only
        least = drops * negligible
        point, steps = _repaired(problem, point, curvature, step, least), steps + step
        passes -= iterations + _REPAIR_PASSES
        best = np.fmin(best, duality_gap(problem, point, allowed, preconditioner.basis))
    return best


def _cancelling_step(
    problem: Problem,
    preconditioner: Preconditioner,
    curvature: Curvature,
    residual: Floats,
    chosen: Flags | None,
    most: int,
) -> tuple[Floats, int]:
    """Return Newton's step for a residual, in chosen coefficients or all, and its iterations."""
    inverse: Inverse
    if chosen is None:
        inverse = inverse_of(problem, preconditioner, curvature)
    else:
        inverse = restricted = _restricted(problem, curvature, chosen)
        most *= not restricted.factors  # iterations would chase the noise of collinear columns
    step, iterations, _ = conjugate_gradients(
        partial(hessian_times, problem, curvature),
        inverse,
        residual,
        aim=np.zeros(problem.count),
        forcing=_FORCING,
        most=most,
        dots=problem.dots,
    )
    return step, iterations


def duality_gap(problem: Problem, point: Point, allowed: Floats, basis: Basis | None) -> Floats:
    """Return the bound of a point's own dual values, shrunk as far as they must be."""
    design, is_joint = problem.design, problem.loss.is_joint
    margin = (NOISE_MARGIN + SUMMING_ERROR * design.n_rows) * EPS
    sums = design.rows.total(_sums, point.values, is_joint=is_joint)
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
    curvatures = None
    if problem.loss.has_tails and least.any():  # but far along a tail, a dual value cannot move
        curvatures = curvature_at(problem, point, damping=np.zeros(problem.count)).rows
    noise = margin * design.rows.total(_magnitudes, point.values, curvatures, least=least)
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


def _magnitudes(chunk: Chunk, values: RowValues, most: Floats | None, *, least: Floats) -> Floats:
    """Return the sum of the sizes of the terms in each entry of the image."""
    terms = np.maximum(np.abs(values.dual), least) * chunk.weight
    if most is not None:
        terms = np.minimum(terms, np.maximum(np.abs(values.dual) * chunk.weight, most))
    sizes = chunk.table.sizes(terms)
    return np.pad(sizes, [(0, 0), (0, 1)])


def _priced(problem: Problem, coef: Floats, image: Floats, noise: Floats | None) -> Floats:
    """Return the penalty's part of the formula above, for some image within the noise of this."""
    penalty = problem.penalty
    if noise is None:
        return problem.shared(conjugate.fenchel_gap(penalty, coef, image))
    forgiven = conjugate.forgivable(penalty, coef, image, noise)
    # What is forgiven in full must end on the L1 weight itself, not a rounding error beyond it.
    is_whole = (forgiven != 0) & (np.abs(forgiven) < noise)
    image = np.where(is_whole, np.sign(image) * penalty.l1, image - forgiven)
    hidden = np.abs(forgiven * coef).sum(axis=1)
    return problem.shared(conjugate.fenchel_gap(penalty, coef, image) + hidden)


def _groups(dual: Floats, is_joint: bool) -> np.ndarray:
    """Return the group of each row: the sign of its dual value, or for a joint loss its class."""
    return dual.argmax(axis=0)[None] if is_joint else (dual > 0).astype(np.int64)


def _sums(chunk: Chunk, values: RowValues, *, is_joint: bool) -> Floats:
    """Return the weighted sums of the dual values in each group."""
    dual = values.dual
    groups, count = np.broadcast_to(_groups(dual, is_joint), dual.shape), len(dual) * is_joint or 2
    weighted = dual * chunk.weight
    sums = [np.bincount(*pair, count) for pair in zip(groups, weighted, strict=True)]
    return np.array(sums)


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
    return problem.revisited(
        point,
        problem.design.rows.defer(
            _scaled, point.values, factors=np.atleast_2d(factors), is_joint=problem.loss.is_joint
        ),
        np.inf,
    )


def _scaled(_: Chunk, values: RowValues, *, factors: Floats, is_joint: bool) -> Floats:
    return values.dual * np.take_along_axis(factors, _groups(values.dual, is_joint), axis=1)


def _repair_curvature(problem: Problem, point: Point, allowed: Floats) -> Curvature:
    """Return how readily each dual value follows a change of its row's score."""
    loss, zeros = problem.loss, np.zeros(problem.count)
    if problem.has_breaks:  # they must keep clear of those
        rows = problem.usable_curvatures(point, most=(1 + zeros) / loss.smoothing, spare=allowed)
        return Curvature(rows, point.n_curved, floor=zeros)
    return curvature_at(problem, point, damping=zeros)


def _repaired(
    problem: Problem, point: Point, curvature: Curvature, step: Floats, least: Floats
) -> Point:
    """Return the point with the dual values that a step would give it, to first order."""
    duals = problem.design.rows.keep(
        _nudged,
        problem.targets,
        point.values,
        curvature.rows,
        loss=problem.loss,
        step=step,
        uniform=curvature.floor,
        least=least,
    )
    return problem.revisited(point, anchor=duals, width=np.inf)


def _restricted(problem: Problem, curvature: Curvature, chosen: Flags) -> Restricted:
    """Return the inverse for some coefficients. Targets of one curvature share a matrix."""
    design, penalty, is_joint = problem.design, problem.penalty, problem.loss.is_joint
    union = chosen if is_joint else np.any(chosen, axis=0)[None]
    if not 0 < np.count_nonzero(union) <= widest_block():
        return Restricted(chosen, [], design.squares + 1e-300)
    if len(union) == len(chosen) and needs_root(design, chosen):
        upper = root(design, curvature, chosen, penalty, damping=damping_of(penalty))
        return Restricted(chosen, [as_factor(upper)])
    if is_joint:
        return Restricted(chosen, [factorise(hessian(design, curvature, chosen, penalty))])
    matrices: Iterator[Floats]
    if curvature.rows is None:
        matrices = repeat(hessian(design, curvature, union, penalty))
    else:
        each = (
            design.rows.defer(take_rows, curvature.rows, chosen=[k]) for k in range(len(chosen))
        )
        matrices = (hessian(design, curvature._replace(rows=rows), union, penalty) for rows in each)
    parts = zip(chosen[:, union[0]], matrices, strict=False)
    return Restricted(chosen, [factorise(matrix[own][:, own]) for own, matrix in parts])


def _nudged(
    chunk: Chunk,
    target: Floats,
    values: RowValues,
    rows: Floats | None,
    *,
    loss: Loss,
    step: Floats,
    uniform: Floats,
    least: Floats,
) -> Floats:
    curvature = uniform[:, None] if rows is None else rows / np.maximum(chunk.weight, 1e-300)
    return loss.nudged(target, values.dual, chunk.table.times(step), curvature, least)
