"""Scores for new rows."""

import numpy as np
from scipy import sparse
from sklearn.utils import assert_all_finite

from ._threads import PIECE, split
from ._types import Floats, Matrix


def linear_function(X: Matrix, coef: Floats, intercept: Floats | float) -> Floats:
    """Return ``X @ coef.T + intercept``, reading a dense X once and copying little of it."""
    blocks = [X] if sparse.issparse(X) else (X[part] for part in split(len(X), X.size // PIECE))
    scores = []
    for block in blocks:
        assert_all_finite(block, input_name="X")
        scores.append(block @ coef.T + intercept)
    return np.concatenate(scores)
