"""Two columns that agree in nearly all digits, and whose difference predicts y.

That difference is exact in float64. With it for a column, the same problem is well conditioned,
and every objective can be evaluated without cancellation.
"""

import numpy as np
from scipy.special import logsumexp
from sklearn.linear_model import LinearRegression, LogisticRegression, QuantileRegressor

from .helpers import LOG_LOSSES

PEERS = {
    "squared_error": LinearRegression(),
    "absolute_error": QuantileRegressor(alpha=0),
    **dict.fromkeys(LOG_LOSSES, LogisticRegression(C=1e12, tol=1e-12, max_iter=1000)),
}


def twins(loss, distance, seed, sign=1, n_rows=80):
    """Return X, the same with the difference for its last column, and y."""
    rng = np.random.default_rng([seed, n_rows])
    X, hidden = rng.normal(size=(n_rows, 4)), rng.normal(size=n_rows)
    X[:, 3] = sign * X[:, 0] + distance * hidden
    y = X[:, 1] + X[:, 2] + 1.5 * rng.normal(size=n_rows) + (0.1 + 0.3 * seed) * hidden
    if loss in LOG_LOSSES:
        y = np.digitize(y, [-1, 1] if loss == "softmax" else [0])
    return X, np.column_stack([X[:, :3], X[:, 3] - sign * X[:, 0]]), y


def total_loss(loss, scores, y):
    if loss == "softmax":
        return np.sum(logsumexp(scores, axis=1) - scores[np.arange(len(y)), y])
    if loss == "log_loss":
        return np.logaddexp(0, (1 - 2 * y) * scores[:, 0]).sum()
    return np.sum(np.abs(y - scores[:, 0]) ** (1 + (loss == "squared_error")))


def losses_of(model, loss, plain, y, sign=1):
    """Return the loss of a model and the least loss, which scikit-learn finds."""
    coef, scaled = np.atleast_2d(model.coef_).copy(), plain / plain.std(axis=0)
    coef[:, 0] += sign * coef[:, 3]
    peer = PEERS[loss].fit(scaled, y)
    scores = (
        plain @ coef.T + model.intercept_,
        scaled @ np.atleast_2d(peer.coef_).T + peer.intercept_,
    )
    return [total_loss(loss, each, y) for each in scores]
