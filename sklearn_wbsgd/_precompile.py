"""Fits of made-up tables that between them call every loop that an ordinary fit does."""

import warnings
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.utils import get_tags

from ._estimator.progress import Tally
from ._rows.design import CONVERTED_VALUES
from ._types import Array
from .logistic import WeightedBatchLogisticRegression
from .regressor import WeightedBatchRegressor
from .svc import WeightedBatchSVC

#: The rows and columns of dense tables: tiny, tall and wide ones take different phases.
_DENSE_SHAPES = (100, 4), (20_000, 10), (3000, 100), (150, 3000)
#: Those of tables that are large enough to stay in float32.
_SINGLE_SHAPES = (CONVERTED_VALUES // 10 + 1, 10), (300, CONVERTED_VALUES // 300 + 1)
#: Those of sparse tables, each of whose rows has so many entries.
_SPARSE_SHAPES, _ENTRIES = ((100, 8), (20_000, 100), (1500, 6000)), 5


def _models() -> list[tuple[Any, int]]:
    """Return estimators, each with its number of classes."""
    logistic, svc = WeightedBatchLogisticRegression, WeightedBatchSVC
    return [
        (WeightedBatchRegressor(), 0),
        (WeightedBatchRegressor(alpha=30, l1_ratio=1), 0),
        (WeightedBatchRegressor(loss="quantile"), 0),
        (WeightedBatchRegressor(loss="poisson"), 0),
        (svc(), 2),
        (svc(loss="squared_hinge"), 2),
        (logistic(), 2),
        (logistic(C=0.1, l1_ratio=1), 2),
        (logistic(), 3),
    ]


def _tables(rng: np.random.Generator) -> list[Array]:
    tables: list[Array] = [rng.standard_normal(shape) for shape in _DENSE_SHAPES]
    tables += [rng.standard_normal(shape, np.float32) for shape in _SINGLE_SHAPES]
    for n_rows, n_columns in _SPARSE_SHAPES:  # some columns are far fuller than others
        columns = (n_columns ** rng.random(_ENTRIES * n_rows)).astype(np.int32)
        places = np.repeat(np.arange(n_rows, dtype=np.int32), _ENTRIES), columns
        tables.append(sparse.csr_matrix((rng.random(len(columns)), places), (n_rows, n_columns)))
    return tables


def precompile() -> None:
    """Run the fits, and show their progress."""
    rng = np.random.default_rng(0)
    fits = list(product(_tables(rng), _models()))
    with Tally(verbose=1, name="sklearn_wbsgd") as tally, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tally.total = len(fits)
        for X, (model, n_classes) in fits:
            y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(X.shape[0])
            if is_classifier(model):
                y = np.digitize(y, np.quantile(y, np.arange(1, n_classes) / n_classes))
            elif get_tags(model).target_tags.positive_only:
                y = np.exp(y / y.std())
            model.set_params(random_state=0).fit(X, y)
            tally.count()
