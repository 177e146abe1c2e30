"""The kernel that gives the pinball loss a curvature: the density of the residuals at zero."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import norm

from .._input.pinball import weighted_quantiles
from .._types import Floats

#: A residual within this share of the textbook kernel's width lies on the fitted quantile.
_ON_THE_KINK = 1e-3
#: The window of Hall and Sheather reaches at most this share of the way to the nearer extreme.
_WIDEST_WINDOW = 0.9


class Kernel(NamedTuple):
    """Two halves of normal densities, which meet at zero."""

    #: Their standard deviations, for negative and for positive residuals.
    below: float
    above: float
    #: A row whose residual is no larger than this counts as fitted exactly.
    exact: float

    def density(self, residual: Floats) -> Floats:
        distance = residual / np.where(residual < 0, self.below, self.above)
        return np.exp(-(distance**2) / 2) / ((self.below + self.above) * (np.pi / 2) ** 0.5)


def window_about(quantile: float, n_rows: float) -> Floats:
    """Return the two levels between which Hall and Sheather would measure the density."""
    centre = ndtri(quantile)
    shape = 1.5 * norm.pdf(centre) ** 2 / (2 * centre**2 + 1)
    reach = (ndtri(0.975) ** 2 * shape / n_rows) ** (1 / 3)
    reach = min(reach, _WIDEST_WINDOW * min(quantile, 1 - quantile))
    return np.array([quantile - reach, quantile + reach])


def textbook_kernel(residual: Floats, weight: Floats, window: Floats, rounding: float) -> Kernel:
    """Return the kernel of Koenker's *Quantile Regression*, which is symmetric.

    A normal law with the spread of the residuals turns the window into the units of y.
    """
    lower, upper = weighted_quantiles(residual, weight, np.array([0.25, 0.75]))
    deviation = np.cov(residual, aweights=weight, ddof=0) ** 0.5
    spread = min(deviation, (upper - lower) / (2 * ndtri(0.75))) or deviation
    width = max(float(spread * np.ptp(ndtri(window)) / 3**0.5), rounding)
    return Kernel(below=width, above=width, exact=max(_ON_THE_KINK * width, rounding))


def adapted_kernel(residual: Floats, weight: Floats, window: Floats, textbook: Kernel) -> Kernel:
    """Return a kernel that assumes no law, since the residuals' own quantiles give its widths.

    Each half has the variance of its side of the window. So in a tail, the kernel reaches far
    outwards, where rows are few, and not inwards, where it would find too high a density. The
    rows that the fit has put on the quantile say nothing of the noise, and are left out.
    """
    is_noise = np.abs(residual) > textbook.exact
    if not is_noise.any():
        return textbook
    lower, upper = weighted_quantiles(residual[is_noise], weight[is_noise], window) / 3**0.5
    return textbook._replace(below=max(-lower, textbook.exact), above=max(upper, textbook.exact))
