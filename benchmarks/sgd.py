"""python -m benchmarks.sgd [budgets] [sharing]: against scikit-learn's SGD, and on two threads."""

import sys
import warnings

import numpy as np
from sklearn.linear_model import SGDClassifier, SGDRegressor

from sklearn_wbsgd._phases.batches.sgd import Running
from sklearn_wbsgd._runtime.threads import threads
from sklearn_wbsgd._settings import Settings

from . import publish
from .cases import Case
from .costs import seconds
from .data import load
from .internals import least_squares
from .optimum import relative_error

DATA = {
    "hinge": "small adult adult_raw flights_late fashion_shirt imdb bigrams",
    "logistic": "small adult fashion_shirt imdb bigrams",
    "ridge": "diamonds flights imdb",
}
PASSES = 1, 5, 20
SEEDS = 0, 1, 2


def outcome(case, model, X, y):
    """Return a model's relative excess and its seconds, each the median over the seeds."""
    runs = []
    for seed in SEEDS:
        taken = seconds(model.set_params(random_state=seed).fit, X, y, repeats=1)
        runs.append((relative_error(case, X, y, model.coef_, model.intercept_), taken))
    return np.median(runs, axis=0).tolist()


def peers(case, n_rows, passes):
    """Return scikit-learn's SGD on the same objective, with and without averaging."""
    shared = {"alpha": 1 / n_rows, "max_iter": passes, "tol": None}
    if not case.classifies:
        return [SGDRegressor(average=average, **shared) for average in (False, True)]
    loss = "hinge" if case.loss == "hinge" else "log_loss"
    return [SGDClassifier(loss=loss, average=average, **shared) for average in (False, True)]


def compare(case):
    X, y = load(case.data)
    model = case.ours(solver="sgd", max_iter=5, n_jobs=None).fit(X, y)  # no timed fit compiles
    return [
        {
            "ours": outcome(case, model.set_params(max_iter=passes), X, y),
            "peer": min(outcome(case, peer, X, y) for peer in peers(case, len(y), passes)),
        }
        for passes in PASSES
    ]


def gain(seconds_of, repeats):
    """Return how many times quicker two threads are than one, timed in turn."""
    one, two = np.median([[seconds_of(1), seconds_of(2)] for _ in range(repeats)], axis=0)
    return float(one / two)


def thread_gains(X, y, batch_size):
    """Return the gain in the steps of four passes, and in a whole fit of twenty."""
    model = Case("ridge", "").ours(solver="sgd", batch_size=batch_size, max_iter=20)
    with threads(2):
        solver = Running(least_squares(X, y, 1.0, True, Settings("sgd", batch_size)))

    def steps(n_jobs):
        with threads(n_jobs):
            return seconds(solver.take_steps, 4 * len(y) // batch_size, repeats=1)

    def whole_fit(n_jobs):
        return seconds(model.set_params(n_jobs=n_jobs).fit, X, y, repeats=1)

    return gain(steps, 31), gain(whole_fit, 9)


def row_of(name, runs):
    cells = [[f"{run['ours'][0]:.1e}", f"{run['peer'][0]:.1e}"] for run in runs]
    times = ", ".join(f"{run['ours'][1] / run['peer'][1]:.1f}" for run in runs)
    return [name, *(" / ".join(pair) for pair in cells), times]


def budgets():
    cases = [Case(loss, name) for loss, names in DATA.items() for name in names.split()]
    results = {case.name: compare(case) for case in cases}
    header = ["case", "1 pass", "5 passes", "20 passes", "our time / theirs"]
    publish.put_table("benchmarks.md", "sgd", header, [row_of(*each) for each in results.items()])
    return results


def sharing():
    X, y = load("fashion")
    gains = {size: thread_gains(X, y.astype(float), size) for size in (4, 1024, 4096, 30_000)}
    rows = [[f"{size:,}", *(f"{each:.2f}" for each in own)] for size, own in gains.items()]
    publish.put_table(publish.DETAILS, "sgd-threads", ["batch size", "steps", "whole fit"], rows)
    return {"threads": gains}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (budgets, sharing)}
    results = publish.read("sgd") | {"machine": publish.machine()}
    for name in sys.argv[1:] or parts:
        results |= parts[name]()
    publish.write("sgd", results)
