"""The log loss of several classes, log(Σ exp(score)) less the score of a row's own class.

A row's y is 1 for its class and 0 for the others. Its dual values are y less some probabilities,
and so they add up to zero. The loss of a nearly certain row keeps its digits, because it is taken
from the probabilities of the wrong classes.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.namespace import namespace
from .._types import Array, Floats
from .base import Loss


def _over_classes(array: Array) -> Array:
    return namespace(array).sum(array, axis=0, keepdims=True)


def _below_top(score: Array) -> Array:
    return score - namespace(score).max(score, axis=0, keepdims=True)


class _Numbers(NamedTuple):
    smoothing: float = 2.0


class Softmax(_Numbers, Loss):
    is_margin = is_joint = True
    steepest = 1.0
    #: Any loss below log 2 puts a row on the side of its own class.
    separating_loss = 0.5

    def value(self, y: Array, score: Array) -> Array:
        xp, score = namespace(score), _below_top(score)
        return xp.log1p(_over_classes(xp.exp(score) - y)) - _over_classes(y * score)

    def slope(self, y: Array, score: Array) -> Array:
        return self._duals(y, self.curvature(y, score))

    def curvature(self, y: Array, score: Array) -> Array:
        """Return the probabilities p. A row's Hessian is diag(p) - p pᵀ / Σ p."""
        odds = namespace(score).exp(_below_top(score))
        return odds / _over_classes(odds)

    def gap(self, y: Array, score: Array, dual: Array) -> Array:
        """Return the Kullback-Leibler divergence of the model from the dual values."""
        xp = namespace(score)
        wrong = xp.maximum(-dual, 0.0)
        logs = xp.log(xp.maximum(wrong, 1e-320)) + (_over_classes(y * score) - score)
        total = xp.minimum(_over_classes(wrong), 1.0 - 2.0**-53)
        right = (1.0 - total) * xp.log1p(-total)
        return self.value(y, score) + (_over_classes(wrong * logs) + right)

    def hessian_times(self, curvature: Array, change: Array) -> Array:
        xp = namespace(change)
        total = xp.maximum(_over_classes(curvature), 1e-300)
        out = curvature * (change - _over_classes(curvature * change) / total)
        # The entry of a nearly certain class has lost its digits, but the entries add up to zero.
        return out - xp.astype(curvature > total / 2, out.dtype) * _over_classes(out)

    @staticmethod
    def variances(chances: Array) -> Array:
        """Return each row's Hessian's diagonal, with all digits of a nearly certain class's."""
        xp, total = namespace(chances), _over_classes(chances)
        is_likely = xp.astype(chances > total / 2, chances.dtype)
        unlikely = _over_classes(chances - is_likely * chances)
        return chances / total * ((1 - is_likely) * (total - chances) + is_likely * unlikely)

    def feasible(self, y: Array, dual: Array, least: Array) -> Array:
        xp = namespace(dual)
        dual = self._duals(y, xp.where(-dual > least, -dual, 0.0))
        return dual / xp.maximum(xp.max(dual, axis=0, keepdims=True), 1.0)

    def row_slopes(self, y: Floats, i: int, scores: Floats) -> None:
        top, total = scores[0], 0.0
        for k in range(len(scores)):
            top = max(top, scores[k])
        for k in range(len(scores)):
            scores[k] = np.exp(scores[k] - top)
        for k in range(len(scores)):
            total += scores[k]
        for k in range(len(scores)):
            scores[k] = y[k, i] - scores[k] / total

    @staticmethod
    def _duals(y: Array, chances: Array) -> Array:
        wrong = chances - y * chances
        return y * _over_classes(wrong) - wrong
