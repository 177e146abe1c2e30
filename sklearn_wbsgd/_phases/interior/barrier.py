"""The arithmetic of Mehrotra's method on each of some piecewise quadratic terms.

A term has a residual r, which falls by A d under a step d of the coefficients. With a dual value a
for each of its pieces, weights S and multipliers u, the method solves

    Aᵀ S a = ∇penalty(w)
    r - offset - smoothing·a + u_lower - u_upper = 0,   each u ≥ 0 and zero off its bound.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..._losses.piecewise import Pieces, PiecewiseQuadratic
from ..._types import Floats

_SIDES = np.array([1.0, -1.0])[:, None, None]  # how a change of a changes its two slacks


class Terms(Protocol):
    """The rows of a chunk, or the kinks of a penalty."""

    @property
    def weight(self) -> Floats: ...

    def times(self, step: Floats) -> Floats:
        """Return A d."""

    def images(self, lines: Floats) -> Floats:
        """Return Aᵀ S times each line."""


class Barrier(NamedTuple):
    """Where the method stands. Arrays run over sides, then pieces, then terms."""

    residual: Floats
    dual: Floats
    slack: Floats
    multiplier: Floats
    #: 1 for a finite bound and 0 for none, and each bound's share of the barrier.
    bounded: Floats
    share: Floats
    #: Each piece, as a loss of the residual less its offset.
    loss: PiecewiseQuadratic
    offset: Floats

    @property
    def feasible_dual(self) -> Floats:
        return np.minimum(np.maximum(self.dual, self.loss.lower), self.loss.upper)


class Start(NamedTuple):
    """What all terms share in their first barrier."""

    #: How far inside their range the dual values start, and the size of a typical residual.
    inset: float
    spread: float
    #: Barriers follow the weights within these limits, as very unequal ones make steps short.
    limits: tuple[float, float]
    mass: float

    def barrier(
        self,
        weight: Floats,
        pieces: Pieces,
        smoothing: float,
        residual: Floats,
        dual: Floats | float = 0.0,
        sizes: Floats | float = 1.0,
    ) -> tuple[Barrier, list[float]]:
        """Return it, and its largest dual value. A term starts at a slack of 1 over its size."""
        lower, upper, offset = pieces
        bounds, share = np.array([lower, upper]), np.clip(weight, *self.limits) / weight
        bounded, insets = 1.0 * np.isfinite(bounds), np.minimum(self.inset, (upper - lower) / 2)
        insets = insets * np.minimum(share, 1.0) / sizes
        dual = np.clip(dual * (share < 1), lower + insets, upper - insets)
        slack = np.where(bounded, _SIDES * (dual - bounds), 1.0)
        push = np.maximum(-_SIDES * (residual - offset), 0.0) + self.spread * sizes
        barrier = Barrier(
            residual=residual,
            dual=dual,
            slack=slack,
            multiplier=bounded * push * insets / slack,
            bounded=bounded,
            share=bounded * share / (self.mass * max(bounded[..., 0].sum(), 1.0)),
            loss=PiecewiseQuadratic(lower, upper, smoothing),
            offset=offset,
        )
        return barrier, [float(insets.max())]


class Linearised(NamedTuple):
    #: The residual of the second equation without u, and how far a follows a change of it.
    surplus: Floats
    scaling: Floats
    ratio: Floats


class Move(NamedTuple):
    residual: Floats
    dual: Floats
    slack: Floats
    multiplier: Floats


def _images(terms: Terms, *arrays: Floats) -> Floats:
    return terms.images(np.array([array.sum(axis=0) for array in arrays]))


def _total(terms: Terms, array: Floats) -> float:
    return float((array @ terms.weight).sum())


def linearise(terms: Terms, at: Barrier, *, least: float) -> tuple[Linearised, tuple[Floats, ...]]:
    """Also total the images of a before and after a step, u · slack, the loss and its gap."""
    ratio, loss, score = at.multiplier / at.slack, at.loss, at.offset - at.residual
    scaling = 1 / (ratio[0] + ratio[1] + (loss.smoothing + least))
    surplus = -score - loss.smoothing * at.dual
    images = _images(terms, at.dual, at.dual + scaling * surplus)
    arrays = at.slack * at.multiplier, loss.value(0.0, score), loss.gap(0.0, score, at.dual)
    totals = np.array([_total(terms, array) for array in arrays])
    return Linearised(surplus, scaling, ratio), (images, totals)


def direction(
    terms: Terms,
    at: Barrier,
    linear: Linearised,
    guess: Move | None,
    *,
    step: Floats,
    centre: float = 0.0,
) -> tuple[Move, list[float]]:
    """Return the terms' part of a step, and the greatest share of a slack or u that it uses up."""
    change = terms.times(step)
    push, multiplier = linear.surplus - change, -at.multiplier
    if guess is not None:
        wanted = (centre * at.share - guess.slack * guess.multiplier) / at.slack
        push, multiplier = push + wanted[0] - wanted[1], multiplier + wanted
    dual = linear.scaling * push
    slack = _SIDES * at.bounded * dual
    multiplier -= linear.ratio * slack
    shares = slack / at.slack, multiplier / (at.multiplier + (1 - at.bounded))
    return Move(-change, dual, slack, multiplier), [-min(shares[0].min(), shares[1].min())]


def predict(
    terms: Terms, at: Barrier, linear: Linearised, move: Move, *, length: float
) -> tuple[None, tuple[float, Floats]]:
    """Total u · slack after a move, and the images of the two parts of the corrector's push."""
    after = (at.slack + length * move.slack) * (at.multiplier + length * move.multiplier)
    parts = at.share / at.slack, move.slack * move.multiplier / at.slack
    pushes = (linear.scaling * (part[0] - part[1]) for part in parts)
    return None, (_total(terms, after), _images(terms, *pushes))


def advance(_: Terms, at: Barrier, move: Move, *, length: float) -> tuple[Barrier, list[float]]:
    """Return the barrier after a move, and its largest dual value."""
    changed = {name: getattr(at, name) + length * by for name, by in move._asdict().items()}
    moved = at._replace(**changed)
    return moved, [float(np.abs(moved.dual).max()) + 1e-300]
