"""Which classes or targets are fitted together, and what memory that needs."""

import numpy as np

from .._costs import CACHED_BLOCK, MATRICES_HELD, ROUND_COST
from .._losses.base import Loss
from .._penalties.penalty import Penalty
from .._preconditioners import selected
from .._preconditioners.columns import widest_block
from .._rows.base import InMemory
from .._rows.design import Design
from .._runtime.memory import working_memory
from .._runtime.threads import split
from .._settings import Settings

#: In a round, a fit holds up to so many numbers for each row and each column of a class.
_ARRAYS_HELD = 24
#: Beside ``working_memory``, a fit may take this many times the memory of X.
_COPIES_OF_X = 2
#: A product of dense rows with this many vectors is as quick for each as one with more.
_PRODUCT_CLASSES = 128
#: Under a penalty with kinks, targets share a matrix of all columns if it costs so many passes for
#: each.
_SHARED_PASSES = 10


def allowed_bytes(design: Design) -> float:
    """Return how much memory the fits that are under way may hold together."""
    if not isinstance(design.rows, InMemory):
        return working_memory()
    return working_memory() + _COPIES_OF_X * design.rows.chunk.matrix.__sizeof__()


def held_bytes(design: Design, matrix_size: float = 0.0) -> float:
    """Return about how much memory the fit of one class holds, with a matrix of its own."""
    return 8 * (_ARRAYS_HELD * _length(design) + MATRICES_HELD * matrix_size)


def _length(design: Design) -> float:
    return design.n_rows / design.rows.n_chunks + design.n_columns


def grouped(
    design: Design, loss: Loss, penalty: Penalty, settings: Settings, count: int
) -> list[slice]:
    """Cut some classes or targets of one loss and one penalty into those of each fit.

    A joint loss needs all of its classes. Targets of the squared error have one Hessian, and share
    Python's overhead, dense rows, and the wait for a cluster. Beyond that, small groups are the
    quicker, since each can have a thread. Any other class or target is fitted by itself.
    """
    if loss.is_joint or count == 1:
        return split(count, 1)
    shares_hessian = loss.constant_curvature and not settings.asks_for_batches
    if not shares_hessian or (penalty.has_kinks and not _is_worth_a_matrix(design, count)):
        return split(count, count)
    size = max(CACHED_BLOCK / _length(design), _PRODUCT_CLASSES if design.counts is None else 1)
    for_speed = 1 if design.rows.latency else 2 * round(count / size / 2)  # threads end together
    for_memory = 1 + int(count * held_bytes(design) / allowed_bytes(design))
    return split(count, max(for_speed, for_memory))


def _is_worth_a_matrix(design: Design, count: int) -> bool:
    width = design.n_columns + 1
    cost = selected.build_cost(design, np.ones((1, width), bool), design.n_rows)
    cost = cost * (design.gram is None) + selected.factor_cost(width)
    each = _SHARED_PASSES * design.pass_cost() + ROUND_COST
    return width <= widest_block() and cost < count * each
