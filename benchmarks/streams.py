"""python -m benchmarks.streams: how near one pass of ``partial_fit`` comes to the optimum."""

import numpy as np

from . import publish
from .cases import Case
from .data import load
from .optimum import relative_error

CHUNK_SIZES = {
    Case("ridge", "flights_raw"): 10_000,
    Case("hinge", "flights_late_raw"): 10_000,
    Case("quantile", "diamonds_raw", alpha=0.0): 1000,
    Case("ridge", "imdb"): 1000,
    Case("hinge", "imdb"): 1000,
}


def one_pass(case, size):
    (X, y), model = load(case.data), case.ours()
    order = np.random.default_rng(0).permutation(len(y))
    for rows in np.split(order, range(size, len(y), size)):
        model.partial_fit(X[rows], y[rows], **({"classes": [-1, 1]} if case.classifies else {}))
    return relative_error(case, X, y, model.coef_, model.intercept_)


if __name__ == "__main__":
    errors = {case.name: one_pass(case, size) for case, size in CHUNK_SIZES.items()}
    publish.write("streams", errors)
    rows = [
        [case.name, f"{size:,}", f"{errors[case.name]:.1e}"] for case, size in CHUNK_SIZES.items()
    ]
    publish.put_table(
        "streaming.md", "streams", ["case", "rows in a chunk", "relative objective error"], rows
    )
