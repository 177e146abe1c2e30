"""One estimator's fits at many strengths of its penalty."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from ._estimator.progress import Tally
from ._input import validation as check
from ._path import grid
from ._path.chain import check_model
from ._path.walk import Data, unproved, walk
from ._types import Floats

__all__ = ["RegularizationPath", "regularization_path"]


@dataclass(frozen=True, eq=False)
class RegularizationPath:
    """What `regularization_path` returns. Each array has one entry for each value.

    Attributes
    ----------
    values : ndarray of shape (n_values,)
        The values of ``alpha`` or ``C``, from the strongest penalty to the weakest.
    coefs : ndarray
        The ``coef_`` at each value.
    intercepts : ndarray
        The ``intercept_`` at each value.
    objectives : ndarray of shape (n_values,)
        The ``objective_`` at each value.
    gaps : ndarray of shape (n_values,)
        The ``gap_`` at each value. A gap within ``tol`` is a proof.
    parameter : str
        "alpha" or "C".
    feature_names : ndarray of shape (n_features,) or None
        The names of the columns, if X had any.
    """

    values: Floats
    coefs: Floats
    intercepts: Floats
    objectives: Floats
    gaps: Floats
    parameter: str = "alpha"
    feature_names: Any = None


def regularization_path(
    estimator: Any, X: Any, y: Any, values: Any = None, *, sample_weight: Any = None
) -> RegularizationPath:
    """Fit an estimator at many values of its ``alpha`` or ``C``, on one set-up.

    Each fit starts from the last, and has its own proof. One ``ConvergenceWarning`` lists the
    values that lack one.

    Parameters
    ----------
    estimator : WeightedBatchRegressor, WeightedBatchSVC or WeightedBatchLogisticRegression
        It gives all other parameters, ``verbose`` and ``n_jobs`` among them, and is not changed.
    X, y : array-like
        As for the estimator's ``fit``. X may be a memory map or a Dask collection.
    values : list of float, int or None, default=None
        The values, in any order, or how many to choose from the data. None chooses 20 to 50.
        With ``l1_ratio`` above 0, chosen values start where every coefficient is zero.
    sample_weight : float or array-like of shape (n_samples,), default=None
        Non-negative row weights.

    Returns
    -------
    path : RegularizationPath

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_wbsgd import WeightedBatchRegressor, regularization_path
    >>> X, y = load_diabetes(return_X_y=True)
    >>> path = regularization_path(WeightedBatchRegressor(l1_ratio=1), X, y, 4)
    >>> (path.coefs != 0).sum(axis=1).tolist()
    [0, 5, 8, 10]
    """
    owner = "regularization_path"
    check_model(owner, estimator, "For a pipeline, transform X first and give its last step.")
    grid.check_values(owner, estimator, values)
    X, y, sample_weight = map(check.unwrapped, (X, y, sample_weight))
    data = Data(model := clone(estimator), lambda: (X, y, sample_weight))
    with Tally(model.verbose, owner) as tally:
        values = grid.resolved(data, values)
        values = [values[place] for place in grid.strongest_first(model, values)]
        tally.total = len(values)
        stops = walk(data, values, tally)
    model._warn(list(dict.fromkeys(message for stop in stops for message in stop.advice)), None)
    if message := unproved(model._strength, values, [[stop.failure for stop in stops]]):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    names = {
        "coefs": "coef_",
        "intercepts": "intercept_",
        "objectives": "objective_",
        "gaps": "gap_",
    }
    return RegularizationPath(
        np.array(values, float),
        **{
            key: np.array([getattr(stop.model, name) for stop in stops])
            for key, name in names.items()
        },
        parameter=model._strength,
        feature_names=getattr(model, "feature_names_in_", None),
    )
