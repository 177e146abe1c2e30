"""The rows from which a Hessian is estimated."""

import numpy as np

from sklearn_wbsgd import WeightedBatchRegressor
from sklearn_wbsgd._preconditioners import sampling
from sklearn_wbsgd._preconditioners.hessian import gram_matrices
from sklearn_wbsgd._proof import certifier
from sklearn_wbsgd._rows.design import prepare


def test_the_only_row_of_a_column_is_drawn_however_slight_its_curvature(rng):
    X, curvature = np.column_stack([rng.normal(size=5000), np.eye(5000, 1)]), np.ones((1, 5000))
    curvature[0, 0] = 1e-9
    design = prepare(X, np.ones(5000), X[:, :1], False)
    (matrix,) = gram_matrices(design, sampling.drawn(design, curvature, rates=[0.02], seed=[0]))
    assert np.isclose(matrix[1, 1], 1e-9, rtol=1e-12, atol=0)
    assert matrix[0, 0] < sampling.overstatement(0.02) * X[:, 0] @ X[:, 0]


def test_a_lone_zero_among_counts_costs_a_tall_fit_no_repairs(rng, monkeypatch):
    X = np.column_stack([rng.normal(size=(60_000, 140)), 200 * np.eye(60_000, 1)])
    y = rng.poisson(np.exp(2 + X[:, 0] / 2)) * (X[:, -1] == 0)
    slow, sizes = certifier.feasible_bound, []

    def watched(problem, *others):
        sizes.append(problem.design.n_rows)
        return slow(problem, *others)

    monkeypatch.setattr(certifier, "feasible_bound", watched)
    assert WeightedBatchRegressor(loss="tweedie", random_state=0).fit(X, y).converged_
    assert len(y) not in sizes
