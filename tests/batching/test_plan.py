import threading

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joblib.parallel import ThreadingBackend
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import cross_val_score

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC, plan_batches
from sklearn_wbsgd._batching import lipschitz


def true_norms(X, plan):
    return np.array([np.linalg.norm(X[batch], 2) ** 2 for batch in plan.batches])


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 90), st.integers(1, 40)),
    size=st.integers(1, 100),
    partition=st.sampled_from(["sorted", "sequential", "random", "contiguous", "spread"]),
    density=st.sampled_from([0.05, 1.0]),
    container=st.sampled_from([np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_matrix]),
)
def test_plan_matches_the_svd_and_the_formulas(seed, shape, size, partition, density, container):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=shape) * (rng.random(shape) < density) * rng.lognormal(size=(shape[0], 1))
    X[0, 0] = 1.0
    plan = plan_batches(container(X), size, partition=partition, random_state=seed)
    sizes, norms = np.array([len(batch) for batch in plan.batches]), true_norms(X, plan)
    assert_array_equal(np.sort(np.concatenate(plan.batches)), np.arange(len(X)))
    assert (sizes[:-1] == size).all()
    assert_allclose(plan.lipschitz, norms, rtol=1e-9)
    assert_allclose(plan.probabilities, sizes / (2 * len(X)) + norms / (2 * norms.sum()))
    assert_allclose(plan.speedup, (X**2).sum() / norms.sum())


def test_sorted_partition_is_by_decreasing_norm_with_random_ties(rng):
    X = np.repeat(rng.normal(size=(5, 3)), 20, axis=0)
    first, second = (np.concatenate(plan_batches(X, 7, random_state=s).batches) for s in (0, 1))
    assert (np.diff(np.linalg.norm(X[first], axis=1)) <= 0).all()
    assert (first != second).any()


def test_cheap_estimators_approach_from_below(rng):
    X = rng.normal(size=(300, 20))
    power = plan_batches(X, 10, lipschitz="power", random_state=0)
    assert (power.lipschitz <= true_norms(X, power) * (1 + 1e-12)).all()
    assert_allclose(power.lipschitz, true_norms(X, power), rtol=0.01)
    largest = plan_batches(X, 10, lipschitz="max_norm", random_state=0)
    assert_allclose(largest.lipschitz, [(X[b] ** 2).sum(axis=1).max() for b in largest.batches])


def test_labels_give_the_batches(rng):
    X = rng.normal(size=(5, 2))
    plan = plan_batches(X, partition=["b", "a", "b", "c", "a"])
    assert [batch.tolist() for batch in plan.batches] == [[1, 4], [0, 2], [3]]
    assert_allclose(plan.lipschitz, true_norms(X, plan))


def test_a_matrix_of_zeros_gets_valid_probabilities():
    assert_allclose(plan_batches(np.zeros((6, 2)), 2).probabilities, 1 / 3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "loky"])
@pytest.mark.parametrize("lipschitz", ["exact", "power"])
def test_workers_do_not_change_the_plan(rng, backend, lipschitz):
    X = rng.normal(size=(500, 10))
    serial = plan_batches(X, 8, lipschitz=lipschitz, random_state=0)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        shared = plan_batches(X, 8, lipschitz=lipschitz, random_state=0)
    assert_array_equal(serial.lipschitz, shared.lipschitz)


def test_norms_go_to_the_configured_backend_in_chunks(rng):
    used = []

    class Recording(ThreadingBackend):
        def configure(self, n_jobs=1, **options):
            used.append(n_jobs)
            return super().configure(n_jobs, **options)

    X = rng.normal(size=(2000, 5))
    with joblib.parallel_config(backend=Recording(), n_jobs=2):
        plan_batches(X, 4)
        WeightedBatchRegressor(lipschitz="exact").fit(X, X[:, 0])
    assert used == [2, 2]


@pytest.fixture
def joblib_calls(monkeypatch):
    calls, real = [], lipschitz.Parallel
    monkeypatch.setattr(lipschitz, "Parallel", lambda **given: calls.append(given) or real(**given))
    return calls


@pytest.mark.parametrize("options", [{"solver": "sgd", "tol": 0.1}, {"partition": "spread"}])
@pytest.mark.parametrize(
    ("n_jobs", "config", "n_calls"),
    [(None, {}, 0), (2, {}, 1), (None, {"n_jobs": 2}, 1), (None, {"backend": "threading"}, 1)],
)
def test_small_work_calls_joblib_once_if_workers_were_chosen(
    labelled, joblib_calls, options, n_jobs, config, n_calls
):
    with joblib.parallel_config(**config):
        WeightedBatchSVC(n_jobs=n_jobs, random_state=0, **options).fit(*labelled)
    assert len(joblib_calls) == n_calls


def test_the_workers_of_a_search_were_not_chosen_for_the_norms(labelled, joblib_calls):
    with joblib.parallel_config(backend="threading"):
        cross_val_score(WeightedBatchSVC(batch_size=8), *labelled, n_jobs=2)
    assert not joblib_calls


def test_batches_that_the_solver_chose_skip_joblib_for_small_work(rng, joblib_calls):
    X = rng.normal(size=(20_000, 50))
    model = WeightedBatchSVC(n_jobs=2, random_state=0).fit(X, X[:, 0] > rng.normal(size=20_000))
    assert model.batch_size_ < 20_000
    assert not joblib_calls


def test_large_work_calls_joblib_unasked(table, joblib_calls, monkeypatch):
    monkeypatch.setattr("sklearn_wbsgd._runtime.threads._WORTH_JOBLIB", 1)
    plan_batches(table[0], 8, partition="spread")
    assert len(joblib_calls) == 1


@pytest.mark.parametrize("size", [4, 50])
def test_rows_of_any_length_are_measured_to_rounding_level(rng, size):
    X = rng.normal(size=(400, 6)) * 10.0 ** rng.integers(-60, 60, size=(400, 1))
    plan = plan_batches(X, size)
    assert_allclose(plan.lipschitz, true_norms(X, plan), rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"batch_size": 0}, "batch_size"),
        ({"batch_size": 2.5}, "batch_size"),
        ({"batch_size": 2, "partition": "sort"}, "partition"),
        ({"batch_size": 2, "partition": [0, 1]}, "one label for each"),
        ({"batch_size": 2, "lipschitz": "svd"}, "lipschitz"),
        ({"batch_size": 2, "X": [[np.nan]]}, "NaN"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        plan_batches(**{"X": np.eye(4)} | arguments)


def test_a_count_of_workers_set_without_a_backend_is_used(rng, monkeypatch):
    threads, real = set(), lipschitz._measure_chunk

    def spy(*arguments):
        threads.add(threading.current_thread())
        return real(*arguments)

    monkeypatch.setattr(lipschitz, "_measure_chunk", spy)
    with joblib.parallel_config(n_jobs=2):
        plan_batches(rng.normal(size=(2000, 5)), 4)
    assert threads
    assert threading.current_thread() not in threads


@pytest.mark.slow
@pytest.mark.parametrize("view", [np.transpose, lambda M: M[::-1, 1::2]])
def test_views_of_a_memory_map_in_other_processes(rng, tmp_path, view):
    np.save(tmp_path / "M", rng.lognormal(size=(300, 500)) * np.arange(500))
    X = view(np.load(tmp_path / "M.npy", mmap_mode="r"))
    with joblib.parallel_config(backend="loky"):
        plan = plan_batches(X, 50, lipschitz="exact", n_jobs=2)
    assert_allclose(plan.lipschitz, true_norms(X, plan))
