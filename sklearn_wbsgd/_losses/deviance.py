"""The Tweedie deviances with a log link, from Poisson's at a power of 1 to Gamma's at 2.

A row's score plus an offset is the logarithm of its mean μ. With r = log(y / μ), α = power - 1 and
β = 2 - power, its loss is two exponentials,

    u / α + v / β - w / (α β),    where w = 2 y^β,  u = w exp(α r),  v = w exp(-β r) = 2 μ^β.

The slope is u - v, and the curvature α u + β v.

The conjugate has no closed form between the two powers. But a dual value can be split between the
exponentials in any way, and the sum of their Fenchel-Young gaps is an upper bound on the row's.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._runtime.compile import device
from .._runtime.namespace import namespace
from .._types import Array, Floats
from .base import Loss

#: Neither exponential goes beyond this, so that the square of a slope is finite.
CEILING = 1e150
_LOG_CEILING = math.log(CEILING / 4)
#: Beside a mean that is exp(this) times larger, y is as good as zero.
_LOST = 700.0
#: A fit with a loss below this share of the least positive y's w has its optimum at infinity.
_VANISHING = 1e-8


class Summary(NamedTuple):
    """The values of one column of y."""

    mean: float
    least: float
    least_positive: float
    greatest: float


class _Numbers(NamedTuple):
    power: float
    offset: float = 0.0
    summary: Summary = Summary(1.0, 1.0, 1.0, 1.0)


@device
def _rising(loss: "Deviance", y: Array, score: Array) -> Array:
    """Return u."""
    if loss.power == 1:
        return 2.0 * y
    xp = namespace(score)
    exponent = xp.log(y) - (loss.power - 1) * (score + loss.offset)
    return 2.0 * xp.exp(xp.minimum(exponent, _LOG_CEILING))


@device
def _falling(loss: "Deviance", score: Array) -> Array:
    """Return v."""
    xp = namespace(score)
    return 2.0 * xp.exp(xp.minimum((2 - loss.power) * (score + loss.offset), _LOG_CEILING))


def _above_tangent(rate: float, way: Array) -> Array:
    """Return how far exp(rate · way) lies above its tangent at zero, over the rate."""
    xp = namespace(way)
    return xp.expm1(rate * way) / rate - way if rate else 0.0


def _divergence(slope: Array, log_slope: Array, move: Array, rate: float) -> Array:
    """Return the Fenchel-Young gap of one exponential, whose slope may have underflowed."""
    xp = namespace(move)
    if not rate:
        return xp.zeros_like(move)
    growth = xp.where(move < slope, xp.log1p(move / slope), xp.log(slope + move) - log_slope)
    return xp.where(move <= -slope, slope, xp.maximum((slope + move) * growth - move, 0.0)) / rate


class Deviance(_Numbers, Loss):
    @cached_property
    def smoothing(self) -> float:  # type: ignore[override]
        """One over the curvature of a row that has the mean of y, and is predicted so."""
        return 1 / (2 * self.summary.mean ** (2 - self.power))

    @cached_property
    def separating_loss(self) -> float:  # type: ignore[override]
        least = _VANISHING * self.summary.least_positive ** (2 - self.power)
        return max(least, 1e-300) if self.summary.least == 0 else 0.0

    def value(self, y: Array, score: Array) -> Array:
        xp, alpha, beta = namespace(score), self.power - 1, 2 - self.power
        r = self._residual(y, score)
        value = 2.0 * y**beta * (_above_tangent(alpha, r) + _above_tangent(beta, -r))
        if beta:
            value = xp.where(beta * r < -_LOST, _falling(self, score) / beta, value)
        return xp.minimum(xp.maximum(value, 0.0), CEILING)

    def slope(self, y: Array, score: Array) -> Array:
        return _rising(self, y, score) - _falling(self, score)

    def curvature(self, y: Array, score: Array) -> Array:
        u, v = _rising(self, y, score), _falling(self, score)
        return (self.power - 1) * u + (2 - self.power) * v

    def dual_range(self, y: Array) -> tuple[Array, Array]:
        lower = -2.0 if self.power == 2 else -math.inf
        if self.power == 1:
            return lower, 2.0 * y
        return lower, namespace(y).where(y > 0, y + math.inf, y)

    def gap(self, y: Array, score: Array, dual: Array) -> Array:
        xp, alpha, beta = namespace(score), self.power - 1, 2 - self.power
        u, v = _rising(self, y, score), _falling(self, score)
        move, curvature = dual - (u - v), alpha * u + beta * v
        # Each exponential takes its share of the curvature, as far as its slope stays positive.
        share = xp.where(curvature > 0, beta * v / curvature, beta)
        of_v = xp.maximum(xp.maximum(-share * move, -v), -u - move)
        log_mean = score + self.offset
        rising = _divergence(u, xp.log(2 * y) - alpha * log_mean, move + of_v, alpha)
        falling = _divergence(v, math.log(2) + beta * log_mean, of_v, beta)
        gap = falling + xp.where(y > 0, rising, 0.0)
        return xp.where(dual == 0, self.value(y, score), gap) if xp.any(dual == 0) else gap

    def magnitude(self, y: Array) -> Array:
        """The last digit of y is an error in its logarithm of that size, so none is below 1."""
        xp = namespace(y)
        return 1.0 + xp.where(y > 0, xp.abs(xp.log(y) - self.offset), 0.0)

    def misfit(self, y: Array, score: Array) -> Array:
        return namespace(score).abs(self._residual(y, score))

    def curvature_bound(self, value: Floats | float, reach: Floats) -> Floats | float:
        """An exponential is at most twice the sum of its start and its height above the tangent."""
        return 2 * (value + 2 * self.summary.greatest ** (2 - self.power)) * np.exp(reach)

    def _residual(self, y: Array, score: Array) -> Array:
        return namespace(score).log(y) - self.offset - score
