"""The default errors against fits that really leave a row or cluster out, and their coverage."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

from sklearn_wbsgd import coefficient_table
from sklearn_wbsgd._uncertainty import stretches

from .helpers import assert_same, model_of, sample, table_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
#: Labels for 120 rows. Clusters of fewer and of more rows than coefficients take different routes.
CLUSTERINGS = {
    "rows": None,
    "pairs": np.arange(120) % 60,
    "uneven": np.repeat(np.arange(10), [1, 1, 2, 3, 4, 8, 8, 13, 30, 50])[::-1],
    "thirds": np.arange(120) % 3,
}


def refitted_moves(A, y, weight, groups):
    def fit(rows):
        root = np.sqrt(weight[rows])
        return np.linalg.lstsq(A[rows] * root[:, None], y[rows] * root, rcond=None)[0]

    return np.array([fit(groups != label) - fit(slice(None)) for label in np.unique(groups)])


@pytest.mark.parametrize("clustering", CLUSTERINGS)
@pytest.mark.parametrize("stretch_values", [100, 2**18])
def test_least_squares_has_the_variance_of_real_refits(
    rng, monkeypatch, clustering, stretch_values
):
    monkeypatch.setattr(stretches, "_STRETCH_VALUES", stretch_values)
    X, y, weight = rng.lognormal(size=(120, 3)), rng.normal(size=120), rng.lognormal(size=120)
    groups = CLUSTERINGS[clustering]
    options = {"sample_weight": weight, "weighting": "sampling", "groups": groups}
    table = table_of(model_of("squared_error"), X, y, **options)
    A = np.column_stack([X, np.ones(120)])
    moves = refitted_moves(A, y, weight, np.arange(120) if groups is None else groups)
    assert_allclose(table.covariance, moves.T @ moves, rtol=1e-7)


@pytest.mark.parametrize("size", [3, 40])
def test_a_slope_beside_an_effect_for_each_cluster(rng, size):
    """Each cluster has a leverage of 1, but the slope can be refitted without it."""
    groups = np.repeat(np.arange(12), size)
    x, y = rng.normal(size=(2, 12 * size))
    X = np.column_stack([x, np.eye(12)[groups, 1:]])
    with pytest.warns(UserWarning, match="of 'x1', .* on a single cluster"):
        table = table_of(model_of("squared_error"), X, y, groups=groups)
    moves = refitted_moves(np.column_stack([X, np.ones(len(y))]), y, np.ones(len(y)), groups)
    assert_allclose(table.standard_error, [np.linalg.norm(moves[:, 0])] + [np.nan] * 12)


def test_statsmodels_calls_it_hc3(rng):
    api = pytest.importorskip("statsmodels.api")
    X, y = sample(rng, "squared_error", 30)
    expected = api.OLS(y, np.column_stack([X, np.ones(30)])).fit(cov_type="HC3").cov_params()
    assert_allclose(table_of(model_of("squared_error"), X, y).covariance, expected)


def derivatives(kind, scores, y):
    """Return each row's slopes, their curvatures, and the covariance that the model gives them."""
    if kind in ("logistic", "softmax"):
        chances = softmax(np.pad(scores, [(0, 0), (1, 0)]), axis=1)[:, 1:]
        curvature = np.array([np.diag(own) - np.outer(own, own) for own in chances])
        return np.eye(scores.shape[1] + 1)[y, 1:] - chances, curvature, curvature
    y, ones = y[:, None], np.ones((len(y), 1, 1))
    if kind == "huber":
        return np.clip(y - scores, -1, 1), ones * (abs(y - scores) <= 1)[:, None], ones
    power, mean = {"poisson": 1, "tweedie": 1.5, "gamma": 2}[kind], np.exp(scores)
    curvature = ((power - 1) * y + (2 - power) * mean) * mean ** (1 - power)
    return (y - mean) * mean ** (1 - power), curvature[:, None], mean[:, None] ** (2 - power)


@pytest.mark.parametrize("kind", ["huber", "poisson", "gamma", "tweedie", "logistic", "softmax"])
@pytest.mark.parametrize("clustering", CLUSTERINGS)
def test_other_losses_take_one_step_of_newtons_method(rng, kind, clustering):
    (X, y), groups = sample(rng, kind, 120), CLUSTERINGS[clustering]
    table = table_of(model_of(kind, tol=1e-12), X, y, groups=groups)

    A = np.column_stack([X, np.ones(120)])
    slopes, curvatures, variances = derivatives(kind, A @ np.atleast_2d(table.coef).T, y)
    gradients = np.array([np.kron(own, row) for own, row in zip(slopes, A, strict=True)])
    hessians, meats = (
        np.array([np.kron(own, np.outer(row, row)) for own, row in zip(each, A, strict=True)])
        for each in (curvatures, variances)
    )
    groups, inverse = np.arange(120) if groups is None else groups, np.linalg.inv(hessians.sum(0))
    units = [groups == label for label in np.unique(groups)]
    moves = np.array([np.linalg.solve(hessians[~i].sum(0), gradients[~i].sum(0)) for i in units])
    assert_allclose(table.covariance, moves.T @ moves, rtol=1e-4, atol=1e-7)

    def effective(parts):
        return np.sum(parts, axis=0) ** 2 / np.sum(np.square(parts), axis=0)

    expected = effective([np.diag(inverse @ meats[i].sum(0) @ inverse) for i in units])
    if kind == "huber":
        curved = effective([np.diag(inverse @ own @ inverse) for own in hessians])
        expected = np.minimum(expected, curved)
    freedom = np.maximum(np.minimum(expected - 0.5, 2 * effective(moves**2)), 1)
    assert_allclose(table.degrees_of_freedom.ravel(), freedom, rtol=1e-4)
    reach = stats.t(table.degrees_of_freedom).ppf(0.975) * table.standard_error
    assert_allclose(table.upper - table.coef, reach)


@pytest.mark.parametrize("kind", ["quantile", "gamma", "softmax"])
def test_clusters_of_one_row_are_rows(rng, kind):
    X, y = sample(rng, kind)
    expected = table_of(model := model_of(kind), X, y)
    assert_same(coefficient_table(model, X, y, groups=np.arange(400)), expected)


@pytest.mark.parametrize("kind", ["squared_error", "quantile", "poisson", "logistic"])
def test_on_many_rows_it_is_the_usual_sandwich(rng, kind):
    """The two have different kernels for a quantile."""
    X, y = sample(rng, kind, 30_000)
    table = table_of(model := model_of(kind, tol=1e-6), X, y)
    usual = coefficient_table(model, X, y, covariance="hc1")
    assert_same(table, usual, rtol=0.05 if kind == "quantile" else 2e-3)


def test_leverage_does_not_magnify_what_a_slight_penalty_leaves(rng):
    X, y = rng.normal(size=(100, 1)), rng.normal(size=100)
    X[0], y = 2000, y + X[:, 0]
    y[0] = 2000
    slight, free = (table_of(model_of("squared_error", alpha=alpha), X, y) for alpha in (100, 0))
    assert_same(slight, free)


def test_counts_below_one_take_away_no_more_than_they_bring(rng):
    X, y = sample(rng, "squared_error", 40)
    options = {"sample_weight": np.full(40, 0.25), "weighting": "counts"}
    quarters = table_of(model := model_of("squared_error"), X, y, **options)
    assert_allclose(quarters.covariance, 4 * table_of(model, X, y).covariance)


def uneven_noise(rng, n_draws):
    X = rng.lognormal(size=(100, 2))
    return X, X[:, :1] * (1 + rng.normal(size=(100, n_draws))), None


def a_category_of_two_rows(rng, n_draws):
    X = np.arange(100)[:, None] < 2
    return X, X + rng.normal(size=(100, n_draws)), None


def few_treated_clusters(rng, n_draws):
    groups = np.repeat(np.arange(25), rng.integers(2, 20, 25))
    X, shared = groups[:, None] < 3, rng.normal(size=(25, n_draws))[groups]
    return X, X + shared + rng.normal(size=shared.shape), groups


def skewed_noise(rng, n_draws):
    X = rng.normal(size=(300, 3))
    return X, X[:, :1] + rng.lognormal(size=(300, n_draws)), None


def overdispersed_counts(rng, n_draws):
    X = rng.normal(size=(150, 2))
    return X, rng.poisson(np.exp(X[:, :1]) * rng.gamma(2, size=(150, n_draws))), None


@pytest.mark.parametrize(
    ("design", "model"),
    [
        (uneven_noise, model_of("squared_error")),
        (a_category_of_two_rows, model_of("squared_error")),
        (few_treated_clusters, model_of("squared_error")),
        (few_treated_clusters, model_of("huber", epsilon=2.0, tol=1e-6)),
        (overdispersed_counts, model_of("poisson", tol=1e-6)),
        (skewed_noise, model_of("quantile", quantile=0.95, tol=1e-6)),
        (skewed_noise, model_of("quantile", quantile=0.1, tol=1e-6)),
    ],
)
@pytest.mark.slow
def test_intervals_cover_where_a_coefficient_rests_on_little(rng, design, model):
    """One fit of many targets is many experiments."""
    hits = []
    for _ in range(20):
        X, Y, groups = design(rng, 50)
        table = table_of(model, X, Y, groups=groups)
        hits.append((table.lower[:, 0] < 1) & (table.upper[:, 0] > 1))
    assert 0.92 <= np.mean(hits) <= 0.98
