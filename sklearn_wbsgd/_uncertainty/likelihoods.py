"""What each loss says about the noise in a row.

The solver's losses do not serve here. They know nothing of variances, and give a kink no curvature.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from .._input.amounts_score import deviances
from .._types import Flags, Floats
from .kernel import Kernel


class RowTerms(NamedTuple):
    """The loss of some rows and its derivatives, which have one line for each score of a row."""

    loss: Floats
    #: How fast the loss falls as the score rises.
    slope: Floats
    curvature: Floats
    #: The variance of the slope if the model is true, in units of the dispersion.
    variance: Floats
    #: The chances of all classes, the first included. Two different scores have minus the
    #: product of theirs as their curvature and covariance.
    chances: Floats | None = None
    #: The variance of the slope, if that is known whatever the law of the noise.
    known_square: Floats | None = None
    #: Which rows lie on a fitted quantile.
    is_on_kink: Flags | None = None

    @property
    def squared_slope(self) -> Floats:
        return self.slope**2 if self.known_square is None else self.known_square

    def part(self, rows: slice) -> "RowTerms":
        parts: list[Any] = [None if each is None else each[..., rows] for each in self]
        return RowTerms(*parts)


@dataclass(frozen=True)
class Huber:
    """Huber's loss, which is the squared error if ``epsilon`` is infinite."""

    column: int
    epsilon: float

    #: It is estimated from the residuals.
    dispersion = None
    #: Whether y is the score plus noise.
    is_additive = True

    @property
    def counts_rows(self) -> bool:
        """Whether the curvature is a count of the rows near the fit, with a noise of its own."""
        return self.epsilon < np.inf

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
    """The pinball loss. Its curvature is the density of the residuals at 0, by a kernel."""

    column: int
    quantile: float
    kernel: Kernel
    #: The absolute error is twice the pinball loss of the median.
    factor: float

    is_additive = True
    counts_rows = True

    @property
    def dispersion(self) -> float:
        return self.factor**2 * self.quantile * (1 - self.quantile)

    def terms(self, codes: Floats, scores: Floats) -> RowTerms:
        residual = codes[:, self.column] - scores
        return RowTerms(
            loss=self.factor * (residual * (self.quantile - (residual < 0)))[0],
            slope=self.factor * (self.quantile - ndtr(-residual / self.kernel.exact)),
            curvature=self.factor * self.kernel.density(residual),
            variance=np.ones(scores.shape),
            known_square=np.full(scores.shape, self.dispersion),
            is_on_kink=np.abs(residual[0]) <= self.kernel.exact,
        )

    def coarseness(self, n_tied: float, n_rows: float) -> float:
        """Return the step between two values of y, in standard errors of its quantile.

        ``n_tied`` rows lie on the quantile, beyond those that any fit puts there. One step passes
        so many rows, and one standard error passes the deviation of a binomial count.
        """
        return max(n_tied, 0.0) / (n_rows * self.quantile * (1 - self.quantile)) ** 0.5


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
    counts_rows = False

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
    counts_rows = False

    def terms(self, codes: NDArray[Any], scores: Floats) -> RowTerms:
        # SciPy's log_softmax would round the loss of a nearly certain row to zero.
        logs, rows = np.pad(scores, [(1, 0), (0, 0)]), np.arange(len(codes))
        logs -= logs.max(axis=0)
        others = np.exp(logs)
        others[logs.argmax(axis=0), rows] = 0.0
        logs -= np.log1p(others.sum(axis=0))
        chances = np.exp(logs)
        own, rest = chances[1:], -np.expm1(logs[1:])
        is_label = codes == np.arange(1, len(logs))[:, None]
        return RowTerms(
            loss=-logs[codes, rows],
            slope=np.where(is_label, rest, -own),
            curvature=own * rest,
            variance=own * rest,
            chances=chances,
        )


@dataclass(frozen=True)
class Uniform:
    """The same curvature in every row, whatever y is. Its Hessian is the Gram matrix of X."""

    dispersion = None
    is_additive = True
    counts_rows = False

    def terms(self, codes: NDArray[Any], scores: Floats) -> RowTerms:
        zeros, ones = np.zeros(scores.shape), np.ones(scores.shape)
        return RowTerms(loss=zeros[0], slope=zeros, curvature=ones, variance=ones)


Likelihood = Huber | Quantile | Tweedie | Logit | Uniform
