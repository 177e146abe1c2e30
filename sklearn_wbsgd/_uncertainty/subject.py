"""Finding the linear model inside an estimator, and refusing what has no standard errors."""

import sys
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted, validate_data

from .._estimator.base import WeightedBatchModel
from .._estimator.outcome import ABSENT_SCORE
from .._input import validation as check
from .._runtime.memory import working_memory
from ..svc import WeightedBatchSVC

#: A table holds at most about so many matrices of all pairs of coefficients.
_MATRICES_HELD = 16
#: Each further target or quantile adds so many.
_MATRICES_KEPT = 3


class Subject(NamedTuple):
    """One of our fitted estimators, and what reaches it."""

    model: Any
    X: Any
    y: Any
    #: The names of its columns.
    names: list[str]


def subject_of(estimator: Any, X: Any, y: Any) -> Subject:
    """Follow X and y through any searches, pipelines and transforms of the target."""
    check_is_fitted(estimator)
    names = None
    while not isinstance(estimator, WeightedBatchModel):
        if isinstance(estimator, Pipeline):
            for _, step in estimator.steps[:-1]:
                if hasattr(step, "transform"):
                    X, names = step.transform(X), _names_after(step, names)
            estimator = estimator[-1]
        elif isinstance(estimator, TransformedTargetRegressor):
            columns = np.asarray(y).reshape(len(y), -1)
            y, estimator = (
                np.asarray(estimator.transformer_.transform(columns)),
                estimator.regressor_,
            )
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                "coefficient_table needs a WeightedBatchRegressor or "
                "WeightedBatchLogisticRegression, alone, at the end of a Pipeline, or as the "
                f"best_estimator_ of a search with refit=True. Got {estimator!r} instead."
            )
    check_is_fitted(estimator, "coef_")
    X, y = check.unwrapped(X), check.unwrapped(y)
    if check.is_lazy(X):
        estimator._check_lazy_columns(X)
    else:
        validate_data(estimator, X, reset=False, skip_check_array=True)
    names = getattr(estimator, "feature_names_in_", names)
    if names is None:
        names = [f"x{number}" for number in range(estimator.n_features_in_)]
    return Subject(estimator, X, y, list(map(str, names)))


def _names_after(step: Any, names: Any) -> Any:
    """Return the names of a step's columns, or None if it cannot tell them."""
    with suppress(AttributeError):
        return step.get_feature_names_out(getattr(step, "feature_names_in_", names))
    return None


def check_row_order(X: Any, y: Any, **others: Any) -> None:
    """Refuse a pandas series that has the labels of the rows in another order."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return
    kinds = pandas.DataFrame, pandas.Series
    owner, rows = ("X", X) if isinstance(X, kinds) else ("y", y)
    for name, values in others.items():
        if not (isinstance(rows, kinds) and isinstance(values, kinds)):
            continue
        own, index = values.index, rows.index
        if len(own) == len(index) and not own.equals(index) and set(own) == set(index):
            raise ValueError(
                f"{name} has the index of {owner} in another order, but rows are matched by "
                f"position. Give {name}.loc[{owner}.index] to match them by label, or "
                f"{name}.to_numpy() if the positions are right."
            )


def check_supported(model: Any, names: list[str]) -> None:
    """Refuse a model whose coefficients are not near normal about the truth."""
    if isinstance(model, WeightedBatchSVC):
        raise ValueError(
            "An SVC estimates no probability or mean, so its coefficients have no standard "
            "errors here. Use WeightedBatchLogisticRegression(C=np.inf) instead."
        )
    if getattr(model, "loss", None) == "epsilon_insensitive":
        raise ValueError(
            "loss='epsilon_insensitive' has no standard errors. Use loss='absolute_error' or "
            "loss='huber' instead."
        )
    rules, coef = model._column_rules(), np.atleast_2d(model.coef_)
    if rules.l1_ratio and np.any(model._penalty()[0]) and rules.is_penalised.any():
        raise ValueError(
            "Under an L1 penalty the data have chosen the columns, which standard errors cannot "
            "allow for. Choose the columns on one part of the rows, and refit them on the other "
            "part without a penalty."
        )
    is_active = ((coef <= rules.lower) | (coef >= rules.upper)) & (rules.lower < rules.upper)
    if is_active.any():
        raise ValueError(
            f"The coefficient of {names[is_active.any(axis=0).argmax()]!r} is at one of its "
            "bounds, where standard errors do not hold. Refit without bounds or positive=True, "
            "or fix that coefficient by giving it two equal bounds."
        )
    if np.any(model.intercept_ == ABSENT_SCORE):
        raise ValueError("A class has no row of positive weight. Refit without that class's rows.")


def check_room(size: int, count: int) -> None:
    """Refuse ``count`` covariance matrices of ``size`` coefficients that would not fit."""
    needed = 8 * size**2 * (_MATRICES_HELD + _MATRICES_KEPT * (count - 1))
    if needed > working_memory():
        raise ValueError(
            f"The covariances of {count * size:,} coefficients need {-(-needed // 2**20):,} MiB, "
            "which is more than scikit-learn's working_memory. Use fewer columns, or raise "
            "working_memory with sklearn.set_config."
        )
