"""The rows from which a Hessian is estimated."""

import numpy as np

from sklearn_wbsgd._preconditioners import sampling
from sklearn_wbsgd._preconditioners.hessian import gram_matrices
from sklearn_wbsgd._rows.design import prepare


def test_the_only_row_of_a_column_is_drawn_however_slight_its_curvature(rng):
    X, curvature = np.column_stack([rng.normal(size=5000), np.eye(5000, 1)]), np.ones((1, 5000))
    curvature[0, 0] = 1e-9
    design = prepare(X, np.ones(5000), X[:, :1], False)
    (matrix,) = gram_matrices(design, sampling.drawn(design, curvature, rates=[0.02], seed=[0]))
    assert np.isclose(matrix[1, 1], 1e-9, rtol=1e-12, atol=0)
    assert matrix[0, 0] < sampling.overstatement(0.02) * X[:, 0] @ X[:, 0]
