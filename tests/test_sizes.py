"""Requests that could only exhaust time or memory are refused before they take either."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.pipeline import make_pipeline

from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor, regularization_path

from .helpers import model_for, peak_bytes


def hashed(n_rows, n_columns):
    return sparse.eye(n_rows, n_columns, format="csr"), np.arange(n_rows)


@pytest.mark.parametrize("loss", ["hinge", "softmax"])
def test_too_many_classes(loss):
    X, y, model = np.ones((200_002, 1)), np.arange(200_002) // 2, model_for(loss)
    calls = model.fit, PathSearchCV(model).fit, PathSearchCV(make_pipeline(model), cv=2).fit
    for call in *calls, lambda *rows: model.partial_fit(*rows, classes=y):
        with pytest.raises(ValueError, match="100,001 classes, and the limit is 100,000"):
            call(X, y)
    assert not hasattr(model, "classes_")


@pytest.mark.parametrize(
    ("call", "n_columns"),
    [
        (WeightedBatchRegressor().fit, 10**9),
        (WeightedBatchRegressor().partial_fit, 10**8),
        (PathSearchCV(WeightedBatchRegressor()).fit, 10**8),
        (PathSearchCV(make_pipeline(WeightedBatchRegressor()), [1]).fit, 10**8),
        (lambda *rows: regularization_path(WeightedBatchRegressor(), *rows), 10**8),
        (model_for("hinge").fit, 10**8),
        (lambda X, y: model_for("softmax").partial_fit(X, y, classes=y), 10**7),
    ],
)
def test_too_many_columns_or_coefficients(call, n_columns):
    def refused():
        with pytest.raises(ValueError, match=f"{n_columns:,} co.*the limit"):
            call(*hashed(50, n_columns))

    assert peak_bytes(refused) < 1e6
