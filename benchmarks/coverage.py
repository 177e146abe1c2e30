"""python -m benchmarks.coverage: how often 95% intervals hold the true coefficient.

Words after the command choose the experiments whose names contain one, and nothing is published.
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, coefficient_table

from . import publish

DRAWS = 1000
#: The true coefficient of the first column. The other columns have no effect.
EFFECT = 0.7


class Rows(NamedTuple):
    X: Any
    #: Standard normal noise, which each law of y turns into its own.
    noise: Any
    groups: Any = None
    weight: Any = None


def normal(n_rows, n_columns=3):
    return lambda rng: Rows(rng.normal(size=(n_rows, n_columns)), rng.normal(size=n_rows))


def skewed(n_rows):
    """The rows with the largest values are also the noisiest."""

    def draw(rng):
        X = rng.exponential(size=(n_rows, 3)) ** 1.5
        return Rows(X, (0.5 + X[:, 0]) * rng.normal(size=n_rows))

    return draw


def category(size, n_rows=250):
    def draw(rng):
        X = np.column_stack([np.arange(n_rows) < size, rng.normal(size=n_rows)])
        return Rows(X, rng.normal(size=n_rows))

    return draw


def surveyed(n_rows):
    return lambda rng: normal(n_rows)(rng)._replace(weight=rng.exponential(size=n_rows))


def clustered(n_clusters, n_treated, n_rows=400):
    """The sizes vary as an exponential law, and a cluster's rows share 40% of their variance."""

    def draw(rng):
        sizes = 3 + rng.multinomial(n_rows - 3 * n_clusters, rng.dirichlet(np.ones(n_clusters)))
        groups = np.repeat(np.arange(n_clusters), sizes)
        noise = 0.4**0.5 * rng.normal(size=n_clusters)[groups] + 0.6**0.5 * rng.normal(size=n_rows)
        return Rows(np.column_stack([groups < n_treated, rng.normal(size=n_rows)]), noise, groups)

    return draw


def regressor(loss, **parameters):
    return WeightedBatchRegressor(alpha=0, loss=loss, n_jobs=1, **parameters)


def added_noise(score, noise, rng):
    return score + noise


def heavy_tails(score, noise, rng):
    return score + stats.t.ppf(stats.norm.cdf(noise), 3)


def counts(score, noise, rng):
    return stats.nbinom.ppf(stats.norm.cdf(noise), 2, 2 / (2 + 3 * np.exp(score)))


def amounts(score, noise, rng):
    return np.exp(score + noise)


def totals(score, noise, rng):
    return rng.gamma(stats.poisson.ppf(stats.norm.cdf(noise), np.exp(score)))


def two_classes(score, noise, rng):
    return score + stats.logistic.ppf(stats.norm.cdf(noise)) > 0.5


def three_classes(score, noise, rng):
    return (np.outer(score, [0, 1, -1]) + rng.gumbel(size=(len(score), 3))).argmax(axis=1)


LOGISTIC = WeightedBatchLogisticRegression(alpha=0, n_jobs=1)
MODELS = {
    "least squares": (regressor("squared_error"), added_noise),
    "Huber": (regressor("huber", epsilon=1.5), heavy_tails),
    "median": (regressor("absolute_error"), heavy_tails),
    "0.95 quantile": (regressor("quantile", quantile=0.95), heavy_tails),
    "Poisson": (regressor("poisson"), counts),
    "Gamma": (regressor("gamma"), amounts),
    "Tweedie": (regressor("tweedie"), totals),
    "logistic": (LOGISTIC, two_classes),
    "softmax": (LOGISTIC, three_classes),
}
EXPERIMENTS = [
    ("least squares", "1,000 plain rows", normal(1000)),
    ("least squares", "100 skewed rows with uneven noise", skewed(100)),
    ("least squares", "a category of 3 rows", category(3)),
    ("least squares", "8 uneven clusters", clustered(8, 4)),
    ("least squares", "3 treated clusters among 30", clustered(30, 3)),
    ("Huber", "a category of 6 rows", category(6)),
    ("Huber", "12 uneven clusters", clustered(12, 6)),
    ("median", "200 rows and 15 columns", normal(200, 15)),
    ("median", "a category of 15 rows", category(15)),
    ("median", "20 uneven clusters", clustered(20, 10)),
    ("median", "300 rows with sampling weights", surveyed(300)),
    ("0.95 quantile", "400 plain rows", normal(400)),
    ("Poisson", "80 overdispersed rows", normal(80)),
    ("Poisson", "12 uneven clusters", clustered(12, 6)),
    ("Gamma", "60 lognormal rows", normal(60)),
    ("Tweedie", "150 rows with sampling weights", surveyed(150)),
    ("logistic", "150 plain rows", normal(150)),
    ("logistic", "20 uneven clusters", clustered(20, 10)),
    ("softmax", "150 plain rows", normal(150)),
]


def coverage(model, law, draw):
    """Return the share for the default errors and for "hc1". A missing interval is a miss."""
    rng, hits = np.random.default_rng(0), []
    for _ in range(DRAWS):
        X, noise, groups, weight = draw(rng)
        y = law(EFFECT * X[:, 0], noise, rng)
        options = {"groups": groups, "sample_weight": weight, "weighting": "sampling"}
        model.fit(X, y, sample_weight=weight)
        tables = [
            coefficient_table(model, X, y, covariance=c, **options) for c in ("robust", "hc1")
        ]
        hits.append([table.lower.flat[0] < EFFECT < table.upper.flat[0] for table in tables])
    return np.mean(hits, axis=0)


if __name__ == "__main__":
    header, rows, words = ["model", "rows", "default", '`"hc1"`'], [], sys.argv[1:]
    for name, design, draw in EXPERIMENTS:
        if not words or any(word in f"{name} {design}" for word in words):
            with warnings.catch_warnings(action="ignore"):
                rows.append([name, design, *(f"{s:.1%}" for s in coverage(*MODELS[name], draw))])
            print(*rows[-1], sep=" | ", flush=True)
    if not words:
        publish.put_table("uncertainty.md", "coverage", header, rows)
