"""From the sums over the rows to the covariance of one equation's coefficients."""

from typing import NamedTuple

import numpy as np

from .._penalties.penalty import Penalty
from .._rows.design import Design
from .._types import Flags, Floats
from .clusters import influence_of_clusters
from .curvature import Curvature, require_finite
from .influence import Influence
from .likelihoods import Quantile
from .membership import Clusters
from .observations import influence_of_observations

#: A coefficient has no finite optimum if rows that keep moving hold this share of its variance.
_UNSETTLED = 0.01
#: It rests on one unit if directions of leverage 1 hold this share, which is more than rounding.
_SOLE = 1e-6
#: The fit uses up so much of the effective units. With none, a category of two rows covers 90%.
_UNITS_USED = 0.5
#: Errors grow by this share of a rounded y's coarseness. A 95% interval for the difference of two
#: halves of the rows then gains half a step, which is what rounding can add to that difference.
_WIDENING = 1 / 8


class Sandwich(NamedTuple):
    """The arrays follow the coefficients of the design, one score after another."""

    covariance: Floats
    #: Those of Student's t, which are infinite for the normal law.
    degrees_of_freedom: Floats
    #: Which coefficients have no finite optimum.
    is_unbounded: Flags
    #: Which of them cannot be fitted without some one row or cluster, so that no move exists.
    is_sole: Flags
    #: On how many rows or clusters each of them rests.
    effective_units: Floats
    #: How far the penalty has moved each.
    shrinkage: Floats
    #: How far each is from its optimum, in about its standard errors.
    distance: Floats
    #: For a quantile, the step between two values of y in standard errors. Otherwise it is 0.
    coarseness: float


def sandwich(
    design: Design,
    curvature: Curvature,
    *,
    penalty: Penalty,
    covariance: str,
    clusters: Clusters | None,
) -> Sandwich:
    """``covariance`` is "robust", "hc1" or "classical"."""
    equation, sums, inverse, _ = curvature
    if sums.n_rows <= inverse.rank:
        raise ValueError(
            "Standard errors need more observations than coefficients, but there are "
            f"{sums.n_rows:g} for {inverse.rank}. With weighting='counts', the weights are the "
            "observations."
        )
    is_jackknife, is_additive = covariance == "robust", equation.likelihood.is_additive
    if clusters is None:
        influence = influence_of_observations(design.rows, equation, inverse, is_jackknife)
    else:
        influence = influence_of_clusters(design.rows, equation, inverse, is_jackknife, clusters)

    coarseness = 0.0
    if isinstance(equation.likelihood, Quantile):
        coarseness = equation.likelihood.coarseness(sums.n_on_kink - inverse.rank, sums.n_rows)
    spare_rows = sums.n_rows - inverse.rank
    freedom = np.full(equation.coef.size, spare_rows if is_additive else np.inf)
    if is_jackknife:
        matrix = influence.covariance * (1 + _WIDENING * coarseness) ** 2
        freedom = _jackknife_freedom(influence, inverse.scale)
    elif covariance == "classical":
        estimated = sums.pearson / sums.expected_pearson * sums.n_rows / spare_rows
        matrix = inverse.response.T @ sums.meat @ inverse.response
        matrix *= equation.likelihood.dispersion or estimated
    elif clusters is None:
        matrix = influence.covariance * (sums.n_rows / spare_rows)
    else:
        count = freedom[:] = clusters.n_clusters - 1
        matrix = influence.covariance * ((count + 1) / count * (sums.n_rows - 1) / spare_rows)
    require_finite(matrix)

    rows, pull = influence.rows, _gradient_of_penalty(curvature, penalty)
    rough_errors = inverse.scale * np.sqrt(np.divide(sums.squared_slope, sums.curvature))
    return Sandwich(
        covariance=(matrix + matrix.T) / 2,
        degrees_of_freedom=freedom,
        is_unbounded=(rows.unsettled_stakes > _UNSETTLED * rows.stakes) & (not is_additive),
        is_sole=influence.units.sole_share > _SOLE,
        effective_units=rows.stakes**2 / influence.units.squared_stakes,
        shrinkage=np.abs(pull @ inverse.response),
        distance=np.abs((sums.descent.ravel() - pull) @ inverse.response) / rough_errors,
        coarseness=coarseness,
    )


def _jackknife_freedom(influence: Influence, scale: Floats) -> Floats:
    """Return the least of three counts of what each variance rests on.

    They are the effective units by the model, the effective rows of a curvature that is a count,
    and the units by the moves themselves, which are few if the noise has heavy tails.
    """
    rows, units = influence.rows, influence.units
    # A count of nothing is 0 / 0, which fmin passes over.
    expected = np.fmin(
        rows.stakes**2 / units.squared_stakes, rows.curvatures**2 / rows.squared_curvatures
    )
    observed = 2 * (influence.covariance.diagonal() / scale**2) ** 2 / units.fourth_moves
    return np.fmax(np.fmin(expected - _UNITS_USED, observed), 1.0)


def _gradient_of_penalty(curvature: Curvature, penalty: Penalty) -> Floats:
    coef, basis = curvature.equation.coef, curvature.equation.basis
    if len(coef) > 1:  # a softmax is penalised about the mean of all classes, the first included
        coef = coef - coef.sum(axis=0) / (len(coef) + 1)
    gradient = coef * penalty.l2
    return (gradient if basis is None else gradient @ basis).ravel()
