"""The log loss of several classes, log(Σ exp(score)) less the score of a row's own class.

It is a *joint* loss, so it has its own versions of the functions in `loops`. A row's target is 1
for its class and -1 for the others. Its dual values are that class's indicator less some
probabilities, and so they add up to zero. Each class is given an equal share of every total.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import device, kernel
from .._types import Floats


def probabilities(target: Floats, dual: Floats) -> Floats:
    """Return the probabilities that some dual values stand for."""
    return np.maximum((target > 0) - dual, 0.0)


def duals(target: Floats, chances: Floats) -> Floats:
    """Invert `probabilities`. A sum over the wrong classes keeps its digits when it is small."""
    own = target > 0
    wrong = np.where(own, 0.0, chances)
    return own * wrong.sum(axis=0) - wrong


@device
def normalise(chances: Floats) -> tuple[int, float]:
    """Turn scores into probabilities. Return the greatest's class, and minus its logarithm."""
    top, others = 0, 0.0
    for k in range(len(chances)):
        top = k if chances[k] > chances[top] else top
    highest = chances[top]
    for k in range(len(chances)):
        chances[k] = np.exp(chances[k] - highest)
        others += chances[k] * (k != top)
    for k in range(len(chances)):
        chances[k] /= 1.0 + others
    return top, np.log1p(others)


def curved(chances: Floats, change: Floats) -> Floats:
    """Return each row's Hessian, diag(p) - p pᵀ / Σ p, times a change of its scores."""
    total = np.maximum(chances.sum(axis=0), 1e-300)
    out = change - np.einsum("ki,ki->i", chances, change) / total
    out *= chances
    # The entry of a nearly certain class has lost its digits, but the entries add up to zero.
    np.subtract(out, out.sum(axis=0), out=out, where=chances > total / 2)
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
    def steadiness(self) -> float:
        """The divergence of two probabilities is at most twice its quadratic model."""
        return 0.5

    @property
    def has_tails(self) -> bool:
        return True

    @property
    def takes_logs(self) -> bool:
        return False

    @property
    def separating_loss(self) -> float:
        """Any loss below log 2 puts a row on the side of its own class."""
        return 0.5

    @property
    def is_piecewise(self) -> bool:
        return False

    @property
    def is_joint(self) -> bool:
        return True

    def curvature_bound(self, value: Floats | float, reach: Floats) -> Floats | float:
        return 1 / self.smoothing

    def nudged(
        self, target: Floats, dual: Floats, change: Floats, curvature: Floats, least: Floats
    ) -> Floats:
        chances = probabilities(target, dual)
        chances += curved(chances, change)
        dual = duals(target, chances * (chances > least))
        return dual / np.maximum(dual.max(axis=0), 1.0)

    def slopes(self, target: Floats, i: int, width: float, scores: Floats) -> None:
        """Turn the scores of row i into its slopes."""
        normalise(scores)
        for k in range(len(scores)):
            scores[k] = (target[k, i] > 0.0) - scores[k]

    def coupling(
        self, target: Floats, residual: Floats, dual: Floats, i: int, k: int, m: int
    ) -> float:
        first, second = (target[k, i] > 0.0) - dual[k, i], (target[m, i] > 0.0) - dual[m, i]
        return self.smoothing * first * second * (k != m)

    @kernel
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
        count, chances = len(target), np.empty(len(target))
        total = excess = present = 0.0
        for i in range(start, stop):
            own, wrong = 0, 0.0
            for k in range(count):
                chances[k] = target[k, i] - residual[k, i]
                own = k if target[k, i] > 0.0 else own
            score = chances[own]
            top, loss = normalise(chances)
            loss += (target[top, i] - residual[top, i] - score) * (top != own)
            gap = loss  # it becomes the Kullback-Leibler divergence of the model from the anchor
            for k in range(count):
                chance = (max(-anchor[k, i], 0.0) if len(anchor) else chances[k]) * (k != own)
                if len(anchor) and chance > 0.0:
                    gap += chance * (np.log(chance) + score - target[k, i] + residual[k, i])
                dual[k, i], weighted[k, i] = -chance, -chance * weight[i]
                wrong += chance
            dual[own, i], weighted[own, i] = wrong, wrong * weight[i]
            if len(anchor):
                excess += weight[i] * (
                    gap + ((1.0 - wrong) * np.log1p(-wrong) if wrong < 1.0 else 0.0)
                )
            total += weight[i] * loss
            present += weight[i] > 0.0
        for k in range(count):
            totals[0, k], totals[1, k], totals[2, k] = total / count, excess / count, present

    @kernel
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
        count, chances = len(target), np.empty(len(target))
        slope = bend = 0.0
        for i in range(start, stop):
            own, mean, square = 0, 0.0, 0.0
            for k in range(count):
                chances[k] = target[k, i] - residual[k, i] + length[0] * change[k, i]
                own = k if target[k, i] > 0.0 else own
            normalise(chances)
            for k in range(count):
                mean += chances[k] * (change[k, i] - change[own, i])
                square += chances[k] * (change[k, i] - change[own, i]) ** 2
            slope += weight[i] * mean
            bend += weight[i] * (square - mean * mean)
        for k in range(count):
            totals[0, k], totals[1, k] = slope / count, bend / count

    def usable_curvatures(
        self,
        target: Floats,
        weight: Floats,
        residual: Floats,
        dual: Floats,
        most: Floats,
        spare: Floats,
        out: Floats,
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
