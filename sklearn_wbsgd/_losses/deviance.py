"""The Tweedie deviances with a log link, from Poisson's at a power of 1 to Gamma's at 2.

A row's score is the logarithm of its mean μ, and its target that of y, so its residual is
r = log(y / μ). With α = power - 1 and β = 2 - power, its loss is two exponentials,

    u / α + v / β - w / (α β),    where w = 2 y^β,  u = w exp(α r),  v = w exp(-β r) = 2 μ^β.

The slope is u - v, and the curvature α u + β v. No logarithm stands for y = 0, so a target of
exactly zero does, and then u = w = 0.

The conjugate has no closed form between the two powers. But a dual value can be split between the
exponentials in any way, and the sum of their Fenchel-Young gaps is an upper bound on the row's.
"""

import math
from typing import NamedTuple

import numpy as np

from .._runtime.compile import device
from .._types import Floats

#: Neither exponential goes beyond this, so that the square of a slope is finite.
CEILING = 1e150
#: Nor does its exponent go beyond this, which keeps it finite on the way.
_LARGEST_EXPONENT = 709.0
#: A fit with a loss below this share of the least positive y's w has its optimum at infinity.
_VANISHING = 1e-8
#: Below this size of x, exp(x) - 1 - x would lose digits, and its series takes its place.
_SERIES_REACH = 0.1
#: It needs the powers of x from 11 down to 2, which have these coefficients.
_SERIES = tuple(1 / math.factorial(order) for order in range(11, 1, -1))


@device
def _terms(loss: "Deviance", target: float, residual: float) -> tuple[float, float, float]:
    """Return u, v and w. Without a branch, the row methods of one loop share the exponentials."""
    log_w, unit = loss.beta * target, loss.unit * (target != 0.0)
    u = unit * np.exp(min(log_w + loss.alpha * residual, _LARGEST_EXPONENT))
    v = loss.unit * np.exp(min(log_w - loss.beta * residual, _LARGEST_EXPONENT))
    return min(u, CEILING), min(v, CEILING), unit * np.exp(log_w)


@device
def _above_tangent(end: float, start: float, rate: float, way: float) -> float:
    """Return how far an exponential that grew from ``start`` ends above its tangent, over rate."""
    if not rate:
        return 0.0
    x = rate * way
    series = 0.0
    for coefficient in _SERIES:
        series = coefficient + series * x
    far = max(end - start - start * x, 0.0) / rate if end < CEILING else CEILING
    near = start * x * way * series  # working out both is quicker than a branch
    return far if abs(x) >= _SERIES_REACH else near


@device
def _divergence(slope: float, log_slope: float, move: float, rate: float) -> float:
    """Return the Fenchel-Young gap of one exponential, whose slope may have underflowed."""
    if not (rate and move):
        return 0.0
    if move <= -slope:
        return slope / rate
    growth = np.log1p(move / slope) if move < slope else np.log(slope + move) - log_slope
    return max((slope + move) * growth - move, 0.0) / rate


@device
def _room(loss: "Deviance", target: float, residual: float, dual: float) -> float:
    """Return the curvature, less the distance of a dual value from the slope."""
    u, v, _ = _terms(loss, target, residual)
    if dual == 0.0 and u != v:  # the gap is not split there, so no price of a move holds
        return 0.0
    return max(loss.alpha * u + loss.beta * v - abs(dual - (u - v)), 0.0)


class Summary(NamedTuple):
    """The values of one column of y."""

    mean: float
    least: float
    least_positive: float
    greatest: float


class Deviance(NamedTuple):
    alpha: float
    beta: float
    #: The value of v at a score of zero.
    unit: float
    #: The greatest w of any row.
    largest: float
    #: One over the curvature of a row that has the mean of y, and is predicted so.
    smoothing: float
    #: If some y is zero, a share of the least positive w. Otherwise zero.
    separating_loss: float

    @classmethod
    def of(cls, power: float, offset: float, y: Summary) -> "Deviance":
        """Return the loss for a column of y. Its targets and scores are less ``offset``."""
        beta = 2.0 - power
        return cls(
            alpha=power - 1.0,
            beta=beta,
            unit=2 * float(np.exp(beta * offset)),
            largest=2 * y.greatest**beta,
            smoothing=1 / (2 * y.mean**beta),
            separating_loss=(y.least == 0) * max(_VANISHING * y.least_positive**beta, 1e-300),
        )

    @property
    def is_margin(self) -> bool:
        return False

    @property
    def takes_logs(self) -> bool:
        return True

    @property
    def steepest(self) -> float:
        return np.inf

    @property
    def constant_curvature(self) -> float:
        return 0.0

    @property
    def steadiness(self) -> float:
        """The gap of an exponential is at most twice its quadratic model."""
        return 0.5

    @property
    def has_tails(self) -> bool:
        return True

    @property
    def is_piecewise(self) -> bool:
        return False

    @property
    def is_joint(self) -> bool:
        return False

    def curvature_bound(self, value: Floats | float, reach: Floats) -> Floats | float:
        """An exponential is at most twice the sum of its start and its height above the tangent."""
        return 2 * (value + self.largest) * np.exp(reach)

    def residual_bound(self, total: Floats, mass: float, least_weight: float) -> Floats:
        return np.full(len(total), np.inf)

    def misfit(self, target: Floats, residual: Floats) -> Floats:
        return np.where(target == 0, np.inf, np.abs(residual))

    def unmirrored(self) -> "Deviance":
        return self

    def nudged(
        self, target: Floats, dual: Floats, change: Floats, curvature: Floats, least: Floats
    ) -> Floats:
        upper = np.inf if self.alpha else self.unit * np.exp(target)
        dual = np.clip(dual - curvature * change, -np.inf if self.beta else -self.unit, upper)
        return np.where((target == 0) & (dual >= -least), 0.0, dual)

    def dual_step(self, target: float, residual: float, dual: float, width: float) -> float:
        u, v, w = _terms(self, target, residual)
        if not width:
            return u - v
        anchor = dual if self.alpha and w else min(dual, w)
        anchor = anchor if self.beta else max(anchor, -w)
        move = u - v - anchor
        return anchor + move / (1.0 + width * (self.alpha * u + self.beta * v + abs(move)))

    def gap(self, target: float, residual: float, dual: float, slope: float) -> float:
        alpha, beta, (u, v, w) = self.alpha, self.beta, _terms(self, target, residual)
        if dual == 0.0 and target == 0.0:
            return v / beta
        if dual == 0.0:
            return _above_tangent(u, w, alpha, residual) + _above_tangent(v, w, beta, -residual)
        # Each exponential takes its share of the curvature, as far as its slope stays positive.
        move, curvature, log_unit = dual - slope, alpha * u + beta * v, np.log(self.unit)
        share = beta * v / curvature if curvature else beta
        of_v = max(-share * move, -v, -u - move)
        rising = _divergence(u, log_unit + beta * target + alpha * residual, move + of_v, alpha)
        falling = _divergence(v, log_unit + beta * (target - residual), of_v, beta)
        return falling if target == 0.0 else rising + falling

    def room(self, target: float, residual: float, dual: float) -> float:
        return _room(self, target, residual, dual)

    def curvature(self, target: float, residual: float, dual: float) -> float:
        return self.smoothing * _room(self, target, residual, dual)

    def surplus(self, target: float, residual: float, dual: float) -> float:
        (u, v, _), room = _terms(self, target, residual), _room(self, target, residual, dual)
        return (u - v - dual) / room if room else 0.0

    def clearance(self, target: float, residual: float, dual: float) -> float:
        return 0.0
