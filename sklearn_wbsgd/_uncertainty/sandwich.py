"""From the sums over the rows to the covariance of one equation's coefficients."""

from typing import NamedTuple

import numpy as np

from .._penalties.penalty import Penalty
from .._rows.design import Design
from .._types import Flags, Floats
from .influence import Clusters, influence_of
from .inverse import invert
from .stretches import Equation
from .sums import Sums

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
    hessian = sums.hessian
    if is_classical and likelihood.is_additive:  # every row has the same law of noise
        hessian = hessian * (sums.curvature / design.mass)
    # The softmax penalises its coefficients about their mean over all classes, the first included.
    coupling = np.eye(count) - (count > 1) / (count + 1)
    inverse = invert(
        hessian,
        penalty=np.asarray(np.kron(coupling, np.diag(penalty.l2)), float),
        is_free=np.tile(penalty.lower < penalty.upper, count),
        shift=design.shift,
    )
    n_rows, response = sums.n_rows, inverse.response
    if n_rows <= inverse.rank:
        raise ValueError(
            f"Standard errors need more observations than coefficients, but there are {n_rows:g} "
            f"for {inverse.rank}. With weighting='counts', the weights are the observations."
        )

    step = (sums.descent - coupling @ equation.coef * penalty.l2).ravel() @ response
    centred_step = step.reshape(count, -1).copy()
    centred_step[:, -1] += centred_step[:, :-1] @ design.shift
    scale = np.sqrt(np.where(inverse.diagonal > 0, inverse.diagonal, 1.0))
    influence = influence_of(design.rows, equation, response / scale, centred_step, clusters)

    meat, correction = sums.meat, n_rows / (n_rows - inverse.rank)
    freedom = n_rows - inverse.rank if likelihood.is_additive else np.inf
    if clusters is not None:
        meat, freedom = influence.meat, clusters.n_clusters - 1
        correction *= clusters.n_clusters / freedom * (n_rows - 1) / n_rows
    elif is_classical:
        correction = likelihood.dispersion or correction * sums.pearson / design.mass
    covariance = response.T @ meat @ response
    is_unbounded = (influence.unsettled_share > _UNSETTLED) & (not likelihood.is_additive)
    return Sandwich(
        covariance=(covariance + covariance.T) * (correction / 2),
        degrees_of_freedom=freedom,
        is_lost=inverse.is_lost,
        is_unbounded=is_unbounded & ~inverse.is_lost,
        effective_units=influence.effective_units,
        distance=np.abs(step) / scale / np.sqrt(np.divide(sums.squared_slope, sums.curvature)),
        curved_rows=np.divide(sums.curvature**2, sums.squared_curvature * inverse.rank),
    )
