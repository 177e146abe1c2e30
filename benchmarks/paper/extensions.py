"""Weighted against uniform draws where the paper has no experiment."""

import warnings

import numpy as np

from ..cases import Case
from ..data import load
from ..optimum import optima, solve

PASSES = np.array([1, 2, 5, 10, 20, 50, 100])


def _errors(case, X, y, best, passes, **parameters):
    with warnings.catch_warnings(action="ignore"):
        models = [case.ours(n_jobs=1, tol=0, max_iter=k, **parameters).fit(X, y) for k in passes]
    return [model.objective_ / best - 1 for model in models]


def svm_trial(seed):
    """The hinge on 1,000 x 50 rows of log-normal length, in sorted batches of 8."""
    rng, case = np.random.default_rng(seed), Case("hinge", "uneven")
    X = rng.normal(size=(1000, 50))
    y = np.sign(X @ rng.normal(size=50) + 4 * rng.normal(size=1000))
    X *= 0.3 * rng.lognormal(size=(1000, 1))
    best = solve(case, X, y)[0]
    shared = {"solver": "sgd", "step_size": "published", "batch_size": 8, "random_state": seed}
    return {
        sampling: _errors(case, X, y, best, PASSES, sampling=sampling, **shared)
        for sampling in ("weighted", "uniform")
    }


def table_trial(seed):
    """Ridge regression on the standardised diamonds table, in sorted batches of 8."""
    case = Case("ridge", "diamonds")
    (X, y), best = load(case.data), optima(case)[0]
    shared = {"step_size": "published", "batch_size": 8, "random_state": seed}
    return {
        f"{solver}, {sampling}": _errors(
            case, X, y, best, PASSES[:5], solver=solver, sampling=sampling, **shared
        )
        for solver in ("sgd", "primal_dual")
        for sampling in ("weighted", "uniform")
    }


def medians(trials):
    return {name: np.median([each[name] for each in trials], axis=0).tolist() for name in trials[0]}
