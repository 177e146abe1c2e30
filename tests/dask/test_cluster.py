"""What only a cluster can show: traffic, dying workers and clients."""

import os
import pickle
import subprocess
import sys
import warnings

import dask
import dask.array as da
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_wbsgd import WeightedBatchRegressor, coefficient_table, plan_batches
from sklearn_wbsgd._dask import chunks
from sklearn_wbsgd._runtime.threads import parallel_map, thread_count, threads

from ..helpers import model_for, target_for
from ..reference import is_within
from .helpers import assert_optimal, hashed, lazy, planted_frame

pytestmark = pytest.mark.slow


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


def test_searches_and_norms_on_joblibs_dask_backend(client, table):
    search = GridSearchCV(
        WeightedBatchRegressor(), {"alpha": [1e3, 1]}, n_jobs=2, error_score="raise"
    )
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        plan = plan_batches(table[0], 8, n_jobs=2, random_state=0)
        assert search.fit(*table).best_params_ == {"alpha": 1}
    assert_array_equal(plan.lipschitz, plan_batches(table[0], 8, random_state=0).lipschitz)
    assert any("measure_chunk" in str(task["key"]) for task in stream.data)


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


def test_the_current_client_holds_in_the_threads_of_a_fit(client, table):
    X, Y = lazy(table[0], 100), np.column_stack([table[1], -table[1]])
    with Client(client.scheduler.address, set_as_default=False) as other, other.as_current():
        with threads(2):
            assert parallel_map(lambda _: Client.current(), [0, 1]) == [other, other]
        assert_optimal(WeightedBatchRegressor(n_jobs=2).fit(X, Y), table[0], Y)


def test_threads_are_counted_on_this_machine_under_the_dask_backend(client):
    with joblib.parallel_config(backend="dask"), threads(3):
        assert thread_count() == 3


def test_nothing_else_needs_dask():
    code = """
import sys
sys.modules["dask"] = sys.modules["distributed"] = None
from sklearn_wbsgd import WeightedBatchRegressor
print(WeightedBatchRegressor(0).fit([[0], [1]], [0, 2]).predict([[2]]).round(6))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[4.]"


def test_rows_that_do_not_fit_in_the_workers_are_spilled_to_disk(tmp_path):
    X = da.random.default_rng(0).normal(size=(3_000_000, 50), chunks=(100_000, -1))
    y = X[:, 0] + da.random.default_rng(1).normal(size=len(X), chunks=100_000)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, memory_limit="1GB", local_directory=tmp_path, **options)
    with cluster, Client(cluster) as client:
        workers = set(client.nthreads())
        model = WeightedBatchRegressor().fit(X, y)
        assert set(client.nthreads()) == workers
    assert model.converged_
    assert_allclose(model.coef_, np.eye(50)[0], atol=0.005)


def test_clustered_standard_errors_on_workers(client, raw_table):
    X, y, groups = raw_table[0][:, :5], raw_table[1], np.arange(3000) % 70
    model = WeightedBatchRegressor(0).fit(X, y)
    found = coefficient_table(model, lazy(X), lazy(y), groups=lazy(groups))
    assert_allclose(found.covariance, coefficient_table(model, X, y, groups=groups).covariance)
