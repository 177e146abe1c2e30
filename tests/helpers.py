"""Models, tables and measurements that several test files share."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from sklearn import datasets

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC
from sklearn_wbsgd._losses.catalogue import named
from sklearn_wbsgd._penalties.columns import ColumnRules
from sklearn_wbsgd._problem.problem import Problem
from sklearn_wbsgd._rows.design import prepare
from sklearn_wbsgd._solver import policy

MARGIN_LOSSES = ["hinge", "squared_hinge"]
THRESHOLD_LOSSES = ["huber", "epsilon_insensitive"]
ROBUST_LOSSES = ["absolute_error", "quantile", *THRESHOLD_LOSSES]
EVERY_LOSS = ["squared_error", *ROBUST_LOSSES, *MARGIN_LOSSES]
THREE_LOSSES = ["squared_error", *MARGIN_LOSSES]
DEVIANCES = ["poisson", "gamma", "tweedie"]
#: Logistic regression with two classes, and with three.
LOG_LOSSES = ["log_loss", "softmax"]
SHAPES = [{"l1_ratio": 1}, {"l1_ratio": 0.5}, {"positive": True}, {"l1_ratio": 1, "positive": True}]


def model_for(loss, **parameters):
    """Return a seeded model whose objective is known before it is fitted."""
    if loss in LOG_LOSSES:
        return WeightedBatchLogisticRegression(**{"random_state": 0} | parameters)
    if loss in MARGIN_LOSSES:
        return WeightedBatchSVC(loss=loss, **{"random_state": 0} | parameters)
    numbers = {"alpha": 1.0} | ({"epsilon": 0.1} if loss in THRESHOLD_LOSSES else {})
    return WeightedBatchRegressor(loss=loss, **{"random_state": 0} | numbers | parameters)


def target_for(loss, y):
    if loss in DEVIANCES:
        amounts = np.exp((y - y.mean(axis=0)) / y.std(axis=0))
        return amounts if loss == "gamma" else np.floor(2 * amounts)
    if loss == "softmax":
        return np.digitize(y, np.quantile(y, [0.3, 0.7]))
    return y > np.median(y) if loss in [*MARGIN_LOSSES, "log_loss"] else y


def awkward(name):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    rng = np.random.default_rng(0)
    if name == "digit_eight":
        X, y = datasets.load_digits(return_X_y=True)
        return X, y == 8
    if name == "one_in_a_hundred":
        y = np.arange(2020) < 20
        return rng.normal(size=(2020, 5)) + 0.5 * y[:, None], y
    if name == "very_wide":
        X = rng.normal(size=(60, 5)) @ rng.normal(size=(5, 3000)) + 5
        return X + 0.1 * rng.normal(size=X.shape), rng.integers(2, size=60)
    return {
        "cancer": (X, y),
        "iris": datasets.load_iris(return_X_y=True),  # one class is separable
        "wine": datasets.load_wine(return_X_y=True),
        "duplicate_rows": (np.tile(X[:100], (3, 1)), np.tile(y[:100], 3)),
        "collinear": (np.column_stack([X, np.full(len(X), 7.0), X[:, 0] + X[:, 3], X[:, 1]]), y),
        "wide": (X[::30], y[::30]),
    }[name]


def zipf_counts(rng, n_rows, n_words, length):
    words = (rng.zipf(1.15, size=(n_rows, length)) % n_words).ravel()
    X = sparse.csr_matrix(
        (np.ones(words.size), words, length * np.arange(n_rows + 1)), (n_rows, n_words)
    )
    X.sum_duplicates()
    return X


def peak_bytes(function):
    function()  # compile first
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def yearly_sizes(rng, n_classes):
    """Sizes that span many powers of ten and drift over the years, and their next year's class."""
    X = np.exp(np.cumsum(0.05 * rng.normal(size=(400, 40)), axis=1) + rng.normal(8, 5, (400, 1)))
    edges = np.quantile(X[:, -1], np.arange(1, n_classes) / n_classes)
    return X[:, :-1], np.digitize(X[:, -1], edges)


def routes_to_callbacks():
    """From scikit-learn 1.10 on, callbacks request their metadata."""
    return hasattr(pytest.importorskip("sklearn.callback").FitCallback, "get_metadata_routing")


def monitor_of(scoring):
    """Return a callback that scores the training rows, and what reads its log."""
    kind = pytest.importorskip("sklearn.callback").ScoringMonitor
    if routes_to_callbacks():
        return (monitor := kind(scoring_train=scoring)), lambda: monitor.get_logs().train_scores
    return (monitor := kind(scoring=scoring)), lambda: monitor.get_logs().data


def problem_of(X, y, loss, penalty=0.0, weight=None, fit_intercept=False):
    """Return the solver's problem for the name of a loss, and a ridge of some strength."""
    design = prepare(X, np.ones(len(y)) if weight is None else weight, y[:, None], fit_intercept)
    ridge = ColumnRules.plain(design.n_columns).penalty(penalty, fit_intercept)
    return Problem.of(design, np.transpose, named(loss), ridge, offsets=np.zeros(1))


def allow_only(monkeypatch, *words):
    """Leave a fit only the phases whose names hold one of some words."""
    real = policy.candidates

    def candidates(*given):
        return [each for each in real(*given) if any(word in each.fresh.name for word in words)]

    monkeypatch.setattr(policy, "candidates", candidates)
