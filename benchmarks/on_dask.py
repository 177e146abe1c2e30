"""python -m benchmarks.on_dask: one and two workers, against the in-memory fit and dask-ml."""

import pickle
import sys
import time
import warnings
from contextlib import contextmanager
from itertools import cycle
from unittest import mock

import dask
import dask.array as da
from dask_ml.linear_model import LinearRegression
from dask_ml.wrappers import Incremental
from distributed import Client, LocalCluster, wait
from sklearn.linear_model import SGDClassifier

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC
from sklearn_wbsgd._dask import chunks
from sklearn_wbsgd._runtime.threads import split

from . import publish
from .cases import Case
from .costs import seconds
from .data import load
from .optimum import relative_error

CASES = Case("ridge", "flights"), Case("hinge", "flights_late")
SMOOTH = {
    "logistic": WeightedBatchLogisticRegression(),
    "squared error": WeightedBatchRegressor(),
    "squared hinge": WeightedBatchSVC(loss="squared_hinge"),
    "Huber": WeightedBatchRegressor(1.0, loss="huber", epsilon=0.5),
}
#: Data sets and models. In memory they take five seconds or more, but for those on `hashed`.
WIDE = {
    f"{loss}, `{data}`": (data, model)
    for data in ("letters", "tokens")
    for loss, model in SMOOTH.items()
} | {
    "squared error, `hashed`, `alpha=0.05`": ("hashed", WeightedBatchRegressor(0.05)),
    "squared hinge, `hashed`, `C=20`": ("hashed", WeightedBatchSVC(C=20, loss="squared_hinge")),
}
#: Numbers of workers and of chunks.
LAYOUTS = {1: [2], 2: [2, 8, 64]}
#: For the wide fits, the number of chunks and the client's ``direct_to_workers``.
WIDE_LAYOUTS = {"2 chunks": (2, None), "direct": (2, True), "64 chunks": (64, None)}
#: Seconds after which a peer is given no further epoch.
PATIENCE = 10
#: Of ADMM, whose default of 100 is too slow to wait for.
ITERATIONS = 1


@contextmanager
def cluster_of(workers, direct=None):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, **options) as cluster,
        Client(cluster, direct_to_workers=direct) as client,
    ):
        yield client


def on_workers(client, array, count):
    """Return a Dask array whose chunks are dealt to the workers in turn."""
    blocks = []
    for part, worker in zip(split(array.shape[0], count), cycle(sorted(client.nthreads()))):
        block = array[part]
        (future,) = client.scatter([block], workers=[worker], hash=False)
        blocks.append(da.from_delayed(dask.delayed(future), block.shape, meta=block[:0]))
    lazy = da.concatenate(blocks).persist()
    wait(lazy)
    return lazy


def _sent(dask_worker):
    return dask_worker.transfer_outgoing_bytes_total


def traffic(client, model, X, y):
    """Fit, and count rounds and the bytes sent to workers and by them."""
    sizes, before = {"rounds": 0, "bytes": 0}, sum(client.run(_sent).values())

    def fetch(tasks, real=chunks.fetch):
        sizes["rounds"] += 1
        return real(tasks)

    def each(function, *columns, real=chunks.each, **shared):
        sizes["bytes"] += len(pickle.dumps(shared))
        return real(function, *columns, **shared)

    with mock.patch.multiple(chunks, fetch=fetch, each=each):
        model.fit(X, y)
    return {
        "rounds": sizes["rounds"],
        "MB": (sizes["bytes"] + sum(client.run(_sent).values()) - before) / 1e6,
    }


def dask_ml(case, X, y):
    """Return dask-ml's model and time: after some iterations of ADMM, or epochs of SGD."""
    start = time.perf_counter()
    if not case.classifies:
        model = LinearRegression(C=1 / (2 * case.alpha), max_iter=ITERATIONS).fit(X, y)
        return (
            f"dask-ml `LinearRegression`, max_iter={ITERATIONS}",
            model,
            time.perf_counter() - start,
        )
    model = Incremental(SGDClassifier(alpha=1 / len(y), random_state=0), random_state=0)
    while time.perf_counter() - start < PATIENCE:
        model.partial_fit(X, y, classes=[-1, 1])
    return "dask-ml `Incremental(SGDClassifier)`", model, time.perf_counter() - start


def run(case):
    X, y = load(case.data)

    def record(what, model, elapsed, **more):
        print(f"{case.name}: {what}, {elapsed:.2f} s", flush=True)
        return {
            "fit": what,
            "seconds": elapsed,
            "error": relative_error(case, X, y, model.coef_, model.intercept_),
            **more,
        }

    model = case.ours()
    yield record("in memory, `n_jobs=2`", model, seconds(model.fit, X, y))
    for workers, counts in LAYOUTS.items():
        with cluster_of(workers) as client:
            for count in counts:
                lazy = on_workers(client, X, count), on_workers(client, y, count)
                model = case.ours()
                moved = traffic(client, model, *lazy)  # this also loads the workers' kernels
                elapsed = seconds(model.fit, *lazy, repeats=1)
                yield record(f"{workers} worker(s), {count} chunks", model, elapsed, **moved)
                if (workers, count) == (2, 8):
                    with warnings.catch_warnings(action="ignore"):
                        yield record(*dask_ml(case, *lazy))


def run_wide(data, model):
    """Return the times in memory and on two workers, and the traffic of the most chunks."""
    (X, y), found = load(data), {}
    few = slice(None, None, len(y) // 2000)
    model.set_params(random_state=0).fit(X[few], y[few])  # it may have to compile
    found["memory"], objective = seconds(model.fit, X, y, repeats=1), model.objective_
    for name, (count, direct) in WIDE_LAYOUTS.items():
        with cluster_of(2, direct) as client:
            lazy = on_workers(client, X, count), on_workers(client, y, count)
            found |= traffic(client, model, *lazy)  # this also loads the workers' kernels
            found[name] = seconds(model.fit, *lazy, repeats=1)
        if not (model.converged_ and abs(model.objective_ / objective - 1) <= model.tol):
            raise RuntimeError("The fits on Dask and in memory differ.")
    print(found, flush=True)
    return found


def narrow():
    results = {case.name: list(run(case)) for case in CASES}
    rows = [
        [
            name,
            fit["fit"],
            f"{fit['seconds']:.2f}",
            f"{fit['seconds'] / fits[0]['seconds']:.1f}",
            f"{fit['error']:.0e}",
            fit.get("rounds", ""),
            f"{fit['MB']:.1f}" if "MB" in fit else "",
        ]
        for name, fits in results.items()
        for fit in fits
    ]
    header = ["case", "fit", "seconds", "/ in memory", "error", "rounds", "MB moved"]
    publish.put_table(publish.DETAILS, "dask", header, rows)
    return results


def wide():
    results = {name: run_wide(*problem) for name, problem in WIDE.items()}
    rows = [
        [
            name,
            f"{fit['memory']:.1f} s",
            f"{fit['2 chunks'] / fit['memory']:.2f}",
            f"{fit['direct'] / fit['memory']:.2f}",
            f"{fit['64 chunks'] / fit['2 chunks']:.2f}",
            fit["rounds"],
            f"{fit['MB'] / fit['rounds']:.0f}",
        ]
        for name, fit in results.items()
    ]
    ratios = "2 chunks / memory", "the same, direct", "64 chunks / 2"
    header = ["fit", "in memory", *ratios, "rounds", "MB a round"]
    publish.put_table("benchmarks.md", "dask-wide", header, rows)
    return results


if __name__ == "__main__":
    parts = {part.__name__: part for part in (narrow, wide)}
    for name in sys.argv[1:] or parts:
        found = {"machine": publish.machine()} | parts[name]()
        publish.write("on_dask", publish.read("on_dask") | found)
