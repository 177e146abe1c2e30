"""python -m benchmarks.costs: passes, threads, memory, scaling and start-up."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np
from scipy import sparse

from sklearn_wbsgd import plan_batches
from sklearn_wbsgd._losses.base import Losses
from sklearn_wbsgd._phases.batches.primal_dual import WeightedBatches
from sklearn_wbsgd._phases.batches.primal_dual_steps import Stepping, run_steps
from sklearn_wbsgd._runtime.threads import threads as using_threads
from sklearn_wbsgd._settings import Settings

from . import publish
from .cases import Case
from .data import load
from .internals import least_squares

FIFTEEN = """
import numpy as np
from scipy import sparse
from sklearn_wbsgd import *

rng = np.random.default_rng(0)
X = rng.normal(size=(5000, 30)) * (rng.random((5000, 30)) < 0.3)
y = X @ rng.normal(size=30) + rng.normal(size=5000)
for rows in X, X.astype(np.float32), sparse.csr_matrix(X):
    for options in {}, {"l1_ratio": 1}, {"loss": "quantile"}:
        WeightedBatchRegressor(**options).fit(rows, y)
    for model in WeightedBatchSVC(), WeightedBatchLogisticRegression():
        model.fit(rows, y > 0)
"""
FIRST_FIT = """
import time, numpy as np, sklearn.linear_model
X = np.random.default_rng(0).normal(size=(500, 20))
start = time.perf_counter()
from sklearn_wbsgd import WeightedBatchSVC
WeightedBatchSVC().fit(X, X[:, 0] > X[:, 1] ** 2)
print(time.perf_counter() - start)
"""


def seconds(function, *arguments, repeats=3, **options):
    """Return the least time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(function, *arguments):
    tracemalloc.start()
    function(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _one_pass(state):
    """Return the arguments with which `run_steps` makes one pass from the origin."""
    problem, workspace = state.problem, state.workspace
    cheap = workspace.complete_within(10 * problem.design.pass_cost())
    block = cheap or [*workspace.partial_blocks, workspace.diagonal][0]
    chunk, plan = problem.design.rows.chunk, WeightedBatches(block)._first_plan(state)
    losses, zeros = Losses(problem.loss, problem.targets[0], chunk.weight), state.point.coef[0]
    stepping = Stepping(plan.metric, problem.penalty.l2, plan.step, plan.step, "weighted", 1)
    start = zeros, np.zeros(chunk.matrix.n_rows), zeros
    return chunk.matrix, losses, plan.batches, stepping, start, np.random.default_rng(0)


def passes():
    for name in "flights", "fashion", "imdb":
        X, y = load(name)
        with using_threads(1):
            state = least_squares(X, y - y.mean(), 1.0, True, Settings())
            unit = seconds(X.dot, np.ones(X.shape[1]), repeats=5)
            check = seconds(state.problem.evaluate, state.point.coef, repeats=5)
            steps = seconds(run_steps, *_one_pass(state), repeats=5)
        yield f"a check of `{name}` / `X @ w`, one core", check / unit, "≤ 2"
        yield f"a pass of steps on `{name}` / `X @ w`, one core", steps / unit, "≤ 2"


def threads():
    X, y = load("fashion")
    one, two = (seconds(plan_batches, X, 64, n_jobs=k, repeats=9) for k in (1, 2))
    yield "batch norms of `fashion`, one worker / two", one / two, "≥ 1.6"
    case = Case("hinge", "fashion")
    one, two = (seconds(case.ours(n_jobs=k).fit, X, y, repeats=1) for k in (1, 2))
    yield "ten classes of `fashion`, one worker / two", one / two, "≥ 1.6"


def tables():
    for case in (
        Case("ridge", "flights"),
        Case("ridge", "fashion_shirt"),
        Case("hinge", "flights_late"),
        Case("hinge", "fashion_shirt"),
        Case("logistic", "flights_late"),
        Case("l1_logistic", "flights_late"),
        Case("poisson", "flights_delay"),
    ):
        X, y = load(case.data)
        double, single = (seconds(case.ours().fit, each, y) for each in (X, X.astype(np.float32)))
        yield f"{case.name}: float32 time / float64 time", single / double, "< 1"
        aim = "≤ 0.6" if case.loss == "hinge" else "≤ 0.25"
        yield f"{case.name}: extra memory / X", peak_bytes(case.ours().fit, X, y) / X.nbytes, aim


def scaling():
    for loss in "ridge", "hinge":
        rng, model = np.random.default_rng(0), Case(loss, "").ours()
        X = rng.normal(size=(2_000_000, 50))
        y = np.sign(X @ rng.normal(size=50) + 3 * rng.normal(size=len(X)))
        sizes = (X[:200_000], y[:200_000]), (X, y)
        small, large = (seconds(model.fit, *data) for data in sizes)
        yield f"{loss}, 2,000,000 x 50 / 200,000 x 50: time", large / small, "≤ 12"
        small, large = (peak_bytes(model.fit, *data) for data in sizes)
        yield f"{loss}, 2,000,000 x 50 / 200,000 x 50: memory", large / small, "≤ 12"

    (X, y), model = load("imdb"), Case("hinge", "imdb").ours()
    columns = np.random.default_rng(0).integers(2**20, size=X.shape[1], dtype=np.int32)
    hashed = sparse.csr_matrix(
        (X.data.copy(), columns[X.indices], X.indptr.copy()), (len(y), 2**20)
    )
    hashed.sum_duplicates()
    ratio = seconds(model.fit, hashed, y) / seconds(model.fit, X, y)
    yield "hinge-imdb hashed into 2²⁰ columns / as it is: time", ratio, "about 1"


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", FIRST_FIT]
        first, *later = (float(subprocess.check_output(command, env=environment)) for _ in range(4))
    yield "import and the first fit ever, in seconds", first, "< 10"
    yield "import and a small fit in a later process, in seconds", min(later), "< 1"


def compiling():
    def seconds_of(cache, *arguments):
        start = time.perf_counter()
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.check_output([sys.executable, *arguments], env=environment)
        return time.perf_counter() - start

    fits = "import and five models on float64, float32 and sparse rows"
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as filled:
        yield f"{fits}, with an empty cache, in seconds", seconds_of(empty, "-c", FIFTEEN), "< 15"
        command = seconds_of(filled, "-m", "sklearn_wbsgd", "compile")
        yield "`python -m sklearn_wbsgd compile`, in seconds", command, ""
        later = seconds_of(filled, "-c", FIFTEEN)
        yield "the same import and fifteen fits after it, in seconds", later, "< 3"


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (passes, threads, tables, scaling, start_up, compiling)
    }
    results = publish.read("costs") | {"machine": publish.machine()}
    for name in sys.argv[1:] or parts:
        results[name] = list(parts[name]())
    publish.write("costs", results)
    rows = [
        [what, f"{value:.2f}", aim] for name in parts for what, value, aim in results.get(name, [])
    ]
    publish.put_table(publish.DETAILS, "costs", ["measure", "value", "aim"], rows)
