"""Objectives and their optima, found without the package under test."""

from types import SimpleNamespace

import clarabel
import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

#: The most columns for which a full matrix fits in the default ``working_memory``.
WIDEST_FULL = 4729


def dense(X):
    return np.asarray(X.toarray() if sparse.issparse(X) else X, dtype=float)


def row_losses(model, y, prediction):
    """Return each row's loss, written out from the user guide. Labels are ±1."""
    residual, name = y - prediction, model.loss
    if name in ("hinge", "squared_hinge"):
        return model.C * np.maximum(0, 1 - y * prediction) ** (1 if name == "hinge" else 2)
    size = np.abs(residual)
    if name == "squared_error":
        return size**2
    if name == "absolute_error":
        return size
    if name == "quantile":
        return np.maximum(model.quantile * residual, (model.quantile - 1) * residual)
    if name == "huber":
        return np.where(size <= model.epsilon, size**2, 2 * model.epsilon * size - model.epsilon**2)
    return np.maximum(size - model.epsilon, 0)


def _penalty(model):
    return 0.5 if is_classifier(model) else model.alpha


def _value(model, X, y, weight, coef, intercept):
    return weight @ row_losses(model, y, X @ coef + intercept) + _penalty(model) * coef @ coef


def _targets(model, y):
    y = np.asarray(y)
    if not is_classifier(model):
        return y.reshape(len(y), -1).T.astype(float)
    classes = np.unique(y)
    return [np.where(y == label, 1.0, -1.0) for label in classes[int(len(classes) == 2) :]]


def _weights(weight, y):
    return np.ones(len(y)) if weight is None else np.asarray(weight, dtype=float)


def objectives(model, X, y, weight=None):
    """Return the fitted model's objective for each class or target."""
    coefs = np.atleast_2d(model.coef_)
    parts = zip(
        _targets(model, y), coefs, np.broadcast_to(model.intercept_, len(coefs)), strict=True
    )
    X, weight = dense(X), _weights(weight, y)
    return np.array([_value(model, X, target, weight, *line) for target, *line in parts])


def optima(model, X, y, weight=None):
    """Return the objective at an independent solution, which is never below the optimum."""
    X, weight = dense(X), _weights(weight, y)
    keep = weight > 0
    X, weight = X[keep], weight[keep]
    if model.fit_intercept:
        full = (X != 0).mean(axis=0) > 0.5  # the others stay sparse
        X = X - full * np.average(X, axis=0, weights=weight)
    solve = _least_squares if model.loss == "squared_error" else _conic
    span = sparse.identity(X.shape[1])
    if X.shape[1] > len(X) and _penalty(model):  # the optimum lies in the span of the rows
        span = np.linalg.qr(X.T)[0]
    values = []
    for target in _targets(model, y):
        coef, intercept = solve(model, X @ span, target[keep], weight)
        values.append(_value(model, X, target[keep], weight, span @ coef, intercept))
    return np.array(values)


def _least_squares(model, X, y, weight):
    mean, root = np.average(y, weights=weight) * model.fit_intercept, np.sqrt(weight)
    shift = np.average(X, axis=0, weights=weight) * model.fit_intercept
    ridge = np.sqrt(model.alpha) * np.eye(X.shape[1] if model.alpha else 0, X.shape[1])
    stacked = np.vstack([root[:, None] * (X - shift), ridge])
    scale = np.linalg.norm(stacked, axis=0)
    scale[scale < 1e-13 * scale.max() + 1e-300] = np.inf
    right = np.append(root * (y - mean), np.zeros(len(ridge)))
    coef = np.linalg.lstsq(stacked / scale, right, rcond=1e-12)[0] / scale
    return coef, mean - shift @ coef


def _conic(model, X, y, weight):
    """Solve for [w, c, q, u] with Clarabel: q is priced by its square and u linearly."""
    (n, p), name = X.shape, model.loss
    classify = is_classifier(model)
    unit = 1.0 if classify else np.abs(y - np.median(y) * model.fit_intercept).mean() or 1.0
    scale = np.sqrt((X**2).mean(axis=0) + 1e-6 * _penalty(model) / n)
    scale[scale < 1e-13 * scale.max() + 1e-300] = np.inf
    A = sparse.csr_matrix(np.column_stack([X / scale, np.full(n, float(model.fit_intercept))]))
    eye, y = sparse.identity(n), y / unit
    square = {"squared_hinge": 1.0, "huber": unit}.get(name, 0.0)
    soft = eye if square else 0 * eye
    if classify:
        weight, price, hard = model.C * weight, 1.0, 0 * eye if square else eye
        rows, limits = [[-sparse.diags(y) @ A, -soft, -hard]], [-np.ones(n)]
    else:
        up, down = (model.quantile, 1 - model.quantile) if name == "quantile" else (1.0, 1.0)
        tube = model.epsilon / unit if name == "epsilon_insensitive" else 0.0
        price = 2 * model.epsilon if name == "huber" else 1.0
        rows = [[-up * A, -up * soft, -eye], [down * A, down * soft, -eye]]
        limits = [tube - up * y, tube + down * y]
    constraints = sparse.bmat([*rows, [None, None, -eye]], format="csc")
    limits = np.concatenate([*limits, np.zeros(n)])
    ridge = _penalty(model) * unit / scale**2
    curvature = 2 * np.concatenate([ridge, [0.0], weight * (square or 1.0), np.zeros(n)])
    linear = np.append(np.zeros(p + 1 + n), price * weight)

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, 20
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-16, 1e-12, 1e-12
    cones = [clarabel.NonnegativeConeT(len(limits))]
    problem = sparse.diags(curvature, format="csc"), linear, constraints, limits, cones, settings
    found = np.array(clarabel.DefaultSolver(*problem).solve().x)
    return unit * found[:p] / scale, unit * found[p] * model.fit_intercept


def is_within(tol, model, X, y, weight=None, best=None):
    """Whether the objective is within ``tol`` of the optimum, or is what counts as 0."""
    is_unbounded = getattr(model, "alpha", None) == 0 and X.shape[1] > WIDEST_FULL
    share = min(model.tol, 1e-6) if is_unbounded else 1e-11
    exact = SimpleNamespace(loss="absolute_error") if model.loss == "epsilon_insensitive" else model
    mass = _weights(weight, y)
    floor = [mass @ row_losses(exact, t, t * (1 - share)) for t in _targets(model, y)]
    floor = 0.0 if is_classifier(model) else np.array(floor)
    best = optima(model, X, y, weight) if best is None else best
    return tol == np.inf or np.all(objectives(model, X, y, weight) <= best * (1 + tol) + floor)


def assert_optimal(model, X, y, weight=None):
    """Fit, and hold the model to its promise."""
    model.fit(X, y, sample_weight=weight)
    assert model.converged_
    assert model.gap_ <= model.tol
    assert is_within(model.tol, model, X, y, weight)
    return model
