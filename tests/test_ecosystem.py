"""The estimators inside the rest of scikit-learn, and on data frames."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import BaggingClassifier
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import Ridge
from sklearn.metrics import brier_score_loss
from sklearn.model_selection import HalvingGridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import SVC

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC

from .reference import assert_optimal

ESTIMATORS = [WeightedBatchRegressor, WeightedBatchSVC, WeightedBatchLogisticRegression]


@pytest.fixture
def columns(rng):
    return {
        "count": rng.integers(9, size=200),
        "flag": rng.random(200) < 0.5,
        "size": rng.normal(size=200),
    }


@pytest.mark.parametrize(
    "frame", [pd.DataFrame, lambda c: pd.DataFrame(c).convert_dtypes(), pl.DataFrame]
)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_frames_of_mixed_columns(columns, labelled, frame, estimator):
    X, y = np.column_stack(list(columns.values())), labelled[1]
    target = frame({"y": y})["y"]
    model = estimator(random_state=0).fit(frame(columns), target, sample_weight=target + 1)
    assert model.feature_names_in_.tolist() == list(columns)
    plain = estimator(random_state=0).fit(X, y, sample_weight=y + 1)
    assert_allclose(model.predict(frame(columns)), plain.predict(X))
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame(dict(reversed(columns.items()))))


def test_a_missing_value_in_a_nullable_column_is_named(columns, table):
    frame = pd.DataFrame(columns).convert_dtypes()
    frame.loc[3, "count"] = pd.NA
    with pytest.raises(ValueError, match="NaN"):
        WeightedBatchRegressor().fit(frame, table[1])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_column_transformer_output(columns, labelled, rng, estimator):
    frame = pd.DataFrame(columns).assign(time=1.7e9 + 1e6 * rng.random(200))
    frame["text"] = [" ".join(f"w{k}" for k in row) for row in rng.integers(3000, size=(200, 20))]
    steps = (
        (TfidfVectorizer(), "text"),
        (OneHotEncoder(), ["count"]),
        ("passthrough", ["size", "time"]),
    )
    assert_optimal(
        estimator(random_state=0), make_column_transformer(*steps).fit_transform(frame), labelled[1]
    )


def test_sample_weight_is_routed(table, rng):
    weight = {"sample_weight": rng.lognormal(size=200)}
    with config_context(enable_metadata_routing=True):
        models = WeightedBatchRegressor(30), Ridge(30)
        pipelines = [make_pipeline(each.set_fit_request(sample_weight=True)) for each in models]
        assert_allclose(*(cross_val_predict(each, *table, params=weight) for each in pipelines))
        assert WeightedBatchSVC().set_partial_fit_request(classes=True, sample_weight=True)


def test_halving_search(table):
    search = HalvingGridSearchCV(
        WeightedBatchRegressor(), {"alpha": [1e4, 0.01, 100]}, random_state=0
    )
    assert search.fit(*table).best_params_ == {"alpha": 0.01}


def test_calibration(labelled):
    X, y = labelled
    ours, theirs = (
        CalibratedClassifierCV(each).fit(X, y).predict_proba(X)[:, 1]
        for each in (WeightedBatchSVC(), SVC(kernel="linear", tol=1e-8))
    )
    assert_allclose(ours, theirs, atol=0.01)
    assert brier_score_loss(y, ours) < 0.15


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_feature_selection(labelled, rng, estimator):
    X = np.column_stack([labelled[0][:, :2], rng.normal(size=(200, 4))])
    for selector in RFE(estimator(), n_features_to_select=2), SelectFromModel(estimator()):
        assert_array_equal(selector.fit(X, labelled[1]).get_support(indices=True), [0, 1])


def test_bagging(labelled):
    bag = BaggingClassifier(WeightedBatchSVC(), random_state=0).fit(*labelled)
    assert all(each.converged_ for each in bag.estimators_)
    assert bag.score(*labelled) > 0.8


def test_a_transformed_target(table):
    X, y = table[0], np.exp(table[1])
    models = (
        TransformedTargetRegressor(m, func=np.log, inverse_func=np.exp)
        for m in (WeightedBatchRegressor(), Ridge())
    )
    assert_allclose(*(each.fit(X, y).predict(X) for each in models))


@pytest.mark.parametrize("chunked", [False, True])
def test_xarray_is_taken_as_the_array_inside(table, chunked):
    X, y = (xr.DataArray(each).chunk() if chunked else xr.DataArray(each) for each in table)
    model, plain = WeightedBatchRegressor().fit(X, y), Ridge().fit(*table)
    assert_allclose(np.asarray(model.predict(X)), plain.predict(table[0]), atol=1e-3)
    assert_allclose(model.score(X, y), plain.score(*table), rtol=1e-6)
