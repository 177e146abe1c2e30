"""The reasons not to trust a table, each as the text of a warning."""

from collections.abc import Iterator

import numpy as np

from .._types import Flags
from .equations import Described
from .likelihoods import Huber, Quantile
from .sandwich import Sandwich
from .sums import Sums

#: A robust error needs more effective rows or clusters than this.
_FEWEST_UNITS = 3.5
#: The curvature of a robust loss needs so many effective rows for each coefficient.
_FEWEST_CURVED_ROWS = 3
#: A quantile needs so many rows on each side.
_FEWEST_BEYOND = 10
#: A coefficient may be so many standard errors from its optimum. Of 95%, that leaves 94% covered.
_FARTHEST = 0.3
#: At most this share of the rows may tie on a quantile.
_MOST_TIED = 0.05
#: A fit is exact if its loss is below this many times what rounding may add.
_EXACT = 100
#: A warning names at most so many coefficients.
_MOST_NAMED = 6

SHRINKAGE = (
    "The model has an L2 penalty, and the intervals and p-values ignore its shrinkage: they are "
    "about the shrunk coefficients, not the true ones. Refit with alpha=0 or C=np.inf."
)
UNCONVERGED = (
    "The model did not converge, or comes from partial_fit, and standard errors hold only at the "
    "optimum. Call fit, and follow the advice of any warning that it gives."
)


def listed(names: list[str], is_named: Flags) -> str:
    """Name the columns that are flagged for any score."""
    flagged = np.flatnonzero(is_named.reshape(-1, len(names)).any(axis=0))
    more = len(flagged) - _MOST_NAMED
    shown = ", ".join(repr(names[number]) for number in flagged[:_MOST_NAMED])
    return shown + f" and {more:,} more" * (more > 0)


def undetermined(names: list[str], is_lost: Flags) -> Iterator[str]:
    if is_lost.any():
        yield (
            f"The data do not determine the coefficients of {listed(names, is_lost)}, so their "
            "standard errors are NaN. Such columns are constant or collinear, at least in the "
            "rows that bear on the fit. Drop one of each collinear set; for a one-hot factor, use "
            'OneHotEncoder(drop="first").'
        )


def doubts(
    names: list[str], described: Described, sums: Sums, found: Sandwich, *, units: str | None
) -> Iterator[str]:
    """``units`` are what a robust error takes to be independent. A classical one has None."""
    likelihood, is_sound = described.equation.likelihood, ~(found.is_lost | found.is_unbounded)
    if found.is_unbounded.any():
        yield (
            f"The coefficients of {listed(names, found.is_unbounded)} are far from any finite "
            "optimum, so their standard errors are NaN. That happens when columns separate the "
            "classes, or a category has only zeros in y. Merge such categories, or drop their rows."
        )
    if sums.loss <= _EXACT * described.rounding_of_loss(sums):
        if units or likelihood.is_additive or not likelihood.dispersion:
            yield "The model fits y exactly, so the standard errors measure only rounding errors."
        return
    if units and (is_thin := is_sound & (found.effective_units < _FEWEST_UNITS)).any():
        yield (
            f"The robust errors of {listed(names, is_thin)} cannot be trusted, and are probably "
            f"too small: each rests on about three {units} or fewer. Merge rare categories, "
            f"transform columns with outliers, or gather more {units}."
        )
    has_few_curved = found.curved_rows < _FEWEST_CURVED_ROWS
    if isinstance(likelihood, Quantile):  # it has no gradient by which to judge its distance
        beyond = sums.n_rows * min(likelihood.quantile, 1 - likelihood.quantile)
        if described.tied_share > _MOST_TIED:
            yield (
                "Many rows tie on the fitted quantile, as they do if y has few values. Its "
                "standard errors need a continuous y, and cannot be trusted."
            )
        elif has_few_curved or beyond < _FEWEST_BEYOND:
            yield (
                "Too few rows lie near or beyond the fitted quantile, so the standard errors "
                "cannot be trusted. Use more rows, fewer columns, or a more central quantile."
            )
    elif isinstance(likelihood, Huber) and likelihood.epsilon < np.inf and has_few_curved:
        yield (
            "Too few residuals are within epsilon for so many coefficients, so the standard errors "
            "cannot be trusted. Use epsilon='auto' or loss='absolute_error'."
        )
    elif (farthest := found.distance[is_sound].max(initial=0.0)) > _FARTHEST:
        yield (
            f"Some coefficients are about {farthest:.2g} standard errors from the optimum for this "
            "data, and their intervals are off by as much. Refit on this data with a lower tol."
        )
