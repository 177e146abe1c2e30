"""Searches whose data, steps or scorers are out of the ordinary."""

import pickle
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import make_classification
from sklearn.decomposition import KernelPCA
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, LeaveOneOut, StratifiedKFold, cross_val_predict
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import Binarizer, MaxAbsScaler, StandardScaler

from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor

from ..helpers import model_for
from .test_search import assert_as_grid

pytestmark = pytest.mark.filterwarnings("ignore:The best value", "ignore:The least populated")


def own_score(model, X, y):
    return model.score(X, y)


def test_a_step_that_works_in_place_sees_each_row_once(table):
    X, y = 5 * table[0] + 3, table[1]
    model = make_pipeline(StandardScaler(copy=False), WeightedBatchRegressor())
    ours = PathSearchCV(model, [1000, 30, 1], scoring=own_score).fit(X, y)
    assert_array_equal(X, 5 * table[0] + 3)
    grid = GridSearchCV(model, {"weightedbatchregressor__alpha": [1000, 30, 1]}).fit(X, y)
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (ours, grid)))


def test_nor_does_choosing_the_values_change_the_rows(table):
    in_place, copying = (
        PathSearchCV(make_pipeline(Binarizer(threshold=1.2, copy=copy), WeightedBatchRegressor()))
        for copy in (False, True)
    )
    scores = [each.fit(*table).cv_results_["mean_test_score"] for each in (copying, in_place)]
    assert_allclose(*scores)


class Clipped(Pipeline):
    def predict(self, X):
        return np.maximum(super().predict(X), 1.0)


@pytest.mark.parametrize("nest", [lambda model: model, make_pipeline])
def test_a_pipeline_with_its_own_predict(table, nest):
    model = Clipped([("scale", StandardScaler()), ("model", WeightedBatchRegressor())])
    assert_as_grid(nest(model), *table, scoring="r2")


@pytest.fixture
def rare(rng):
    y = np.repeat([0, 1, 2], [100, 100, 3])
    return rng.normal(size=(203, 2)) + np.eye(3, 2)[y], y


@pytest.mark.parametrize("cv", [StratifiedKFold(), LeaveOneOut()], ids=["folds", "one out"])
def test_test_rows_that_lack_a_class_have_their_log_loss(rare, cv):
    X, y = (each[np.r_[80:120, 200:203]] if isinstance(cv, LeaveOneOut) else each for each in rare)
    search = PathSearchCV(model_for("softmax"), [1e-3, 1], cv=cv, scoring="neg_log_loss").fit(X, y)
    chances = cross_val_predict(model_for("softmax"), X, y, cv=cv, method="predict_proba")
    losses = [log_loss(y[own], chances[own], labels=[0, 1, 2]) for _, own in cv.split(X, y)]
    assert search.best_params_ == {"C": 1}
    assert search.best_score_ == pytest.approx(-np.mean(losses), rel=1e-5)


def test_and_their_brier_score(rare):
    pytest.importorskip("sklearn", "1.7")
    search = PathSearchCV(model_for("softmax"), [1e-3, 1], scoring="neg_brier_score").fit(*rare)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_a_weight_for_a_class_that_a_fold_lacks(rare):
    X, y = rare[0][:201], rare[1][:201]
    search = PathSearchCV(model_for("softmax", class_weight={2: 9}), [1, 2]).fit(X, y)
    assert search.best_score_ > -np.log(3)
    assert search.best_estimator_.class_weight == {2: 9}


def test_a_class_that_a_fold_lacks_is_not_predicted(rng):
    X = rng.integers(1990, 2025, size=(400, 1))
    y = np.digitize(X[:, 0] + 3 * rng.normal(size=400), [2000, 2008, 2016])
    cv = [(np.flatnonzero(y < 3), np.arange(400))]
    ours = assert_as_grid(model_for("softmax", l1_ratio=1), X, y, [1], cv=cv, scoring="accuracy")
    assert ours.best_score_ > 0.5


def test_a_column_that_is_constant_in_a_folds_training_rows_gets_no_coefficient(rng):
    X = rng.normal(size=(5000, 10))
    y = X[:, 1] + rng.normal(size=5000)
    X[:, 0] = np.where(np.arange(5000) < 1000, 1e6 * X[:, 0], 0) + 3e5
    values = np.geomspace(10, 1e-3, 20)
    ours = PathSearchCV(WeightedBatchRegressor(), values).fit(X, y)
    grid = GridSearchCV(Ridge(), {"alpha": values}).fit(X, y)
    assert_allclose(*(each.cv_results_["split0_test_score"] for each in (ours, grid)), atol=1e-8)


def test_a_metric_that_always_fails_keeps_its_columns(labelled):
    search = PathSearchCV(model_for("log_loss"), [1], scoring=["accuracy", "f1"], refit="accuracy")
    with pytest.warns(UserWarning, match="'f1' failed.*pos_label"):
        search.fit(labelled[0], np.array(["no", "yes"])[labelled[1]])
    assert np.isnan(search.cv_results_["mean_test_f1"]).all()
    assert search.best_score_ > 0.8


def test_a_pipeline_that_takes_a_matrix_of_pairs(table):
    model = make_pipeline(
        KernelPCA(3, kernel="precomputed", eigen_solver="dense"), WeightedBatchRegressor()
    )
    assert_as_grid(model, table[0] @ table[0].T, table[1])


@pytest.mark.parametrize(
    "weight", [range(200), pyarrow.array(np.arange(200.0))], ids=["range", "arrow"]
)
def test_weights_in_other_containers(table, weight):
    scores = [
        PathSearchCV(model_for("huber"), [3, 300]).fit(*table, sample_weight=each).best_score_
        for each in (weight, np.arange(200))
    ]
    assert scores[0] == scores[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_the_multiprocessing_backend(table):
    with joblib.parallel_config(backend="multiprocessing"):
        assert_as_grid(WeightedBatchRegressor(), *table, n_jobs=2)


def test_joblibs_own_setting_runs_folds_at_once(table):
    meeting = threading.Barrier(2, timeout=30)
    search = PathSearchCV(WeightedBatchRegressor(), [1], cv=2, scoring=lambda *_: meeting.wait())
    with joblib.parallel_config(n_jobs=2):
        assert search.fit(*table).best_score_ == 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "l1_ratio", "finer"),
    [
        ("log_loss", 1, "neg_log_loss"),
        ("log_loss", 0, "neg_log_loss"),
        ("squared_hinge", 1, "roc_auc"),
    ],
)
def test_accuracy_that_no_value_improves_gets_a_warning(loss, l1_ratio, finer):
    options = {"weights": [0.95], "class_sep": 0.5, "flip_y": 0.05, "random_state": 0}
    X, y = make_classification(3000, 10, **options)
    search = PathSearchCV(model_for(loss, l1_ratio=l1_ratio), scoring="accuracy")
    with pytest.warns(UserWarning, match=f"No value beat.*scoring='{finer}'"):
        search.fit(X, y)
    with warnings.catch_warnings(action="error"):
        assert search.set_params(scoring=finer).fit(X, y).best_estimator_.coef_.any()


def test_a_search_can_drop_the_summary_of_its_rows(table):
    search = PathSearchCV(make_pipeline(StandardScaler(), WeightedBatchRegressor()), 3).fit(*table)
    assert b"_streams" not in pickle.dumps(search)
    search.set_params(estimator__weightedbatchregressor__keep_summary=True).fit(*table)
    predicted = search.predict(table[0])
    assert b"_streams" in pickle.dumps(search)
    assert b"_streams" not in pickle.dumps(search.drop_summary())
    assert_array_equal(search.predict(table[0]), predicted)


def logged(model):
    return TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)


def scaled(model):
    return make_pipeline(StandardScaler(), model)


@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error", own_score])
@pytest.mark.parametrize(
    "wrapped",
    [
        logged,
        lambda model: logged(scaled(model)),
        lambda model: scaled(logged(model)),
        lambda model: TransformedTargetRegressor(logged(model), transformer=MaxAbsScaler()),
    ],
)
def test_a_transformed_target(table, wrapped, scoring):
    X, y = pd.DataFrame(table[0], columns=list("abc")), np.exp(table[1] / 3)
    model = wrapped(WeightedBatchRegressor())
    ours = PathSearchCV(model, [1000, 30, 1], scoring=scoring).fit(X, y)
    (name,) = ours.best_params_
    grid = GridSearchCV(model, {name: [1000, 30, 1]}, scoring=scoring).fit(X, y)
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (ours, grid)))
    assert_allclose(pickle.loads(pickle.dumps(ours.drop_summary())).predict(X), grid.predict(X))
    assert_allclose(clone(ours.best_estimator_).fit(X, y).predict(X), grid.predict(X))
    assert_array_equal(ours.feature_names_in_, grid.feature_names_in_)


def test_weights_reach_the_model_of_a_transformed_target(table, rng):
    X, y, weight = table[0], np.exp(table[1] / 3), rng.lognormal(size=200)
    search = PathSearchCV(logged(scaled(WeightedBatchRegressor())), [30])
    expected = scaled(Ridge(30)).fit(X, np.log(y), ridge__sample_weight=weight).predict(X)
    assert_allclose(np.log(search.fit(X, y, sample_weight=weight).predict(X)), expected)


def test_routed_weights_reach_the_model_of_a_transformed_target(table, rng):
    X, y, weight = table[0], np.exp(table[1] / 3), rng.lognormal(size=200)
    with config_context(enable_metadata_routing=True):
        model = logged(WeightedBatchRegressor().set_fit_request(sample_weight=True))
        model.set_score_request(sample_weight=False)
        search = PathSearchCV(model, [30]).fit(X, y, sample_weight=weight)
    expected = Ridge(30).fit(X, np.log(y), sample_weight=weight).predict(X)
    assert_allclose(np.log(search.predict(X)), expected)
