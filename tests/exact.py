"""The objective of a model on the data as given, in higher precision than float64.

Each number is cut into halves whose products are exact, and `math.fsum` adds those without error.
"""

import math

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from . import reference


def _halves(values):
    mantissa, exponent = np.frexp(np.asarray(values, float))
    top = np.ldexp(np.round(np.ldexp(mantissa, 26)), exponent - 26)
    return top, values - top


def _sums(X, coefs, constants):
    """Return X times the sum of some vectors, plus some columns, rounded only once."""
    X = sparse.csr_matrix(X, dtype=float)
    terms = [x * w[X.indices] for x in _halves(X.data) for coef in coefs for w in _halves(coef)]
    terms, constants = np.column_stack(terms), np.column_stack(constants).tolist()
    rows = zip(X.indptr, X.indptr[1:], constants, strict=False)
    return np.array([math.fsum(terms[a:b].ravel().tolist() + rest) for a, b, rest in rows])


def _differences(X, coef, intercept, y, tube=0.0):
    """Return the scores less y, with the digits of how far they are beyond a tube."""
    plain, sizes = X @ coef + intercept - y, abs(X) @ np.abs(coef) + abs(intercept) + np.abs(y)
    if len(rows := np.flatnonzero(sizes > 1e3 * np.abs(np.abs(plain) - tube))):
        plain[rows] = _sums(X[rows], [coef], [np.full(len(rows), intercept), -y[rows]])
    return plain


def _softmax_scores(X, coef, intercept, own):
    """Return each row's scores less that of its own class."""
    scores = X @ coef.T + intercept
    scores -= scores[np.arange(len(own)), own][:, None]
    is_large = abs(X) @ np.abs(coef).max(axis=0) + np.abs(intercept[np.unique(own)]).max() > 1e3
    for label in np.unique(own[is_large]):
        rows = np.flatnonzero(is_large & (own == label))
        for k in range(len(coef)):
            constants = np.outer([intercept[k], -intercept[label]], np.ones(len(rows)))
            scores[rows, k] = _sums(X[rows], [coef[k], -coef[label]], constants)
    return scores


def objectives(model, X, y, weight, coef, intercept):
    """Return the objective of each class or target, for a model's parameters and given numbers."""
    coef, keep = np.atleast_2d(coef), np.flatnonzero(weight)
    intercept, targets = np.broadcast_to(intercept, len(coef)), reference.targets_of(model, y)
    X, weight = X[keep].astype(float), weight[keep]
    if targets[0].ndim == 2:
        signs = targets[0][keep]
        scores = _softmax_scores(X, coef, intercept, signs.argmax(axis=1))
        losses = reference.row_losses(model, signs, scores)
        return np.array([weight @ losses + reference.penalty_of(model, coef.T)])
    values, given = [], model
    for target, own, constant in zip(targets, coef, intercept, strict=True):
        target, model = target[keep], reference.with_numbers(given, len(values))
        if reference.power_of(model):
            scores = _differences(X, own, constant, 0 * target)
            if len(near := np.flatnonzero(np.abs(np.exp(scores) - target) < 1e-3 * target)):
                constants, scores = [np.full(len(near), constant)], scores.astype(np.longdouble)
                scores[near] = _sums(X[near], [own], constants)
                scores[near] += _sums(X[near], [own], [*constants, -scores[near].astype(float)])
            losses = reference.row_losses(model, target, scores)
        elif reference.loss_of(model) == "log_loss":
            losses = reference.row_losses(model, target, _differences(X, own, constant, 0 * target))
        else:  # a margin of 1 + d is as far from its kink as a residual of d
            tube = model.epsilon if model.loss == "epsilon_insensitive" else 0.0
            apart = _differences(X, own, constant, target, tube)
            hinge = np.maximum(-target * apart, 0) ** (1 + (model.loss == "squared_hinge"))
            losses = (
                model.C * hinge if is_classifier(model) else reference.row_losses(model, 0, apart)
            )
        values.append(weight @ losses + reference.penalty_of(model, own))
    return np.array(values)


def of_fit(model, X, y, weight=None):
    """Return the objectives of a fitted model."""
    weight = np.ones(len(y)) if weight is None else weight
    return objectives(model, X, y, weight, model.coef_, model.intercept_)
