import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC

from ..helpers import EVERY_LOSS, model_for, target_for, zipf_counts
from ..reference import objectives, optima


def stream(model, X, y, size, start=0):
    extra = {"classes": np.unique(y)} if is_classifier(model) else {}
    for first in range(start, len(y), size):
        model.partial_fit(X[first : first + size], y[first : first + size], **extra)
    return model


def excess(model, X, y):
    return (objectives(model, X, y) / optima(model, X, y)).max() - 1


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("alpha", [0, 10])
def test_a_ridge_stream_is_exact_in_any_order(raw_table, container, fit_intercept, alpha):
    X, y = raw_table
    order = np.lexsort([y, X[:, -1]])  # sorted by target, and one column appears only at the end
    model = WeightedBatchRegressor(alpha, fit_intercept=fit_intercept, random_state=0)
    stream(model, container(X[order]), y[order], 400)
    assert excess(model, X, y) < 1e-6
    assert_allclose(model.objective_, objectives(model, X, y)[0], rtol=1e-5)
    assert not model.converged_


@pytest.mark.parametrize("loss", EVERY_LOSS)
@pytest.mark.parametrize("size", [30, 500])
def test_one_shuffled_pass_comes_near(raw_table, loss, size):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    assert excess(stream(model_for(loss), X, y, size), X, y) < 0.03


@pytest.mark.parametrize("loss", ["squared_error", "absolute_error", "hinge"])
def test_single_rows(labelled, table, loss):
    X, y = labelled if loss == "hinge" else table
    assert excess(stream(model_for(loss), X, y, 1), X, y) < (
        1e-6 if loss == "squared_error" else 0.3
    )


@pytest.mark.parametrize("loss", EVERY_LOSS)
def test_a_stream_continues_a_fit(raw_table, loss):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    model = stream(model_for(loss).fit(X[:2000], y[:2000]), X, y, 100, start=2000)
    assert excess(model, X, y) < 0.01
    assert_array_equal(model.fit(X, y).coef_, model_for(loss).fit(X, y).coef_)


@pytest.mark.parametrize("loss", ["squared_error", "hinge"])
def test_state_survives_pickling_and_does_not_grow(raw_table, loss):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    stored = pickle.dumps(stream(model_for(loss), X[:600], y[:600], 300))
    resumed = stream(pickle.loads(stored), X, y, 300, start=600)
    assert_array_equal(resumed.coef_, stream(model_for(loss), X, y, 300).coef_)
    assert len(pickle.dumps(resumed)) < 1.1 * len(stored)
    assert all(type(value) is np.ndarray for value in resumed._streams.values())


def test_the_penalty_may_change_between_chunks(table):
    X, y = table
    model = WeightedBatchRegressor(1).partial_fit(X[:100], y[:100])
    model.set_params(alpha=50).partial_fit(X[100:], y[100:])
    assert_allclose(model.coef_, Ridge(50).fit(X, y).coef_, rtol=1e-6)


def test_several_targets_and_classes(raw_table):
    X, y = raw_table
    Y, labels = (
        np.column_stack([y, y**2]),
        np.array(["a", "b", "c"])[np.digitize(y, np.quantile(y, [0.3, 0.7]))],
    )
    assert excess(stream(WeightedBatchRegressor(), X, Y, 500), X, Y) < 1e-6
    assert excess(stream(WeightedBatchSVC(random_state=0), X, labels, 500), X, labels) < 0.03


def test_a_wide_stream_predicts_almost_as_well_as_a_fit(rng):
    X = zipf_counts(rng, 5000, 2**18, 30).sign() / 5
    scores = X @ rng.normal(size=2**18)
    y = scores > np.median(scores)
    streamed = stream(WeightedBatchSVC(random_state=0), X[:4000], y[:4000], 500)
    fitted = WeightedBatchSVC(random_state=0).fit(X[:4000], y[:4000])
    assert streamed.score(X[4000:], y[4000:]) > fitted.score(X[4000:], y[4000:]) - 0.03


def test_a_chunk_of_one_class_is_accepted(labelled):
    X, y = labelled
    model = WeightedBatchSVC().partial_fit(X[y == 1][:20], y[y == 1][:20], classes=[0, 1])
    assert_array_equal(model.predict(X), 1)
    assert model.partial_fit(X, y).score(X, y) > 0.8


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
@pytest.mark.parametrize("seed", range(3))
def test_the_intercept_alone_fits_a_first_chunk_of_texts_of_one_class(seed, loss):
    X = TfidfTransformer().fit_transform(zipf_counts(np.random.default_rng(seed), 2500, 8000, 30))
    model = WeightedBatchSVC(loss=loss, random_state=0)
    model.partial_fit(X, np.zeros(2500), classes=[0, 1])
    assert_allclose(model.intercept_, -1, atol=1e-3)
    assert_allclose(model.coef_, 0, atol=1e-3)


@pytest.mark.parametrize("loss", ["squared_error", "hinge"])
def test_weights_of_zero_change_nothing(labelled, loss):
    X, y = labelled
    extra = {"classes": [0, 1]} if loss == "hinge" else {}
    for model in model_for(loss), model_for(loss).fit(X, y):
        before = pickle.dumps(model)
        assert pickle.dumps(model.partial_fit(X, y, sample_weight=0.0, **extra)) == before


def test_a_bad_chunk_changes_nothing(labelled):
    X, y = labelled
    model = WeightedBatchSVC().partial_fit(X, y, classes=[0, 1])
    before = pickle.dumps(model)
    faults = {
        r"labels \[2\]": (X, y + 1),
        "differs": (X, y, [0, 1, 2]),
        "features": (X[:, :2], y),
        "NaN": (X * np.nan, y),
    }
    for message, arguments in faults.items():
        with pytest.raises(ValueError, match=message):
            model.partial_fit(*arguments)
    assert pickle.dumps(model) == before
    with pytest.raises(ValueError, match="needs classes"):
        WeightedBatchSVC().partial_fit(X, y)
    with pytest.raises(ValueError, match="balanced"):
        WeightedBatchSVC(class_weight="balanced").partial_fit(X, y, classes=[0, 1])
    with pytest.raises(ValueError, match="2 target"):
        WeightedBatchRegressor().fit(X, y).partial_fit(X, X[:, :2])


def test_a_pickle_holds_one_triangle_of_the_summary_or_none(rng):
    X, y = rng.normal(size=(600, 500)), rng.normal(size=600)
    model = WeightedBatchRegressor(keep_summary=True).fit(X, y)
    assert 1e6 < len(pickle.dumps(model)) < 1.05e6
    several = WeightedBatchRegressor(random_state=0).partial_fit(X, X[:, :3])
    assert len(pickle.dumps(several)) < 1.05e6
    resumed = pickle.loads(pickle.dumps(several)).partial_fit(X[::-1], X[:, :3])
    assert_array_equal(resumed.coef_, several.partial_fit(X[::-1], X[:, :3]).coef_)

    before, shared = model.predict(X), pickle.dumps(model.drop_summary())
    assert len(shared) < 1e4
    assert_array_equal(pickle.loads(shared).predict(X), before)
    with pytest.raises(ValueError, match="drop_summary"):
        model.partial_fit(X, y)


@pytest.mark.parametrize("seed", range(4))
def test_a_classifier_that_gets_one_row_at_a_time(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(500, 5))
    y = X @ rng.normal(size=5) + rng.normal(size=500) > 0
    assert excess(stream(model_for("hinge"), X, y, 1), X, y) < 0.1


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("fitted", [0, 500])
@pytest.mark.parametrize(
    ("loss", "most"), [("squared_error", 1e-9), pytest.param("huber", 0.01, marks=pytest.mark.slow)]
)
def test_columns_that_are_constant_at_first(rng, container, fitted, loss, most):
    shares = np.arange(1, 81) ** -1.5
    levels = np.eye(80)[rng.choice(80, 4000, p=shares / shares.sum())]
    X = StandardScaler().fit_transform(levels)
    y, model = levels @ rng.normal(size=80) + rng.normal(size=4000), model_for(loss, alpha=0)
    model.set_params(epsilon=1.0)
    if fitted:
        model.fit(container(X[:fitted]), y[:fitted])
    assert excess(stream(model, container(X), y, 500, start=fitted), X, y) < most


@pytest.mark.parametrize("loss", ["log_loss", "softmax"])
def test_raw_columns_one_row_at_a_time(rng, loss):
    X, y = (load_breast_cancer if loss == "log_loss" else load_wine)(return_X_y=True)
    order = np.arange(len(y)) if loss == "log_loss" else rng.permutation(len(y))
    assert stream(model_for(loss), X[order], y[order], 1).score(X, y) > 0.94


@pytest.mark.parametrize(
    ("loss", "change"),
    [
        ("squared_error", {"loss": "huber"}),
        ("squared_error", {"fit_intercept": False}),
        ("huber", {"loss": "squared_error"}),
        ("huber", {"epsilon": 0.2}),
        ("huber", {"epsilon": "auto"}),
        ("huber", {"alpha": 2}),
        ("quantile", {"quantile": 0.9}),
        ("quantile", {"quantile": [0.5, 0.9]}),
        ("hinge", {"loss": "squared_hinge"}),
        ("hinge", {"C": 2}),
        ("log_loss", {"alpha": 2}),
        ("softmax", {"fit_intercept": False}),
    ],
    ids=str,
)
@pytest.mark.parametrize("streams", [False, True])
def test_the_objective_cannot_change_between_chunks(table, loss, change, streams):
    X, y, model = table[0], target_for(loss, table[1]), model_for(loss, keep_summary=True)
    model = pickle.loads(pickle.dumps(stream(model, X, y, 200) if streams else model.fit(X, y)))
    coef, before = model.coef_, {name: getattr(model, name) for name in change}
    with pytest.raises(ValueError, match=f"{next(iter(change))} has changed"):
        model.set_params(**change).partial_fit(X, y)
    assert model.coef_ is coef
    assert model.set_params(**before).partial_fit(X, y).coef_ is not coef


def test_what_leaves_the_objective_alone_may_change(table):
    model = WeightedBatchRegressor(loss="huber").partial_fit(*table)
    expected = copy.deepcopy(model).partial_fit(*table).coef_
    model.set_params(alpha=model.alpha_, epsilon=model.epsilon_, quantile=0.9, max_iter=999)
    assert_allclose(model.partial_fit(*table).coef_, expected)
