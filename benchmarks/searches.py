"""python -m benchmarks.searches: `PathSearchCV` beside the quickest other way to search."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, LogisticRegressionCV, RidgeCV
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV

from sklearn_wbsgd import (
    PathSearchCV,
    WeightedBatchLogisticRegression,
    WeightedBatchRegressor,
    WeightedBatchSVC,
)

from . import publish
from .costs import peak_bytes, seconds
from .data import load

FOLDS = 5


class Search(NamedTuple):
    name: str
    data: str
    model: object
    values: np.ndarray
    #: Takes the values and the rows of a fold. Without it, our estimator runs in a grid.
    peer: Callable | None = None

    def ours(self):
        return PathSearchCV(self.model, self.values, cv=FOLDS)

    def theirs(self, n_rows):
        if self.peer is not None:
            return self.peer(self.values, n_rows * (1 - 1 / FOLDS))
        if is_classifier(self.model):
            return GridSearchCV(self.model, {"C": self.values}, cv=FOLDS, scoring="roc_auc")
        pinball = make_scorer(mean_pinball_loss, greater_is_better=False)
        return GridSearchCV(self.model, {"alpha": self.values}, cv=FOLDS, scoring=pinball)


def _logistic_cv(values, _, **options):
    return LogisticRegressionCV(Cs=values, cv=FOLDS, scoring="neg_log_loss", **options)


SEARCHES = [
    Search(
        "ridge",
        "flights",
        WeightedBatchRegressor(),
        np.geomspace(0.01, 1e6, 20),
        lambda values, _: RidgeCV(values),
    ),
    Search(
        "lasso",
        "fashion",
        WeightedBatchRegressor(l1_ratio=1),
        np.geomspace(30, 3e4, 30),
        lambda values, n_rows: LassoCV(alphas=values / n_rows, cv=FOLDS),
    ),
    Search(
        "logistic",
        "adult",
        WeightedBatchLogisticRegression(),
        np.geomspace(1e-4, 1e4, 10),
        partial(_logistic_cv, solver="newton-cholesky"),
    ),
    Search(
        "logistic",
        "imdb",
        WeightedBatchLogisticRegression(),
        np.geomspace(0.01, 100, 10),
        partial(_logistic_cv, solver="liblinear", dual=True),
    ),
    Search("hinge", "adult", WeightedBatchSVC(), np.geomspace(1e-3, 100, 10)),
    Search("hinge", "imdb", WeightedBatchSVC(), np.geomspace(0.01, 10, 10)),
    Search(
        "quantile", "diamonds", WeightedBatchRegressor(loss="quantile"), np.geomspace(1e-4, 10, 10)
    ),
]


def measure(search):
    X, y = load(search.data)
    tenth = np.sort(np.random.default_rng(0).permutation(len(y))[: len(y) // 10])
    ours, peer, small = search.ours(), search.theirs(len(y)), (X[tenth], y[tenth])
    with warnings.catch_warnings(action="ignore"):
        peer_seconds = seconds(peer.fit, X, y, repeats=2)
    return {
        "seconds": seconds(ours.fit, X, y),
        "peer": peer_seconds,
        "bytes": peak_bytes(ours.fit, X, y),
        "seconds of a tenth": seconds(ours.fit, *small),
        "bytes of a tenth": peak_bytes(ours.fit, *small),
    }


def _row(search, found):
    return [
        f"{search.name}, `{search.data}`, {len(search.values)} values",
        f"{found['seconds']:.3g} s",
        f"`{type(search.theirs(1)).__name__}`: {found['peer']:.3g} s",
        f"**{found['peer'] / found['seconds']:.3g}x**",
        *(f"{found[key] / found[f'{key} of a tenth']:.1f}x" for key in ("seconds", "bytes")),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", ConvergenceWarning)
    results = {f"{search.name}-{search.data}": measure(search) for search in SEARCHES}
    publish.write("searches", {"machine": publish.machine()} | results)
    header = ["search", "ours", "peer", "speed-up", "10x rows: time", "10x rows: memory"]
    publish.put_table("benchmarks.md", "searches", header, map(_row, SEARCHES, results.values()))
