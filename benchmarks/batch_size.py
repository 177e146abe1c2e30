"""python -m benchmarks.batch_size: batch_size="auto" against the best fixed size."""

import time
import warnings

import numpy as np

from . import publish
from .cases import Case
from .data import load

DATA = {
    "hinge": "adult adult_raw flights_late fashion_shirt imdb",
    "quantile": "diamonds_raw",
}


def seconds(case, X, y, size):
    """Return the median time of three seeded fits."""
    times = []
    for seed in range(3):
        model, start = case.ours(batch_size=size, random_state=seed), time.perf_counter()
        model.fit(X, y)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def compare(case, X, y):
    """Try powers of two, outwards from the automatic size for as long as they are close."""
    size = case.ours(lipschitz="power").fit(X, y).batch_size_  # any such option asks for batches
    case.ours(batch_size=size).fit(X, y)
    automatic = seconds(case, X, y, size)
    fixed, below = {}, 2 ** int(np.log2(size))
    for tried, factor in (below, 0.5), (2 * below, 2):
        while 1 <= tried <= len(y):
            fixed[int(tried)] = seconds(case, X, y, int(tried))
            if fixed[int(tried)] > 1.15 * min(fixed.values()):
                break
            tried *= factor
    return {"size": size, "seconds": automatic, "fixed": fixed}


if __name__ == "__main__":
    warnings.simplefilter("error")
    results, rows = {"machine": publish.machine()}, []
    for case in [Case(loss, name) for loss, names in DATA.items() for name in names.split()]:
        found = results[case.name] = compare(case, *load(case.data))
        best = min(found["fixed"], key=found["fixed"].get)
        ratio = found["seconds"] / found["fixed"][best]
        rows.append([case.name, found["size"], best, f"{ratio:.2f}"])
    publish.write("batch_size", results)
    publish.put_table(
        "batches.md", "auto", ["case", "auto", "best fixed", "time of auto / best"], rows
    )
