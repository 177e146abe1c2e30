"""Which columns are heavy, that is, get the whole metric."""

import numpy as np

from .._rows.design import Design, working_memory
from .._types import Indices

_ALWAYS_FULL = 1024
_MATRICES = 6  # arrays the size of the full metric that a fit can hold at once


def widest_full_metric() -> int:
    """Return the most columns whose full metric fits in ``working_memory``."""
    return int(np.sqrt(working_memory() / (8 * _MATRICES)))


def _check_full_metric(n_columns: int) -> None:
    """Refuse a full metric that cannot fit in memory."""
    if n_columns > widest_full_metric():
        raise ValueError(
            f"precondition='full' needs {8 * _MATRICES * n_columns**2 / 2**30:,.1f} GiB for "
            f"{n_columns:,} columns, more than scikit-learn's working_memory. Use "
            "precondition='auto', or raise working_memory with sklearn.set_config."
        )


def heavy_count(design: Design, precondition: str) -> int:
    """Return how many columns are heavy at first: all, or as many as cost little."""
    table = design.table
    n_columns, widest = table.n_columns, widest_full_metric()
    if precondition == "full":
        _check_full_metric(n_columns)
        return n_columns
    mostly_stored = len(design.index) * table.row_cost >= n_columns**2
    if n_columns <= widest and (n_columns <= _ALWAYS_FULL or mostly_stored):
        return n_columns
    return min(int(np.sqrt(8 * table.row_cost)), widest, n_columns)


def longest_columns(design: Design, count: int) -> Indices:
    """Return the ``count`` columns of greatest norm, in increasing position."""
    if count >= design.table.n_columns:
        return np.arange(design.table.n_columns)
    return np.sort(np.argpartition(-design.squares[:-1], count)[:count])
