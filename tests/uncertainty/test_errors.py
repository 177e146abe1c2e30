"""Standard errors against certified values, formulas, statsmodels and simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_wbsgd import coefficient_table

from .helpers import KINDS, TRUTH, assert_same, draw, model_of, sample, table_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# J. W. Longley's table of 1967, with the deviations that NIST's Statistical Reference Datasets
# certify. The first column is y.
LONGLEY = np.array(
    [
        [60323, 83.0, 234289, 2356, 1590, 107608, 1947],
        [61122, 88.5, 259426, 2325, 1456, 108632, 1948],
        [60171, 88.2, 258054, 3682, 1616, 109773, 1949],
        [61187, 89.5, 284599, 3351, 1650, 110929, 1950],
        [63221, 96.2, 328975, 2099, 3099, 112075, 1951],
        [63639, 98.1, 346999, 1932, 3594, 113270, 1952],
        [64989, 99.0, 365385, 1870, 3547, 115094, 1953],
        [63761, 100.0, 363112, 3578, 3350, 116219, 1954],
        [66019, 101.2, 397469, 2904, 3048, 117388, 1955],
        [67857, 104.6, 419180, 2822, 2857, 118734, 1956],
        [68169, 108.4, 442769, 2936, 2798, 120445, 1957],
        [66513, 110.8, 444546, 4681, 2637, 121950, 1958],
        [68655, 112.6, 482704, 3813, 2552, 123366, 1959],
        [69564, 114.2, 502601, 3931, 2514, 125368, 1960],
        [69331, 115.7, 518173, 4806, 2572, 127852, 1961],
        [70551, 116.9, 554894, 4007, 2827, 130081, 1962],
    ]
)
CERTIFIED = [
    84.9149257747669,
    0.0334910077722432,
    0.488399681651699,
    0.214274163161675,
    0.226073200069370,
    455.478499142212,
    890420.383607373,
]


def test_the_certified_deviations_of_longley():
    table = table_of(
        model_of("squared_error"), LONGLEY[:, 1:], LONGLEY[:, 0], covariance="classical"
    )
    assert_allclose(table.standard_error, CERTIFIED, rtol=1e-9)
    assert_allclose(table.upper - table.coef, stats.t(9).ppf(0.975) * np.array(CERTIFIED))


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"huber", "quantile"}))
def test_statsmodels_finds_the_same_errors(rng, kind):
    api = pytest.importorskip("statsmodels.api")
    (X, y), groups = sample(rng, kind), rng.integers(30, size=400)
    A, log = np.column_stack([X, np.ones(400)]), api.families.links.Log()
    families = {
        "poisson": api.families.Poisson(),
        "gamma": api.families.Gamma(log),
        "tweedie": api.families.Tweedie(log, 1.5),
    }
    plain = {"squared_error": api.OLS, "logistic": api.Logit, "softmax": api.MNLogit}
    theirs = plain[kind](y, A) if kind in plain else api.GLM(y, A, families[kind])
    model = model_of(kind).fit(X, y)

    table, fit = coefficient_table(model, X, y, covariance="classical"), theirs.fit()
    assert_allclose(table.coef, fit.params.T, atol=1e-4)
    assert_allclose(table.standard_error, fit.bse.T, rtol=1e-4)
    assert_allclose(table.p_value, fit.pvalues.T, rtol=1e-2)
    robust = theirs.fit(cov_type="HC0").bse.T * np.sqrt(400 / (400 - table.coef.size))
    table = coefficient_table(model, X, y, covariance="hc1")
    assert_allclose(table.standard_error, robust, rtol=1e-4)
    clustered = theirs.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse.T
    table = coefficient_table(model, X, y, groups=groups, level=0.9, covariance="hc1")
    assert_allclose(table.upper - table.coef, stats.t(29).ppf(0.95) * clustered, rtol=1e-4)


@pytest.mark.parametrize("kind", ["huber", "quantile"])
def test_statsmodels_finds_nearly_the_same_classical_errors_of_robust_losses(rng, kind):
    """It estimates Huber's threshold itself, and has another kernel."""
    api = pytest.importorskip("statsmodels.api")
    X, y = sample(rng, kind, 5000)
    A = np.column_stack([X, np.ones(5000)])
    model = model_of(kind, epsilon="auto") if kind == "huber" else model_of(kind)
    fit = api.RLM(y, A).fit() if kind == "huber" else api.QuantReg(y, A).fit(0.7)
    table = table_of(model, X, y, covariance="classical")
    assert_allclose(table.standard_error, fit.bse, rtol=0.01 if kind == "huber" else 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover_as_often_as_they_say(rng, kind):
    """One fit of many targets is many experiments. Classes need a fit for each."""
    X, hits = rng.normal(size=(600, 3)), {"robust": [], "classical": []}
    truth = np.outer([1, -1], TRUTH) if kind == "softmax" else TRUTH
    targets = [draw(rng, kind, X @ TRUTH) for _ in range(150)]
    for y in targets if kind in ("logistic", "softmax") else [np.transpose(targets)]:
        model = model_of(kind, tol=1e-6).fit(X, y)
        for covariance, own in hits.items():
            table = coefficient_table(model, X, y, covariance=covariance)
            own.append((table.lower[..., :3] < truth) & (truth < table.upper[..., :3]))
    for own in hits.values():  # three standard errors of a share of 450
        assert np.mean(own) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("kind", ["squared_error", "quantile"])
def test_only_the_right_errors_cover_clustered_noise(rng, kind):
    groups = np.repeat(np.arange(60), 10)
    X = rng.normal(size=(60, 1))[groups] + 0.3 * rng.normal(size=(600, 1))
    Y = X + rng.normal(size=(60, 300))[groups] + 0.5 * rng.normal(size=(600, 300))
    model = model_of(kind, tol=1e-6).fit(X, Y)
    plain, clustered = (
        np.mean((table.lower[:, 0] < 1) & (table.upper[:, 0] > 1))
        for table in (coefficient_table(model, X, Y, groups=each) for each in (None, groups))
    )
    assert plain < 0.7
    assert clustered == pytest.approx(0.95, abs=0.04)


def test_classical_errors_cover_under_sampling_weights(rng):
    X, weight = rng.normal(size=(500, 1)), rng.lognormal(size=500)
    options = {"sample_weight": weight, "weighting": "sampling", "covariance": "classical"}
    table = table_of(model_of("squared_error"), X, rng.normal(size=(500, 400)), **options)
    assert np.mean(table.p_value < 0.05) == pytest.approx(0.05, abs=0.025)


@pytest.mark.parametrize("kind", ["squared_error", "poisson", "gamma", "tweedie"])
def test_precision_weights_are_the_var_weights_of_statsmodels(rng, kind):
    api = pytest.importorskip("statsmodels.api")
    (X, y), weight, log = sample(rng, kind), rng.uniform(1, 9, 400), api.families.links.Log()
    family = {
        "squared_error": api.families.Gaussian(),
        "poisson": api.families.Poisson(),
        "gamma": api.families.Gamma(log),
        "tweedie": api.families.Tweedie(log, 1.5),
    }[kind]
    theirs = api.GLM(y, np.column_stack([X, np.ones(400)]), family, var_weights=weight)
    options = {"sample_weight": weight, "weighting": "precision"}
    table = table_of(model := model_of(kind), X, y, covariance="classical", **options)
    assert_allclose(table.standard_error, theirs.fit().bse, rtol=1e-4)
    table = coefficient_table(model, X, y, covariance="hc1", **options)
    expected = theirs.fit(cov_type="HC0").bse * np.sqrt(400 / 396)
    assert_allclose(table.standard_error, expected, rtol=1e-4)


@pytest.mark.parametrize("covariance", ["robust", "classical"])
def test_precision_weights_cover_the_mean_severity_of_claims(rng, covariance):
    X, claims = rng.normal(size=(300, 1)), 1 + rng.poisson(3 * rng.exponential(size=(300, 1)))
    Y = rng.gamma(2 * claims, np.exp(X) / (2 * claims), size=(300, 500))
    options = {"sample_weight": claims[:, 0], "weighting": "precision", "covariance": covariance}
    table = table_of(model_of("gamma", tol=1e-6), X, Y, **options)
    assert np.mean((table.lower < [1, 0]) & (table.upper > [1, 0])) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(("weighting", "error"), [("counts", 1), ("sampling", 4 / 3)])
def test_the_hc1_error_of_a_weighted_mean(weighting, error):
    model = model_of("squared_error", fit_intercept=False)
    options = {"sample_weight": [2, 1], "weighting": weighting, "covariance": "hc1"}
    with pytest.warns(UserWarning, match="cannot be trusted"):
        table = table_of(model, [[1], [1]], [0, 3], **options)
    assert table.names.tolist() == ["x0"]
    assert_allclose(table.standard_error, [error])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("errors", ["robust", "hc1", "classical", "clustered"])
def test_counts_are_repeated_rows(rng, kind, errors):
    (X, y), counts, groups = sample(rng, kind), rng.integers(4, size=400), np.arange(400) % 50
    model = model_of(kind, **{"class_weight": {1: 3}} if kind in ("logistic", "softmax") else {})
    model.fit(X, y, sample_weight=counts)

    def table(rows, **weights):
        options = {"groups": groups[rows]} if errors == "clustered" else {"covariance": errors}
        return coefficient_table(model, X[rows], y[rows], **options, **weights)

    repeated = table(np.repeat(np.arange(400), counts))
    assert_same(table(slice(None), sample_weight=counts, weighting="counts"), repeated)


@settings(max_examples=30)
@given(
    kind=st.sampled_from(KINDS),
    decades=st.lists(st.integers(-8, 8), min_size=4, max_size=4),
    covariance=st.sampled_from(["robust", "classical"]),
)
def test_errors_follow_the_units_of_x_but_not_those_of_sampling_weights(kind, decades, covariance):
    rng, units = np.random.default_rng(0), 10.0 ** np.array(decades)
    (X, y), weight = sample(rng, kind), rng.uniform(1, 2, 400)
    options = {"weighting": "sampling", "covariance": covariance}
    plain = table_of(model_of(kind), X, y, sample_weight=weight, **options)
    scaled = table_of(model_of(kind), X * units[:3], y, sample_weight=weight * units[3], **options)
    assert_allclose(scaled.standard_error * [*units[:3], 1], plain.standard_error, rtol=1e-3)


def test_the_sandwich_of_hubers_loss(rng):
    X, y = sample(rng, "huber")
    table = table_of(model := model_of("huber"), X, y, covariance="hc1")
    A, residual = np.column_stack([X, np.ones(400)]), y - model.predict(X)
    inside = A[abs(residual) <= 1]
    influence = np.linalg.solve(inside.T @ inside, A.T * np.clip(residual, -1, 1))
    assert_allclose(table.covariance, influence @ influence.T * 400 / 396)


def test_the_absolute_error_and_lists_of_quantiles_have_the_errors_of_single_quantiles(rng):
    X, y = sample(rng, "quantile")
    both = table_of(model_of("quantile", quantile=[0.7, 0.5]), X, y)
    assert (both.outputs.tolist(), both.covariance.shape) == ([0.7, 0.5], (2, 4, 4))
    singles = [table_of(model_of(kind), X, y) for kind in ("quantile", "absolute_error")]
    assert_allclose(both.standard_error, [each.standard_error for each in singles], rtol=1e-4)


def test_an_offset_is_not_estimated(rng):
    X, y = sample(rng, "squared_error")
    table = table_of(model_of("squared_error", offset_column=0), X, y)
    assert (table.lower[0], table.upper[0], table.standard_error[0]) == (1, 1, 0)
    assert np.isnan(table.p_value[0])
    without = table_of(model_of("squared_error"), X[:, 1:], y - X[:, 0])
    assert_allclose(table.covariance[1:, 1:], without.covariance)


def test_a_timestamp_costs_no_digits(rng):
    X, y = sample(rng, "squared_error")
    near, far = (table_of(model_of("squared_error", tol=1e-6), X + each, y) for each in (0, 1e9))
    assert_allclose(far.standard_error[:3], near.standard_error[:3], rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "errors", [{}, {"covariance": "classical"}, {"groups": np.arange(400) % 40}]
)
def test_columns_that_differ_only_in_their_seventh_digit(rng, kind, errors):
    """The difference is a column like any other, but the Hessian has too few digits for it."""
    X, y = sample(rng, kind)
    plain = table_of(model_of(kind), X, y, **errors).standard_error
    X[:, 2] = X[:, 1] + 1e-7 * X[:, 2]
    close = table_of(model_of(kind, tol=1e-6), X, y, **errors).standard_error
    assert_allclose(close[..., [0, 2, 3]] * [1, 1e-7, 1], plain[..., [0, 2, 3]], rtol=0.01)
