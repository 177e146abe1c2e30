"""The cases, each with the peers that it is held against and the speed-up it aims at."""

from typing import NamedTuple

from ..cases import Case

SVC = ("LinearSVC",)
RIDGE = ("Ridge cholesky", "Ridge sparse_cg", "Ridge lsqr", "Ridge sag")


class Target(NamedTuple):
    case: Case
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
]
