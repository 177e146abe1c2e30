"""How many classes or targets take their rounds together, and what memory that needs."""

from .._costs import CACHED_BLOCK, MATRICES_HELD
from .._rows.design import Design, working_memory
from .._runtime.threads import split

#: A product of dense rows with this many vectors is as quick for each as one with more.
_PRODUCT_CLASSES = 128


def held_bytes(design: Design, matrix_size: float = 0.0) -> float:
    """Return about how much memory the fit of one class holds, with a matrix of its own."""
    return 8 * MATRICES_HELD * (_length(design) + matrix_size)


def _length(design: Design) -> float:
    return design.n_rows / design.rows.n_chunks + design.n_columns


def affordable(design: Design, count: int, matrix_size: float = 0.0) -> list[slice]:
    """Cut some classes into the fewest parts that each fit in ``working_memory``."""
    return split(count, 1 + int(count * held_bytes(design, matrix_size) / working_memory()))


def convenient(design: Design, count: int) -> list[slice]:
    """Cut some classes into `affordable` parts that gain all that there is to gain by sharing.

    They share Python's overhead, dense rows, and the wait for a cluster. Beyond that, small parts
    are the quicker, since their arrays stay in the cache and each can have a thread. Their number
    is even, so that threads finish together.
    """
    size = max(CACHED_BLOCK / _length(design), _PRODUCT_CLASSES if design.counts is None else 1)
    parts = split(count, 1 if design.rows.latency else 2 * round(count / size / 2))
    return max(parts, affordable(design, count), key=len)
