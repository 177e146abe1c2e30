"""Threads, forks, signals and Numba's cache."""

import contextlib
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from numba import njit
from numba.core import event
from numpy.testing import assert_array_equal
from sklearn import config_context, get_config
from threadpoolctl import threadpool_info

import sklearn_wbsgd
from sklearn_wbsgd import WeightedBatchSVC
from sklearn_wbsgd._runtime import blas
from sklearn_wbsgd._runtime.compile import kernel
from sklearn_wbsgd._runtime.threads import parallel_map, thread_count, threads

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
FIT = """
import numpy as np
from sklearn_wbsgd import WeightedBatchRegressor
X = np.random.default_rng(0).normal(size=(50, 2))
print(WeightedBatchRegressor(0).fit(X, X @ [1, 2]).coef_.round(6))
"""
#: This runs a kernel, which calls the primitives of rows.
NORM = """
from sklearn_wbsgd import plan_batches
print(plan_batches([[3.0], [4.0]], 2).lipschitz.round())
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


@pytest.mark.slow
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
    assert any("gap" in line for line in iter(process.stdout.readline, ""))
    process.send_signal(signal.SIGINT)
    assert output(process).endswith("False True")


class Presser(event.Listener):
    """Presses Ctrl-C within the compiler, and swallows the error as LLVM's callbacks do."""

    def __init__(self, presses):
        self.left, self.swallowed = presses, 0

    def on_start(self, _):
        while self.left:
            self.left, self.swallowed = self.left - 1, self.swallowed + 1
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
                self.swallowed -= 1

    def on_end(self, _):
        pass


@pytest.mark.usefixtures("default_ctrl_c")
def test_ctrl_c_within_the_compiler_is_raised_after_it():
    double = kernel(lambda x: 2 * x)
    with (
        event.install_listener("numba:compiler_lock", Presser(1)),
        pytest.raises(KeyboardInterrupt),
    ):
        double(3)
    assert double(3) == 6


@pytest.mark.usefixtures("default_ctrl_c")
@pytest.mark.parametrize(("build", "presses"), [(kernel, 2), (njit, 1)])
def test_neither_a_second_ctrl_c_nor_one_in_other_code_waits(build, presses):
    double, presser = build(lambda x: 2 * x), Presser(presses)
    with event.install_listener("numba:compiler_lock", presser):
        double(3)
    assert presser.swallowed == 1


@pytest.mark.usefixtures("default_ctrl_c")
def test_a_kernel_compiles_where_the_main_thread_may_not_set_signals(monkeypatch):
    with ThreadPoolExecutor(1) as pool:
        host = pool.submit(threading.current_thread).result()
        monkeypatch.setattr(threading, "main_thread", lambda: host)
        assert pool.submit(kernel(lambda x: 2 * x), 3).result() == 6


@pytest.mark.slow
def test_no_writable_cache(tmp_path):
    (tmp_path / "file").touch()
    places = {"NUMBA_CACHE_DIR": tmp_path / "file" / "cache"}
    process = start(NORM, NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator", **places)
    assert output(process) == "[25.]"


@pytest.mark.slow
def test_four_processes_on_an_empty_cache_and_then_truncated_files(tmp_path):
    processes = [start(NORM, NUMBA_CACHE_DIR=tmp_path) for _ in range(4)]
    assert [output(process) for process in processes] == ["[25.]"] * 4
    for pattern in "*.nbc", "*.nbi":
        damaged = list(tmp_path.rglob(pattern))
        assert damaged
        for path in damaged:
            path.write_bytes(path.read_bytes()[:100])
        assert output(start(NORM, NUMBA_CACHE_DIR=tmp_path)) == "[25.]"


def test_blas_gets_its_threads_back_when_the_first_fit_to_start_ends_first():
    code = """
import threading
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from sklearn_wbsgd._runtime.threads import threads

def counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

def limited():
    with threadpool_limits(1):
        return counts()

before = counts()
with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as two:
    first, second = threads(1), threads(1)
    one.submit(first.__enter__).result()
    two.submit(second.__enter__).result()
    one.submit(first.__exit__, None, None, None).result()
    meanwhile = two.submit(counts).result()
    two.submit(second.__exit__, None, None, None).result()
    print(meanwhile, counts() == before, limited())
"""
    assert output(start(code)) == "{1} True {1}"


def test_a_limit_that_belongs_to_a_thread_is_set_and_lifted_in_each(monkeypatch):
    class Library(threading.local):
        count = 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library = Library()
    blas._nothing()
    monkeypatch.setattr(blas, "_controller", lambda: SimpleNamespace(lib_controllers=[library]))
    with ThreadPoolExecutor(1) as other:
        theirs = threads(1)
        with threads(2):
            other.submit(theirs.__enter__).result()
            assert parallel_map(lambda _: library.count, range(4)) == [1] * 4
        assert (library.count, other.submit(library.get_num_threads).result()) == (4, 1)
        other.submit(theirs.__exit__, None, None, None).result()
        assert other.submit(library.get_num_threads).result() == 4


def test_scikit_learns_settings_hold_in_the_threads_of_a_fit():
    with config_context(working_memory=7), threads(2):
        assert parallel_map(lambda _: get_config()["working_memory"], [0, 1]) == [7, 7]


def count_threads():
    with threads(2):
        return thread_count()


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_daemon_process_gets_its_threads():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(count_threads).get(timeout=100) == 2


@pytest.mark.slow
def test_a_changed_primitive_is_not_served_from_the_cache(tmp_path):
    package = shutil.copytree(Path(sklearn_wbsgd.__file__).parent, tmp_path / "sklearn_wbsgd")
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}){NORM}"
    assert output(start(code)) == "[25.]"
    primitives = package / "_rows" / "primitives.py"
    primitives.write_text(primitives.read_text().replace("- rows.shift[j]", "* 0.0"))
    assert output(start(code)) == "[16.]"  # as if the rows were orthogonal


@pytest.mark.slow
def test_kernels_run_as_python_without_the_compiler():
    code = f"""{FIT}
from scipy import sparse
from sklearn_wbsgd import WeightedBatchSVC
y = X[:, 0] > X[:, 1] ** 2
for rows in X, sparse.csr_matrix(X):
    for options in {{}}, {{"batch_size": 5}}, {{"solver": "sgd", "tol": 0.1}}:
        assert WeightedBatchSVC(**options).fit(rows, y).converged_
print("done")
"""
    assert output(start(code, NUMBA_DISABLE_JIT=1)) == "[1. 2.]\ndone"


def test_a_blas_that_cannot_be_seen_leaves_a_fit_its_threads(monkeypatch):
    blas._nothing()
    monkeypatch.setattr(blas, "_controller", lambda: SimpleNamespace(lib_controllers=[]))
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    with blas.single_threaded() as count, blas.single_threaded() as nested:
        assert (count, nested) == (joblib.cpu_count(), 1)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "3")  # as in joblib's workers
    with blas.single_threaded() as count:
        assert count == 3
