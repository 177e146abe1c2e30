"""Planted problems at the edge of float64."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression

from sklearn_wbsgd import WeightedBatchRegressor

from ..helpers import THREE_LOSSES, model_for, target_for

CONTAINERS = [np.asarray, sparse.csr_matrix]


def exact_least_squares(X, y):
    """Solve the normal equations in rational numbers. The intercept comes last."""
    rows = np.vectorize(Fraction)(np.column_stack([X, np.ones(len(X)), y]))
    system = rows[:, :-1].T @ rows
    for k in range(len(system)):
        system[k] /= system[k, k]
        others = np.arange(len(system)) != k
        system[others] -= np.outer(system[others, k], system[k])
    return system[:, -1].astype(float)


def trends(rng):
    years = np.arange(1947.0, 1963)
    return np.column_stack(
        [years, *(10**k * (years - 1900 + rng.normal(size=16) / 5) for k in range(5))]
    )


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    "design",
    [
        trends,
        lambda _: np.linspace(1.5e5, 3e6, 40)[:, None] ** [1, 2],
        lambda _: np.arange(21.0)[:, None] ** np.arange(1, 8),
    ],
    ids=["trends", "huge squares", "powers"],
)
def test_six_digits_of_every_coefficient(rng, design, container):
    X = design(rng)
    y = X @ (1 / X.std(axis=0)) + 0.01 * rng.normal(size=len(X))
    model = WeightedBatchRegressor(0, tol=1e-10, random_state=0).fit(container(X), y)
    assert_allclose(np.append(model.coef_, model.intercept_), exact_least_squares(X, y), rtol=1e-6)


def test_an_ill_conditioned_sparse_system_with_a_planted_residual(rng):
    X = sparse.random(1500, 300, 0.01, random_state=0)
    X = (X @ sparse.diags([np.ones(300), -np.full(299, 1.03)], [0, 1])).tocsr()
    assert np.linalg.cond(X.toarray()) > 1e4
    noise = np.linalg.qr(X.toarray(), mode="complete")[0][:, 300:] @ rng.normal(size=1200)
    y = X @ (100 * rng.normal(size=300)) + noise
    model = WeightedBatchRegressor(0, tol=1e-12, fit_intercept=False, random_state=0).fit(X, y)
    assert_allclose(np.linalg.norm(y - model.predict(X)), np.linalg.norm(noise), rtol=1e-11)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("n_rows", [200, 5000])
def test_collinear_columns_get_the_shortest_coefficients(rng, container, n_rows):
    base, levels = rng.normal(size=(n_rows, 3)), np.eye(4)[rng.integers(4, size=n_rows)]
    X = np.column_stack([base, base[:, 0], base @ [0.1, 0.2, 0.3], levels, np.full(n_rows, 0.1)])
    y = X @ rng.normal(size=10) + rng.normal(size=n_rows)
    ours = WeightedBatchRegressor(0, tol=1e-12, random_state=0).fit(container(X), y)
    assert_allclose(ours.coef_, LinearRegression().fit(X, y).coef_, atol=1e-5)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("loss", [*THREE_LOSSES, "quantile"])
def test_timestamps_lose_nothing(raw_table, rng, container, loss):
    seconds = rng.integers(100, size=3000).astype(float)
    X, y = (
        np.column_stack([raw_table[0][:, :4], seconds]),
        target_for(loss, raw_table[1] + seconds / 30),
    )
    near = model_for(loss, tol=1e-9).fit(X, y)
    far = model_for(loss, tol=1e-9).fit(container(X + np.eye(5)[4] * 1.7e9), y)
    assert_allclose(far.objective_, near.objective_, rtol=1e-9)
    assert_allclose(far.coef_.ravel()[4], near.coef_.ravel()[4], rtol=1e-4)


@pytest.mark.parametrize("degree", range(23, 36))
def test_what_float64_cannot_resolve_warns(rng, degree):
    X = np.linspace(0, 1, 100)[:, None] ** np.arange(1, degree + 1)
    with pytest.warns(ConvergenceWarning, match="float64"):
        assert not WeightedBatchRegressor(0, tol=1e-10).fit(X, rng.normal(size=100)).converged_


@pytest.mark.parametrize(
    ("start", "degree"), [(0, 25), (0, 26), (0, 27), (2, 13), (2, 14), (2, 15), (2, 19)]
)
def test_no_false_proof_where_the_powers_fade_into_rounding(start, degree):
    """The lower powers alone give a model, so no bound may be above its objective."""
    X = np.linspace(start, start + 1, 1000)[:, None] ** np.arange(1, degree + 1)
    y, attained = np.random.default_rng([0, 1000]).normal(size=1000), []
    for width in range(8, degree):
        A = np.column_stack([X[:, :width] / X[:, :width].max(axis=0), np.ones(1000)])
        attained.append(np.sum((A @ np.linalg.lstsq(A, y, rcond=1e-14)[0] - y) ** 2))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = WeightedBatchRegressor(0, random_state=0).fit(X, y)
    assert model.objective_ <= (1 + model.gap_) * min(attained)


@pytest.mark.parametrize("loss", THREE_LOSSES)
def test_a_tolerance_below_rounding_warns_soon(labelled, loss):
    with pytest.warns(ConvergenceWarning, match="float64"):
        assert model_for(loss, tol=1e-20).fit(*labelled).n_iter_ < 1000


def test_an_intercept_too_large_to_write_down_warns(table):
    with pytest.warns(ConvergenceWarning, match="float64"):
        WeightedBatchRegressor(0, loss="absolute_error").fit(table[0], table[1] + 1e15)
