"""python -m benchmarks.columns: what free columns, an offset and bounds cost."""

import copy
import time
import warnings

import numpy as np
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC

from . import publish
from .data import load
from .everyday import objective, timed

FITS = [
    ("ridge", "flights", WeightedBatchRegressor()),
    ("ridge", "imdb", WeightedBatchRegressor()),
    ("lasso", "fashion", WeightedBatchRegressor(30, l1_ratio=1)),
    ("quantile", "diamonds", WeightedBatchRegressor(1.0, loss="quantile", quantile=0.9)),
    ("hinge", "adult", WeightedBatchSVC()),
    ("hinge", "imdb", WeightedBatchSVC()),
    ("squared hinge", "imdb", WeightedBatchSVC(loss="squared_hinge")),
    ("logistic", "adult", WeightedBatchLogisticRegression()),
    ("logistic", "flights_late", WeightedBatchLogisticRegression()),
    ("logistic", "imdb", WeightedBatchLogisticRegression()),
    ("L1 logistic", "adult", WeightedBatchLogisticRegression(l1_ratio=1)),
]
#: So many of the fullest columns are freed.
FREE_COLUMNS = 5
#: The machine's speed drifts, so fits that are compared take turns.
SEEDS, TURNS = 7, 3
BOUNDS = {"0 or more": (0.0, np.inf), "within ±0.3": (-0.3, 0.3)}


def with_offset(X, y, model):
    """Return X with a last column of noise, a tenth of the size of the scores."""
    size = 0.1 * (1.0 if is_classifier(model) else y.std())
    column = np.random.default_rng(0).normal(scale=size, size=(len(y), 1))
    return sparse.hstack([X, column], format="csr") if sparse.issparse(X) else np.c_[X, column]


def seconds_of(model, X, y, seed):
    model, start = clone(model).set_params(random_state=seed), time.perf_counter()
    model.fit(X, y)
    return time.perf_counter() - start


def overheads(label, data, model):
    X, y = load(data)
    counts = np.asarray((X != 0).sum(axis=0)).ravel()
    free = dict.fromkeys(np.argsort(-counts, kind="stable")[:FREE_COLUMNS].tolist(), 0)
    X = with_offset(X, y, model)
    changes = {}, {"penalty_factor": free}, {"offset_column": -1}
    models = [clone(model).set_params(**change) for change in changes]
    seeds = [*range(SEEDS)] * TURNS
    times = np.array([[seconds_of(each, X, y, seed) for each in models] for seed in seeds])
    plain, ratios = np.median(times[:, 0]), np.median(times[:, 1:] / times[:, :1], axis=0)
    return [f"{label}, `{data}`", f"{plain:.3g} s", *(f"{each:.2f}" for each in ratios)]


def against_glum(data, label):
    """glum gets the loosest tolerance at which it is as near the optimum as our ``tol``."""
    from glum import GeneralizedLinearRegressor

    (X, y), (lower, upper) = load(data), BOUNDS[label]
    y, ones = y > 0, np.ones(X.shape[1])
    model = WeightedBatchLogisticRegression(bounds=(lower, upper))
    closest = clone(model).set_params(tol=1e-10).fit(X, y)
    for tol in 10.0 ** -np.arange(2, 9):
        peer = GeneralizedLinearRegressor(
            alpha=1 / len(y),
            l1_ratio=0,
            family="binomial",
            lower_bounds=lower * ones,
            upper_bounds=upper * ones,
            gradient_tol=tol,
        )
        peer.fit(X, 1.0 * y)
        theirs = copy.copy(closest)
        theirs.coef_, theirs.intercept_ = peer.coef_[None], np.array([peer.intercept_])
        excess = objective(model, theirs, X, y) / closest.objective_ - 1
        if excess <= model.tol:
            break
    turns = [(timed(model, X, y)[1], timed(peer, X, 1.0 * y)[1]) for _ in range(TURNS)]
    seconds, peer_seconds = np.min(turns, axis=0)
    times = f"{seconds:.3g} s", f"{peer_seconds:.3g} s"
    return [f"`{data}`", label, *times, f"{excess:.0e}", f"**{peer_seconds / seconds:.2g}x**"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "WeightedBatch", ConvergenceWarning)
    costs = [overheads(*fit) for fit in FITS]
    races = [against_glum(data, label) for data in ("flights_late", "adult") for label in BOUNDS]
    publish.write("columns", {"machine": publish.machine(), "costs": costs, "bounds": races})
    header = ["fit", "plain", "with free columns", "with an offset"]
    publish.put_table(publish.DETAILS, "columns", header, costs)
    header = ["data", "bounds", "ours", "glum", "its excess", "speed-up"]
    publish.put_table(publish.DETAILS, "bounds", header, races)
