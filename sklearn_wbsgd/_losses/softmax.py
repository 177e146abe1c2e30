"""The log loss of several classes, log(Σ exp(score)) less the score of a row's own class.

It is a *joint* loss, so it has its own versions of the loops in `base`. A row's target is 1 for
its class and -1 for the others. Its dual values are that class's indicator less some
probabilities, and so they add up to zero. Each class is given an equal share of every total.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlog1py, xlogy

from .._compile import device
from .._types import Floats


def probabilities(target: Floats, dual: Floats) -> Floats:
    """Return the probabilities that some dual values stand for."""
    return np.maximum((target > 0) - dual, 0.0)


def _duals(target: Floats, chances: Floats) -> Floats:
    """Invert `probabilities`. A sum over the wrong classes keeps its digits when it is small."""
    own = target > 0
    wrong = np.where(own, 0.0, chances)
    return own * wrong.sum(axis=0) - wrong


def _normalised(target: Floats, residual: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the scores less their greatest, their probabilities, and what divided those."""
    scores = target - residual
    scores -= scores.max(axis=0)
    chances = np.exp(scores)
    sums = chances.sum(axis=0)
    chances /= sums
    return scores, chances, sums


def curved(chances: Floats, change: Floats) -> Floats:
    """Return each row's Hessian, diag(p) - p pᵀ, times a change of its scores."""
    out = change - np.einsum("ki,ki->i", chances, change)
    out *= chances
    # The entry of a nearly certain class has lost its digits, but the entries add up to zero.
    np.subtract(out, out.sum(axis=0), out=out, where=chances > 0.5)
    return out


class Softmax(NamedTuple):
    smoothing: float = 2.0

    @property
    def is_margin(self) -> bool:
        return True

    @property
    def steepest(self) -> float:
        return 1.0

    @property
    def constant_curvature(self) -> float:
        return 0.0

    @property
    def is_piecewise(self) -> bool:
        return False

    @property
    def is_joint(self) -> bool:
        return True

    def nudged(self, target: Floats, dual: Floats, change: Floats, least: Floats) -> Floats:
        chances = probabilities(target, dual)
        chances += curved(chances, change)
        dual = _duals(target, chances * (chances > least))
        return dual / np.maximum(dual.max(axis=0), 1.0)

    @device
    def slopes(self, target: Floats, i: int, width: float, scores: Floats) -> None:
        """Turn the scores of row i into its slopes."""
        top, total = scores[0], 0.0
        for k in range(len(scores)):
            top = max(top, scores[k])
        for k in range(len(scores)):
            scores[k] = np.exp(scores[k] - top)
            total += scores[k]
        for k in range(len(scores)):
            scores[k] = (target[k, i] > 0.0) - scores[k] / total

    def survey(
        self,
        target: Floats,
        weight: Floats,
        residual: Floats,
        anchor: Floats,
        width: Floats,
        dual: Floats,
        weighted: Floats,
        start: int,
        stop: int,
        totals: Floats,
    ) -> None:
        """Dual values are the anchor if there is one, and otherwise the slopes."""
        part = slice(start, stop)
        target, weight = target[:, part], weight[part]
        scores, chances, sums = _normalised(target, residual[:, part])
        slopes = _duals(target, chances)
        wrong, own_score = slopes.max(axis=0), (scores * (target > 0)).sum(axis=0)
        losses = np.where(own_score < 0, np.log(sums) - own_score, -np.log1p(-wrong))
        totals[0] = weight @ losses / len(target)
        dual[:, part] = own = anchor[:, part] if len(anchor) else slopes
        if len(anchor):  # the Kullback-Leibler divergence of the model from these probabilities
            others, wrong = np.maximum(-own, 0.0), np.minimum(own.max(axis=0), 1.0)
            entropy = xlogy(others, others).sum(axis=0) + xlog1py(1 - wrong, -wrong)
            margins = (others * (own_score - scores)).sum(axis=0)
            totals[1] = weight @ (losses + entropy + margins) / len(target)
        np.multiply(own, weight, out=weighted[:, part])
        totals[2] = np.count_nonzero(weight)

    def along_line(
        self,
        target: Floats,
        weight: Floats,
        residual: Floats,
        change: Floats,
        width: Floats,
        length: Floats,
        start: int,
        stop: int,
        totals: Floats,
    ) -> None:
        part = slice(start, stop)
        target, weight, change = target[:, part], weight[part], change[:, part]
        chances = _normalised(target, residual[:, part] - length[0] * change)[1]
        change = change - (change * (target > 0)).sum(axis=0)
        chances *= change
        mean = chances.sum(axis=0)
        totals[0] = weight @ mean / len(target)
        totals[1] = weight @ (np.einsum("ki,ki->i", chances, change) - mean**2) / len(target)

    def mobilities(
        self, target: Floats, weight: Floats, dual: Floats, most: Floats, spare: Floats, out: Floats
    ) -> None:
        """Find the diagonal of each row's weighted Hessian."""
        np.abs(dual, out=out)
        out *= np.maximum(1 - out, 0.0)
        out *= weight

    def target_sizes(
        self, target: Floats, weight: Floats, start: int, stop: int, totals: Floats
    ) -> None:
        mass = weight[start:stop].sum()
        totals[0] = (target[:, start:stop] > 0) @ weight[start:stop]
        totals[1], totals[2] = mass - totals[0], mass
        totals[3] = mass * np.log(len(target)) / len(target)
