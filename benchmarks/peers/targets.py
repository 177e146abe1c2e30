"""The cases, each with the peers that it is held against and the speed-up it aims at."""

from typing import NamedTuple

from ..cases import Case

SVC = ("LinearSVC",)
RIDGE = ("Ridge cholesky", "Ridge sparse_cg", "Ridge lsqr", "Ridge sag")


class Target(NamedTuple):
    case: Case
    #: Without any names, it is held against every peer, and each has only the short limit.
    against: tuple[str, ...]
    speedup: float


TARGETS = [
    Target(Case("hinge", "flights_late"), SVC, 150),
    Target(Case("hinge", "adult"), SVC, 50),
    Target(Case("hinge", "fashion_shirt"), SVC, 12),
    Target(Case("squared_hinge", "flights_late"), (*SVC, "cyanure"), 10),
    Target(Case("squared_hinge", "fashion_shirt"), (*SVC, "cyanure"), 5),
    Target(Case("squared_hinge", "fashion"), SVC, 10),
    Target(Case("hinge", "imdb"), SVC, 2.5),
    Target(Case("squared_hinge", "imdb"), SVC, 2.5),
    Target(Case("ridge", "imdb"), RIDGE, 3),
    Target(Case("ridge", "flights"), RIDGE[:1], 1),
    Target(Case("ridge", "fashion"), RIDGE[:1], 1),
    Target(Case("ridge", "correlated"), RIDGE, 2),
    Target(Case("ridge", "small"), RIDGE[:1], 0.2),
    Target(Case("squared_hinge", "small"), SVC, 0.2),
    Target(Case("quantile", "diamonds_raw", alpha=0.0), ("QuantileRegressor",), 200),
    Target(Case("ridge", "counts"), RIDGE, 1),
    Target(Case("hinge", "counts"), SVC, 1),
    Target(Case("squared_hinge", "counts"), SVC, 1),
    Target(Case("ridge", "imdb", alpha=0.0), RIDGE, 1),
    Target(Case("ridge", "bigrams", alpha=0.0), RIDGE, 1),
    Target(Case("logistic", "adult_raw"), (), 1),
    Target(Case("logistic", "flights_late"), (), 1),
    Target(Case("logistic", "imdb"), (), 1),
    Target(Case("l1_logistic", "adult"), (), 1),
    Target(Case("l1_logistic", "imdb"), (), 1),
    Target(Case("lasso", "flights", alpha=10_000.0), (), 1),
    Target(Case("lasso", "fashion", alpha=30.0), (), 1),
    Target(Case("lasso", "imdb", alpha=2.0), (), 1),
]
