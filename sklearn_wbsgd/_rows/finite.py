"""The error for an X that holds NaN or infinity."""

import numpy as np
from scipy import sparse

from .._costs import CACHED_BLOCK
from .._runtime.threads import split
from .._types import Array


def require_finite(X: Array) -> None:
    """Refuse NaN and infinity, and say what to do about them."""
    values = X.data if sparse.issparse(X) else X
    for part in split(len(values), values.size // CACHED_BLOCK):
        if np.isfinite(values[part]).all():
            continue
        if np.isnan(values[part]).any():
            raise ValueError(
                "Input X contains NaN. A linear model cannot use missing values: put "
                "sklearn.impute.SimpleImputer before it in a Pipeline, or drop those rows."
            )
        raise ValueError("Input X contains infinity. Clip those values, or drop their rows.")
