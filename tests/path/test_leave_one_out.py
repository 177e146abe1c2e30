"""The closed form for leaving one row out, against a fit for each row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import LeaveOneOut

from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor
from sklearn_wbsgd._path import folds

ALPHAS, SQUARED = [30.0, 1.0, 0.01], "neg_mean_squared_error"
METRICS = [SQUARED, "neg_mean_absolute_error", "neg_root_mean_squared_error"]
METRICS += ["neg_median_absolute_error"]


def by_folds(n_rows):
    """The same folds as a list, which has no closed form."""
    return list(LeaveOneOut().split(range(n_rows)))


def assert_same_scores(search, expected):
    assert list(search.cv_results_) == list(expected.cv_results_)
    for key in (key for key in expected.cv_results_ if "_test_" in key):
        assert_allclose(search.cv_results_[key], expected.cv_results_[key], rtol=1e-5, atol=1e-8)
    assert (search.best_params_, search.n_splits_) == (expected.best_params_, expected.n_splits_)


@pytest.mark.slow
@pytest.mark.parametrize("width", [6, 40])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    "options",
    [{}, {"fit_intercept": False}, {"penalty_factor": {0: 0, 1: np.inf, 2: 5}, "offset_column": 3}],
)
def test_every_score_is_that_of_a_fit_without_the_row(rng, monkeypatch, width, kind, options):
    X, weight = rng.normal(1, size=(20, width)), rng.uniform(0.2, 3, 20)
    y = X @ rng.normal(size=(width, 2)) + rng.normal(size=(20, 2))
    X[:, 4] *= 1e4

    def search(cv):
        model = WeightedBatchRegressor(tol=1e-12, **options)
        own = PathSearchCV(model, ALPHAS, cv=cv, scoring=METRICS, refit=SQUARED)
        return own.fit(kind(X), y, sample_weight=weight)

    expected = search(by_folds(20))
    monkeypatch.delattr(folds, "run")
    assert_same_scores(search(LeaveOneOut()), expected)
    assert_same_scores(search(20), expected)


def test_many_rows_need_no_list_of_folds(rng):
    X = rng.normal(size=(30_000, 5))
    y, alphas = X @ rng.normal(size=5) / 30 + rng.normal(size=len(X)), np.logspace(0, 6, 7)
    search = PathSearchCV(WeightedBatchRegressor(), alphas, cv=LeaveOneOut(), scoring=SQUARED)
    peer = RidgeCV(alphas).fit(X, y)
    assert search.fit(X, y).best_params_ == {"alpha": peer.alpha_}
    assert_allclose(search.best_score_, peer.best_score_)


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1}, {"loss": "huber"}, {"positive": True}])
def test_without_a_closed_form_each_fold_is_fitted(rng, options):
    """Without a penalty, the only row of a level has a leverage of 1."""
    X = np.column_stack([rng.normal(size=(15, 2)), np.arange(15) == 0])
    y, model = (
        X @ [1, -1, 5] + rng.normal(size=15),
        WeightedBatchRegressor(random_state=0, **options),
    )
    search, expected = (
        PathSearchCV(model, [1, 0], cv=cv, scoring=SQUARED).fit(X, y)
        for cv in (LeaveOneOut(), by_folds(15))
    )
    assert_same_scores(search, expected)
