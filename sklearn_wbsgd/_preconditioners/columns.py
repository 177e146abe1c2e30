"""Which columns are *heavy*, that is, get a full block. The *light* ones get a diagonal."""

import math

import numpy as np

from .._costs import MATRICES_HELD
from .._penalties.penalty import Penalty
from .._rows.design import Design
from .._runtime.memory import working_memory
from .._types import Floats, Indices

#: The small block has this many entries for each unit of a row's cost.
_SMALL_ENTRIES = 8
#: A block is used only if its columns are on average this many times heavier than the rest.
_STANDING_OUT = 3


def widest_block() -> int:
    """Return the most columns whose full block fits in ``working_memory``."""
    return int((working_memory() / (8 * MATRICES_HELD)) ** 0.5)


def block_mebibytes(n_columns: int) -> int:
    """Return the ``working_memory`` that a full block needs."""
    return math.ceil(8 * MATRICES_HELD * n_columns**2 / 2**20)


def check_full_block(n_columns: int) -> None:
    """Refuse a full block that cannot fit in memory."""
    if n_columns > widest_block():
        size = block_mebibytes(n_columns) / 1024
        raise ValueError(
            f"precondition='full' needs {size:,.1f} GiB for {n_columns:,} columns, more than "
            "scikit-learn's working_memory. Use precondition='auto', or raise working_memory "
            "with sklearn.set_config."
        )


def small_block(design: Design) -> int:
    """Return how many heavy columns cost about as much as a row does, dense ones included."""
    count = int((_SMALL_ENTRIES * design.row_cost) ** 0.5)
    if design.counts is None:
        return count
    return max(count, 2 * int(np.count_nonzero(design.counts > design.n_rows / 2)))


def loads(design: Design, penalty: Penalty) -> Floats:
    """Return each column's squared norm, over its L2 weight if there is a ridge."""
    if not penalty.has_ridge:
        return (design.squares * ~penalty.is_held)[:-1]
    return np.where(penalty.is_free, np.inf, design.squares * penalty.compliance)[:-1]


def heaviest(design: Design, penalty: Penalty, count: int) -> Indices:
    """Return columns of great `loads` and, as they hide the most collinearity, of many entries."""
    if count >= design.n_columns or count == 0:
        return np.arange(min(count, design.n_columns))
    score = loads(design, penalty)
    if design.counts is not None:
        half = max(count - int(np.count_nonzero(score == np.inf)), 0) // 2
        score[np.argpartition(-design.counts, half)[:half]] = np.inf
    return np.sort(np.argpartition(-score, count)[:count])


def stands_out(design: Design, chosen: Indices) -> bool:
    """Whether some columns are, on average, far longer or far fuller than the others."""
    for sizes in (design.squares[:-1], design.counts):
        if sizes is not None:
            own = sizes[chosen].sum()
            rest = (sizes.sum() - own) / (len(sizes) - len(chosen))
            if own > _STANDING_OUT * len(chosen) * rest:
                return True
    return False
