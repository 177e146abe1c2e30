"""python -m benchmarks.everyday: ordinary fits of many kinds, beside scikit-learn's defaults."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn import datasets
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression, Ridge, SGDClassifier
from sklearn.svm import LinearSVC

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC
from tests.reference import loss_of, row_losses

from . import publish
from .data import load

#: A fit is repeated, up to that many times, until it has had this many seconds.
SECONDS, MOST_FITS = 1.0, 9


def bands(n_rows, n_columns, n_targets=1):
    """Columns like the bands of a spectrum: each keeps 0.9 of the one before it."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_columns, n_rows))
    for band in range(1, n_columns):
        X[band] = 0.9 * X[band - 1] + 0.19**0.5 * X[band]
    signal = X.T @ rng.normal(size=(n_columns, n_targets))
    noise = 0.5 * rng.normal(size=signal.shape)
    return np.ascontiguousarray(X.T), np.squeeze(signal / signal.std() + noise)


def ids(n_rows, levels):
    """One-hot codes whose frequencies follow Zipf's law, each with an effect on y."""
    rng, blocks = np.random.default_rng(0), []
    for count in levels:
        frequency = 1 / np.arange(1, count + 1)
        codes = rng.choice(count, n_rows, p=frequency / frequency.sum())
        blocks.append(sparse.identity(count, format="csr")[codes])
    X = sparse.hstack(blocks, format="csr")
    return X, X @ rng.normal(size=X.shape[1]) + rng.normal(size=n_rows)


class Kind(NamedTuple):
    name: str
    data: Callable
    ours: object
    peer: object
    #: The rows of each call to ``partial_fit``, for a stream.
    chunk: int = 0

    def build(self):
        """Return X and y. A classifier gets whether a continuous y is above its median."""
        X, y = self.data()
        return X, y > np.median(y) if is_classifier(self.ours) and y.dtype.kind == "f" else y


def ridge(name, data, alpha=1.0):
    return Kind(f"ridge, {name}", data, WeightedBatchRegressor(alpha), Ridge(alpha))


def svm(loss, name, data, C=1.0):
    models = WeightedBatchSVC(C, loss=loss), LinearSVC(C=C, loss=loss)
    return Kind(f"{loss.replace('_', ' ')}, {name}", data, *models)


def logistic(name, data, l1_ratio=0.0):
    """scikit-learn's default solver takes no L1 penalty."""
    peer = LogisticRegression(l1_ratio=l1_ratio, solver="liblinear" if l1_ratio else "lbfgs")
    ours = WeightedBatchLogisticRegression(l1_ratio=l1_ratio)
    return Kind(f"{'L1 ' * bool(l1_ratio)}logistic, {name}", data, ours, peer)


def lasso(name, data, n_rows, alpha):
    ours = WeightedBatchRegressor(alpha * n_rows, l1_ratio=1)
    return Kind(f"lasso, {name}", data, ours, Lasso(alpha))


def stream(name, data, chunk):
    return Kind(f"hinge, stream of {name}", data, WeightedBatchSVC(), SGDClassifier(), chunk)


def _classes(count):
    X, scores = bands(20_000, 60, count)
    return X, (scores / scores.std(axis=0)).argmax(axis=1)


hinge, squared_hinge = partial(svm, "hinge"), partial(svm, "squared_hinge")
TALL, WIDE = partial(bands, 1_000_000, 12), partial(bands, 1000, 5000)
IDS, TEXT = partial(ids, 100_000, (6000, 2000, 40)), partial(load, "imdb")
WINE = partial(datasets.load_wine, return_X_y=True)
KINDS = [
    ridge("40 targets", partial(bands, 40_000, 400, 40)),
    ridge("800 targets", partial(bands, 10_000, 100, 800)),
    ridge("tall and narrow", TALL),
    ridge("dense and wide", WIDE),
    ridge("one-hot ids", IDS),
    ridge("ids, weak penalty", IDS, alpha=1e-3),
    ridge("text, strong penalty", TEXT, alpha=100.0),
    ridge("tiny", partial(datasets.load_diabetes, return_X_y=True)),
    squared_hinge("12 classes", partial(_classes, 12)),
    squared_hinge("tall and narrow", TALL),
    squared_hinge("dense and wide", WIDE),
    squared_hinge("one-hot ids", IDS),
    squared_hinge("text, weak penalty", TEXT, C=30.0),
    squared_hinge("tiny", WINE),
    hinge("12 classes", partial(_classes, 12)),
    hinge("tall and narrow", partial(bands, 200_000, 12)),
    hinge("dense and wide", WIDE),
    hinge("one-hot ids", IDS),
    hinge("text, strong penalty", TEXT, C=0.02),
    hinge("tiny", WINE),
    logistic("12 classes", partial(_classes, 12)),
    logistic("tall and narrow", TALL),
    logistic("dense and wide", WIDE),
    logistic("one-hot ids", IDS),
    logistic("tiny", WINE),
    logistic("dense and wide", WIDE, l1_ratio=1),
    logistic("one-hot ids", IDS, l1_ratio=1),
    lasso("tall and narrow", TALL, 1_000_000, 1e-3),
    lasso("dense and wide", WIDE, 1000, 0.02),
    lasso("one-hot ids", IDS, 100_000, 1e-4),
    stream("200 rows", partial(bands, 20_000, 60), chunk=200),
    stream("1,000 texts", TEXT, chunk=1000),
]


def timed(model, X, y, chunk=0, most_seconds=SECONDS):
    """Return the fitted model and its least time."""
    times, classes = [], np.unique(y) if chunk else None
    while len(times) < MOST_FITS and sum(times) < most_seconds:
        model, start = clone(model).set_params(random_state=0), time.perf_counter()
        for first in range(0, len(y), chunk) if chunk else []:
            model.partial_fit(X[first : first + chunk], y[first : first + chunk], classes)
        if not chunk:
            model.fit(X, y)
        times.append(time.perf_counter() - start)
    return model, min(times)


def objective(ours, fitted, X, y):
    """Return our objective at the coefficients of any fitted model."""
    if is_classifier(ours):
        scores, classes = fitted.decision_function(X).reshape(len(y), -1), fitted.classes_
        targets, penalty = 2.0 * (y[:, None] == classes[-scores.shape[1] :]) - 1, 0.5
    else:
        scores, targets, penalty = fitted.predict(X), y, ours.alpha
    if loss_of(ours) == "log_loss" and scores.shape[1] == 1:
        targets, scores = targets[:, 0], scores[:, 0]
    sizes = 2 * np.abs(fitted.coef_) if ours.l1_ratio else fitted.coef_**2
    return row_losses(ours, targets, scores).sum() + penalty * sizes.sum()


def race(kind):
    X, y = kind.build()
    timed(kind.ours, X, y, kind.chunk)  # it may have to compile
    ours, seconds = timed(kind.ours, X, y, kind.chunk)
    with warnings.catch_warnings(action="ignore"):
        peer, peer_seconds = timed(kind.peer, X, y, kind.chunk)
    excess = objective(ours, peer, X, y) / objective(ours, ours, X, y) - 1
    shape = f"{X.shape[0]:,} x {X.shape[1]:,}"
    return {"shape": shape, "seconds": seconds, "peer": peer_seconds, "excess": excess}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", ConvergenceWarning)
    results = {kind.name: race(kind) for kind in KINDS}
    publish.write("everyday", {"machine": publish.machine()} | results)
    rows = [
        [
            name,
            found["shape"],
            f"{found['seconds']:.3g} s",
            f"{found['peer']:.3g} s",
            f"{found['excess']:.0e}" if abs(found["excess"]) > 1e-6 else "",
            f"**{found['peer'] / found['seconds']:.3g}x**",
        ]
        for name, found in results.items()
    ]
    header = ["fit", "shape", "ours", "scikit-learn", "its excess", "speed-up"]
    publish.put_table("benchmarks.md", "everyday", header, rows)
