"""Scores for new rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ._finite import require_finite
from ._threads import split
from ._tuning import TUNING
from ._types import Floats, Matrix


def predict(
    X: Matrix, coef: Floats, intercept: Floats | float, finish: Callable[[Floats], Any]
) -> Any:
    """Return ``finish(X @ coef.T + intercept)``, reading X once and copying little of it."""
    blocks = (
        [X]
        if sparse.issparse(X)
        else (X[part] for part in split(len(X), X.size // TUNING.block_values))
    )
    results = []
    for block in blocks:
        require_finite(block)
        results.append(finish(block @ coef.T + intercept))
    return np.concatenate(results)
