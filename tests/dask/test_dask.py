"""Fits on a cluster of two worker processes on the loopback interface."""

import math
import os
import pickle
import subprocess
import sys
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV

from sklearn_wbsgd import (
    PathSearchCV,
    WeightedBatchRegressor,
    WeightedBatchSVC,
    plan_batches,
    regularization_path,
)
from sklearn_wbsgd._dask import chunks, sums
from sklearn_wbsgd._rows.design import prepare
from sklearn_wbsgd._solver import policy
from sklearn_wbsgd._threads import parallel_map, thread_count, threads

from ..helpers import EVERY_LOSS, LOG_LOSSES, THREE_LOSSES, awkward, model_for, target_for
from ..reference import is_within

UNEVEN = (1200, 0, 7, 1, 992, 800)


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # Otherwise a worker that is killed twice, 15 seconds apart, is not started again.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def lazy(array, rows=UNEVEN):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


def assert_optimal(model, X, y, weight=None):
    assert model.converged_
    assert is_within(model.tol, model, X, y, weight)


@pytest.mark.parametrize("loss", EVERY_LOSS)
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


@pytest.mark.parametrize("loss", LOG_LOSSES)
def test_logistic_regression_and_its_lazy_probabilities(raw_table, loss):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    assert_optimal(model := model_for(loss).fit(lazy(X), lazy(y)), X, y)
    assert_allclose(model.predict_proba(lazy(X)).compute(), model.predict_proba(X))


def test_the_barrier_method_of_the_softmax(labelled, monkeypatch):
    real, (X, y), rows = policy.candidates, labelled, (120, 0, 80)
    monkeypatch.setattr(
        policy, "candidates", lambda *given: [p for p in real(*given) if "interior" in p.name]
    )
    y = y + (X[:, 0] > 1)
    assert_optimal(model_for("log_loss").fit(lazy(X, rows), lazy(y, rows)), X, y)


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


@pytest.mark.parametrize("loss", ["squared_error", "hinge", "log_loss"])
def test_a_worker_that_dies_in_mid_fit_changes_nothing(client, raw_table, rng, monkeypatch, loss):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    if is_wide := loss == "log_loss":
        X, _, y = hashed(rng, loss, len(y), 6000)
    client.wait_for_workers(2, timeout=120)
    undisturbed, calls, real = model_for(loss).fit(lazy(X), lazy(y)), [], chunks.fetch
    workers = set(client.nthreads())

    def fetch_and_kill(tasks):
        calls.append(real(tasks))
        if len(calls) == 4 + 5 * is_wide:  # after the first round of steps
            fullest = max(workers, key=lambda worker: len(client.has_what()[worker]))
            os.kill(client.run(os.getpid)[fullest], 9)
        return calls[-1]

    monkeypatch.setattr(chunks, "fetch", fetch_and_kill)
    model = model_for(loss).fit(lazy(X), lazy(y))
    assert not workers <= set(client.nthreads())
    assert model.converged_
    assert is_wide or is_within(model.tol, model, X, y)
    assert_array_equal(model.coef_, undisturbed.coef_)


def hashed(rng, loss, n_rows=1500, n_used=300):
    """Return rows of 2²⁰ columns, the same without their empty columns, and y."""
    narrow = sparse.random(n_rows, n_used, 15 / n_used, format="csr", random_state=0)
    columns = np.sort(rng.choice(2**20, n_used, replace=False))
    X = sparse.csr_matrix((narrow.data, columns[narrow.indices], narrow.indptr), (n_rows, 2**20))
    signal = narrow @ rng.normal(size=n_used) + rng.normal(size=n_rows)
    return X, columns, target_for(loss, signal)


@pytest.mark.filterwarnings("ignore:Sending large graph")  # predictions carry the coefficients
@pytest.mark.parametrize("loss", ["squared_error", "huber", "squared_hinge", *LOG_LOSSES])
def test_a_million_columns_under_a_smooth_loss(rng, loss):
    (X, used, y), weight = hashed(rng, loss), rng.integers(3, size=1500)
    with config_context(working_memory=1):  # too little for a matrix of the columns in use
        model = model_for(loss).fit(lazy(X, 100), y, sample_weight=weight)
    assert_allclose(model.predict(lazy(X, 500)).compute(), model.predict(X))
    assert not np.delete(model.coef_, used, axis=-1).any()
    model.coef_, model.n_features_in_ = model.coef_[..., used], len(used)
    assert_optimal(model, X[:, used], y, weight)


@pytest.mark.parametrize("is_persisted", [False, True])
def test_wide_traffic_does_not_grow_with_the_chunks(client, rng, monkeypatch, is_persisted):
    X = sparse.csr_matrix(
        (rng.random(2**21), rng.integers(2**20, size=2**21), np.arange(0, 2**21 + 1, 2**8))
    )
    X.resize(2**13, 2**20)
    y, sizes, real = rng.normal(size=2**13), [], chunks.fetch

    def fetch(tasks):
        sizes.append(len(pickle.dumps(results := real(tasks))))
        return results

    with warnings.catch_warnings(action="ignore"):  # that the rows themselves are large
        rows = lazy(X, 128).persist() if is_persisted else lazy(X, 128)
        monkeypatch.setattr(chunks, "fetch", fetch)
        model = WeightedBatchRegressor(100.0, random_state=0).fit(rows, y)
    assert model.converged_
    assert_allclose(model.objective_, clone(model).fit(X, y).objective_, rtol=model.tol)
    vectors = np.array(sizes) / (8 * 2**20) / 3  # there are three groups at most
    assert np.median(vectors) < 1.1
    assert vectors.max() < 2.1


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


def test_searches_and_norms_on_joblibs_dask_backend(client, table):
    search = GridSearchCV(
        WeightedBatchRegressor(), {"alpha": [1e3, 1]}, n_jobs=2, error_score="raise"
    )
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        plan = plan_batches(table[0], 8, n_jobs=2, random_state=0)
        assert search.fit(*table).best_params_ == {"alpha": 1}
    assert_array_equal(plan.lipschitz, plan_batches(table[0], 8, random_state=0).lipschitz)
    assert any("measure_chunk" in str(task["key"]) for task in stream.data)


@pytest.fixture(params=["cluster", "no client"])
def scheduler(request):
    local = {"scheduler": "threads", "dataframe.shuffle.method": "disk"}
    with dask.config.set(local if request.param == "no client" else {}):
        yield


def planted_frame():
    a = np.random.default_rng(0).normal(size=4000)
    columns = {"a": a, "k": np.arange(4000) % 200, "y": 3 * a, "good": 1.0 * (a > 0)}
    return dd.from_pandas(pd.DataFrame(columns), 8)


SHUFFLES = {
    "set_index": lambda f: f.set_index("k"),
    "shuffle": lambda f: f.shuffle("k"),
    "sort_values": lambda f: f.sort_values("k"),
    "merge": lambda f: f.merge(dd.from_pandas(pd.DataFrame({"k": range(200)}), 4), broadcast=False),
}


@pytest.mark.parametrize("name", SHUFFLES)
def test_rows_of_a_shuffled_frame_stay_with_their_targets_and_weights(scheduler, name):
    f = SHUFFLES[name](planted_frame())
    y = f.y + 100 * (1 - f.good)  # only the weights hide the spoiled rows
    model = WeightedBatchRegressor(0).fit(f[["a"]], y, sample_weight=f.good)
    assert_allclose(model.coef_, 3)
    assert model.score(f[["a"]], y, sample_weight=f.good) == pytest.approx(1)
    assert_allclose(model.fit(f[["a"]], f.y.repartition(npartitions=3)).coef_, 3)


def test_arrays_from_separate_shuffles_warn():
    with dask.config.set({"scheduler": "threads", "dataframe.shuffle.method": "disk"}):
        f = planted_frame().shuffle("k")
        with pytest.warns(UserWarning, match="separate runs of a Dask shuffle"):
            WeightedBatchRegressor().fit(f[["a"]].to_dask_array(), f.y.to_dask_array())
        f = f.persist()
        model = WeightedBatchRegressor(0).fit(f[["a"]].to_dask_array(), f.y.to_dask_array())
    assert_allclose(model.coef_, 3)


@pytest.mark.parametrize("method", ["p2p", "tasks"])
@pytest.mark.parametrize("fetches", [1, 3])
def test_a_worker_that_dies_after_a_shuffle(client, monkeypatch, method, fetches):
    client.wait_for_workers(2, timeout=120)
    workers, calls, real = set(client.nthreads()), [], dask.compute

    def compute_and_kill(*tasks, **options):
        results = real(*tasks, **options)
        calls.append(None)
        if len(calls) == fetches:
            fullest = max(workers, key=lambda worker: len(client.has_what()[worker]))
            os.kill(client.run(os.getpid)[fullest], 9)
        return results

    f = planted_frame().shuffle("k", shuffle_method=method)
    monkeypatch.setattr(dask, "compute", compute_and_kill)
    assert_allclose(WeightedBatchRegressor(0).fit(f[["a"]], f.y).coef_, 3)
    assert not workers <= set(client.nthreads())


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

    monitor = pytest.importorskip("sklearn.callback").ScoringMonitor(
        scoring=(name := "accuracy" if loss == "hinge" else "r2")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model.set_callbacks(monitor).fit(rows, targets)
    logged = [row[name] for row in monitor.get_logs().data if row["task_name"] == "round"]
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


def test_the_current_client_holds_in_the_threads_of_a_fit(client, table):
    X, Y = lazy(table[0], 100), np.column_stack([table[1], -table[1]])
    with Client(client.scheduler.address, set_as_default=False) as other, other.as_current():
        with threads(2):
            assert parallel_map(lambda _: Client.current(), [0, 1]) == [other, other]
        assert_optimal(WeightedBatchRegressor(n_jobs=2).fit(X, Y), table[0], Y)


def test_threads_are_counted_on_this_machine_under_the_dask_backend():
    with joblib.parallel_config(backend="dask"), threads(3):
        assert thread_count() == 3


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
    with pytest.warns(UserWarning, match="penalty, not the data"):
        WeightedBatchRegressor(loss="quantile").fit(lazy(X, 2500), prices)
    huber = WeightedBatchRegressor(loss="huber", epsilon="auto")
    assert_allclose(huber.fit(lazy(X, 4500), prices).epsilon_, huber.fit(X, prices).epsilon_, 5e-3)


def test_nothing_else_needs_dask():
    code = """
import sys
sys.modules["dask"] = sys.modules["distributed"] = None
from sklearn_wbsgd import WeightedBatchRegressor
print(WeightedBatchRegressor(0).fit([[0], [1]], [0, 2]).predict([[2]]).round(6))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[4.]"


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
