"""What the proof takes on trust from the deviance, against its conjugate as found by search."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from sklearn.metrics import mean_tweedie_deviance

from sklearn_wbsgd._losses.deviance import CEILING, Deviance, Summary

from ..reference import deviances

OFFSET = 0.7
POWERS = st.sampled_from([1.0, 1.001, 1.3, 1.5, 1.9, 2.0])


class Row:
    """One row, by the logarithm of its y less the offset. None stands for a y of zero."""

    def __init__(self, power, target, score):
        self.power, self.score = power, score
        self.y = 1.0 * (power == 2) if target is None else np.exp(target + OFFSET)
        self.loss = Deviance(power, OFFSET, Summary(1.0, self.y, 1.0, greatest=self.y))

    @np.errstate(all="ignore")
    def __call__(self, method, *more):
        return getattr(self.loss, method)(*np.array([self.y, self.score, *more])[:, None])[0]

    def slope_at(self, score):
        mean = np.exp(score + OFFSET)
        return 2 * (self.y - mean) * mean ** (1 - self.power)

    def value_at(self, score):
        return float(deviances(self.power, self.y, score + OFFSET))

    def true_gap(self, dual):
        best = brentq(lambda score: self.slope_at(score) - dual, -300, 300, xtol=1e-14)
        return self.value_at(self.score) - self.value_at(best) + dual * (self.score - best)


rows = st.builds(Row, POWERS, st.none() | st.floats(-6, 6, allow_subnormal=False), st.floats(-6, 6))


@settings(max_examples=300)
@given(rows)
def test_the_value_and_its_derivatives(row):
    curvature = (row.slope_at(row.score - 1e-5) - row.slope_at(row.score + 1e-5)) / 2e-5
    theirs = mean_tweedie_deviance([row.y], [np.exp(row.score + OFFSET)], power=row.power)
    assert_allclose(row("value"), row.value_at(row.score), rtol=1e-10, atol=1e-20)
    assert_allclose(row("value"), theirs, rtol=1e-9, atol=1e-9)
    assert_allclose(row("slope"), row.slope_at(row.score), rtol=1e-12, atol=1e-11)
    own = row("curvature")
    assert_allclose(own, curvature, rtol=1e-4)
    assert own <= row.loss.curvature_bound(row("value"), reach=0.0)


@settings(max_examples=500)
@given(rows, st.floats(-8, 8))
def test_the_gap_is_never_understated_and_is_exact_for_one_exponential(row, other):
    dual = row.slope_at(other)
    true, rounding = row.true_gap(dual), 1e-10 * (1 + abs(dual) + row("value"))
    assert row("gap", dual) >= true - rounding
    if row.power in (1, 2) or not row.y:
        assert row("gap", dual) <= true + rounding
    elif abs(other - row.score) < 0.1:
        assert row("gap", dual) <= 1.1 * true + rounding


@pytest.mark.parametrize("power", [1.0, 1.5, 2.0])
@pytest.mark.parametrize("score", [-1e9, -800.0, 800.0, 1e9])
@pytest.mark.parametrize("target", [None, -700.0, 3.0])
def test_a_wild_score_gives_finite_numbers(power, target, score):
    with np.errstate(over="ignore", under="ignore"):
        row = Row(power, target, score)
        assert abs(row("slope")) <= CEILING
        assert 0 <= row("value") <= 2 * CEILING
        assert 0 <= row("gap", row("slope") / 2) < np.inf
