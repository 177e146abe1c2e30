"""The conjugate of a penalty, penalty*(z) = max over v of z·v - penalty(v), as a proof needs it.

Its argument z is a dual *image* Aᵀ S a. An entry of z that pushes a coefficient far from zero is
costly or even infinitely so. So a proof may shrink z, or forgive its rounding errors.
"""

import numpy as np

from .._costs import NEAR_BLOCK
from .._runtime.threads import split
from .._types import Floats
from .penalty import Penalty


def fenchel_gap(
    penalty: Penalty, coef: Floats, image: Floats, noise: Floats | None = None
) -> Floats:
    """Return penalty(w) + penalty*(z) - z·w for each row, with z within the noise of an image."""
    gaps = [
        _fenchel_gap(penalty, coef[part], image[part])
        if noise is None
        else _lenient_gap(penalty, coef[part], image[part], noise[part])
        for part in split(len(coef), 1 + coef.size // NEAR_BLOCK)  # so its many arrays stay small
    ]
    return np.concatenate(gaps)


def _lenient_gap(penalty: Penalty, coef: Floats, image: Floats, noise: Floats) -> Floats:
    forgiven = forgivable(penalty, coef, image, noise)
    # What is forgiven in full must end on the L1 weight itself, not a rounding error beyond it.
    is_whole = (forgiven != 0) & (np.abs(forgiven) < noise)
    image = np.where(is_whole, np.sign(image) * penalty.l1, image - forgiven)
    return _fenchel_gap(penalty, coef, image) + np.abs(forgiven * coef).sum(axis=1)


def _fenchel_gap(penalty: Penalty, coef: Floats, image: Floats) -> Floats:
    l1, l2 = penalty.l1, penalty.l2
    within = np.minimum(np.maximum(image, -l1), l1)
    push = image - within
    best = penalty.clipped(np.divide(push, l2, out=np.zeros(push.shape), where=push != 0))
    slope = np.where(best == 0, within, l1 * np.sign(best))
    # With that v and the L1 term's slope there, no large terms cancel.
    gaps = (best - coef) * (image - slope - l2 * (best + coef) / 2) + (
        l1 * np.abs(coef) - slope * coef
    )
    return np.where(np.isinf(best), np.inf, gaps).sum(axis=1)


def forgivable(penalty: Penalty, coef: Floats, image: Floats, noise: Floats) -> Floats:
    """Return the part of an image, up to its noise, that pushes towards a bound beyond zero."""
    least = np.where(penalty.lower < np.minimum(coef, 0.0), -penalty.l1, -np.inf)
    most = np.where(penalty.upper > np.maximum(coef, 0.0), penalty.l1, np.inf)
    noise = np.maximum(noise, 0.0)
    return np.clip(image - np.clip(image, least, most), -noise, noise)


def overshoot(penalty: Penalty, image: Floats, noise: Floats | float) -> Floats:
    """Return what to divide each row of an image by, so that the L1 weights can hold it back.

    Only entries that no bound holds back count, and only beyond their noise.
    """
    is_open = np.where(image > 0, penalty.upper == np.inf, penalty.lower == -np.inf)
    ratios = (np.abs(image) - noise) / penalty.l1
    return ratios.max(axis=1, where=is_open & (penalty.l1 > 0), initial=1.0)
