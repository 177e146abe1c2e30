"""What the proofs make of two columns that agree in nearly all digits."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression

from ..helpers import LOG_LOSSES, model_for, target_for
from ..twins import PEERS, losses_of, twins


def fitted(loss, X, y, **parameters):
    """Return the model. It must warn unless it converges, and never of a bound that was wrong."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = model_for(loss, **parameters).fit(X, y)
    assert [each.category for each in caught] == [ConvergenceWarning] * (not model.converged_)
    return model


def unpenalised(loss):
    return {"C": np.inf} if loss in LOG_LOSSES else {"alpha": 0}


@pytest.mark.slow
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(("distance", "seed"), [(1e-11, 2), (1e-11, 3), (1e-13, 0), (2e-14, 1)])
@pytest.mark.parametrize("loss", PEERS)
def test_the_gap_covers_what_the_difference_is_worth(loss, distance, seed, container):
    X, plain, y = twins(loss, distance, seed)
    model = fitted(loss, container(X), y, **unpenalised(loss))
    attained, least = losses_of(model, loss, plain, y)
    assert attained <= (1 + model.gap_) * least
    assert model.objective_ == pytest.approx(attained, rel=1e-15 / distance)


@pytest.mark.parametrize("distance", [1e-12, 1e-13, 1e-14])
@pytest.mark.parametrize(
    "penalty", [{"alpha": 0, "positive": True}, {"alpha": 1e-24, "l1_ratio": 1}]
)
def test_so_it_does_under_a_constraint_or_a_vanishing_lasso(penalty, distance):
    """The best model has only positive coefficients, and its penalty is too small to count."""
    X, plain, y = twins("squared_error", distance, 3, sign=-1)
    model = fitted("squared_error", X, y, **penalty)
    attained, least = losses_of(model, "squared_error", plain, y, sign=-1)
    assert (LinearRegression().fit(plain / plain.std(axis=0), y).coef_[1:] > 0).all()
    assert attained <= (1 + model.gap_) * least


@pytest.mark.parametrize("loss", PEERS)
def test_a_difference_in_the_ninth_digit_is_still_proved(loss):
    X, plain, y = twins(loss, 1e-8, 1)
    model = fitted(loss, X, y, **unpenalised(loss))
    attained, least = losses_of(model, loss, plain, y)
    assert model.converged_
    assert attained <= (1 + model.tol) * least


@pytest.mark.parametrize("distance", [1e-13, 2e-14])
def test_a_fit_that_stands_still_after_a_failed_proof_ends(distance):
    X, _, y = twins("log_loss", distance, 0, n_rows=2000)
    with pytest.warns(ConvergenceWarning, match="float64 cannot resolve"):
        model = model_for("log_loss", C=np.inf).fit(X, y)
    assert np.max(model.n_iter_) < model.max_iter / 4


@pytest.mark.parametrize("rule", [{"l1_ratio": 1}, {"bounds": {4: (0, None)}}, {"positive": True}])
@pytest.mark.parametrize("loss", ["squared_error", "huber", "poisson", "squared_hinge"])
def test_free_columns_that_add_up_to_one_get_the_smallest_coefficients(rng, loss, rule):
    for _ in range(6):
        levels, others = np.eye(3)[rng.integers(3, size=200)], rng.normal(size=(200, 6))
        X = np.hstack([levels, others * [3, 1, 0.1, 10, 30, 1]])
        y = target_for(loss, X[:, :5] @ [1, -1, 0, 1, 1] + rng.normal(size=200))
        options = {"penalty_factor": dict.fromkeys(range(3), 0), "offset_column": 3} | rule
        own = model_for(loss, **options).fit(X, y).coef_.ravel()[:3]
        assert abs(own.min() if "positive" in rule else own.sum()) < 1e-6
