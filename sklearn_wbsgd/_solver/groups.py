"""How many classes or targets take their rounds together, and what memory that needs."""

import math
from dataclasses import replace

from .._costs import CACHED_BLOCK, MATRICES_HELD
from .._rows.base import InMemory
from .._rows.design import Design, working_memory
from .._rows.recomputed import Recomputed
from .._runtime.threads import split

#: In a round, a fit holds up to so many numbers for each row and each column of a class.
_ARRAYS_HELD = 24
#: Before its first round it holds so many.
_ARRAYS_WAITING = 3
#: Such fits may take this share of ``working_memory``.
_WAITING_SHARE = 0.3
#: Beside ``working_memory``, a fit may take this many times the memory of X.
_COPIES_OF_X = 2
#: Where that is too little, the work on one chunk of the rows gets this share of it.
_CHUNK_SHARE = 0.5
#: A result for all rows is then kept if it takes no more than this share.
_KEPT_SHARE = 0.25
#: A product of dense rows with this many vectors is as quick for each as one with more.
_PRODUCT_CLASSES = 128


def allowed_bytes(design: Design) -> float:
    """Return how much memory the fits that are under way may hold together."""
    if not isinstance(design.rows, InMemory):
        return working_memory()
    return working_memory() + _COPIES_OF_X * design.rows.chunk.table.__sizeof__()


def held_bytes(design: Design, matrix_size: float = 0.0) -> float:
    """Return about how much memory the fit of one class holds, with a matrix of its own."""
    return 8 * (_ARRAYS_HELD * _length(design) + MATRICES_HELD * matrix_size)


def waiting_room(design: Design) -> float:
    """Return for how many classes a fit may be begun long before its first round."""
    return _WAITING_SHARE * working_memory() / (8 * _ARRAYS_WAITING * _length(design))


def _length(design: Design) -> float:
    return design.n_rows / design.rows.n_chunks + design.n_columns


def affordable(design: Design, count: int, matrix_size: float = 0.0) -> list[slice]:
    """Cut some classes into the fewest parts that each fit in the `allowed_bytes`."""
    return split(count, 1 + int(count * held_bytes(design, matrix_size) / allowed_bytes(design)))


def convenient(design: Design, count: int) -> list[slice]:
    """Cut some classes into `affordable` parts that gain all that there is to gain by sharing.

    They share Python's overhead, dense rows, and the wait for a cluster. Beyond that, small parts
    are the quicker, since their arrays stay in the cache and each can have a thread. Their number
    is even, so that threads finish together.
    """
    size = max(CACHED_BLOCK / _length(design), _PRODUCT_CLASSES if design.counts is None else 1)
    parts = split(count, 1 if design.rows.latency else 2 * round(count / size / 2))
    return max(parts, affordable(design, count), key=len)


def with_room_for(design: Design, count: int) -> Design:
    """Return a design on which so many classes can be fitted that cannot be cut into parts.

    If their numbers for every row are too many, the rows are cut instead. A chunk has at least as
    many rows as columns, since each gives sums for all of those.
    """
    if not isinstance(design.rows, InMemory):
        return design
    table = design.rows.chunk.table
    needed = 8 * _ARRAYS_HELD * count * table.n_rows
    allowed = allowed_bytes(design)
    n_chunks = min(math.ceil(needed / (_CHUNK_SHARE * allowed)), table.n_rows // design.n_columns)
    if needed <= allowed or n_chunks < 2:
        return design
    return replace(design, rows=Recomputed.of(design.rows, n_chunks, _KEPT_SHARE * allowed))
