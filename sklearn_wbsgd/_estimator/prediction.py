"""Scores for new rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._costs import CACHED_BLOCK
from .._rows.finite import require_finite
from .._runtime.threads import split
from .._types import Floats, Matrix


def predict(
    X: Matrix, coef: Floats, intercept: Floats | float, finish: Callable[[Floats], Any]
) -> Any:
    """Return ``finish(X @ coef.T + intercept)``, copying little of X."""
    blocks = (
        [X] if sparse.issparse(X) else (X[part] for part in split(len(X), X.size // CACHED_BLOCK))
    )
    results = []
    for block in blocks:
        require_finite(block)
        results.append(finish(_product(block, coef) + intercept))
    return np.concatenate(results)


def _product(X: Matrix, coef: Floats) -> Floats:
    # SciPy copies all of coef.T. If X stores less than a row of coef, it is cheaper to reread X.
    if sparse.issparse(X) and coef.ndim == 2 and X.size < coef.shape[1]:
        return np.column_stack([X @ row for row in coef])
    return X @ coef.T
