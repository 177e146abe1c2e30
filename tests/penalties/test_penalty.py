"""What a penalty answers, against brute force on a fine grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_wbsgd._penalties.conjugate import fenchel_gap
from sklearn_wbsgd._penalties.penalty import Penalty, proximal

#: It holds every kink of the penalties below.
GRID = np.arange(-60_000, 60_001) / 2000


@pytest.fixture(params=range(30))
def drawn(request):
    """Return a penalty of eight columns, coefficients of which some are at a kink, and the dice."""
    rng = np.random.default_rng(request.param)
    lower, upper = np.sort(rng.choice([-2.0, -0.5, 0.0, 1.0, 3.0], (2, 8)), axis=0)
    lower[rng.random(8) < 0.5], upper[rng.random(8) < 0.5] = -np.inf, np.inf
    penalty = Penalty(rng.choice([0.0, 0.2, 1.5], 8), rng.choice([0.3, 2.0], 8), lower, upper)
    return penalty, penalty.clipped(rng.normal(size=(1, 8)) * (rng.random(8) < 0.7)), rng


def on_grid(penalty, with_ridge=True):
    """Return the penalty of each column at each value of the grid."""
    values = GRID[:, None]
    terms = penalty.l1 * np.abs(values) + with_ridge * penalty.l2 * values**2 / 2
    return np.where((penalty.lower <= values) & (values <= penalty.upper), terms, np.inf)


def test_the_fenchel_gap(drawn):
    penalty, coef, rng = drawn
    image = 2 * rng.normal(size=coef.shape)
    conjugate = (GRID[:, None] * image - on_grid(penalty)).max(axis=0).sum()
    expected = penalty.value(coef) + conjugate - np.vdot(image, coef)
    assert_allclose(fenchel_gap(penalty, coef, image), expected, atol=1e-6)


def test_the_proximal_step_has_no_violation(drawn):
    penalty, _, rng = drawn
    start = 3 * rng.normal(size=8)
    found = np.array(list(map(proximal, start, penalty.l1, penalty.lower, penalty.upper)))
    best = ((GRID[:, None] - start) ** 2 / 2 + on_grid(penalty, with_ridge=False)).argmin(axis=0)
    assert_allclose(found, GRID[best], atol=3e-4)
    assert_allclose(penalty.violations(found, start - found), 0, atol=1e-12)


def test_the_best_length_along_a_step(drawn):
    penalty, coef, rng = drawn
    step = penalty.clipped(coef + 3 * rng.normal(size=8) * (rng.random(8) < 0.7)) - coef
    lengths = np.linspace(0, 10, 10_001)
    moved = coef + lengths[:, None] * step / 2
    values = lengths**2 / 2 - 3 * lengths + np.abs(moved) @ penalty.l1
    values[np.abs(penalty.clipped(moved) - moved).max(axis=1) > 1e-12] = np.inf
    found = penalty.best_length(coef, step / 2, descent=3.0, curvature=1.0)
    assert found == pytest.approx(lengths[values.argmin()], abs=1.1e-3)


def test_a_shift_of_all_classes_raises_no_penalty(drawn):
    penalty, _, rng = drawn
    coef = penalty.clipped(rng.normal(size=(4, 8)) + 2 * rng.normal(size=8))
    shifted = penalty.without_common_part(coef)
    assert_allclose(np.ptp(shifted - coef, axis=0), 0, atol=1e-14)
    assert penalty.value(shifted).sum() <= penalty.value(coef).sum() + 1e-12
