"""One small adapter for each library: the estimator that solves a case at a tolerance."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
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


class _WithOnes:
    """An estimator from a function that takes X with a column of ones, and gives coefficients."""

    def __init__(self, solve):
        self.solve = solve

    def fit(self, X, y):
        A = np.ones((len(X), X.shape[1] + 1), order="F")
        A[:, :-1] = X
        *self.coef_, self.intercept_ = self.solve(A, y)
        return self


def ridge(solver, case, n, tol):
    return Ridge(case.alpha, solver=solver, tol=tol or 0.0, random_state=0)


def sgd_regressor(case, n, tol):
    return SGDRegressor(alpha=case.alpha / n, tol=tol, random_state=0)


def sgd_classifier(case, n, tol):
    return SGDClassifier(loss=case.loss, alpha=1 / n, tol=tol, n_jobs=2, random_state=0)


def linear_svc(case, n, tol):
    return LinearSVC(loss=case.loss, tol=tol, random_state=0)


def quantile_regressor(case, n, tol):
    _unpenalised(case)
    return QuantileRegressor(quantile=QUANTILE, alpha=0)


def _unpenalised(case):
    if case.alpha:
        raise ValueError("It has no L2 penalty.")


def pinball(method, case, n, tol):
    from pinball import QuantileRegressor

    _unpenalised(case)
    return QuantileRegressor(tau=QUANTILE, method=method)


def pyqreg(preprocesses, case, n, tol):
    """Its ``fit`` would also estimate a covariance, so only the solver is called."""
    from pyqreg import QuantReg

    _unpenalised(case)
    if preprocesses:
        rng = np.random.default_rng(0)
        return _WithOnes(lambda A, y: QuantReg(y, A).fit_preproc_ipm(QUANTILE, rng, tol))
    return _WithOnes(lambda A, y: QuantReg(y, A).fit_ipm(QUANTILE, tol))


def statsmodels(case, n, tol):
    from statsmodels.regression.quantile_regression import QuantReg

    _unpenalised(case)
    return _WithOnes(lambda A, y: QuantReg(y, A).fit(QUANTILE, vcov="iid", p_tol=tol).params)


def rehline(case, n, tol):
    from rehline import plq_Ridge_Classifier, plq_Ridge_Regressor

    shared = {"tol": tol, "max_iter": 10_000}
    if case.classifies:
        return plq_Ridge_Classifier({"name": case.loss.replace("_", " ")}, **shared)
    if not case.alpha:
        raise ValueError("It needs a penalty.")
    return plq_Ridge_Regressor({"name": "QR", "qt": QUANTILE}, C=0.5 / case.alpha, **shared)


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
    "pinball-qr fn": Peer(("quantile",), partial(pinball, "fn"), None),
    "pinball-qr pfn": Peer(("quantile",), partial(pinball, "pfn"), None),
    "pyqreg ipm": Peer(("quantile",), partial(pyqreg, False), 1e-6),
    "pyqreg preproc": Peer(("quantile",), partial(pyqreg, True), 1e-6),
    "statsmodels": Peer(("quantile",), statsmodels, 1e-6),
    "ReHLine": Peer(("quantile", *MARGINS), rehline, 1e-4),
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
_OURS_AND_OTHERS = (
    OURS,
    "pinball",
    "pyqreg",
    "statsmodels",
    "ReHLine",
    "Snap ML",
    "cyanure",
    "skglm",
    "celer",
    "glum",
)
SCIKIT_LEARN = [name for name in PEERS if not name.startswith(_OURS_AND_OTHERS)]
