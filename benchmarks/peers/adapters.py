"""One small adapter for each library: the estimator that solves a case at a tolerance."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.linear_model import (
    Lasso,
    LogisticRegression,
    QuantileRegressor,
    Ridge,
    TweedieRegressor,
    lasso_path,
)
from sklearn.svm import LinearSVC

from sklearn_wbsgd import regularization_path

from ..cases import POWERS, QUANTILE, WITH_L1

OURS = "sklearn-wbsgd"
MARGINS = ("hinge", "squared_hinge")
LOGISTIC = ("logistic", "l1_logistic")
DEVIANCES = ("poisson", "tweedie", "gamma")
LASSO = ("lasso", "lasso_path")
SPARSE_DATA = ("imdb", "counts", "bigrams", "ids", "lecturers")
LARGE_TABLES = ("adult", "flights", "fashion", "correlated", "tall")


class Peer(NamedTuple):
    losses: tuple[str, ...]
    #: (case, number of rows, tolerance) -> estimator
    make: Callable
    #: The library's own default. None if the method is direct.
    tolerance: float | None
    #: adelie needs NumPy 1, and scikit-learn-intelex needs scikit-learn 1.9.
    needs_older: bool = False
    #: Data sets on which it has never come near the quickest peer, and is left out.
    left_out: tuple[str, ...] = ()


class _Solver:
    """An estimator from a function of X and y that gives coefficients and intercepts."""

    def __init__(self, solve):
        self.solve = solve

    def fit(self, X, y):
        self.coef_, self.intercept_ = self.solve(X, y)
        return self


def _with_ones(solve):
    """The same, from a function that takes X with a column of ones."""

    def split(X, y):
        A = np.ones((len(X), X.shape[1] + 1), order="F")
        A[:, :-1] = X
        model = solve(A, y)
        return model[:-1], model[-1]

    return _Solver(split)


def _dense_only(case):
    if case.data in SPARSE_DATA:
        raise ValueError("It has no solver of its own for sparse data, or its matrix is too large.")


def ours(case, n, tol):
    model = case.ours(tol=tol)

    def solve(X, y):
        path = regularization_path(model, X, y, case.values)
        return path.coefs, path.intercepts

    return _Solver(solve) if case.loss == "lasso_path" else model


def ridge(solver, case, n, tol):
    if solver == "cholesky":
        _dense_only(case)
    return Ridge(case.alpha, solver=solver, tol=tol or 0.0, random_state=0)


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
    _dense_only(case)
    return QuantileRegressor(tau=QUANTILE, method=method)


def pyqreg(preprocesses, case, n, tol):
    """Its ``fit`` would also estimate a covariance, so only the solver is called."""
    from pyqreg import QuantReg

    _unpenalised(case)
    _dense_only(case)
    if preprocesses:
        rng = np.random.default_rng(0)
        return _with_ones(lambda A, y: QuantReg(y, A).fit_preproc_ipm(QUANTILE, rng, tol))
    return _with_ones(lambda A, y: QuantReg(y, A).fit_ipm(QUANTILE, tol))


def statsmodels(case, n, tol):
    from statsmodels.regression.quantile_regression import QuantReg

    _unpenalised(case)
    _dense_only(case)
    return _with_ones(lambda A, y: QuantReg(y, A).fit(QUANTILE, vcov="iid", p_tol=tol).params)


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
    if solver in ("newton-cholesky", "newton-cd-gram"):
        _dense_only(case)
    l1_ratio = float(case.loss in WITH_L1)
    return LogisticRegression(
        l1_ratio=l1_ratio, solver=solver, dual=dual, tol=tol, max_iter=10_000, random_state=0
    )


def tweedie(solver, case, n, tol):
    shared = {"link": "log", "solver": solver, "tol": tol, "max_iter": 10_000}
    shared |= {"l1_ratio": 1.0} if case.loss in WITH_L1 else {}
    return TweedieRegressor(power=POWERS[case.loss], alpha=case.alpha / n, **shared)


def lasso(case, n, tol):
    """It works from the Gram matrix of a dense, tall X."""
    if case.loss == "lasso_path":
        return _Solver(partial(_lasso_path, alphas=case.values / n, tol=tol))
    return Lasso(case.alpha / n, precompute=case.data not in SPARSE_DATA, tol=tol, max_iter=10_000)


def _lasso_path(X, y, *, alphas, tol):
    mean = X.mean(axis=0)
    centred = np.subtract(X, mean, order="F")
    coefs = lasso_path(
        centred, y - y.mean(), alphas=alphas, tol=tol, max_iter=10_000, copy_X=False
    )[1].T
    return coefs, y.mean() - coefs @ mean


def intelex(case, n, tol):
    _dense_only(case)
    from sklearnex.linear_model import LogisticRegression, Ridge

    if case.classifies:
        return LogisticRegression(solver="newton-cg", tol=tol, max_iter=10_000, n_jobs=2)
    return Ridge(case.alpha, n_jobs=2)


def adelie(case, n, tol):
    """It reads X by columns, and the time of that copy counts."""
    import adelie

    values = case.values if case.loss == "lasso_path" else np.array([case.alpha])

    def solve(X, y):
        if sparse.issparse(X):
            columns = adelie.matrix.sparse(X.tocsc(), n_threads=2)
        else:
            columns = np.asfortranarray(X)
        glm = (
            adelie.glm.binomial(1.0 * (y > 0)) if case.classifies else adelie.glm.gaussian(1.0 * y)
        )
        state = adelie.grpnet(
            columns,
            glm,
            lmda_path=values / n,
            tol=tol,
            irls_tol=tol,
            n_threads=2,
            early_exit=False,
            progress_bar=False,
        )
        return state.betas.toarray(), state.intercepts

    return _Solver(solve)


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


def glum(case, n, tol):
    from glum import GeneralizedLinearRegressor

    shared = {"l1_ratio": float(case.loss in WITH_L1), "gradient_tol": tol}
    family = "binomial" if case.classifies else "normal"
    if case.loss in POWERS:  # the worker gives it a data frame with categories
        family, shared = case.loss.removeprefix("l1_"), shared | {"link": "log", "drop_first": True}
    else:
        _dense_only(case)
    return GeneralizedLinearRegressor(alpha=case.alpha / n, family=family, **shared)


#: The quicker ones come first, since each sets the time limit of those after it.
SCIKIT_LEARN = {
    "Ridge cholesky": Peer(("ridge",), partial(ridge, "cholesky"), None),
    "Ridge lsqr": Peer(("ridge",), partial(ridge, "lsqr"), 1e-4, left_out=("correlated",)),
    "Ridge sparse_cg": Peer(
        ("ridge",), partial(ridge, "sparse_cg"), 1e-4, left_out=("correlated",)
    ),
    "LinearSVC": Peer(MARGINS, linear_svc, 1e-4),
    "QuantileRegressor": Peer(("quantile",), quantile_regressor, None),
    "Lasso": Peer(LASSO, lasso, 1e-4),
    "newton-cholesky": Peer(("logistic",), partial(logistic, "newton-cholesky"), 1e-4),
    "newton-cd-gram": Peer(("l1_logistic",), partial(logistic, "newton-cd-gram"), 1e-4),
    "liblinear dual": Peer(("logistic",), partial(logistic, "liblinear", dual=True), 1e-4),
    "liblinear": Peer(LOGISTIC, partial(logistic, "liblinear"), 1e-4),
    "newton-cd": Peer(("l1_logistic",), partial(logistic, "newton-cd"), 1e-4),
    "newton-cg": Peer(("logistic",), partial(logistic, "newton-cg"), 1e-4),
    "lbfgs": Peer(("logistic",), partial(logistic, "lbfgs"), 1e-4),
    "GLM newton-cholesky": Peer(DEVIANCES, partial(tweedie, "newton-cholesky"), 1e-4),
    "GLM newton-cg": Peer(DEVIANCES, partial(tweedie, "newton-cg"), 1e-4),
    "GLM lbfgs": Peer(DEVIANCES, partial(tweedie, "lbfgs"), 1e-4),
    "GLM newton-cd-gram": Peer(("l1_poisson",), partial(tweedie, "newton-cd-gram"), 1e-4),
    "GLM newton-cd": Peer(("l1_poisson",), partial(tweedie, "newton-cd"), 1e-4),
}
PEERS = {
    OURS: Peer(("ridge", "quantile", *LASSO, *MARGINS, *LOGISTIC, *POWERS), ours, None),
    **SCIKIT_LEARN,
    "intelex": Peer(("ridge",), intelex, None, needs_older=True),
    "intelex newton-cg": Peer(("logistic",), intelex, 1e-4, needs_older=True),
    "adelie": Peer((*LASSO, "l1_logistic"), adelie, 1e-7, needs_older=True),
    "pyqreg ipm": Peer(("quantile",), partial(pyqreg, False), 1e-6),
    "pyqreg preproc": Peer(("quantile",), partial(pyqreg, True), 1e-6),
    "pinball-qr pfn": Peer(("quantile",), partial(pinball, "pfn"), None),
    "statsmodels": Peer(("quantile",), statsmodels, 1e-6),
    "cyanure": Peer(
        ("ridge", "squared_hinge", "lasso", *LOGISTIC), cyanure, 1e-3, left_out=("counts",)
    ),
    "ReHLine": Peer(("quantile", *MARGINS), rehline, 1e-4, left_out=("fashion",)),
    "Snap ML": Peer(("ridge", *MARGINS), snap_ml, 1e-3, left_out=(*LARGE_TABLES, "counts")),
    "skglm": Peer(("ridge", "lasso", *LOGISTIC), skglm, 1e-4, left_out=(*LARGE_TABLES, "counts")),
    "glum": Peer(("lasso", *LOGISTIC, *POWERS), glum, 1e-4),
}
