"""The cases, each with the peers that get all the time they need."""

from typing import NamedTuple

from ..cases import Case

SVC = ("LinearSVC",)
RIDGE = ("Ridge cholesky", "Ridge sparse_cg", "Ridge lsqr")


class Target(NamedTuple):
    case: Case
    patient: tuple[str, ...] = ()


TARGETS = [
    Target(Case("hinge", "flights_late"), SVC),
    Target(Case("hinge", "adult"), (*SVC, "ReHLine")),
    Target(Case("hinge", "fashion_shirt"), SVC),
    Target(Case("squared_hinge", "flights_late"), (*SVC, "cyanure")),
    Target(Case("squared_hinge", "fashion_shirt"), (*SVC, "cyanure")),
    Target(Case("squared_hinge", "fashion"), SVC),
    Target(Case("hinge", "imdb"), SVC),
    Target(Case("squared_hinge", "imdb"), SVC),
    Target(Case("ridge", "imdb"), RIDGE),
    Target(Case("ridge", "flights"), RIDGE[:1]),
    Target(Case("ridge", "fashion"), RIDGE[:1]),
    Target(Case("ridge", "correlated"), RIDGE),
    Target(Case("ridge", "small"), RIDGE[:1]),
    Target(Case("squared_hinge", "small"), SVC),
    Target(Case("quantile", "diamonds_raw", alpha=0.0), ("QuantileRegressor",)),
    # The solvers that start from a subsample fail here, or run for over ten minutes.
    Target(Case("quantile", "flights", alpha=0.0), ("pinball-qr fn", "pyqreg ipm")),
    Target(Case("quantile", "flights")),
    Target(Case("ridge", "counts"), RIDGE),
    Target(Case("hinge", "counts"), SVC),
    Target(Case("squared_hinge", "counts"), SVC),
    Target(Case("ridge", "imdb", alpha=0.0), RIDGE),
    Target(Case("ridge", "bigrams", alpha=0.0), RIDGE),
    Target(Case("logistic", "adult_raw")),
    Target(Case("logistic", "flights_late")),
    Target(Case("logistic", "imdb")),
    Target(Case("l1_logistic", "adult")),
    Target(Case("l1_logistic", "imdb")),
    Target(Case("lasso", "flights", alpha=10_000.0)),
    Target(Case("lasso", "fashion", alpha=30.0)),
    Target(Case("lasso", "imdb", alpha=2.0)),
]
