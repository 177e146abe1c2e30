"""Fits on Dask collections, in this process and on a cluster."""

import math
import pickle
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import roc_auc_score

from sklearn_wbsgd import (
    PathSearchCV,
    WeightedBatchRegressor,
    WeightedBatchSVC,
    regularization_path,
)
from sklearn_wbsgd._dask import chunks, sums
from sklearn_wbsgd._rows.design import prepare

from ..helpers import (
    DEVIANCES,
    EVERY_LOSS,
    LOG_LOSSES,
    THREE_LOSSES,
    awkward,
    model_for,
    monitor_of,
    target_for,
)
from ..reference import is_within
from ..twins import losses_of, twins
from .helpers import assert_optimal, hashed, lazy, planted_frame

pytestmark = pytest.mark.usefixtures("_scheduler")


@pytest.mark.slow
@pytest.mark.parametrize("loss", EVERY_LOSS + DEVIANCES)
@pytest.mark.parametrize("by_target", [False, True])
def test_uneven_and_empty_chunks_shuffled_or_sorted(raw_table, loss, by_target):
    order = np.argsort(raw_table[1]) if by_target else slice(None)
    X, y = raw_table[0][order], target_for(loss, raw_table[1][order])
    assert_optimal(model_for(loss).fit(lazy(X), lazy(y)), X, y)


@pytest.mark.parametrize("loss", THREE_LOSSES)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_sparse_chunks_and_weights_in_other_chunks(raw_table, rng, loss, fit_intercept):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    weight = rng.integers(3, size=3000) * (np.arange(3000) < 2200)  # the last chunk has none
    model = model_for(loss, fit_intercept=fit_intercept)
    model.fit(lazy(X).map_blocks(sparse.csr_matrix), y, sample_weight=lazy(weight, 700))
    assert_optimal(model, X, y, weight)


@pytest.mark.parametrize("loss", DEVIANCES)
def test_rates_with_an_offset_and_their_lazy_means(raw_table, rng, loss):
    X = np.column_stack([raw_table[0], rng.normal(size=3000)])
    y, weight = target_for(loss, X[:, :2] + raw_table[1][:, None]), rng.integers(3, size=3000)
    options = {"offset_column": -1, "l1_ratio": 0.5}
    model = model_for(loss, **options).fit(lazy(X), lazy(y), lazy(weight))
    assert_optimal(model, X, y, weight)
    assert_allclose(model.predict(lazy(X)).compute(), model.predict(X))
    assert_allclose(model.score(lazy(X), lazy(y), lazy(weight)), model.score(X, y, weight))


@pytest.mark.parametrize(
    ("loss", "last", "message"),
    [("poisson", -1, "negative"), ("gamma", 0, "has a zero"), ("poisson", 0, "all zeros")],
)
def test_bad_amounts_in_any_chunk_are_refused(loss, last, message):
    y = np.append(np.full(5, 9.0 * (message != "all zeros")), last)
    with pytest.raises(ValueError, match=message):
        model_for(loss).fit(lazy(np.arange(6.0)[:, None], 2), lazy(y, 2))


def test_a_category_of_zeros_gets_its_warning():
    X, y = np.array([[0.0], [0], [1], [1]]), np.array([1, 3, 0, 0])
    with pytest.warns(UserWarning, match="at infinity"):
        model = model_for("poisson", alpha=0).fit(lazy(X, 1), lazy(y, 1))
    assert_allclose(model.intercept_, np.log(2), rtol=1e-3)


@pytest.mark.parametrize("loss", LOG_LOSSES)
def test_logistic_regression_and_its_lazy_probabilities(raw_table, loss):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    assert_optimal(model := model_for(loss).fit(lazy(X), lazy(y)), X, y)
    assert_allclose(model.predict_proba(lazy(X)).compute(), model.predict_proba(X))


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared_error", "quantile", "hinge", *LOG_LOSSES])
@pytest.mark.parametrize("shape", [{"l1_ratio": 1}, {"positive": True}], ids=str)
def test_penalties_with_a_kink(raw_table, loss, shape):
    X, y, rows = raw_table[0][:600], target_for(loss, raw_table[1][:600]), (350, 0, 250)
    assert_optimal(model_for(loss, **shape).fit(lazy(X, rows), lazy(y, rows)), X, y)


@pytest.mark.parametrize("name", ["collinear", "wide", "wine"])
@pytest.mark.parametrize("loss", THREE_LOSSES)
def test_awkward_tables_cut_across_their_columns(name, loss):
    X, y = awkward(name)
    model = model_for(loss, **{"alpha": 0} if loss == "squared_error" else {})
    assert_optimal(model.fit(da.from_array(X, chunks=(len(X) // 3, 8)), y), X, y)


def test_chunks_of_unknown_size_and_several_targets(raw_table):
    X, Y = raw_table[0], np.column_stack([raw_table[1], 1e4 * raw_table[1] ** 2])
    kept = lazy(X)[:, 0] > 35
    model = WeightedBatchRegressor(random_state=0).fit(lazy(X)[kept], lazy(Y)[kept])
    assert_optimal(model, X[X[:, 0] > 35], Y[X[:, 0] > 35])
    assert_allclose(model.predict(lazy(X)[kept]).compute(), model.predict(X[X[:, 0] > 35]))


def test_a_data_frame_with_text_labels_and_lazy_predictions(raw_table):
    frame = pd.DataFrame(raw_table[0], columns=list("abcdefghi"))
    labels = pd.Series(np.where(raw_table[1] > np.quantile(raw_table[1], 0.8), "high", "low"))
    X, y = dd.from_pandas(frame, npartitions=3), dd.from_pandas(labels, npartitions=2)
    model = WeightedBatchSVC(class_weight="balanced", random_state=0).fit(X, y)
    assert_optimal(model, frame, labels, 1500 / labels.map(labels.value_counts()))
    assert model.feature_names_in_.tolist() == list("abcdefghi")
    assert_array_equal(model.predict(X).compute(), model.predict(frame))
    assert_allclose(model.decision_function(X).compute(), model.decision_function(frame))
    assert b"dask" not in pickle.dumps(model)


@pytest.mark.parametrize("loss", THREE_LOSSES)
def test_a_stream_continues_a_fit(raw_table, loss):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    model = model_for(loss, batch_size=9).fit(lazy(X[:2900], 1000), y[:2900])
    assert model.batch_size_ == 9
    assert is_within(0.01, model.partial_fit(X[2900:], y[2900:]), X, y)


def test_predictions_compute_nothing_until_asked(table):
    model = WeightedBatchRegressor().fit(*table)
    broken = da.from_delayed(dask.delayed(divmod)(1, 0), (5, 3), float)
    predictions = model.predict(broken)
    assert predictions.shape == (5,)
    with pytest.raises(ZeroDivisionError):
        predictions.compute()


def test_the_tasks_of_a_prediction_share_one_copy_of_the_coefficients(rng):
    X, _, y = hashed(rng, "squared_error")
    model = WeightedBatchRegressor().fit(X, y)
    tasks = dict(model.predict(lazy(X, 150)).dask).values()
    assert sum(len(pickle.dumps(task)) for task in tasks) < 2 * model.coef_.nbytes


@pytest.mark.parametrize("loss", THREE_LOSSES)
def test_x_stays_on_the_workers(rng, monkeypatch, loss):
    X = rng.normal(size=(200_000, 10))
    y, fetched, real = (
        target_for(loss, X.sum(axis=1) + 3 * rng.normal(size=len(X))),
        [],
        chunks.fetch,
    )
    monkeypatch.setattr(chunks, "fetch", lambda tasks: fetched.append(real(tasks)) or fetched[-1])
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100MB"}):
        model = model_for(loss).fit(lazy(X, 50_000), lazy(y, 50_000))
    assert len(pickle.dumps(fetched)) < 0.1 * X.nbytes
    assert_allclose(model.objective_, model_for(loss).fit(X, y).objective_, rtol=model.tol)


@pytest.mark.parametrize("loss", ["hinge", "absolute_error"])
def test_a_kink_on_one_hot_columns_takes_few_exchanges(rng, monkeypatch, loss):
    codes = rng.zipf(1.5, size=(20_000, 3)) % 20
    X = np.column_stack([np.eye(20)[codes].reshape(len(codes), -1), rng.normal(size=len(codes))])
    y = target_for(loss, X @ rng.normal(size=61) + rng.normal(size=len(X)))
    calls, real = [], chunks.fetch
    monkeypatch.setattr(chunks, "fetch", lambda tasks: calls.append(None) or real(tasks))
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100MB"}):
        model = model_for(loss).fit(lazy(X, 5000), lazy(y, 5000))
    assert len(calls) < 70
    assert_allclose(model.objective_, model_for(loss).fit(X, y).objective_, rtol=model.tol)


@pytest.mark.filterwarnings("ignore:Sending large graph")  # predictions carry the coefficients
@pytest.mark.parametrize(
    "loss", ["squared_error", "huber", "tweedie", "squared_hinge", *LOG_LOSSES]
)
def test_a_million_columns_under_a_smooth_loss(rng, loss):
    (X, used, y), weight = hashed(rng, loss), rng.integers(3, size=1500)
    with config_context(working_memory=1):  # too little for a matrix of the columns in use
        model = model_for(loss).fit(lazy(X, 100), y, sample_weight=weight)
    assert_allclose(model.predict(lazy(X, 500)).compute(), model.predict(X))
    assert not np.delete(model.coef_, used, axis=-1).any()
    model.coef_, model.n_features_in_ = model.coef_[..., used], len(used)
    assert_optimal(model, X[:, used], y, weight)


@pytest.mark.parametrize(
    ("loss", "options", "advice"),
    [
        ("quantile", {}, "Use loss='huber', which"),
        ("log_loss", {"l1_ratio": 1}, "Use l1_ratio=0 and positive=False"),
        ("hinge", {"positive": True}, "Use loss='squared_hinge', l1_ratio=0"),
    ],
)
def test_a_kink_on_wide_rows_is_refused_with_a_remedy(rng, loss, options, advice):
    X, _, y = hashed(rng, loss)
    with pytest.raises(ValueError, match=advice):
        model_for(loss, **options).fit(lazy(X, 500), y)


@settings(max_examples=50)
@given(st.integers(0, 2**32 - 1), st.integers(1, 9))
def test_sums_are_exact_however_the_chunks_are_grouped(seed, count):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(9, 4)) * 10.0 ** rng.integers(-6, 6, size=(9, 4))
    values[0, 0] = np.inf
    terms = [sums.term((row, float(row[1]), [k], 1), k) for k, row in enumerate(values)]
    with np.errstate(all="ignore"):
        groups = np.array_split(rng.permutation(9), count)
        total = sums.finished([sums.added(terms[k] for k in group) for group in groups])
    assert_array_equal(total[0], list(map(math.fsum, values.T)))
    assert total[1:] == (math.fsum(values[:, 1]), list(range(9)), 9)


def test_a_short_fit_warns_and_a_warm_one_carries_on(raw_table):
    X, y = raw_table[0], target_for("hinge", raw_table[1])
    model = model_for("hinge", max_iter=1, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model.fit(lazy(X), y)
    assert_optimal(model.set_params(max_iter=100).fit(lazy(X), y), X, y)


def test_bad_input_is_named(labelled):
    X, y = lazy(labelled[0], 50), labelled[1]
    faults = {
        "NaN": (X * np.nan, y),
        "y has 199": (X, y[1:]),
        "1 class": (X, 0 * y),
        "Negative": (X, y, -1.0),
        "weights are zero": (X, y, 0.0),
        "no rows": (X[:0], y[:0]),
        "Use loss='squared_hinge', which": (da.zeros((200, 10**6)), y),
    }
    for message, arguments in faults.items():
        with pytest.raises(ValueError, match=message):
            WeightedBatchSVC().fit(*arguments)
    with pytest.raises(ValueError, match="solver='primal_dual'"):
        WeightedBatchSVC(solver="sgd").fit(X, y)
    with pytest.raises(ValueError, match="2 features"):
        WeightedBatchSVC().fit(*labelled).predict(X[:, :2])


def test_parquet_is_read_only_in_the_columns_in_use(tmp_path, monkeypatch):
    from dask.dataframe.io.parquet.arrow import ArrowDatasetEngine

    planted_frame().to_parquet(tmp_path)
    read, real = set(), ArrowDatasetEngine.read_partition.__func__

    def spy(cls, *arguments, **options):
        part = real(cls, *arguments, **options)
        read.update(part.columns)
        return part

    monkeypatch.setattr(ArrowDatasetEngine, "read_partition", classmethod(spy))
    with dask.config.set(scheduler="threads"):
        f = dd.read_parquet(tmp_path)
        model = WeightedBatchRegressor(0).fit(f[["a"]], f.y)
        assert model.score(f[["a"]], f.y) == pytest.approx(1)
        assert len(model.predict(f[["a"]]).compute()) == 4000
    assert read == {"a", "y"}


@pytest.mark.parametrize("loss", ["squared_error", "hinge"])
@pytest.mark.parametrize("kind", ["frame", "unknown length"])
def test_scores_are_those_in_memory(raw_table, rng, loss, kind):
    X, y, weight = raw_table[0], target_for(loss, raw_table[1]), rng.random(3000)
    if kind == "frame":
        X = pd.DataFrame(X, columns=list("abcdefghi"))
        rows, targets = dd.from_pandas(X, 3), dd.from_pandas(pd.Series(y), 2)
    else:
        rows, targets = (lazy(each)[lazy(np.ones(3000, bool))] for each in (X, y))
    model = model_for(loss).fit(X, y)
    assert_allclose(model.score(rows, targets, weight), model.score(X, y, weight))

    monitor, log = monitor_of(name := "accuracy" if loss == "hinge" else "r2")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model.set_callbacks(monitor).fit(rows, targets)
    logged = [row[name] for row in log() if row["task_name"] == "round"]
    assert_allclose(logged[-1], model.score(X, y))


def test_r2_of_several_targets_one_of_them_constant(table):
    X, Y = table[0], np.column_stack([table[1], np.ones(200)])
    model = WeightedBatchRegressor().fit(X, Y)
    assert_allclose(model.score(lazy(X, 60), Y), model.score(X, Y))


@pytest.mark.filterwarnings("error::UserWarning")
def test_many_classes_do_not_look_like_regression(rng):
    y = np.arange(520) % 26
    X = np.eye(26)[y] + 0.1 * rng.normal(size=(520, 26))
    with dask.config.set(scheduler="synchronous"):
        model = WeightedBatchSVC(loss="squared_hinge", tol=0.1).fit(lazy(X, 260), y)
    assert model.score(X, y) == 1


def test_a_chunk_is_pickled_with_one_copy_of_its_rows(rng):
    X = rng.normal(size=(2000, 100))
    for stored, size in (X, X.nbytes), (sparse.csr_matrix(X), 12 * X.size):
        chunk = prepare(stored, np.ones(2000), np.ones(2000), True).rows.chunk
        assert len(pickle.dumps(chunk)) < 1.1 * size


def test_flat_models_and_thresholds_are_handled_as_in_memory(rare_class):
    X, y = rare_class
    with pytest.warns(UserWarning, match="balanced"):
        model = WeightedBatchSVC().fit(lazy(X, 2500), y)
    assert_optimal(model, X, y)
    assert roc_auc_score(y, model.decision_function(X)) > 0.7
    prices = 1e5 * (X[:, 0] + X[:, 1] ** 2 / 3)
    median = WeightedBatchRegressor(loss="quantile")
    assert_allclose(median.fit(lazy(X, 4500), prices).alpha_, median.fit(X, prices).alpha_, 1e-6)
    assert median.score(X, prices) > 0.7
    huber = WeightedBatchRegressor(loss="huber", epsilon="auto")
    assert_allclose(huber.fit(lazy(X, 4500), prices).epsilon_, huber.fit(X, prices).epsilon_, 5e-3)


@pytest.mark.parametrize(
    ("loss", "l1_ratio"), [("squared_error", 1), ("hinge", 0), ("log_loss", 1)]
)
def test_a_path_is_the_one_in_memory(raw_table, loss, l1_ratio):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    model = model_for(loss, l1_ratio=l1_ratio)
    there, here = (
        regularization_path(model, lazy(X), lazy(y), 3),
        regularization_path(model, X, y, 3),
    )
    assert_allclose(there.values, here.values, rtol=1e-9)
    assert_allclose(there.objectives, here.objectives, rtol=2 * model.tol)
    with pytest.raises(TypeError, match="cannot split a Dask collection"):
        PathSearchCV(model).fit(lazy(X), lazy(y))


def test_several_quantiles_are_fitted_and_scored(raw_table):
    (X, y), model = raw_table, model_for("quantile", quantile=[0.2, 0.7])
    here = model.fit(X, y).objective_
    assert_allclose(model.fit(lazy(X), lazy(y)).objective_, here, rtol=2e-6)
    assert_allclose(model.score(lazy(X), lazy(y)), model.score(X, y))
    assert model.predict(lazy(X)).compute().shape == (3000, 2)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOG_LOSSES)
def test_nearly_equal_columns_are_measured_across_chunks(loss):
    X, plain, y = twins(loss, 1e-8, 1)
    model = model_for(loss, C=np.inf).fit(lazy(X, (50, 0, 30)), lazy(y, (50, 0, 30)))
    attained, least = losses_of(model, loss, plain, y)
    assert model.converged_
    assert attained <= (1 + model.tol) * least
