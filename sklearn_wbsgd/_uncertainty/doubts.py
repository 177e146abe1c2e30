"""The reasons not to trust a table, each as the text of a warning."""

from collections.abc import Iterator

import numpy as np

from .._types import Flags
from .curvature import Curvature
from .likelihoods import Quantile, Smooth
from .sandwich import Sandwich

#: An error by "hc1" needs more effective rows or clusters than this.
_FEWEST_UNITS = 3.5
#: A curvature that is a count of rows needs so many effective rows for each coefficient.
_FEWEST_CURVED_ROWS = 3
#: The textbook errors of a quantile need so many rows on each side.
_FEWEST_BEYOND = 10
#: A coefficient may be so many standard errors from its optimum. Of 95%, that leaves 94% covered.
_FARTHEST = 0.3
#: A warning names at most so many coefficients.
_MOST_NAMED = 6

UNCONVERGED = (
    "The model did not converge, or comes from partial_fit, and standard errors hold only at the "
    "optimum. Call fit, and follow the advice of any warning that it gives."
)
EXACT = "The model fits y exactly, so the standard errors measure only rounding errors."
TIED = (
    "Many rows tie on the fitted quantile, as they do if y is rounded or has few values. A "
    "quantile's standard errors need a continuous y, so they are NaN."
)

# Why some coefficients have no standard error.
COLLINEAR = (
    "The data do not determine the coefficients of {names}, so their standard errors are NaN. "
    "Those columns are constant or collinear. Drop one of each collinear set."
)
ALL_LEVELS = ' For all levels of a factor, use OneHotEncoder(drop="first").'
FLAT = (
    "No row that bears on the coefficients of {names} lies near the fit, so a range of values fits "
    "equally well, and their standard errors are NaN."
)
UNBOUNDED = (
    "The coefficients of {names} are far from any finite optimum, so their standard errors are "
    "NaN. That happens when columns separate the classes, or a category lacks one of the classes "
    "or has only zeros in y. Merge such categories, or drop their rows."
)
SOLE = (
    "The coefficients of {names} each depend wholly on a single {unit}, which cannot show how much "
    "they vary. So their standard errors are NaN."
)


def listed(names: list[str], is_named: Flags) -> str:
    """Name the columns that are flagged for any score."""
    flagged = np.flatnonzero(is_named.reshape(-1, len(names)).any(axis=0))
    more = len(flagged) - _MOST_NAMED
    shown = ", ".join(repr(names[number]) for number in flagged[:_MOST_NAMED])
    return shown + f" and {more:,} more" * (more > 0)


def missing(names: list[str], causes: dict[str, Flags], unit: str) -> Iterator[str]:
    """Say why coefficients have no error. Each gets the first of the causes that flags it."""
    is_explained: Flags | np.bool_ = np.False_
    for cause, is_flagged in causes.items():
        if (is_new := is_flagged & ~is_explained).any():
            yield cause.format(names=listed(names, is_new), unit=unit)
        is_explained = is_explained | is_flagged


def doubts(
    names: list[str], curvature: Curvature, found: Sandwich, *, covariance: str, unit: str
) -> Iterator[str]:
    """Say what speaks against the errors that exist. The ``unit`` is "row" or "cluster"."""
    likelihood, sums, rank = curvature.equation.likelihood, curvature.sums, curvature.inverse.rank
    is_sound = ~(curvature.is_lost | found.is_unbounded | found.is_sole)
    if (
        covariance == "hc1"
        and (is_thin := is_sound & (found.effective_units < _FEWEST_UNITS)).any()
    ):
        yield (
            f"The errors of {listed(names, is_thin)} cannot be trusted: each rests on about three "
            f"{unit}s or fewer. Use covariance='robust'."
        )
    has_few_curved = sums.curvature**2 <= _FEWEST_CURVED_ROWS * rank * sums.squared_curvature
    if isinstance(likelihood, Quantile):  # it has no gradient by which to judge its distance
        beyond = sums.n_rows * min(likelihood.quantile, 1 - likelihood.quantile)
        is_too_few_for_textbooks = has_few_curved or beyond < _FEWEST_BEYOND
        if beyond < rank or (is_too_few_for_textbooks and covariance != "robust"):
            yield (
                "Too few rows lie near or beyond the fitted quantile, so the standard errors "
                "cannot be trusted. Use more rows, fewer columns, or a more central quantile."
            )
    elif isinstance(likelihood, Smooth) and likelihood.counts_rows and has_few_curved:
        yield (
            "Too few residuals are within epsilon for so many coefficients, so the standard errors "
            "cannot be trusted. Use a larger epsilon, or loss='absolute_error'."
        )
    elif (farthest := found.distance[is_sound].max(initial=0.0)) > _FARTHEST:
        yield (
            f"Some coefficients are about {farthest:.2g} standard errors from the optimum for this "
            "data, and their intervals are off by as much. Refit on this data with a lower tol."
        )
