"""python -m benchmarks.on_disk: fit a 4.4 GB file in a process that may hold 1 GB. Linux only."""

import json
import re
import resource
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.svm import LinearSVC

from sklearn_wbsgd._batching import lipschitz, products
from sklearn_wbsgd._phases.batches import primal_dual_steps as steps
from sklearn_wbsgd._rows.dense import Dense

from . import publish
from .cases import Case
from .data import CACHE

SHAPE, CAP = (2_200_000, 500), 10**9
MODELS = {
    "WeightedBatchRegressor": Case("ridge", "").ours,
    "WeightedBatchSVC": Case("hinge", "").ours,
    "Ridge": Ridge,
    "LinearSVC": LinearSVC,
}


def _first_read(arguments):
    block = arguments[0]
    return block.n_rows * (block.is_slight and block._kept is None and block.shift.any())


#: Each function that reads X, and how many rows a call reads, from its arguments.
READERS = {
    (Dense, "centred"): lambda a: len(a[0].values[(*a, slice(None))[1], :0]),
    (Dense, "_times"): _first_read,
    (Dense, "_transposed_times"): _first_read,
    (lipschitz, "top_by_iteration"): lambda a: len(a[2].order),  # repeats are from the cache
    (products, "_products"): lambda a: len(a[1].order) * bool(len(a[2])),
    (steps, "take_steps"): lambda a: a[3].partition.sizes[a[4]].sum(),
}


def write_files():
    """Write float32 columns on scales from 1 to 1,000, and noisy labels of ±1."""
    CACHE.mkdir(parents=True, exist_ok=True)
    X = np.lib.format.open_memmap(CACHE / "large-X.npy", "w+", np.float32, SHAPE)
    rng, y = np.random.default_rng(0), np.empty(SHAPE[0], np.float32)
    planted, scales = rng.standard_normal(SHAPE[1], np.float32), np.geomspace(1, 1e3, SHAPE[1])
    for start in range(0, SHAPE[0], 10_000):
        block = rng.standard_normal((10_000, SHAPE[1]), np.float32)
        X[start : start + 10_000] = block * scales
        y[start : start + 10_000] = np.sign(block @ planted + 10 * rng.normal(size=10_000))
    X.flush()
    np.save(CACHE / "large-y.npy", y)


def count_reads():
    """Return a list that gains the number of rows read by each kernel call."""
    reads = []
    for (module, name), rows in READERS.items():

        def counted(*arguments, real=getattr(module, name), rows=rows):  # noqa: B008
            reads.append(int(rows(arguments)))
            return real(*arguments)

        setattr(module, name, counted)
    return reads


def watch_memory():
    """Return a list that keeps gaining the process's resident memory, files aside."""
    samples = []

    def watch():
        while True:
            samples.append(
                1024 * int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1])
            )
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()
    return samples


def fit_under_cap(name):
    X, y = np.load(CACHE / "large-X.npy", mmap_mode="r"), np.load(CACHE / "large-y.npy")
    model = MODELS[name]().fit(np.array(X[:3000]), y[:3000])
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))  # a read-only map does not count
    reads, samples, start = count_reads(), watch_memory(), time.perf_counter()
    try:
        model.fit(X, y)
    except MemoryError:
        return {"outcome": "MemoryError"}
    seconds = time.perf_counter() - start
    agreement = np.mean(np.sign(model.predict(X)) == y)
    outcome = f"converged, gap {model.gap_:.0e}" if model.converged_ else "not converged"
    return {
        "outcome": outcome,
        "seconds": seconds,
        "passes": sum(reads) / len(y),
        "peak MB": max(samples) / 1e6,
        "accuracy": agreement,
    }


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(fit_under_cap(sys.argv[1])))
        sys.exit()
    if not (CACHE / "large-y.npy").exists():
        write_files()
    command = [sys.executable, "-m", "benchmarks.on_disk"]
    results = {name: json.loads(subprocess.check_output([*command, name])) for name in MODELS}
    publish.write("on_disk", {"machine": publish.machine()} | results)
    columns = "seconds", "passes", "peak MB"
    rows = [
        [f"`{name}`", found["outcome"], *(f"{found[c]:.0f}" if c in found else "" for c in columns)]
        for name, found in results.items()
    ]
    publish.put_table(
        "large-data.md",
        "disk",
        ["estimator", "outcome", "seconds", "passes over the file", "peak MB"],
        rows,
    )
