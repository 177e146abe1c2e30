"""The course of `coefficient_table`, from the user's rows to the errors of each equation."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._path.walk import twin
from .._rows.design import Design
from .._types import Flags, Floats
from . import doubts
from .equations import check_same_data, equations
from .influence import Clusters
from .sandwich import Sandwich, sandwich
from .subject import Subject
from .sums import sums_of


class Estimate(NamedTuple):
    """One equation, for the user's columns and any intercept."""

    #: It has one line for each score, and the covariance follows those lines in turn.
    coef: Floats
    covariance: Floats
    degrees_of_freedom: float
    doubts: list[str]


def estimates(
    subject: Subject, sample_weight: Any, groups: Any, *, has_counts: bool, is_classical: bool
) -> Iterator[Estimate]:
    model, reader = subject.model, twin(subject.model)  # loading tells an estimator about its data
    design, encoding, _ = reader._load(subject.X, subject.y, sample_weight, groups)
    reader.random_state = 0  # nothing is drawn, so the user's generator stays as it is
    training = reader._training(design)
    penalty = training.columns.penalty(model._penalty()[0], design.fit_intercept)
    described = equations(model, training, encoding, has_counts)
    size = described[0].equation.coef.size
    clusters = None if groups is None else Clusters.of(design.rows, size)
    all_sums = [sums_of(design.rows, each.equation, is_classical) for each in described]
    check_same_data(model, design, penalty, described, all_sums)

    names, rules = [*subject.names, "intercept"], model._column_rules()
    is_free = np.append(rules.lower < rules.upper, False)  # the intercept is never left out
    units = None if is_classical else "rows" if clusters is None else "clusters"
    for own, sums in zip(described, all_sums, strict=True):
        if not (np.isfinite(sums.hessian).all() and np.isfinite(sums.meat).all()):
            raise ValueError(
                "The variances are too large for float64. Rescale X, y or the weights."
            )
        found = sandwich(
            design,
            own.equation,
            sums,
            penalty=penalty,
            is_classical=is_classical,
            clusters=clusters,
        )
        covariance, is_lost = _for_all_columns(design, found, is_free)
        kept_names = [names[column] for column in (*design.kept, -1)]
        notes = [
            *doubts.undetermined(names, is_lost),
            *doubts.doubts(kept_names, own, sums, found, units=units),
        ]
        is_shown = np.ones(own.coef.shape, bool)
        is_shown[:, -1] = design.fit_intercept
        yield Estimate(
            coef=own.coef[:, is_shown[0]],
            covariance=covariance[np.ix_(is_shown.ravel(), is_shown.ravel())],
            degrees_of_freedom=found.degrees_of_freedom,
            doubts=notes,
        )


def _for_all_columns(design: Design, found: Sandwich, is_free: Flags) -> tuple[Floats, Flags]:
    """Return the covariance and the lost coefficients, with the design's left-out columns."""
    count, width = len(found.covariance) // (design.n_columns + 1), design.n_features + 1
    places = (np.append(design.kept, width - 1) + width * np.arange(count)[:, None]).ravel()
    covariance, is_lost = np.zeros((count * width,) * 2), np.tile(is_free, count)
    covariance[np.ix_(places, places)], is_lost[places] = found.covariance, found.is_lost
    unknown = np.append(np.flatnonzero(is_lost), places[found.is_unbounded])
    covariance[unknown] = covariance[:, unknown] = np.nan
    return covariance, is_lost
