"""Threads, forks, signals and Numba's cache."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info

import sklearn_wbsgd
from sklearn_wbsgd import WeightedBatchSVC

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
FIT = """
import numpy as np
from sklearn_wbsgd import WeightedBatchRegressor
X = np.random.default_rng(0).normal(size=(50, 2))
print(WeightedBatchRegressor(0).fit(X, X @ [1, 2]).coef_.round(6))
"""


def start(code, **variables):
    path = {"PYTHONPATH": str(Path(sklearn_wbsgd.__file__).parent.parent)}
    environment = os.environ | path | {name: str(value) for name, value in variables.items()}
    return subprocess.Popen(
        [sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, text=True
    )


def output(process):
    try:
        return process.communicate(timeout=200)[0].strip()
    finally:
        process.kill()


def seeded_fit(X, y):
    return WeightedBatchSVC(random_state=0, n_jobs=2).fit(X, y > y.mean()).coef_


def test_fits_in_a_thread_pool_are_identical_and_leave_no_trace(raw_table):
    serial, limits, state = seeded_fit(*raw_table), threadpool_info(), np.random.get_state()  # noqa: NPY002
    with ThreadPoolExecutor(8) as pool:
        assert_array_equal(list(pool.map(lambda _: seeded_fit(*raw_table), range(8))), [serial] * 8)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    assert threadpool_info() == limits


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_fits_alike(rng):
    X, y = rng.normal(size=(30_000, 50)), rng.normal(size=30_000)
    y += X[:, 0]
    parent = seeded_fit(X, y)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(seeded_fit, (X, y)).get(timeout=100), parent)


@posix
@pytest.mark.parametrize("solver", ["primal_dual", "sgd"])
def test_ctrl_c_ends_an_endless_fit_and_the_next_one_works(solver):
    code = f"""
import signal, numpy as np
from sklearn_wbsgd import WeightedBatchSVC
signal.signal(signal.SIGINT, signal.default_int_handler)
X = np.random.default_rng(0).normal(size=(20_000, 50))
y = np.arange(20_000) % 3
model = WeightedBatchSVC(solver="{solver}", tol=0, max_iter=10**9, n_jobs=2, verbose=1)
try:
    model.fit(X, y)
except KeyboardInterrupt:
    print(hasattr(model, "coef_"), WeightedBatchSVC().fit(X[:99], y[:99]).converged_)
"""
    process = start(code)
    assert "gap" in process.stdout.readline()
    process.send_signal(signal.SIGINT)
    assert output(process).endswith("False True")


def test_no_writable_cache(tmp_path):
    (tmp_path / "file").touch()
    places = {"NUMBA_CACHE_DIR": tmp_path / "file" / "cache"}
    process = start(FIT, NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator", **places)
    assert output(process) == "[1. 2.]"


def test_four_processes_on_an_empty_cache_and_then_truncated_files(tmp_path):
    processes = [start(FIT, NUMBA_CACHE_DIR=tmp_path) for _ in range(4)]
    assert [output(process) for process in processes] == ["[1. 2.]"] * 4
    indexes = sorted(tmp_path.rglob("*.nbi"))
    damaged = [indexes[0], *indexes[1].parent.glob(indexes[1].stem + "*.nbc")]
    assert len(damaged) > 1
    for path in damaged:
        path.write_bytes(path.read_bytes()[:100])
    assert output(start(FIT, NUMBA_CACHE_DIR=tmp_path)) == "[1. 2.]"
