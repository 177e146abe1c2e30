"""A path search against ``GridSearchCV``."""

import _thread
import dataclasses
import io
import pickle
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn import model_selection as selection
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import Ridge
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor, regularization_path
from sklearn_wbsgd._path import moments

from ..helpers import EVERY_LOSS, LOG_LOSSES, model_for, target_for

pytestmark = pytest.mark.filterwarnings("ignore:The best value")
VALUES = [0.03, 300, 3, 30]


@pytest.fixture
def noisy(rng):
    X = rng.normal(size=(90, 12))
    return X, X[:, :3] @ [1, -2, 0.5] + 2 * rng.normal(size=90)


@pytest.fixture
def weighted_scores():
    pytest.importorskip("sklearn", "1.7", reason="GridSearchCV gives its scorers no weights")


def assert_as_grid(model, X, y, values=VALUES, params=(), atol=1e-6, **options):
    ours = PathSearchCV(model, values, **options).fit(X, y, **dict(params))
    (name,) = ours.cv_results_["params"][0]
    if options.get("scoring") is None and dataclasses.is_dataclass(ours.scorer_):
        options["scoring"] = ours.scorer_  # test_default_scores.py checks those
    grid = selection.GridSearchCV(model, {name: values}, **options).fit(X, y, **dict(params))
    order = [list(values).index(value) for value in ours.cv_results_[f"param_{name}"]]
    assert ours.cv_results_.keys() == grid.cv_results_.keys()
    assert {key for key in vars(grid) if key.endswith("_")} == {
        k for k in vars(ours) if k.endswith("_")
    }
    for key in filter(lambda key: "test" in key, grid.cv_results_):
        assert np.isfinite(ours.cv_results_[key]).all()
        assert_allclose(ours.cv_results_[key], grid.cv_results_[key][order], atol=atol, err_msg=key)
    if ours.refit:
        assert ours.best_params_ == grid.best_params_
        assert ours.multimetric_ == grid.multimetric_
        assert_array_equal(ours.predict(X), grid.predict(X))
    return ours


@pytest.mark.parametrize("loss", [*EVERY_LOSS, *LOG_LOSSES])
@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_every_loss_gives_the_grids_answers(noisy, loss, l1_ratio):
    X, y = noisy[0], target_for(loss, noisy[1])
    assert_as_grid(model_for(loss, l1_ratio=l1_ratio), X, y, [0.11, 7, 0.7], atol=1e-5, cv=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cv",
    [
        5,
        selection.TimeSeriesSplit(3),
        selection.ShuffleSplit(12, test_size=0.5, random_state=0),  # too many cells to share
        [(np.arange(5000) // 2, np.arange(3000, 6000))],  # every row twice
        [(np.arange(6000) % 3 > 0, np.arange(6000) % 3 == 0)],
    ],
    ids=["folds", "time", "shuffled", "repeats", "masks"],
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, pd.DataFrame])
@pytest.mark.usefixtures("weighted_scores")
def test_shared_moments_give_the_scores_of_ridge(rng, cv, form):
    X = rng.normal(3, size=(6000, 8)) * (rng.random((6000, 8)) < 0.7)
    X[1000:, 0] = 0.0  # empty in some folds
    y, weight = X @ rng.normal(size=(8, 2)) + rng.normal(size=(6000, 2)), rng.integers(3, size=6000)
    values = np.geomspace(1e4, 0.1, 12)
    ours = PathSearchCV(WeightedBatchRegressor(), values, cv=cv).fit(
        form(X), y, sample_weight=weight
    )
    grid = selection.GridSearchCV(Ridge(), {"alpha": values}, cv=cv).fit(X, y, sample_weight=weight)
    assert_allclose(
        ours.cv_results_["mean_test_score"], grid.cv_results_["mean_test_score"], atol=1e-9
    )


def test_folds_read_each_row_once_for_the_squared_error(rng, monkeypatch):
    X, read, real = rng.normal(size=(20_000, 20)), [], moments.gram
    monkeypatch.setattr(moments, "gram", lambda *given: read.append(given[1].sum()) or real(*given))
    search = PathSearchCV(WeightedBatchRegressor(l1_ratio=1), 10).fit(
        X, X[:, 0] + rng.normal(size=20_000)
    )
    assert read == [4000] * 5
    assert abs(search.best_estimator_.coef_[0] - 1) < 0.05


def test_an_exact_fit_falls_back_from_moments_to_rows(rng):
    X = rng.normal(size=(20_000, 20))
    search = PathSearchCV(WeightedBatchRegressor(), [100, 1, 1e-9, 0], scoring="neg_max_error")
    assert search.fit(X, X.sum(axis=1)).best_score_ > -1e-12


@pytest.mark.parametrize(
    "options",
    [
        {"scoring": "neg_log_loss"},
        {"scoring": "roc_auc"},
        {"scoring": ["accuracy", "neg_brier_score"], "refit": "neg_brier_score"},
        {"scoring": {"a": "f1_macro", "b": lambda m, X, y: -abs(m.coef_).sum()}, "refit": "b"},
        {"scoring": lambda m, X, y: {"a": m.score(X, y), "b": m.C}, "refit": False},
        {"refit": lambda table: table["params"].index({"C": 30})},
    ],
)
def test_any_scorer(noisy, options):
    X, y = pd.DataFrame(noisy[0]).add_prefix("x"), np.where(noisy[1] > 0, "yes", "no")
    assert_as_grid(
        model_for("log_loss"), X, y if "brier" not in str(options) else y == "yes", **options
    )


@pytest.mark.filterwarnings("ignore:The scoring")
@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error", "neg_max_error"])
@pytest.mark.usefixtures("weighted_scores")
def test_groups_and_weights(noisy, rng, scoring):
    params = {"groups": rng.integers(7, size=90), "sample_weight": rng.random(90)}
    with warnings.catch_warnings(record=True, action="always") as caught:
        cv = selection.GroupKFold(3)
        assert_as_grid(model_for("squared_error"), *noisy, params=params, cv=cv, scoring=scoring)
    ignored = [each for each in caught if "takes no sample_weight" in str(each.message)]
    assert len(ignored) == (scoring == "neg_max_error")


@pytest.mark.parametrize("kind", ["default", "one", "several"])
@pytest.mark.usefixtures("weighted_scores")
def test_metadata_routing_through_a_pipeline(noisy, rng, kind):
    with config_context(enable_metadata_routing=True):
        model = model_for("squared_error").set_fit_request(sample_weight="fitting")
        model.set_score_request(sample_weight=True)
        pipeline = make_pipeline(StandardScaler().set_fit_request(sample_weight=True), model)
        own = make_scorer(mean_absolute_error, greater_is_better=False)
        own.set_score_request(sample_weight="fitting")
        other = make_scorer(mean_absolute_error).set_score_request(sample_weight=True)
        options = {
            "one": {"scoring": own},
            "several": {"scoring": {"a": own, "b": other}, "refit": "a"},
        }
        params = {
            "groups": np.arange(90) % 5,
            "fitting": rng.random(90),
            "sample_weight": rng.random(90),
        }
        cv = selection.GroupKFold(3)
        assert_as_grid(pipeline, *noisy, params=params, cv=cv, **options.get(kind, {}))


class Counting(StandardScaler):
    sizes = ()

    def fit(self, X, y=None, sample_weight=None):
        Counting.sizes += (len(X),)
        return super().fit(X, y, sample_weight)


@pytest.mark.parametrize("values", [VALUES, None])
def test_other_steps_are_fitted_once_for_each_fold(noisy, monkeypatch, values):
    monkeypatch.setattr(Counting, "sizes", ())
    pipeline = Pipeline([("a", Counting()), ("b", make_pipeline(model_for("huber")))])
    search = PathSearchCV(pipeline, values, cv=3).fit(*noisy, sample_weight=np.arange(90))
    assert sorted(Counting.sizes) == [60, 60, 60, 90]
    single = pipeline.set_params(**search.best_params_)
    single.fit(*noisy, b__weightedbatchregressor__sample_weight=np.arange(90))
    assert_array_equal(search.predict(noisy[0]), single.predict(noisy[0]))


@pytest.mark.parametrize("scoring", [None, lambda model, X, y: model.predict_proba(X[:5]).max()])
def test_a_pipeline_on_text(rng, scoring):
    texts = [" ".join(rng.choice(["good", "bad", "dull", "fine", "long"], 6)) for _ in range(60)]
    y = [text.count("good") > text.count("bad") for text in texts]
    pipeline = make_pipeline(TfidfVectorizer(), model_for("log_loss"))
    assert_as_grid(pipeline, texts, y, cv=3, scoring=scoring)


@pytest.mark.parametrize("loss", ["hinge", "log_loss"])
@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_fold_that_lacks_a_class_has_a_column_for_it(noisy, loss, count):
    X, y = noisy[0], np.arange(90) % (count - 1)
    y[:4] = count - 1
    cv = [(np.arange(30, 90), np.arange(30))]
    if count > 2:
        assert_as_grid(model_for(loss), X, y, [0.5, 2], cv=cv, scoring="accuracy")
        assert np.isfinite(PathSearchCV(model_for(loss), [2], cv=cv).fit(X, y).best_score_)
    scoring = "neg_log_loss" if loss == "log_loss" else "accuracy"
    search = PathSearchCV(model_for(loss), [0.5, 2], cv=cv, scoring=scoring).fit(X, y)
    assert np.isfinite(search.best_score_)
    if count == 2 and loss == "hinge":
        assert search.best_score_ == 26 / 30


def test_one_standard_error(noisy):
    best, modest = (
        PathSearchCV(model_for("squared_error", l1_ratio=1), rule=rule).fit(*noisy)
        for rule in ("best", "one_se")
    )
    scores = np.array([best.cv_results_[f"split{k}_test_score"] for k in range(5)])
    enough = (
        scores.mean(axis=0) >= best.best_score_ - scores[:, best.best_index_].std(ddof=1) / 5**0.5
    )
    assert modest.best_index_ == enough.argmax() < best.best_index_
    assert modest.best_estimator_.alpha == modest.best_params_["alpha"] > best.best_params_["alpha"]
    assert_allclose(
        best.cv_results_["param_alpha"], regularization_path(best.estimator, *noisy).values
    )


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        ([1e5, 1e4, 1e3], "weaker"),
        ([0.01, 0.1, 1], "stronger"),
        ([1, 30, 1e3], None),
        ([5], None),
        (None, None),
    ],
)
def test_a_score_that_rises_at_an_end_gets_a_warning(rng, values, advice):
    X = rng.normal(size=(100, 60))
    y = X.sum(axis=1) + 4 * rng.normal(size=100)
    with warnings.catch_warnings(record=True, action="always") as caught:
        PathSearchCV(WeightedBatchRegressor(), values).fit(X, y)
    assert [f"a {advice} penalty" in str(each.message) for each in caught] == [True] * bool(advice)


def test_a_level_score_or_an_empty_model_at_an_end_gets_none(table, rng):
    with warnings.catch_warnings(action="error"):
        level = PathSearchCV(WeightedBatchRegressor(), [100, 10, 1, 0.1]).fit(*table)
        empty = PathSearchCV(WeightedBatchRegressor(l1_ratio=1), [1e4, 1, 0.1])
        empty.fit(rng.normal(size=(60, 30)), rng.normal(size=60))
    assert (level.best_index_, empty.best_index_) == (3, 0)


def test_one_warning_for_all_folds(raw_table):
    search = PathSearchCV(model_for("quantile", max_iter=1, batch_size=16), [1, 2], refit=False)
    with pytest.warns(ConvergenceWarning, match="10 of 10 fits") as caught:
        search.fit(*raw_table)
    assert sum(each.category is ConvergenceWarning for each in caught) == 1


def test_a_failing_scorer_gives_nan_and_says_why(noisy):
    def scoring(model, X, y):
        return 1 / int(model.alpha - 3)

    with pytest.warns(UserWarning, match="ZeroDivisionError|not finite") as caught:
        search = PathSearchCV(WeightedBatchRegressor(), VALUES, scoring=scoring).fit(*noisy)
    assert len(caught) == 2
    assert search.best_params_ == {"alpha": 30}
    assert search.cv_results_["rank_test_score"].tolist() == [2, 1, 4, 3]


def test_it_can_be_searched_and_stored(noisy):
    grid = {"estimator__l1_ratio": [0, 1], "estimator__batch_size": ["auto", 8]}
    outer = selection.GridSearchCV(PathSearchCV(model_for("squared_error"), 5, cv=2), grid, cv=2)
    scores = outer.fit(*noisy).cv_results_["mean_test_score"].reshape(2, 2)
    assert_allclose(scores[0], scores[1], atol=0.01)
    assert pickle.loads(pickle.dumps(outer)).score(*noisy) == outer.score(*noisy)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_change_nothing_and_share_one_bar(raw_table, monkeypatch, backend):
    (X, y), screen = raw_table, io.StringIO()
    search = PathSearchCV(model_for("squared_hinge", verbose=0), VALUES, cv=3)
    serial = search.fit(X, y > 0).cv_results_["mean_test_score"]
    screen.isatty = lambda: True
    monkeypatch.setattr("sys.stdout", screen)
    with joblib.parallel_config(backend=backend):
        search.set_params(n_jobs=2, verbose=1).fit(X, y > 0)
    assert_array_equal(search.cv_results_["mean_test_score"], serial)
    assert screen.getvalue().count("\n") == 1
    assert "100% 13 of 13 fits" in screen.getvalue()


@pytest.mark.usefixtures("default_ctrl_c")
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_ctrl_c_stops_every_fold_and_keeps_the_earlier_result(noisy, n_jobs):
    scored, heard = [], threading.Event()

    def scoring(model, X, y):
        scored.append(threading.current_thread())
        if len(scored) == 3:
            _thread.interrupt_main()
        if len(scored) > 3:
            heard.wait(10)
        return 0.0

    search = PathSearchCV(model_for("huber"), VALUES).fit(*noisy)
    before = search.best_estimator_
    with pytest.raises(KeyboardInterrupt):
        search.set_params(values=40, scoring=scoring, n_jobs=n_jobs).fit(*noisy)
    heard.set()
    for thread in set(scored) - {threading.current_thread()}:
        thread.join(30)
    assert len(scored) <= 6
    assert search.best_estimator_ is before


class OwnFit(WeightedBatchRegressor):
    def fit(self, X, y):
        return super().fit(X, np.log(y))


@pytest.mark.parametrize(
    ("options", "params", "message"),
    [
        ({"estimator": Ridge()}, {}, "needs a WeightedBatchRegressor"),
        ({"estimator": make_pipeline(Counting(), Ridge())}, {}, "needs a WeightedBatchRegressor"),
        ({"estimator": OwnFit()}, {}, "has its own fit"),
        ({"estimator": make_pipeline(Counting(), WeightedBatchRegressor(tol=-1))}, {}, "'tol'"),
        ({"values": [1, -1]}, {}, "list of values of alpha"),
        ({"rule": "worst"}, {}, "'rule'"),
        ({"rule": "one_se", "refit": len}, {}, "cannot both"),
        ({"scoring": "luck"}, {}, "'scoring'"),
        ({"scoring": ["r2", "neg_max_error"]}, {}, "refit must be one of"),
        ({"n_jobs": 0}, {}, "'n_jobs'"),
        ({"cv": []}, {}, "no folds"),
        ({}, {"weights": 1}, "fit got 'weights'"),
        ({"estimator": WeightedBatchRegressor()}, {"sample_weight": [1, 2]}, "sample_weight.shape"),
    ],
)
def test_bad_requests_are_refused_before_any_work(noisy, monkeypatch, options, params, message):
    monkeypatch.setattr(Counting, "sizes", ())
    search = PathSearchCV(make_pipeline(Counting(), WeightedBatchRegressor())).set_params(**options)
    with pytest.raises((TypeError, ValueError), match=message):
        search.fit(*noisy, **params)
    assert Counting.sizes == ()
    assert not hasattr(search, "cv_results_")
