"""What each loss says about the noise in a row.

Values, slopes and curvatures are the loss's own. It knows nothing of variances, and gives a kink no
curvature.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from .._losses.base import Loss
from .._losses.catalogue import named
from .._losses.softmax import Softmax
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
class Smooth:
    """A regressor's loss that has a curvature."""

    loss: Loss
    column: int
    #: It is 2 for the Poisson loss, and otherwise None, to be estimated from the residuals.
    dispersion: float | None = None

    @property
    def is_additive(self) -> bool:
        """Whether y is the score plus noise."""
        return self.loss.is_additive

    @property
    def counts_rows(self) -> bool:
        """Whether the curvature is a count of the rows near the fit, with a noise of its own."""
        return self.loss.is_piecewise and not self.loss.constant_curvature

    def terms(self, codes: Floats, scores: Floats) -> RowTerms:
        loss, y = self.loss, codes[:, self.column]
        # Under a log link, that variance is the curvature at the row's own mean.
        variance = (
            np.ones(scores.shape) if self.is_additive else loss.curvature(np.exp(scores), scores)
        )
        return RowTerms(
            loss.value(y, scores)[0], loss.slope(y, scores), loss.curvature(y, scores), variance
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
        residual = (y := codes[:, self.column]) - scores
        return RowTerms(
            loss=self.factor * named("quantile", self.quantile).value(y, scores)[0],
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
class Logit:
    """The log loss of two or more classes, in the scores of the others less that of the first."""

    dispersion = 1.0
    is_additive = False
    counts_rows = False

    def terms(self, codes: NDArray[Any], scores: Floats) -> RowTerms:
        loss, scores = Softmax(), np.concatenate([np.zeros((1, len(codes))), scores])
        y = 1.0 * (codes == np.arange(len(scores))[:, None])
        chances = loss.curvature(y, scores)
        variances = loss.variances(chances)[1:]
        return RowTerms(
            loss=loss.value(y, scores)[0],
            slope=loss.slope(y, scores)[1:],
            curvature=variances,
            variance=variances,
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


Likelihood = Smooth | Quantile | Logit | Uniform
