"""The user's X made ready for a fit, and coefficients mapped to it and back."""

import math
import mmap
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._costs import CALL_COST, COLUMN_ARITHMETIC, REMOTE_VALUE, ROW_ARITHMETIC
from .._runtime.memory import working_memory
from .._runtime.threads import Memo, split
from .._types import Array, Flags, Floats, Indices
from .base import InMemory, Rows, stored
from .blocks import PerChunk, height_of
from .bulk import FAR, Bulk, bulk_of_rows
from .chunk import Chunk
from .dense import Dense
from .finite import require_finite
from .matrix import Matrix
from .sparse import matrix_of
from .sparse_input import without_duplicates, without_empty_columns

#: Each further class adds this share to a pass, since dense rows are read only once.
_FURTHER_CLASS = 0.25
#: Scores are stored, and not worked out again in each pass, if they are this share of X at most.
_KEPT_SHARE = 1 / 32
#: So they are if they have no more than so many values, and fit in the working memory.
_KEPT_VALUES = 2**20
#: Any other array of numbers for each row may take this share of ``working_memory``.
_STORED_SHARE = 0.25
#: A mapped file of this many bytes is read in runs of neighbouring rows.
_LARGE_FILE = 2**26
#: Each run has about this many bytes.
_RUN_BYTES = 2**19
#: An X of up to so many values is made float64, with short indices, to save compiling for its type.
CONVERTED_VALUES = 2**21
#: Rows or columns are left out only if no more than this share of them remains.
WORTH_COMPACTING = 0.8
#: A full column of a sparse X is centred if its mean is this many standard deviations.
_FAR_FROM_ZERO = 100
#: A dense column's mean is slight if its root mean square is at most this many standard deviations.
_SLIGHT_MEAN = 16
#: A table without zeros slows a diagonal preconditioner by this further share.
_DENSE_COUPLING = 1.5
#: A column's squared norm about its mean counts as at least this share of the whole.
LEAST_SPREAD = 1e-14

# Sums of squares over many rows must stay well inside the range of float64.
_LARGEST, _SMALLEST = 1e280, 1e-280


@dataclass(frozen=True)
class Design:
    """Rows with their columns centred where that is free, and what is known of them all."""

    rows: Rows
    fit_intercept: bool
    #: The number of rows of positive weight, and the least of those weights.
    n_rows: int
    least_weight: float
    #: What visiting an average row costs.
    row_cost: float
    #: For sparse rows, how many entries each column stores.
    counts: Indices | None
    #: The column of X behind each column of the rows, and what was subtracted from it.
    kept: Indices
    shift: Floats
    n_features: int
    #: Each column's weighted sum and sum of squares, as the rows hold it, the intercept's last.
    sums: Floats
    squares: Floats
    #: Where most values of each column lie, in the units of X.
    bulk: Bulk
    #: Whether products take the columns as they are, and allow for the shift afterwards.
    is_slight: bool
    #: The weighted Gram matrix of all columns, if it was known before the rows were.
    gram: Floats | None = None
    #: What has been computed from the rows alone, and so serves every problem on them.
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @cached_property
    def n_columns(self) -> int:
        return len(self.kept)

    @cached_property
    def mass(self) -> float:
        """The total weight."""
        return float(self.sums[-1])

    @cached_property
    def norms(self) -> Floats:
        """Each column's norm, about its mean if there is an intercept. Only zeros have none."""
        spread = self.squares - self.fit_intercept * self.sums**2 / self.mass
        return np.sqrt(np.maximum(spread, LEAST_SPREAD * self.squares))

    @property
    def magnitudes(self) -> Floats:
        """Each column's norm before centring, which sets its rounding error."""
        return np.sqrt(self.squares + self.mass * np.append(self.shift, 0.0) ** 2)

    @cached_property
    def term_sizes(self) -> Floats:
        """The root mean square of each column's part in a product."""
        return (self.magnitudes if self.is_slight else np.sqrt(self.squares)) / self.mass**0.5

    @cached_property
    def _bulk_sizes(self) -> Floats:
        """The size of most values of each column, as the rows hold them."""
        return np.maximum(self.bulk.width, np.abs(self.bulk.middle - self.shift))

    @cached_property
    def swamping(self) -> Floats:
        """How many times its outliers make each column larger than its bulk."""
        return np.sqrt(self.squares[:-1] / self.mass) / self._bulk_sizes

    @cached_property
    def bulk_squares(self) -> Floats:
        """The ``squares`` less what outliers add. Steps that are damped by those would crawl."""
        own = np.where(self.swamping > FAR, self.mass * self._bulk_sizes**2, self.squares[:-1])
        return np.append(own, self.mass)

    @cached_property
    def coupling(self) -> float:
        """A guess at how much a diagonal leaves out. Columns that often meet tend to correlate."""
        stored = 1.0 if self.counts is None else self.counts.mean() / self.n_rows
        return math.log10(self.row_cost) * (1 + _DENSE_COUPLING * min(float(stored), 1.0))

    def has_room_for(self, count: int) -> bool:
        """Whether a number for each row and each of some classes is little beside X."""
        few = min(_KEPT_VALUES, _STORED_SHARE * working_memory() / 8)
        return count <= max(_KEPT_SHARE * self.row_cost, few / self.n_rows)

    def stored(self, state: PerChunk) -> PerChunk:
        """Return a state for several passes. It stays deferred only if memory is too short."""
        return stored(self.rows, state) if len(self.parts_that_fit(state)) == 1 else state

    def parts_that_fit(self, state: PerChunk) -> list[slice]:
        """Cut the classes or targets of a state into parts that can be held for all rows."""
        size = 8 * (height := height_of([state])) * self.n_rows / self.rows.n_chunks
        return split(height, math.ceil(size / (_STORED_SHARE * working_memory())))

    def pass_cost(self, count: int = 1, share: float = 1.0) -> float:
        """Return the cost of reading a share of the rows for ``count`` classes or targets."""
        reads = share * count
        if self.counts is None:
            reads = share * (1 + (count - 1) * _FURTHER_CLASS)
        own = self.n_rows * (reads * self.row_cost + count * ROW_ARITHMETIC)
        each = COLUMN_ARITHMETIC + REMOTE_VALUE * bool(self.rows.latency)
        return own + count * each * self.n_columns + self.task_cost

    @property
    def task_cost(self) -> float:
        """The cost of a task that has nothing to do."""
        return CALL_COST + self.rows.latency

    def to_user(self, coef: Floats) -> Floats:
        """Return the coefficients and intercepts that give the same predictions on X."""
        out = np.zeros((len(coef), self.n_features + 1))
        if coef.any():  # memory that is never written costs nothing
            out[:, self.kept if self.n_columns < self.n_features else slice(-1)] = coef[:, :-1]
        out[:, -1] = coef[:, -1] - coef[:, :-1] @ self.shift
        return out

    def from_user(self, coef: Floats) -> Floats:
        """Invert `to_user`."""
        own = coef[:, self.kept]
        return np.column_stack([own, (coef[:, -1] + own @ self.shift) * self.fit_intercept])


def run_length(matrix: Matrix) -> int:
    """Return how many rows to read together, or 0 if single rows are cheap to reach.

    They are not in a large file, nor in a large array that is stored by columns.
    """
    X = matrix.values
    if matrix.is_sparse or X.nbytes < _LARGE_FILE:
        return 0
    if X.flags.c_contiguous and not _is_mapped(X):
        return 0
    return max(1, _RUN_BYTES // (X.itemsize * X.shape[1]))


def _is_mapped(X: Any) -> bool:
    while isinstance(X, np.ndarray):
        X = X.base
    return isinstance(X, mmap.mmap)


def as_chunk(
    X: Array,
    weight: Floats,
    codes: NDArray[Any],
    number: int = 0,
    groups: NDArray[Any] | None = None,
) -> Chunk:
    """Return checked rows in the form that kernels read. X is not changed."""
    counts = None
    if not isinstance(X, np.ndarray):
        X, counts = without_duplicates(X)
    elif not X.flags.c_contiguous and X.nbytes <= working_memory() and not _is_mapped(X):
        X = np.ascontiguousarray(X)
    return Chunk(matrix_of(X), weight, codes, counts, number, groups)


def prepare(
    X: Array,
    weight: Floats,
    codes: NDArray[Any],
    fit_intercept: bool,
    needed: Flags | bool = False,
    groups: NDArray[Any] | None = None,
) -> Design:
    """Return the `compact_design` of rows in memory."""
    rows = InMemory(as_chunk(_in_usual_types(X), weight, codes, groups=groups))
    return compact_design(rows, X.shape[1], fit_intercept, sparse.issparse(X), needed)


def _in_usual_types(X: Array) -> Array:
    if X.size > CONVERTED_VALUES or _is_mapped(X):
        return X
    if isinstance(X, np.ndarray):
        return X if X.dtype == np.float64 else X.astype(np.float64, order="C")
    if X.dtype == np.float64 and X.indices.dtype == np.int32:
        return X
    # SciPy takes short indices if they are long enough.
    return sparse.csr_matrix((X.data.astype(np.float64), X.indices, X.indptr), X.shape)


def compact_design(
    rows: Rows, n_features: int, fit_intercept: bool, is_sparse: bool, needed: Flags | bool
) -> Design:
    """Return the design without empty columns, if they are many. They would add to every cost.

    The ``needed`` columns stay in any case.
    """
    if not is_sparse:
        return measure(rows, fit_intercept)
    used = rows.total(_used) | needed
    used[0] = True  # one column at least
    if np.count_nonzero(used) > WORTH_COMPACTING * n_features:
        return measure(rows, fit_intercept)
    design = measure(rows.replaced(_narrowed, used=used), fit_intercept)
    return replace(design, kept=np.flatnonzero(used), n_features=n_features)


def _used(chunk: Chunk) -> Flags:
    return np.asarray(chunk.counts) > 0


def _narrowed(chunk: Chunk, *, used: Flags) -> Chunk:
    matrix = matrix_of(without_empty_columns(chunk.matrix.values, used))
    return replace(chunk, matrix=matrix, counts=np.asarray(chunk.counts)[used])


def measure(rows: Rows, fit_intercept: bool) -> Design:
    """Measure and centre the columns, and refuse values that are not finite."""
    n_rows, n_stored, cost, counts, least, (anchor, *_), kinds = rows.total(_describe)
    is_sparse, shift, is_slight = any(kinds), np.zeros(len(anchor)), True
    sums, squares = rows.total(_moments, shift=shift)
    if fit_intercept and not is_sparse:
        is_slight = bool((sums**2 / sums[-1] <= squares * (1 - _SLIGHT_MEAN**-2))[:-1].all())
        if not is_slight:  # moments about one of the rows lose nothing to the mean
            sums, squares = rows.total(_moments, shift=(shift := anchor))
    if squares.min() < _SMALLEST and ((sums != 0) & (squares < _SMALLEST)).any():
        raise ValueError(
            "X has a column whose values are too small to square in float64. Rescale it."
        )
    means = sums[:-1] / sums[-1]
    variances = squares[:-1] / sums[-1] - means**2
    typical = bulk_of_rows(rows, np.abs(shift) + np.sqrt(squares[:-1] / sums[-1]), is_sparse)
    is_dragged, means = typical.is_far(shift + means), shift + means
    centres = np.where(is_dragged, typical.middle, anchor if is_sparse else means) * fit_intercept
    if is_sparse:  # only a full column that is far from zero is worth a copy of the values
        spreads = np.where(is_dragged, typical.width**2, variances)
        is_far = np.where(is_dragged, centres, means) ** 2 > _FAR_FROM_ZERO**2 * spreads
        centres *= is_far & (counts == n_stored)
        if centres.any():
            centres *= rows.total(_count_changed, shift=centres) == 0
    move, shift = centres - shift, centres
    if move.any() and (is_sparse or is_dragged.any()):
        sums, squares = rows.total(_moments, shift=shift)
    else:
        squares[:-1] = np.maximum(squares[:-1] - move * (2 * sums[:-1] - move * sums[-1]), 0.0)
        sums[:-1] -= move * sums[-1]

    is_slight &= not (is_sparse or is_dragged.any())
    rows = rows.replaced(_shifted, shift=shift, is_slight=is_slight)
    kept = np.arange(len(shift))
    return Design(
        rows=rows,
        fit_intercept=fit_intercept,
        n_rows=n_rows,
        least_weight=min(least),
        row_cost=cost / n_stored,
        counts=counts if is_sparse else None,
        kept=kept,
        shift=shift,
        n_features=len(kept),
        sums=sums,
        squares=squares,
        bulk=typical,
        is_slight=is_slight,
    )


def _describe(chunk: Chunk) -> tuple[Any, ...]:
    matrix, weight = chunk.matrix, chunk.weight
    heaviest = int(weight.argmax())
    anchor = matrix.centred(slice(heaviest, heaviest + 1))[0]
    counts = matrix.n_rows if chunk.counts is None else chunk.counts
    least = weight.min() or weight[chunk.index].min()
    cost = matrix.n_rows * matrix.row_cost
    return (
        np.count_nonzero(weight),
        matrix.n_rows,
        cost,
        counts,
        [least],
        [anchor],
        [matrix.is_sparse],
    )


def _count_changed(chunk: Chunk, *, shift: Floats) -> Indices:
    """Count each column's values that adding the shift back would not restore."""
    if not chunk.matrix.is_sparse:
        return np.zeros(len(shift), np.int64)
    X = chunk.matrix.values
    is_changed = X.data - shift[X.indices] + shift[X.indices] != X.data
    return np.bincount(X.indices[is_changed], minlength=len(shift))


def _shifted(chunk: Chunk, *, shift: Floats, is_slight: bool = False) -> Chunk:
    X = chunk.matrix.values
    if not chunk.matrix.is_sparse:
        matrix: Matrix = Dense(X, shift, is_slight or not shift.any())
    elif shift.any():
        matrix = matrix_of(
            sparse.csr_matrix((X.data - shift[X.indices], X.indices, X.indptr), X.shape)
        )
    else:
        return chunk
    return replace(chunk, matrix=matrix)


def _moments(chunk: Chunk, *, shift: Floats) -> Floats:
    matrix = _shifted(chunk, shift=shift).matrix
    moments = matrix.moments(chunk.weight)
    check_squares(matrix, chunk.weight, moments)
    return moments


def check_squares(matrix: Matrix, weight: Floats, moments: Floats) -> None:
    """Refuse a table whose `Matrix.moments` are not safely finite."""
    if not weight.all():  # the rows that do not count are multiplied too
        moments = moments + matrix.moments(1.0 * (weight == 0))
    if not moments[1].max() < _LARGEST:
        require_finite(matrix.values)
        raise ValueError("X holds values too large to square in float64. Rescale its columns.")
