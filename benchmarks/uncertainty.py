"""python -m benchmarks.uncertainty: a fit with its standard errors, beside statsmodels."""

import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, coefficient_table

from . import publish
from .costs import peak_bytes, seconds
from .data import load


def without_single_rows(X, y):
    """Leave out each category of one row, and that row. Its coefficient has no finite optimum."""
    is_top = X.max(axis=0) == X
    is_single = (is_top.sum(axis=0) == 1) & ((X.min(axis=0) == X).sum(axis=0) == len(X) - 1)
    rows = ~is_top[:, is_single].any(axis=1)
    return np.ascontiguousarray(X[rows][:, ~is_single]), y[rows]


def cases():
    X, y = load("flights_late")
    logistic = WeightedBatchLogisticRegression(alpha=0, random_state=0)
    yield "logistic, `flights_late`", logistic, sm.Logit, X, y > 0
    yield (
        "the same, less its category of one row",
        logistic,
        sm.Logit,
        *without_single_rows(X, y > 0),
    )
    yield "least squares, `flights`", WeightedBatchRegressor(0), sm.OLS, *load("flights")
    yield "least squares, `diabetes`", WeightedBatchRegressor(0), sm.OLS, *load("diabetes")


def measure(model, peer, X, y):
    A, found = sm.add_constant(X, prepend=False), {}

    def ours():
        found["ours"] = coefficient_table(model.fit(X, y), X, y).standard_error

    def theirs():
        found["theirs"] = peer(y, A).fit(cov_type="HC0", disp=False).bse

    ours()  # compiles
    own, other = map(partial(seconds, repeats=3), (ours, theirs))
    peak = peak_bytes(ours)
    same_formula = coefficient_table(model, X, y, covariance="hc1").standard_error
    ratios = same_formula / found["theirs"] * np.sqrt(1 - A.shape[1] / len(A))
    difference = np.nanmax(np.abs(ratios - 1))
    return [
        f"{own:.3g} s",
        f"{other:.3g} s",
        f"**{other / own:.2g}x**",
        f"{np.nanmedian(np.abs(found['ours'] / found['theirs'] - 1)):.0e}",
        f"{difference:.0e}",
        f"{peak / X.nbytes:.2f}",
    ]


if __name__ == "__main__":
    header = ["fit", "ours", "statsmodels", "speed-up"]
    header += ["median difference of the errors", 'largest, for `"hc1"`', "extra memory / X"]
    with warnings.catch_warnings(action="ignore"):
        rows = [[name, *measure(*case)] for name, *case in cases()]
    publish.write("uncertainty", {"machine": publish.machine(), "header": header, "rows": rows})
    publish.put_table("benchmarks.md", "uncertainty", header, rows)
