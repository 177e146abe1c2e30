"""The course of `coefficient_table`, from the user's rows to the errors of each equation."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._estimator.training import Objective
from .._path.walk import twin
from .._rows.design import Design
from .._types import Flags, Floats
from . import doubts
from .collinearity import Collinearity, collinearity_of
from .curvature import Curvature, curvature_of
from .equations import check_same_data, equations
from .membership import Clusters
from .sandwich import Sandwich, sandwich
from .subject import Subject
from .sums import sums_of

#: A penalty may move a coefficient by so many standard errors. Of 95%, that leaves 94% covered.
_MOST_SHRINKAGE = 0.25
#: A quantile that moves in steps of more than so many standard errors follows no normal law.
_COARSEST = 1.5


class Estimate(NamedTuple):
    """One equation, for the user's columns and any intercept."""

    #: These have one line for each score, and the covariance follows those lines in turn.
    coef: Floats
    degrees_of_freedom: Floats
    covariance: Floats
    doubts: list[str]


def estimates(
    subject: Subject, sample_weight: Any, groups: Any, *, weighting: str, covariance: str
) -> Iterator[Estimate]:
    model, reader = subject.model, twin(subject.model)  # loading tells an estimator about its data
    design, encoding, _ = reader._load(subject.X, subject.y, sample_weight, groups)
    reader.random_state = 0  # nothing is drawn, so the user's generator stays as it is
    training, is_classical = reader._training(design), covariance == "classical"
    described = equations(model, training, encoding, weighting=weighting, covariance=covariance)
    objective = Objective(encoding, model._penalty()[0])
    penalties = [training.penalty(objective, number) for number in range(len(described))]
    shape = described[0].equation.coef.shape
    clusters = None if groups is None else Clusters.of(design.rows, shape)
    all_sums = [sums_of(design.rows, each.equation, is_classical) for each in described]
    check_same_data(model, design, penalties, described, all_sums)

    names, rules = [*subject.names, "intercept"], model._column_rules()
    kept_names = [names[column] for column in (*design.kept, -1)]
    is_free, unit = ~penalties[0].is_held, "row" if clusters is None else "cluster"
    is_empty = np.append(rules.lower < rules.upper, False)  # free columns that the design left out
    is_empty[design.kept] = False
    collinearity = cache(partial(collinearity_of, design, is_free))
    for own, sums, penalty in zip(described, all_sums, penalties, strict=True):
        likelihood = own.equation.likelihood
        curvature = curvature_of(design, own.equation, sums, is_free, is_classical)
        found = sandwich(
            design, curvature, penalty=penalty, covariance=covariance, clusters=clusters
        )
        _check_shrinkage(kept_names, found, is_judged=~(curvature.is_lost | found.is_sole))
        causes = _causes(design, curvature, found, collinearity, is_empty)
        notes = list(doubts.missing(names, causes, unit))
        is_missing = np.any(list(causes.values()), axis=0)
        if own.is_exact(sums):
            if not is_classical or likelihood.is_additive or not likelihood.dispersion:
                notes.append(doubts.EXACT)
        elif found.coarseness > _COARSEST:
            notes = [doubts.TIED]
            is_missing |= _for_all_columns(design, is_free)
        else:
            notes += doubts.doubts(kept_names, curvature, found, covariance=covariance, unit=unit)
        yield _estimate(design, own.coef, found, is_missing, notes)


def _check_shrinkage(names: list[str], found: Sandwich, is_judged: Flags) -> None:
    errors = np.sqrt(np.maximum(found.covariance.diagonal(), 0.0))
    if (is_shrunk := is_judged & (found.shrinkage > _MOST_SHRINKAGE * errors)).any():
        raise ValueError(
            f"The L2 penalty moves the coefficients of {doubts.listed(names, is_shrunk)} by more "
            "than a quarter of a standard error, so their intervals would miss the true values "
            "too often. Refit with alpha=0, or for logistic regression with C=np.inf."
        )


def _causes(
    design: Design,
    curvature: Curvature,
    found: Sandwich,
    collinearity: Callable[[], Collinearity],
    is_empty: Flags,
) -> dict[str, Flags]:
    """Return each reason for a missing error, the deepest first, with the coefficients it hits."""
    is_lost = _for_all_columns(design, curvature.is_lost)
    is_collinear, are_all_levels = np.tile(is_empty, (len(is_lost), 1)), False
    if is_lost.any():
        columns, are_all_levels = collinearity()
        is_collinear |= is_lost & _for_all_columns(design, columns)
    return {
        doubts.COLLINEAR + doubts.ALL_LEVELS * are_all_levels: is_collinear,
        doubts.FLAT: is_lost & curvature.equation.likelihood.is_additive,
        doubts.UNBOUNDED: is_lost | _for_all_columns(design, found.is_unbounded),
        doubts.SOLE: _for_all_columns(design, found.is_sole),
    }


def _for_all_columns(design: Design, values: Any) -> Any:
    """Return a line for each score, with zeros for the columns that the design left out."""
    lines = values.reshape(-1, design.n_columns + 1)
    out = np.zeros((len(lines), design.n_features + 1), values.dtype)
    out[:, np.append(design.kept, -1)] = lines
    return out


def _estimate(
    design: Design, coef: Floats, found: Sandwich, is_missing: Flags, notes: list[str]
) -> Estimate:
    is_kept = _for_all_columns(design, np.ones(len(found.covariance), bool)).ravel()
    covariance = np.zeros((coef.size, coef.size))
    covariance[np.ix_(is_kept, is_kept)] = found.covariance
    covariance[is_missing.ravel()] = covariance[:, is_missing.ravel()] = np.nan
    # A fixed coefficient has nothing uncertain about its error.
    freedom = _for_all_columns(design, found.degrees_of_freedom)
    freedom[covariance.diagonal().reshape(coef.shape) == 0] = np.inf
    freedom[is_missing] = np.nan
    is_shown = np.ones(coef.shape, bool)
    is_shown[:, -1] = design.fit_intercept
    return Estimate(
        coef=coef[:, is_shown[0]],
        degrees_of_freedom=freedom[:, is_shown[0]],
        covariance=covariance[np.ix_(is_shown.ravel(), is_shown.ravel())],
        doubts=notes,
    )
