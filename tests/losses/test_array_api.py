"""Every loss is array code that another library can run, with derivatives that match its value."""

import array_api_strict as strict
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_wbsgd._losses.catalogue import HINGES, RESIDUAL_LOSSES, named
from sklearn_wbsgd._losses.deviance import Deviance
from sklearn_wbsgd._losses.logistic import Logistic
from sklearn_wbsgd._losses.softmax import Softmax

LOSSES = {name: named(name, 0.8, 0.3) for name in [*RESIDUAL_LOSSES, *HINGES]}
LOSSES |= {"logistic": Logistic(), "softmax": Softmax()}
LOSSES |= {f"power {power}": Deviance(power, 0.2) for power in (1.0, 1.4, 2.0)}
pytestmark = pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)


@pytest.fixture
def rows(loss, rng):
    """y, two sets of scores, and dual values."""
    y, score, other = rng.normal(size=(3, 3, 50))
    if loss.is_joint:
        y = 1.0 * (y == y.max(axis=0))
    elif loss.is_margin:
        y = np.sign(y)
    elif not loss.is_additive:
        y = np.floor(2 * np.exp(y)) + (loss.power == 2)
    with np.errstate(all="ignore"):  # as in every fit
        yield y, score, other, loss.slope(y, other)


def test_another_library_gives_the_same_numbers(loss, rows):
    def results(y, score, change, dual):
        yield from (loss.value(y, score), loss.slope(y, score), loss.gap(y, score, dual))
        yield from (loss.magnitude(y), loss.feasible(y, dual - change, 0.1))
        if loss.smoothing:
            yield loss.hessian_times(loss.curvature(y, score), change)

    for ours, theirs in zip(results(*rows), results(*map(strict.asarray, rows)), strict=True):
        assert_allclose(np.from_dlpack(theirs), ours, rtol=1e-14)


def test_slopes_and_curvatures_are_derivatives(loss, rows):
    y, score, change, _ = rows
    below, above = score - 1e-6 * change, score + 1e-6 * change
    fall = (loss.value(y, below) - loss.value(y, above)).sum(axis=0) / 2e-6
    assert_allclose((loss.slope(y, score) * change).sum(axis=0), fall, atol=1e-6)
    if loss.smoothing:
        fall = (loss.slope(y, below) - loss.slope(y, above)) / 2e-6
        assert_allclose(loss.hessian_times(loss.curvature(y, score), change), fall, atol=1e-6)


def test_the_gap_is_the_height_above_a_tangent(loss, rows):
    y, score, other, dual = rows
    height = loss.value(y, score) - loss.value(y, other)
    height = height.sum(axis=0) + (dual * (score - other)).sum(axis=0)
    gap = loss.gap(y, score, dual).sum(axis=0)
    assert_allclose(loss.gap(y, other, dual), 0, atol=1e-12)
    assert (gap >= height - 1e-12).all()
    if loss != LOSSES["power 1.4"]:  # it has only a bound
        assert_allclose(gap, height, atol=1e-12)
