"""What a search measures if it is given no scoring, and how it counts folds of one row."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn import metrics
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import make_classification
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, LeaveOneOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, label_binarize

from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor

from ..helpers import DEVIANCES, EVERY_LOSS, LOG_LOSSES, model_for, target_for
from ..reference import objectives, penalty_of, row_losses

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The best value")


def mean_loss(model, X, y):
    return -row_losses(model, y, model.predict(X)).mean()


def mean_area(model, X, y):
    return metrics.roc_auc_score(label_binarize(y, classes=[0, 1, 2]), model.decision_function(X))


@pytest.mark.parametrize(
    ("model", "target", "scoring"),
    [
        (model_for("squared_error"), "squared_error", "r2"),
        (model_for("poisson"), "poisson", None),
        (model_for("quantile", quantile=[0.2, 0.9]), "quantile", None),
        (model_for("quantile", quantile=0.9), "quantile", mean_loss),
        (model_for("huber"), "huber", mean_loss),
        (model_for("epsilon_insensitive"), "huber", mean_loss),
        (model_for("absolute_error"), "huber", "neg_mean_absolute_error"),
        (model_for("huber", epsilon="auto"), "huber", "neg_mean_absolute_error"),
        (model_for("log_loss"), "log_loss", "neg_log_loss"),
        (model_for("softmax"), "softmax", "neg_log_loss"),
        (model_for("hinge", tol=1e-9), "hinge", "roc_auc"),
        (model_for("squared_hinge"), "softmax", mean_area),
    ],
)
def test_the_default_is_the_fitted_loss(table, rng, model, target, scoring):
    X, y = table[0], target_for(target, table[1] + 2 * rng.normal(size=200))
    ours = PathSearchCV(model, [3, 0.1], cv=3).fit(X, y)
    values = [each[model._strength] for each in ours.cv_results_["params"]]
    grid = GridSearchCV(model, {model._strength: values}, cv=3, scoring=scoring).fit(X, y)
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (ours, grid)), rtol=1e-3)
    assert_allclose(pickle.loads(pickle.dumps(ours)).score(X, y), grid.score(X, y), rtol=1e-3)


def test_weights_count_in_the_area_as_repeated_rows_do(labelled, rng):
    (X, y), weight = labelled, rng.integers(3, size=200)
    search, X = PathSearchCV(model_for("hinge"), [1]).fit(X, y), np.round(X)
    expected = metrics.roc_auc_score(y, search.decision_function(X), sample_weight=weight)
    assert search.scorer_(search, X, y, sample_weight=weight) == pytest.approx(expected)


@pytest.mark.parametrize("is_transformed", [False, True])
def test_a_quantile_is_not_flattened_to_suit_the_mean(rng, is_transformed):
    x = rng.random(4000)
    y, model = (0.2 + 3 * x) * rng.normal(size=4000), WeightedBatchRegressor(loss="quantile")
    model.set_params(quantile=0.9)
    if is_transformed:
        model = TransformedTargetRegressor(model, transformer=StandardScaler())
    search = PathSearchCV(make_pipeline(StandardScaler(), model), 12).fit(x[:, None], y)
    assert np.diff(search.predict([[0], [1]]))[0] == pytest.approx(3 * norm.ppf(0.9), rel=0.07)


@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge"])
def test_a_rare_class_gets_a_model_that_ranks(loss):
    options = {"weights": [0.96], "class_sep": 0.5, "flip_y": 0.05, "random_state": 0}
    X, y = make_classification(2000, 10, **options)
    search = PathSearchCV(model_for(loss, l1_ratio=1), 8).fit(X, y)
    assert metrics.roc_auc_score(y, search.decision_function(X)) > 0.6


def test_leaving_out_one_count_at_a_time():
    x = np.arange(6.0)
    search = PathSearchCV(WeightedBatchRegressor(loss="poisson", l1_ratio=1), cv=LeaveOneOut())
    assert search.fit(x[:, None], 2**x).best_estimator_.coef_ == pytest.approx(np.log(2), rel=1e-2)


@pytest.mark.parametrize("loss", EVERY_LOSS + DEVIANCES + LOG_LOSSES)
@pytest.mark.parametrize(
    "cv", [LeaveOneOut(), [slice(1), slice(1, 4), slice(4, 12)]], ids=["all", "some"]
)
def test_folds_of_one_row_get_the_weighted_mean_loss(rng, loss, cv):
    X, weight, rows = rng.normal(size=(12, 2)), rng.uniform(0.1, 3, 12), np.arange(12)
    y, model = target_for(loss, X[:, 0] + rng.normal(size=12)), model_for(loss, tol=1e-9)
    if isinstance(cv, list):
        cv, y = [(np.delete(rows, own), rows[own]) for own in cv], y[np.argsort(y)[rows * 5 % 12]]
    total = 0.0
    for train, test in cv if isinstance(cv, list) else cv.split(X):
        fit = clone(model).fit(X[train], y[train], sample_weight=weight[train])
        total += objectives(fit, X, y, weight * np.isin(rows, test)).sum()
        total -= penalty_of(fit, fit.coef_.T)
    search = PathSearchCV(model, [1], cv=cv).fit(X, y, sample_weight=weight)
    assert search.best_score_ == pytest.approx(-total / weight.sum(), rel=1e-3)


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error", "neg_mean_absolute_error"])
@pytest.mark.parametrize("last", [1e-6, 0])
def test_a_row_of_no_weight_does_not_choose_the_value(scoring, last):
    search = PathSearchCV(WeightedBatchRegressor(), [1000, 0.01], cv=LeaveOneOut(), scoring=scoring)
    search.fit(np.arange(1, 6)[:, None], [1, 2, 3, 4, -50], sample_weight=[1, 1, 1, 1, last])
    assert search.best_params_ == {"alpha": 0.01}


@pytest.mark.parametrize("loss", ["squared_error", "hinge"])
def test_groups_that_each_have_one_value_of_y(rng, loss):
    groups = np.repeat(np.arange(8), 5)
    y = groups % 2
    X, search = y[:, None] + 0.2 * rng.normal(size=(40, 2)), PathSearchCV(model_for(loss))
    search.set_params(values=[1e-4, 1, 1e4], cv=LeaveOneGroupOut()).fit(X, y, groups=groups)
    assert search.best_index_ > 0


def test_no_score_at_all_is_an_error(table):
    def broken(*_):
        raise KeyError("a mistake")

    for scoring, cause in (lambda *_: np.nan, "another scoring"), (broken, "a mistake"):
        search = PathSearchCV(WeightedBatchRegressor(), [1, 2], scoring=scoring)
        with pytest.raises(ValueError, match=f"No value of alpha has a score.*{cause}"):
            search.fit(*table)
        assert not hasattr(search, "cv_results_")


@pytest.mark.parametrize("loss", ["quantile", "hinge", "log_loss"])
def test_a_y_of_another_length_gets_no_score(labelled, loss):
    X, y = labelled
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        PathSearchCV(model_for(loss), [1], cv=2).fit(X, y).score(X, y[:100])
