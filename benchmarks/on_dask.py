"""python -m benchmarks.on_dask: one and two workers, against the in-memory fit and dask-ml."""

import pickle
import time
import warnings
from itertools import cycle
from unittest import mock

import dask
import dask.array as da
import numpy as np
from dask_ml.linear_model import LinearRegression
from dask_ml.wrappers import Incremental
from distributed import Client, LocalCluster, wait
from sklearn.linear_model import SGDClassifier

from sklearn_wbsgd._dask import chunks

from . import publish
from .cases import Case
from .costs import seconds
from .data import load
from .optimum import relative_error

CASES = Case("ridge", "flights"), Case("hinge", "flights_late")
#: Numbers of workers and of chunks.
LAYOUTS = {1: [2], 2: [2, 8, 64]}
#: Seconds after which a peer is given no further epoch.
PATIENCE = 10
#: Of ADMM, whose default of 100 is too slow to wait for.
ITERATIONS = 1


def on_workers(client, array, count):
    """Return a Dask array whose chunks are dealt to the workers in turn."""
    blocks = []
    for block, worker in zip(np.array_split(array, count), cycle(sorted(client.nthreads()))):
        future = client.scatter(block, workers=[worker], hash=False)
        blocks.append(da.from_delayed(dask.delayed(future), block.shape, block.dtype))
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
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
            for count in counts:
                lazy = on_workers(client, X, count), on_workers(client, y, count)
                model = case.ours()
                moved = traffic(client, model, *lazy)  # this also loads the workers' kernels
                elapsed = seconds(model.fit, *lazy, repeats=1)
                yield record(f"{workers} worker(s), {count} chunks", model, elapsed, **moved)
                if (workers, count) == (2, 8):
                    with warnings.catch_warnings(action="ignore"):
                        yield record(*dask_ml(case, *lazy))


if __name__ == "__main__":
    results = {case.name: list(run(case)) for case in CASES}
    publish.write("on_dask", {"machine": publish.machine()} | results)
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
    publish.put_table("large-data.md", "dask", header, rows)
