"""What each loss says about the noise in a row.

The solver's losses do not serve here. They know nothing of variances, and give a kink no curvature.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from .._input.amounts_score import deviances
from .._types import Floats

#: A residual within this share of the kernel's bandwidth lies on the fitted quantile.
ON_THE_KINK = 1e-3
#: The window of Hall and Sheather reaches at most this share of the way to the nearer extreme.
_WIDEST_WINDOW = 0.9


class RowTerms(NamedTuple):
    """The loss of some rows and its derivatives, which have one line for each score of a row."""

    loss: Floats
    #: How fast the loss falls as the score rises.
    slope: Floats
    curvature: Floats
    #: The variance of the slope if the model is true, in units of the dispersion.
    variance: Floats
    #: Two different scores have minus the product of these as their curvature and covariance.
    coupling: Floats | None = None
    #: The variance of the slope, if that is known whatever the law of the noise.
    known_square: Floats | None = None


@dataclass(frozen=True)
class Huber:
    """Huber's loss, which is the squared error if ``epsilon`` is infinite."""

    column: int
    epsilon: float

    #: It is estimated from the residuals.
    dispersion = None
    #: Whether y is the score plus noise.
    is_additive = True

    def terms(self, codes: Floats, scores: Floats) -> RowTerms:
        residual = codes[:, self.column] - scores
        pulled_in = np.clip(residual, -self.epsilon, self.epsilon)
        return RowTerms(
            loss=(pulled_in * (2 * residual - pulled_in))[0],
            slope=2 * pulled_in,
            curvature=2.0 * (pulled_in == residual),
            variance=np.ones(scores.shape),
        )


@dataclass(frozen=True)
class Quantile:
    """The pinball loss. Its curvature is the density of the residuals at 0, by a normal kernel."""

    column: int
    quantile: float
    bandwidth: float
    #: The absolute error is twice the pinball loss of the median.
    factor: float

    is_additive = True

    @property
    def dispersion(self) -> float:
        return self.factor**2 * self.quantile * (1 - self.quantile)

    def terms(self, codes: Floats, scores: Floats) -> RowTerms:
        residual = codes[:, self.column] - scores
        distance = residual / self.bandwidth
        return RowTerms(
            loss=self.factor * (residual * (self.quantile - (residual < 0)))[0],
            slope=self.factor * (self.quantile - ndtr(-distance / ON_THE_KINK)),
            curvature=self.factor * norm.pdf(distance) / self.bandwidth,
            variance=np.ones(scores.shape),
            known_square=np.full(scores.shape, self.dispersion),
        )


def kernel_bandwidth(residual: Floats, weight: Floats, quantile: float, n_rows: float) -> float:
    """Return the standard deviation of a kernel as wide as the window of Hall and Sheather.

    Their window is a range of quantiles. As in Koenker's *Quantile Regression*, a normal law
    with the spread of the residuals turns that into the units of y.
    """
    centre = ndtri(quantile)
    shape = 1.5 * norm.pdf(centre) ** 2 / (2 * centre**2 + 1)
    window = (ndtri(0.975) ** 2 * shape / n_rows) ** (1 / 3)
    window = min(window, _WIDEST_WINDOW * min(quantile, 1 - quantile))
    order = np.argsort(residual)
    below = np.cumsum(weight[order]) / weight.sum()
    lower, upper = residual[order[np.searchsorted(below, [0.25, 0.75])]]
    deviation = np.cov(residual, aweights=weight, ddof=0) ** 0.5
    spread = min(deviation, (upper - lower) / (2 * ndtri(0.75))) or deviation
    return float(spread * (ndtri(quantile + window) - ndtri(quantile - window)) / 3**0.5)


@dataclass(frozen=True)
class Tweedie:
    """A deviance, whose codes are those of `Amounts`."""

    column: int
    power: float
    #: The code that stands for a y of zero.
    zero: float
    #: It is 2 for the Poisson loss, and otherwise None, to be estimated.
    dispersion: float | None

    is_additive = False

    def terms(self, codes: Floats, scores: Floats) -> RowTerms:
        own = codes[:, self.column]
        logs = np.where(own == self.zero, -np.inf, own)
        observed = 2 * np.exp(logs + (1 - self.power) * scores)
        expected = 2 * np.exp((2 - self.power) * scores)
        return RowTerms(
            loss=deviances(logs, scores[0], self.power),
            slope=observed - expected,
            curvature=(self.power - 1) * observed + (2 - self.power) * expected,
            variance=expected,
        )


@dataclass(frozen=True)
class Logit:
    """The log loss of two or more classes, in the scores of the others less that of the first."""

    dispersion = 1.0
    is_additive = False

    def terms(self, codes: NDArray[Any], scores: Floats) -> RowTerms:
        # SciPy's log_softmax would round the loss of a nearly certain row to zero.
        logs, rows = np.pad(scores, [(1, 0), (0, 0)]), np.arange(len(codes))
        logs -= logs.max(axis=0)
        others = np.exp(logs)
        others[logs.argmax(axis=0), rows] = 0.0
        logs -= np.log1p(others.sum(axis=0))
        own, rest = np.exp(logs[1:]), -np.expm1(logs[1:])
        is_label = codes == np.arange(1, len(logs))[:, None]
        return RowTerms(
            loss=-logs[codes, rows],
            slope=np.where(is_label, rest, -own),
            curvature=own * rest,
            variance=own * rest,
            coupling=own,
        )


Likelihood = Huber | Quantile | Tweedie | Logit
