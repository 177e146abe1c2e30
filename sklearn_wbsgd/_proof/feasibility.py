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
from .._losses.base import Loss
from .._penalties import kink
from .._preconditioners.base import Curvature, Preconditioner
from .._preconditioners.basis import Basis
from .._preconditioners.columns import widest_block
from .._preconditioners.root import as_factor, needs_root, root
from .._preconditioners.selected import Restricted, damping_of, hessian
from .._problem import column_set
from .._problem.curvature import curvature_at, hessian_times, inverse_of
from .._problem.problem import Point, Problem, RowValues
from .._rows.base import Chunk
from .._tuning import TUNING
from .._types import EPS, Flags, Floats
from .redundancy import with_forgiven

#: The passes that a repair makes, apart from its iterations.
_REPAIR_PASSES = 3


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
    steps, last = np.zeros(point.coef.shape), np.inf
    chosen = np.full(steps.shape, not problem.is_selective)
    for attempt in range(TUNING.repairs):
        if ((best <= allowed) | (point.fenchel_gap > allowed)).all() or passes <= _REPAIR_PASSES:
            break
        if problem.is_selective:
            chosen = chosen | (column_set.pressures(problem, point) > 0)
        # Rows that some direction separates need dual values of exactly zero.
        drops = attempt >= TUNING.plain_repairs and not problem.is_penalised
        least = drops * TUNING.dropped_share * allowed[:, None] / problem.design.mass
        limits = allowed, least, int(min(TUNING.first_iterations, passes))
        point, steps, energy, iterations = _repaired(
            problem, preconditioner, point, (steps, chosen), limits
        )
        passes -= iterations + _REPAIR_PASSES
        bound = duality_gap(problem, point, allowed, preconditioner.basis)
        # Once a small bound stops changing it is the gap itself, which no repair can lower.
        settled = np.abs(bound - best) < TUNING.settled_bound * (bound - allowed)
        settled &= bound < TUNING.settled_bound * point.objective
        best = np.fmin(best, bound)
        if (settled | (best <= allowed)).all():
            break
        if attempt > TUNING.plain_repairs + 1 and not energy < TUNING.repair_setback * last:
            break
        last = energy
    return best


def duality_gap(problem: Problem, point: Point, allowed: Floats, basis: Basis | None) -> Floats:
    """Return the bound of a point's own dual values, shrunk as far as they must be."""
    design, is_joint = problem.design, problem.loss.is_joint
    margin = (TUNING.noise_margin + TUNING.summing_error * design.n_rows) * EPS
    sums = design.rows.total(_sums, point.values, is_joint=is_joint)
    if (np.abs(point.dual_residual[:, -1]) > margin * np.abs(sums).sum(axis=1)).any():
        if not problem.is_penalised:  # balancing would spoil the other columns
            return np.full(problem.count, np.inf)
        point = _shrunk(problem, point, _balancing(sums, is_joint))
    strict = np.full(problem.count, np.inf)
    if problem.is_penalised:
        strict = np.fmin(strict, _best_shrunk(problem, point, 0.0, allowed)[0])
        if (strict <= allowed).all():
            return strict
    # A residual of zero is no more exact than any other. Only a margin has rows that are clear.
    least = np.abs(sums).sum(axis=1, keepdims=True) / design.mass * (not problem.loss.is_margin)
    noise = margin * design.rows.total(_magnitudes, point.values, least=least)
    lenient, image = _best_shrunk(problem, point, noise, allowed)
    if not (helps := (strict > allowed) & (lenient < TUNING.worth_forgiving * strict)).any():
        return strict
    lenient = with_forgiven(lenient, problem, point, image, noise, basis)
    return np.where(helps, np.fmin(strict, lenient), strict)


def _best_shrunk(
    problem: Problem, point: Point, noise: Floats | float, allowed: Floats
) -> tuple[Floats, Floats]:
    """Return the bound with or without shrinking, and the image that gave it."""
    image, penalty = _image(problem, point), problem.penalty
    bound = _priced(problem, point.coef, image, point.fenchel_gap, noise)
    if not penalty.bounds[1] or (bound <= allowed).all():
        return bound, image
    factor = kink.shrinkage(penalty, image, noise, problem.loss.is_joint) * (1 - 2 * EPS)
    shrunk = _priced(problem, point.coef, factor * image, problem.fenchel_gap(point, factor), noise)
    return np.fmin(bound, shrunk), np.where((bound < shrunk)[:, None], image, factor * image)


def _magnitudes(chunk: Chunk, values: RowValues, *, least: Floats) -> Floats:
    """Return the sum of the sizes of the terms in each entry of the image."""
    return chunk.table.sizes(np.maximum(np.abs(values.dual), least) * chunk.weight)


def _image(problem: Problem, point: Point) -> Floats:
    return (point.dual_residual + problem.penalty.gradient(point.coef))[:, :-1]


def _priced(
    problem: Problem, coef: Floats, image: Floats, gap: Floats, noise: Floats | float
) -> Floats:
    """Return the bound of the formula above, given the rows' gap. The intercept must balance."""
    return gap + problem.shared(kink.fenchel_gap(problem.penalty, coef[:, :-1], image, noise))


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
    factors = 1 - np.linalg.lstsq(sums, sums.sum(axis=1), rcond=TUNING.balancing_rank)[0]
    left = np.abs(sums @ factors).max() / np.abs(sums).max()
    is_valid = factors.min() >= 0 and left <= TUNING.noise_margin * EPS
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


def _repaired(
    problem: Problem,
    preconditioner: Preconditioner,
    point: Point,
    so_far: tuple[Floats, Flags],
    limits: tuple[Floats, Floats, int],
) -> tuple[Point, Floats, float, float]:
    """Move the dual values as Newton's step would, for the chosen coefficients only.

    Return also the steps so far, and this one's energy and iterations. ``limits`` are the allowed
    gap, the least probability that is kept, and the most iterations.
    """
    design, penalty, loss = problem.design, problem.penalty, problem.loss
    (earlier, chosen), (allowed, least, most) = so_far, limits
    if loss.is_piecewise and not loss.constant_curvature:
        rows = problem.mobilities(point, np.full(problem.count, 1.0) / loss.smoothing, allowed)
        curvature = Curvature(rows, point.n_curved, np.zeros(problem.count))
    else:
        damping = np.full(problem.count, TUNING.repair_damping * (not problem.is_penalised))
        curvature = curvature_at(problem, point, damping)
    residual = point.dual_residual - penalty.gradient(earlier)
    residual[:, :-1] = kink.violations(penalty.bounds, point.coef[:, :-1], residual[:, :-1])
    if problem.is_selective:
        inverse: Any = _restricted(problem, curvature, chosen)
        most *= not inverse.factors  # iterations would chase the noise of collinear columns
    else:
        inverse = inverse_of(problem, preconditioner, curvature)
    product = partial(hessian_times, problem, curvature)
    solution = conjugate_gradients(
        product,
        inverse,
        residual,
        np.zeros(problem.count),
        TUNING.repair_forcing,
        most,
        dots=problem.dots,
    )
    step = solution.step
    duals = design.rows.keep(
        _nudged, problem.targets, point.values, curvature.rows, loss=loss, step=step, least=least
    )
    energy = float(np.abs(problem.dots(residual, step)).max())
    return problem.revisited(point, duals, np.inf), earlier + step, energy, solution.iterations


def _restricted(problem: Problem, curvature: Curvature, chosen: Flags) -> Restricted:
    """Several targets share one matrix, of which each has a part."""
    design, is_joint = problem.design, problem.loss.is_joint
    union: Any = chosen if is_joint else chosen.any(axis=0, keepdims=True)
    if not 0 < np.count_nonzero(union) <= widest_block():
        return Restricted(chosen, [], design.squares + 1e-300)
    if len(union) == len(chosen) and needs_root(design, chosen):
        penalty = problem.penalty
        upper = root(design, curvature, chosen, penalty.curvature, damping=damping_of(penalty))
        return Restricted(chosen, [as_factor(upper)])
    matrix = hessian(design, curvature, union, problem.penalty)
    parts = [matrix] if is_joint else (matrix[own][:, own] for own in chosen[:, union[0]])
    return Restricted(chosen, list(map(factorise, parts)))


def _nudged(
    chunk: Chunk,
    target: Floats,
    values: RowValues,
    rows: Floats | None,
    *,
    loss: Loss,
    step: Floats,
    least: Floats,
) -> Floats:
    change = chunk.table.times(step)
    if not loss.is_piecewise:
        return loss.nudged(target, values.dual, change, least)
    change *= loss.constant_curvature if rows is None else rows / np.maximum(chunk.weight, 1e-300)
    ranges = [loss.pieces(line) for line in target]
    lower, upper = (np.array([each[side].sum(axis=0) for each in ranges]) for side in range(2))
    return np.clip(values.dual - change, lower, upper)
