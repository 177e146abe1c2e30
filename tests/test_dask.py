"""Fits on a cluster of two worker processes on the loopback interface."""

import os
import pickle
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC, plan_batches
from sklearn_wbsgd._distributed import chunks

from .reference import is_within
from .test_optimum import THREE_LOSSES, awkward, model_for, target_for
from .test_streaming import EVERY_LOSS

UNEVEN = (1200, 0, 7, 1, 992, 800)


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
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


@pytest.mark.parametrize("loss", ["squared_error", "hinge"])
def test_a_worker_that_dies_in_mid_fit_changes_nothing(client, raw_table, monkeypatch, loss):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    client.wait_for_workers(2)
    undisturbed, calls, real = model_for(loss).fit(lazy(X), lazy(y)), [], chunks.fetch
    workers = set(client.nthreads())

    def fetch_and_kill(tasks):
        calls.append(real(tasks))
        if len(calls) == 4:  # after the first round of steps
            fullest = max(workers, key=lambda worker: len(client.has_what()[worker]))
            os.kill(client.run(os.getpid)[fullest], 9)
        return calls[-1]

    monkeypatch.setattr(chunks, "fetch", fetch_and_kill)
    model = model_for(loss).fit(lazy(X), lazy(y))
    assert not workers <= set(client.nthreads())
    assert_optimal(model, X, y)
    assert_array_equal(model.coef_, undisturbed.coef_)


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
        "working_memory": (da.zeros((200, 10**6)), y),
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


def test_nothing_else_needs_dask():
    code = """
import sys
sys.modules["dask"] = sys.modules["distributed"] = None
from sklearn_wbsgd import WeightedBatchRegressor
print(WeightedBatchRegressor(0).fit([[0], [1]], [0, 2]).predict([[2]]).round(6))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[4.]"
