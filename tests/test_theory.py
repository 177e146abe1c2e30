import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC, plan_batches, weighted_sgd
from sklearn_wbsgd.theory import hinge_bound, least_squares_bound, smooth_bound

from .reference import objectives, optima

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SAMPLINGS = ["weighted", "uniform"]


def test_the_smooth_bound_by_hand():
    known = {"strong_convexity": 0.5, "epsilon": 0.1, "initial_error": 5, "gradient_noise": 0.2}
    assert smooth_bound([1, 3], **known) == pytest.approx((0.05 / 1.2, 222))
    assert smooth_bound([1, 3], sampling="uniform", **known) == pytest.approx((0.05 / 1.4, 258))
    assert smooth_bound([1, 3], **known | {"initial_error": 0}).n_steps == 0


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize(("noise", "per_batch"), [(0, False), (0.5, False), (0.5, True)])
def test_least_squares_is_within_epsilon_after_the_bound(rng, sampling, noise, per_batch):
    A = rng.normal(size=(120, 5)) * rng.lognormal(sigma=0.5, size=(120, 1))
    y = A @ rng.normal(size=5) + noise * rng.normal(size=120)
    solution = np.linalg.lstsq(A, y, rcond=None)[0]
    plan, residual, epsilon = plan_batches(A, 6), A @ solution - y, 1e-2 if noise else 1e-10
    norms = [np.linalg.norm(residual[batch]) for batch in plan.batches]
    bound = least_squares_bound(
        plan,
        sigma_min=np.linalg.svd(A, compute_uv=False)[-1],
        epsilon=epsilon,
        initial_error=solution @ solution,
        residual=norms if per_batch else np.linalg.norm(residual),
        sampling=sampling,
    )
    model = WeightedBatchRegressor(
        0, solver="sgd", batch_size=6, sampling=sampling, fit_intercept=False
    )
    model.set_params(step_size=bound.step_size, max_iter=bound.n_steps // 20, average=0, tol=0)
    found = np.array([model.set_params(random_state=seed).fit(A, y).coef_ for seed in range(20)])
    assert model.n_steps_ <= bound.n_steps
    assert np.sum((found - solution) ** 2) / 20 < epsilon
    if not noise:
        published = model.set_params(step_size="published").fit(A, y).coef_
        assert_allclose(published, found[-1], rtol=1e-12)


def test_the_uniform_bound_holds_where_it_is_tightest():
    """On orthonormal rows, a step multiplies the mean squared error by a known factor."""
    known = {"sigma_min": 1, "epsilon": 1e-12, "initial_error": 1, "sampling": "uniform"}
    step, count = least_squares_bound(plan_batches(np.eye(50), 1), **known)
    factor = 1 - (1 - (1 - 50 * step) ** 2) / 50
    assert factor**count < 1e-12 < factor ** (count / 2)  # half is what the paper prints


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_the_hinge_is_within_epsilon_after_the_bound(labelled, sampling):
    X, y = labelled
    bound = hinge_bound(plan_batches(X, 10), regularization=0.1, epsilon=0.01, sampling=sampling)
    model = WeightedBatchSVC(
        1 / 20, solver="sgd", batch_size=10, sampling=sampling, fit_intercept=False
    )
    model.set_params(max_iter=bound.n_steps // 20, tol=0, random_state=0, step_size="published")
    published = model.fit(X, y).coef_
    assert_allclose(model.set_params(step_size=bound.step_size).fit(X, y).coef_, published)
    assert 0.1 * (objectives(model, X, y) - optima(model, X, y)) < 0.01


def test_the_hinge_bound_by_hand():
    plan = plan_batches(np.diag([1.0, 3.0]), 1)  # constants 1.5 and 3.5
    counts = [
        hinge_bound(plan, regularization=0.5, epsilon=0.1, sampling=s).n_steps for s in SAMPLINGS
    ]
    assert counts == np.ceil((1 + np.log(2)) * np.array([6.25, 7.25]) / 0.05).tolist()


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_logistic_regression_is_within_epsilon_after_the_bound(labelled, sampling):
    X, signs, penalty = labelled[0], 2 * labelled[1] - 1, 0.1
    plan = plan_batches(X, 20)

    def gradient(x, k):
        rows = signs[plan.batches[k], None] * X[plan.batches[k]]
        return penalty * x - expit(-rows @ x) @ rows / 20

    best = (
        LogisticRegression(C=1 / (200 * penalty), fit_intercept=False, tol=1e-12)
        .fit(X, signs)
        .coef_[0]
    )
    constants = plan.lipschitz / (4 * 20) + penalty
    noise = np.mean([np.sum(gradient(best, k) ** 2) for k in range(10)])
    known = {"strong_convexity": penalty, "initial_error": best @ best, "gradient_noise": noise}
    step, count = smooth_bound(constants, epsilon=0.02, sampling=sampling, **known)
    options = {"n_steps": count, "step_size": step, "sampling": sampling}
    found = [
        weighted_sgd(gradient, constants, np.zeros(3), random_state=s, **options) for s in range(8)
    ]
    assert np.sum((found - best) ** 2) / 8 < 0.02


def test_weighted_sgd_draws_steps_and_averages_as_documented():
    drawn, start = [], np.zeros((2, 2))

    def gradient(x, k):
        drawn.append(k)
        return np.ones((2, 2))

    x = weighted_sgd(gradient, [1, 7], start, n_steps=10_000, average=0.25, random_state=0)
    p = np.array([1 / 4 + 1 / 16, 1 / 4 + 7 / 16])
    assert_allclose(np.bincount(drawn) / 10_000, p, atol=0.015)
    assert_allclose(x, np.full((2, 2), np.cumsum(-1 / 16 / (2 * p[drawn]))[-2500:].mean()))
    assert_array_equal(start, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step_size": 5.0}, "diverged"),
        ({"lipschitz": [0.01, 0.01]}, "diverged"),
        ({"batch_gradient": lambda x, k: x * np.nan}, "finite"),
        ({"batch_gradient": lambda x, k: 1.0}, "returned shape"),
        ({"lipschitz": [1, -1]}, "lipschitz"),
        ({"x0": [np.nan]}, "x0"),
        ({"n_steps": 1.5}, "n_steps"),
    ],
)
def test_weighted_sgd_names_what_is_wrong(change, message):
    arguments = {"batch_gradient": lambda x, k: x, "lipschitz": [1, 1], "x0": [1.0], "n_steps": 99}
    with pytest.raises(ValueError, match=message):
        weighted_sgd(**arguments | change)


def test_bounds_name_what_is_wrong():
    plan, known = plan_batches(np.eye(4), 2), {"epsilon": 1, "initial_error": 1}
    with pytest.raises(ValueError, match="sigma_min"):
        least_squares_bound(plan, sigma_min=0, **known)
    with pytest.raises(ValueError, match="residual"):
        least_squares_bound(plan, sigma_min=1, residual=[1, 1, 1], **known)
    with pytest.raises(ValueError, match="average"):
        hinge_bound(plan, regularization=1, epsilon=1, average=1)
