"""A loss that the package does not have, written as docs/architecture.md says.

It is exp(-margin), whose curvature has no bound. `test_new_loss.py` runs `main` in its own process.
"""

import json
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from sklearn_wbsgd import WeightedBatchLogisticRegression
from sklearn_wbsgd._input.targets import Labels


class Exponential(NamedTuple):
    smoothing: float = 1.0

    is_margin = has_tails = True
    is_piecewise = is_joint = takes_logs = False
    steepest = np.inf
    constant_curvature = 0.0
    steadiness = separating_loss = 0.5

    def curvature_bound(self, value, reach):
        return value * np.exp(reach)

    def nudged(self, target, dual, change, curvature, least):
        size = target * (dual - curvature * change)
        return target * size * (size > least)

    def dual_step(self, target, residual, dual, width):
        slope = np.exp(min(target * residual - 1.0, 300.0))
        return target * (slope + width * max(target * dual, 0.0)) / (1.0 + width)

    def gap(self, target, residual, dual, slope):
        if dual == 0.0:
            return abs(slope)
        return abs(slope) + abs(dual) * (np.log(abs(dual)) - target * residual)

    def room(self, target, residual, dual):
        return abs(dual)

    def curvature(self, target, residual, dual):
        return abs(dual)

    def surplus(self, target, residual, dual):
        return residual - target * (1.0 + np.log(abs(dual))) if dual else 0.0

    def clearance(self, target, residual, dual):
        return 0.0


def objective(model, X, y, coef, intercept):
    penalty = model.l1_ratio * np.abs(coef).sum() + (1 - model.l1_ratio) / 2 * coef @ coef
    return np.exp(-y * (X @ coef + intercept)).sum() + penalty / model.C


def optimum(model, X, y):
    """Minimise over the intercept, and the positive and negative parts of the coefficients."""
    width = X.shape[1]

    def value(parts):
        coef = parts[:width] - parts[width:-1]
        slack = model.l1_ratio * (parts[:-1].sum() - np.abs(coef).sum()) / model.C
        return np.log(objective(model, X, y, coef, parts[-1]) + slack)

    bounds = [(0, None)] * width + [(0, 0 if model.positive else None)] * width + [(None, None)]
    start, options = np.zeros(len(bounds)), {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 10**5}
    return np.exp(minimize(value, start, jac="3-point", bounds=bounds, options=options).fun)


def outcome(n_rows, form=np.asarray, **parameters):
    """The rare class is a fiftieth of the rows, so its curvature is far above that at zero."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 6))
    score = X @ [1, -1, 0.5, 0, 0, 2] + rng.normal(size=n_rows)
    y = np.where(score > np.quantile(score, 0.98), 1.0, -1.0)
    model = WeightedBatchLogisticRegression(random_state=0, tol=1e-8, **parameters)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(form(X), y)
    reached = objective(model, X, y, model.coef_[0], model.intercept_[0])
    excess = reached / optimum(model, X, y) - 1
    return {"converged": bool(model.converged_), "gap": float(model.gap_), "excess": excess}


def main():
    with mock.patch.object(Labels, "loss", return_value=Exponential()):
        outcomes = {
            "small": outcome(500),
            "tall": outcome(30_000),
            "sparse": outcome(3000, form=sparse.csr_array),
            "no penalty": outcome(3000, C=np.inf),
            "L1": outcome(3000, l1_ratio=1, C=0.1),
            "positive": outcome(3000, positive=True),
            "batches": outcome(3000, batch_size=8),
            "cut short": outcome(3000, max_iter=3),
        }
    print(json.dumps(outcomes))
