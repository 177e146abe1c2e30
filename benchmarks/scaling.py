"""python -m benchmarks.scaling: time and memory at ten times the rows, columns and classes."""

import time
import tracemalloc
import warnings

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import normalize

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC

from . import publish
from .everyday import bands

#: A text has so many words, of which so many are typical of its class.
WORDS, TYPICAL = 40, 5


def texts(n_rows, n_columns, n_classes):
    """Bags of words whose frequencies follow Zipf's law, scaled to unit length."""
    rng = np.random.default_rng(0)
    frequency, y = 1 / np.arange(1, n_columns + 1), rng.integers(n_classes, size=n_rows)
    words = rng.choice(n_columns, (n_rows, WORDS), p=frequency / frequency.sum())
    typical = rng.integers(n_columns, size=(n_classes, WORDS))
    words[:, :TYPICAL] = rng.permuted(typical[y], axis=1)[:, :TYPICAL]
    places = np.arange(words.size) // WORDS, words.ravel()
    return normalize(sparse.csr_matrix((np.ones(words.size), places), (n_rows, n_columns))), y


def embeddings(n_rows, n_columns, n_classes):
    """Correlated rows of unit length around a centre for each class."""
    rng = np.random.default_rng(1)
    y, centres = rng.integers(n_classes, size=n_rows), rng.normal(size=(n_classes, n_columns))
    return normalize(bands(n_rows, n_columns)[0] + centres[y] / 3), y


#: The model, its data, and the rows, columns and classes or targets to start from.
CASES = {
    "ridge, dense and tall": (WeightedBatchRegressor(), bands, (5000, 200, 200)),
    "ridge, dense and wide": (WeightedBatchRegressor(), bands, (400, 5000, 200)),
    "hinge, text": (WeightedBatchSVC(), texts, (5000, 20_000, 30)),
    "squared hinge, dense": (WeightedBatchSVC(loss="squared_hinge"), embeddings, (5000, 100, 20)),
    "softmax, dense": (WeightedBatchLogisticRegression(), embeddings, (10_000, 100, 60)),
    "softmax, text": (WeightedBatchLogisticRegression(), texts, (5000, 20_000, 30)),
}
GROWN = "rows", "columns", "classes"


def measure(model, X, y):
    """Return the seconds of a fit, its peak bytes beside ``coef_``, and the limit on those."""
    tracemalloc.start()
    model.set_params(random_state=0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1] - model.coef_.nbytes
    tracemalloc.stop()
    start = time.perf_counter()
    model.fit(X, y)
    seconds = time.perf_counter() - start
    size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
    allowed = 3 * (size + y.nbytes + model.coef_.nbytes) + get_config()["working_memory"] * 2**20
    return {"seconds": seconds, "bytes": peak, "allowed": allowed}


def grown(model, data, shape):
    """Return the measures of a shape, and of ten times each of its sizes."""
    shapes = {"first": shape} | dict(
        zip(GROWN, shape * (1 + 9 * np.eye(3, dtype=int)), strict=True)
    )
    measure(model, *data(*shape))  # it may have to compile
    return {name: measure(model, *data(*own)) for name, own in shapes.items()}


def cell(found):
    over = " (over)" * (found["bytes"] > found["allowed"])
    return f"{found['seconds']:.2g} s, {found['bytes'] / 1e6:,.0f} MB{over}"


if __name__ == "__main__":
    warnings.simplefilter("error", ConvergenceWarning)
    results = {name: grown(*case) for name, case in CASES.items()}
    publish.write("scaling", {"machine": publish.machine()} | results)
    rows = [
        [name, " x ".join(f"{size:,}" for size in CASES[name][2]), *map(cell, found.values())]
        for name, found in results.items()
    ]
    header = ["fit", "rows x columns x classes", "as it is", *(f"10x {name}" for name in GROWN)]
    publish.put_table("benchmarks.md", "scaling", header, rows)
