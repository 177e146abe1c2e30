"""What nearly redundant columns can hide from a proof.

The model can move very far along a combination of columns that is nearly zero. Over such a
distance, a slope that is no larger than a rounding error adds up.
"""

from functools import partial

import numpy as np

from .._penalties import conjugate
from .._preconditioners.basis import Basis
from .._preconditioners.columns import widest_block
from .._preconditioners.some_columns import basis_of, products
from .._problem.point import Point
from .._problem.problem import Problem
from .._rows.blocks import rowwise
from .._rows.chunk import Chunk
from .._types import Array, Floats, Indices


def with_leak(bound: Floats, point: Point, basis: Basis | None) -> Floats:
    """Return a bound that allows for the rounding errors of the slopes along a basis."""
    return bound if basis is None or not basis.leak else _widened(bound, point, basis.leak)


def with_forgiven(
    bound: Floats, problem: Problem, point: Point, image: Floats, noise: Floats, basis: Basis | None
) -> Floats:
    """Return a bound that pays for having forgiven some noise in a dual image.

    To cancel what was forgiven, the dual values would have to change by some share of their norm.
    That costs its square as a share of the objective, or the share itself where a loss can be
    straight. A column with negative ``noise`` was not forgiven. ``basis`` is that of all columns,
    if one is known.
    """
    design, penalty, chosen = problem.design, problem.penalty, np.arange(problem.design.n_columns)
    if penalty.has_kinks:  # a coefficient that a kink holds firmly takes no part
        (below, above), residual = penalty.slopes(point.coef), image - penalty.gradient(point.coef)
        is_firm = (below + noise < residual) & (residual < above - noise)
        chosen, basis = np.flatnonzero((~is_firm & (noise >= 0))[:, :-1].any(axis=0)), None
    if basis is None:
        if not 0 < len(chosen) <= widest_block():  # docs/proof.md states what is then assumed
            return bound
        basis = _basis_of(problem, chosen)
    if not basis.resolved:
        return np.full(problem.count, np.inf)
    if not len(basis.extra):
        return bound
    forgiven = conjugate.forgivable(penalty, point.coef, image, noise)
    slopes = np.hstack([forgiven[:, chosen], point.dual_residual[:, -1:]]) @ basis.extra.T
    size = problem.shared(design.rows.total(_squares, point.duals)) + 1e-300
    bound = _widened(bound, point, np.sqrt(problem.dots(slopes, slopes) / size) + basis.leak)
    if problem.loss.constant_curvature:
        return bound
    # A ridge curves everywhere, so only the rows' part of the change counts here.
    change = design.rows.total(products, chosen=chosen, vectors=slopes @ basis.extra)[1]
    return bound + np.sqrt(problem.shared(change.diagonal()) / size) * point.objective


def _widened(bound: Floats, point: Point, share: Floats | float) -> Floats:
    """Return a bound for dual values that may be wrong by a share of their norm."""
    return (np.sqrt(np.maximum(bound, 0.0)) + share * np.sqrt(point.objective)) ** 2


def _basis_of(problem: Problem, chosen: Indices) -> Basis:
    """Return the basis of some columns and the intercept."""
    design, penalty = problem.design, problem.penalty
    ridge = penalty.l2 / float(problem.natural_step.max())
    find = partial(basis_of, design, chosen, ridge, penalty.is_held)
    key = "basis", ridge.tobytes(), penalty.is_held.tobytes()
    return design.memo.get(key, find) if len(chosen) == design.n_columns else find()


@rowwise
def _squares(chunk: Chunk, dual: Array) -> Array:
    return dual**2 @ chunk.weight
