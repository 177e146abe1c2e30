"""One small adapter for each library: the estimator that solves a case at a tolerance."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sklearn.linear_model import (
    Lasso,
    LogisticRegression,
    QuantileRegressor,
    Ridge,
    SGDClassifier,
    SGDRegressor,
)
from sklearn.svm import LinearSVC

from ..cases import QUANTILE, WITH_L1

OURS = "sklearn-wbsgd"
MARGINS = ("hinge", "squared_hinge")
LOGISTIC = ("logistic", "l1_logistic")


class Peer(NamedTuple):
    losses: tuple[str, ...]
    #: (case, number of rows, tolerance) -> estimator
    make: Callable
    #: The library's own default. None if the method is direct.
    tolerance: float | None


def ridge(solver, case, n, tol):
    return Ridge(case.alpha, solver=solver, tol=tol or 0.0, random_state=0)


def sgd_regressor(case, n, tol):
    return SGDRegressor(alpha=case.alpha / n, tol=tol, random_state=0)


def sgd_classifier(case, n, tol):
    return SGDClassifier(loss=case.loss, alpha=1 / n, tol=tol, n_jobs=2, random_state=0)


def linear_svc(case, n, tol):
    return LinearSVC(loss=case.loss, tol=tol, random_state=0)


def quantile_regressor(case, n, tol):
    return QuantileRegressor(quantile=QUANTILE, alpha=0)


def snap_ml(case, n, tol):
    import snapml

    shared = {"fit_intercept": True, "n_jobs": 2, "tol": tol}
    if case.classifies:
        return snapml.SupportVectorMachine(regularizer=1.0, loss=case.loss, **shared)
    return snapml.LinearRegression(regularizer=case.alpha, **shared)


def logistic(solver, case, n, tol, dual=False):
    if solver == "newton-cholesky" and case.data == "imdb":
        raise ValueError("Its Hessian would take 16 GB.")
    l1_ratio = float(case.loss in WITH_L1)
    return LogisticRegression(
        l1_ratio=l1_ratio, solver=solver, dual=dual, tol=tol, max_iter=10_000, random_state=0
    )


def lasso(case, n, tol):
    """It works from the Gram matrix of a dense, tall X."""
    return Lasso(case.alpha / n, precompute=case.data != "imdb", tol=tol, max_iter=10_000)


def cyanure(case, n, tol):
    from cyanure.estimators import Classifier, Regression

    shared = {"fit_intercept": True, "n_threads": 2, "tol": tol, "verbose": False}
    shared["penalty"] = "l1" if case.loss in WITH_L1 else "l2"
    if case.loss in LOGISTIC:
        return Classifier(loss="logistic", lambda_1=1 / n, **shared)
    if case.classifies:  # its squared hinge carries a factor of one half
        return Classifier(loss="sqhinge", lambda_1=1 / (2 * n), **shared)
    return Regression(lambda_1=case.alpha / n, **shared)


def skglm(case, n, tol):
    """Its SVC has no free intercept, so it solves no hinge."""
    from skglm import ElasticNet, SparseLogisticRegression

    l1_ratio = float(case.loss in WITH_L1)
    if case.classifies:
        return SparseLogisticRegression(alpha=1 / n, l1_ratio=l1_ratio, tol=tol)
    return ElasticNet(alpha=case.alpha / n, l1_ratio=l1_ratio, tol=tol)


def celer(case, n, tol):
    """Its logistic regression has no intercept, so it solves only the lasso."""
    from celer import Lasso

    return Lasso(case.alpha / n, tol=tol)


def glum(case, n, tol):
    from glum import GeneralizedLinearRegressor

    shared = {"l1_ratio": float(case.loss in WITH_L1), "gradient_tol": tol}
    family = "binomial" if case.classifies else "normal"
    return GeneralizedLinearRegressor(alpha=case.alpha / n, family=family, **shared)


PEERS = {
    OURS: Peer(
        ("ridge", "quantile", "lasso", *MARGINS, *LOGISTIC),
        lambda case, n, tol: case.ours(tol=tol),
        None,
    ),
    "Ridge cholesky": Peer(("ridge",), partial(ridge, "cholesky"), None),
    "Ridge sparse_cg": Peer(("ridge",), partial(ridge, "sparse_cg"), 1e-4),
    "Ridge lsqr": Peer(("ridge",), partial(ridge, "lsqr"), 1e-4),
    "Ridge sag": Peer(("ridge",), partial(ridge, "sag"), 1e-4),
    "SGDRegressor": Peer(("ridge",), sgd_regressor, 1e-3),
    "SGDClassifier": Peer(MARGINS, sgd_classifier, 1e-3),
    "LinearSVC": Peer(MARGINS, linear_svc, 1e-4),
    "QuantileRegressor": Peer(("quantile",), quantile_regressor, None),
    "Snap ML": Peer(("ridge", *MARGINS), snap_ml, 1e-3),
    "cyanure": Peer(("ridge", "squared_hinge", "lasso", *LOGISTIC), cyanure, 1e-3),
    "skglm": Peer(("ridge", "lasso", *LOGISTIC), skglm, 1e-4),
    "celer": Peer(("lasso",), celer, 1e-4),
    "glum": Peer(("lasso", *LOGISTIC), glum, 1e-4),
    "Lasso": Peer(("lasso",), lasso, 1e-4),
    "liblinear": Peer(LOGISTIC, partial(logistic, "liblinear"), 1e-4),
    "liblinear dual": Peer(LOGISTIC[:1], partial(logistic, "liblinear", dual=True), 1e-4),
    "newton-cg": Peer(LOGISTIC[:1], partial(logistic, "newton-cg"), 1e-4),
    "newton-cholesky": Peer(LOGISTIC[:1], partial(logistic, "newton-cholesky"), 1e-4),
}
