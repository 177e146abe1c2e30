"""Each case's optimum, found by textbook methods that share no code with the package."""

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit
from sklearn.linear_model import QuantileRegressor, lars_path, lars_path_gram
from sklearn.svm import LinearSVC

from .cases import POWERS, QUANTILE, WITH_L1
from .data import cached, load


def solve(case, X, y):
    """Return the optimal objective of each class or target."""
    if case.alpha == 0 and X.shape[1] > X.shape[0]:
        return np.zeros(1)  # a lower bound, which an exact fit attains
    if case.loss == "lasso_path":
        lines = zip(case.parts(y), *_least_angle(case, X, y), strict=True)
        return np.array([part.objective(X, target, *line) for (part, target), *line in lines])
    method = (_SPARSE if sparse.issparse(X) else _DENSE)[case.loss]
    return np.array([case.objective(X, t, *method(case, X, t)) for t in case.targets(y)])


def optima(case):
    """Return what `solve` finds on the case's own data."""
    return cached(f"optimum-{case.name}", lambda: solve(case, *load(case.data)))


def relative_error(case, X, y, coef, intercept):
    """Return a model's relative objective error, the worst over its classes.

    An optimum of zero is measured against a hundredth of the zero model's objective.
    """
    coef = np.atleast_2d(np.asarray(coef, dtype=float))
    if not np.isfinite(coef).all():
        return np.inf
    errors = []
    lines = zip(coef, np.broadcast_to(np.ravel(intercept), len(coef)), strict=True)
    for (part, target), line, best in zip(case.parts(y), lines, optima(case), strict=True):
        scale = best or part.total_loss(target, 0.0) / 100
        errors.append((part.objective(X, target, *line) - best) / scale)
    return max(errors)


def best_intercept(case, X, target, coef, intercept):
    """Return the intercept that suits ``coef`` best, as if it had not been penalised."""
    scores = X @ coef
    bracket = intercept - 0.1, intercept + 0.1
    return optimize.minimize_scalar(lambda c: case.total_loss(target, scores + c), bracket).x


def _with_ones(case, X):
    return np.column_stack([X, np.ones(len(X))]), np.diag([2 * case.penalty] * X.shape[1] + [0.0])


def _cholesky(case, X, y):
    mean = X.mean(axis=0)
    gram = X.T @ X - len(X) * np.outer(mean, mean) + case.alpha * np.eye(len(mean))
    coef = linalg.solve(gram, (y - y.mean()) @ X, assume_a="pos")
    return coef, y.mean() - mean @ coef


def _newton(case, X, y):
    (A, ridge), w = _with_ones(case, X), np.zeros(X.shape[1] + 1)
    for _ in range(100):
        active = y * (A @ w) < 1
        rows = A[active]
        step = linalg.solve(2 * rows.T @ rows + ridge, 2 * y[active] @ rows, assume_a="pos") - w
        before = case.objective(X, y, w[:-1], w[-1])
        while case.objective(X, y, (w + step)[:-1], (w + step)[-1]) > before * (1 + 1e-13):
            step /= 2
        w += step
        if before - case.objective(X, y, w[:-1], w[-1]) < 1e-12 * before:
            return w[:-1], w[-1]
    raise RuntimeError("Newton's method did not converge")


def _deviance_slopes(case, y, scores):
    """Return the first and second derivatives of each row's deviance."""
    power, mean = POWERS[case.loss], np.exp(np.clip(scores, -300, 300))
    shared = 2 * mean ** (1 - power)
    return shared * (mean - y), shared * ((2 - power) * mean + (power - 1) * y)


def _damped_newton(case, X, y):
    A = sparse.hstack([sparse.csr_matrix(X), np.ones((len(y), 1))], format="csr")
    w = np.append(np.zeros(X.shape[1]), np.log(y.mean()))
    for _ in range(100):
        slopes, curvatures = _deviance_slopes(case, y, A @ w)
        hessian = (A.T @ sparse.diags(curvatures) @ A).toarray()
        step = _least_of_model(case, hessian, pull=hessian @ w - slopes @ A) - w
        before = case.objective(X, y, w[:-1], w[-1])
        if step @ hessian @ step < 1e-11 * before:
            return w[:-1], w[-1]
        while case.objective(X, y, (w + step)[:-1], (w + step)[-1]) > before:
            step /= 2
        w += step
    raise RuntimeError("Newton's method did not converge")


def _least_of_model(case, hessian, pull):
    """Minimise wᵀ hessian w / 2 - pull·w plus the penalty, with the intercept eliminated."""
    mean = hessian[-1, :-1] / hessian[-1, -1]
    gram, right = hessian[:-1, :-1] - np.outer(mean, hessian[-1, :-1]), pull[:-1] - mean * pull[-1]
    if case.loss in WITH_L1:
        path = lars_path_gram(right, gram, n_samples=1, alpha_min=2 * case.penalty, method="lasso")
        coef = path[2][:, -1]
    else:
        coef = linalg.solve(gram + 2 * case.penalty * np.eye(len(gram)), right, assume_a="pos")
    return np.append(coef, pull[-1] / hessian[-1, -1] - mean @ coef)


def _interior_point(case, X, y):
    """Follow the central path of: max y·a - (Aᵀa)ᵀΛ⁻¹(Aᵀa)/2 over lower ≤ a ≤ upper."""
    (A, ridge), w = _with_ones(case, X), np.zeros(X.shape[1] + 1)
    lower = np.minimum(y, 0) if case.classifies else np.full(len(y), QUANTILE - 1)
    slack, price = np.full((2, len(y)), 0.5), np.full((2, len(y)), np.abs(y).mean())
    sides = np.array([[1.0], [-1.0]])
    for _ in range(300):
        if (slack * price).sum() < 1e-10 * case.objective(X, y, w[:-1], w[-1]):
            return w[:-1], w[-1]
        aim = 0.2 * (slack * price).mean() / slack
        mobility, push = 1 / (price / slack).sum(axis=0), y - A @ w + aim[0] - aim[1]
        scaled = A * np.sqrt(mobility)[:, None]
        right = (lower + slack[0] + mobility * push) @ A - ridge @ w
        step = np.linalg.solve(scaled.T @ scaled + ridge, right)
        slack_step = sides * mobility * (push - A @ step)
        price_step = aim - price - price / slack * slack_step
        length = 0.99 / max(1, (-slack_step / slack).max(), (-price_step / price).max())
        w, slack, price = (
            w + length * step,
            slack + length * slack_step,
            price + length * price_step,
        )
    raise RuntimeError("The interior-point method did not converge")


def _conjugate_gradients(case, X, y):
    """Solve the dual system of ridge regression, on centred rows."""

    def apply(a):
        image = X @ (X.T @ (a - a.mean()))
        return image - image.mean() + case.alpha * a

    dual, failed = cg(LinearOperator((len(y), len(y)), apply), y - y.mean(), rtol=1e-8)
    assert not failed
    coef = X.T @ (dual - dual.mean())
    return coef, (y - X @ coef).mean()


def _liblinear(case, X, y):
    """Run liblinear to a tight tolerance, with an intercept that is barely penalised."""
    model = LinearSVC(loss=case.loss, dual=True, tol=1e-5, max_iter=10**6, intercept_scaling=5)
    coef = model.set_params(random_state=0).fit(X, y).coef_[0]
    return coef, best_intercept(case, X, y, coef, model.intercept_[0])


def _least_angle(case, X, y):
    """Follow the lasso's path exactly. It is linear between its knots."""
    mean, alphas = X.mean(axis=0), case.values / len(y)
    most_knots = 3 * len(y)  # lars_path reserves a row of coefficients for each
    knots, _, at_knots = lars_path(
        X - mean, y - y.mean(), method="lasso", alpha_min=alphas[-1] / 2, max_iter=most_knots
    )
    assert knots[-1] <= alphas[-1]
    coefs = np.array([np.interp(-alphas, -knots, column) for column in at_knots]).T
    return coefs, y.mean() - coefs @ mean


def _linear_program(case, X, y):
    """Solve quantile regression without a penalty by HiGHS."""
    assert not case.alpha
    model = QuantileRegressor(quantile=QUANTILE, alpha=0).fit(X, y)
    return model.coef_, model.intercept_


def _bounded(case, X, y):
    """Run L-BFGS-B to its end, on the positive and negative parts of scaled coefficients."""
    mean = np.asarray(X.mean(axis=0)).ravel()
    squares = (
        np.asarray(X.power(2).sum(axis=0)).ravel() if sparse.issparse(X) else (X**2).sum(axis=0)
    )
    scale, is_l1 = np.sqrt(squares - len(y) * mean**2 + 1), case.loss in WITH_L1

    def model(parts):
        coef = (parts[1::2] - parts[2::2]) / scale
        return coef, parts[0] / len(y) ** 0.5 - mean @ coef

    def objective(parts):
        coef, intercept = model(parts)
        scores = X @ coef + intercept
        slopes = -y * expit(-y * scores) if case.classifies else 2 * (scores - y)
        own = (slopes @ X - mean * slopes.sum() + 2 * case.penalty * coef * (not is_l1)) / scale
        price = 2 * case.penalty * is_l1 / scale
        penalty = price @ (parts[1::2] + parts[2::2]) + case.penalty * (coef @ coef) * (not is_l1)
        gradient = np.append(
            slopes.sum() / len(y) ** 0.5, np.column_stack([price + own, price - own])
        )
        return case.total_loss(y, scores) + penalty, gradient

    bounds = optimize.Bounds(np.append(-np.inf, np.full(2 * len(mean), 0 if is_l1 else -np.inf)))
    options = {"ftol": 1e-14, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
    start = np.zeros(2 * len(mean) + 1)
    return model(optimize.minimize(objective, start, jac=True, bounds=bounds, options=options).x)


_SMOOTH = dict.fromkeys(["logistic", *WITH_L1], _bounded) | dict.fromkeys(POWERS, _damped_newton)
_DENSE = _SMOOTH | {
    "ridge": _cholesky,
    "squared_hinge": _newton,
    "hinge": _interior_point,
    "quantile": _interior_point,
}
_SPARSE = _SMOOTH | {
    "ridge": _conjugate_gradients,
    "squared_hinge": _liblinear,
    "hinge": _liblinear,
    "quantile": _linear_program,
}
