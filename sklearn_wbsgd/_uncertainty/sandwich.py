"""From the sums over the rows to the covariance of one equation's coefficients."""

from typing import NamedTuple

import numpy as np

from .._penalties.penalty import Penalty
from .._rows.design import Design
from .._types import EPS, Flags, Floats
from .influence import Clusters, influence_of
from .inverse import Inverse, invert, whitening
from .stretches import Equation
from .sums import Sums, sums_of

#: If rounding may be this share of a variance, the sums are taken again for whitened columns.
_SLIGHT_NOISE = 1e-6
#: If it may still be this share, the coefficient has no standard error.
_MOST_NOISE = 0.01
#: A coefficient has no finite optimum if rows that keep moving hold this share of its variance.
_UNSETTLED = 0.01


class Sandwich(NamedTuple):
    """The arrays follow the coefficients of the design, one score after another."""

    covariance: Floats
    #: Those of Student's t, which are infinite for the normal law.
    degrees_of_freedom: float
    #: Which coefficients the data do not determine, and which have no finite optimum.
    is_lost: Flags
    is_unbounded: Flags
    #: On how many rows or clusters each of them rests.
    effective_units: Floats
    #: How far each is from its optimum, in about its standard errors.
    distance: Floats
    #: How many rows bear the curvature, for each coefficient.
    curved_rows: float


def sandwich(
    design: Design,
    equation: Equation,
    sums: Sums,
    *,
    penalty: Penalty,
    is_classical: bool,
    clusters: Clusters | None,
) -> Sandwich:
    likelihood, count = equation.likelihood, len(equation.coef)
    is_estimated = np.tile(penalty.lower < penalty.upper, count)
    inverse = _inverse(design, equation, sums, penalty, is_classical)
    if (inverse.noise[is_estimated & ~inverse.is_empty] > _SLIGHT_NOISE).any():
        del inverse  # to save memory
        equation = _whitened(equation, _hessian(design, equation, sums, is_classical), penalty)
        sums = sums_of(design.rows, equation, is_classical)
        inverse = _inverse(design, equation, sums, penalty, is_classical)
    is_lost = is_estimated & ~(inverse.noise < _MOST_NOISE)
    n_rows, response = sums.n_rows, inverse.response
    if n_rows <= inverse.rank:
        raise ValueError(
            f"Standard errors need more observations than coefficients, but there are {n_rows:g} "
            f"for {inverse.rank}. With weighting='counts', the weights are the observations."
        )

    step = inverse.step.reshape(count, -1)
    scale = np.sqrt(np.where(inverse.diagonal > 0, inverse.diagonal, 1.0))
    influence = influence_of(design.rows, equation, response / scale, step, clusters)

    meat, correction = sums.meat, n_rows / (n_rows - inverse.rank)
    freedom = n_rows - inverse.rank if likelihood.is_additive else np.inf
    if clusters is not None:
        meat, freedom = influence.meat, clusters.n_clusters - 1
        correction *= clusters.n_clusters / freedom * (n_rows - 1) / n_rows
    elif is_classical:
        correction = likelihood.dispersion or correction * sums.pearson / design.mass
    covariance = response.T @ meat @ response
    # Slopes that cancel or vanish along some direction can leave only rounding errors there.
    is_resolved = _MOST_NOISE * covariance.diagonal() > EPS * (meat.diagonal() @ response**2)
    is_unbounded = (influence.unsettled_share > _UNSETTLED) & (not likelihood.is_additive)
    rough_errors = scale * np.sqrt(np.divide(sums.squared_slope, sums.curvature))
    return Sandwich(
        covariance=(covariance + covariance.T) * (correction / 2),
        degrees_of_freedom=freedom,
        is_lost=is_lost,
        is_unbounded=is_unbounded & ~is_lost,
        effective_units=influence.effective_units * is_resolved,
        distance=np.abs(step @ _to_user(design, equation).T).ravel() / rough_errors,
        curved_rows=np.divide(sums.curvature**2, sums.squared_curvature * inverse.rank),
    )


def _hessian(design: Design, equation: Equation, sums: Sums, is_classical: bool) -> Floats:
    if is_classical and equation.likelihood.is_additive:  # every row has the same law of noise
        return sums.hessian * (sums.curvature / design.mass)
    return sums.hessian


def _whitened(equation: Equation, hessian: Floats, penalty: Penalty) -> Equation:
    """All scores share one basis, which comes from the sum of their own blocks of the Hessian."""
    blocks = hessian.reshape(*equation.coef.shape, *equation.coef.shape)
    total = np.einsum("kikj->ij", blocks) + np.diag(penalty.l2)
    return equation._replace(basis=whitening(total, is_free=penalty.lower < penalty.upper))


def _inverse(
    design: Design, equation: Equation, sums: Sums, penalty: Penalty, is_classical: bool
) -> Inverse:
    count = len(equation.coef)
    # The softmax penalises its coefficients about their mean over all classes, the first included.
    coupling = np.eye(count) - (count > 1) / (count + 1)
    curvature, gradient = np.diag(penalty.l2), coupling @ equation.coef * penalty.l2
    if (basis := equation.basis) is not None:
        curvature, gradient = basis.T @ curvature @ basis, gradient @ basis
    return invert(
        _hessian(design, equation, sums, is_classical),
        penalty=np.asarray(np.kron(coupling, curvature), float),
        descent=(sums.descent - gradient).ravel(),
        is_free=np.tile(penalty.lower < penalty.upper, count),
        to_user=_to_user(design, equation),
        is_whitened=basis is not None,
    )


def _to_user(design: Design, equation: Equation) -> Floats:
    """Return the matrix that undoes any whitening of the coefficients, and the centring."""
    out = np.eye(design.n_columns + 1) if equation.basis is None else equation.basis.copy()
    out[-1] -= design.shift @ out[:-1]
    return out
