"""The interior-point method on the rows near a kink."""

import numpy as np
import pytest

from sklearn_wbsgd._phases.interior import kink_rows
from sklearn_wbsgd._phases.interior import method as interior_point

from ..helpers import allow_only, model_for, target_for
from ..reference import assert_optimal


@pytest.fixture
def attempts(monkeypatch):
    """Leave the end of a fit to this phase, and record the rows and steps of each attempt."""
    real_run, seen = interior_point.InteriorPoint.run, []

    def price(phase, state):
        return 0.0 if state.estimate[0] < 0.01 * state.point.objective[0] else np.inf

    def run(phase, state):
        result = real_run(phase, state)
        seen.append((state.problem.design.n_rows, result.steps))
        return result

    allow_only(monkeypatch, "batches", "kink")
    monkeypatch.setattr(kink_rows.KinkRows, "price", price)
    monkeypatch.setattr(interior_point.InteriorPoint, "run", run)
    return seen


@pytest.mark.parametrize("loss", ["hinge", "absolute_error"])
def test_merged_rows_do_not_slow_the_steps(rng, attempts, loss):
    X = rng.normal(size=(20_000, 8))
    y = target_for(loss, X.sum(axis=1) + rng.normal(size=len(X)))
    assert_optimal(model_for(loss, tol=1e-7), X, y)
    rows, steps = np.max(attempts, axis=0)
    assert rows < len(X) / 2
    assert steps <= 20


def test_a_failed_attempt_leaves_far_rows_settled(rng, attempts, monkeypatch):
    def too_few(phase, state, unsettled):
        return max(100.0, phase.fewest)

    unsettled, real = [], kink_rows.blame

    def blame(state, point, *more):
        unsettled.append(point.n_curved - attempts[-1][0])
        return real(state, point, *more)

    monkeypatch.setattr(kink_rows.KinkRows, "_size", too_few)
    monkeypatch.setattr(kink_rows, "blame", blame)
    X = rng.standard_t(2, size=(8000, 20))
    y = target_for("hinge", X.sum(axis=1) + 3 * rng.normal(size=len(X)))
    assert_optimal(model_for("hinge", tol=1e-7), X, y)
    assert unsettled
    assert max(unsettled) <= 0
