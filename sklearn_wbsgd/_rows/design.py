"""The user's X made ready for a fit, and coefficients mapped to it and back."""

import math
import mmap
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import get_config

from .._costs import CALL_COST, COLUMN_ARITHMETIC, REMOTE_VALUE, ROW_ARITHMETIC
from .._runtime.threads import Memo
from .._types import Flags, Floats, Indices, Matrix
from .base import Chunk, InMemory, Rows
from .bulk import FAR, Bulk, bulk_of_rows
from .finite import require_finite
from .sparse_input import without_duplicates, without_empty_columns
from .table import Table, matrix_passes

#: Each further class adds this share to a pass, since dense rows are read only once.
_FURTHER_CLASS = 0.6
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

    def pass_cost(self, count: int = 1, share: float = 1.0) -> float:
        """Return the cost of reading a share of the rows for ``count`` classes or targets."""
        reads = share * count
        if self.counts is None:  # dense rows are read once, by the kernel or by matrix products
            reads = share * (1 + (count - 1) * _FURTHER_CLASS)
            reads = min(reads, matrix_passes(count))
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


def working_memory() -> int:
    """Return scikit-learn's limit on temporary arrays, in bytes."""
    return int(get_config()["working_memory"] * 2**20)


def run_length(table: Table) -> int:
    """Return how many rows to read together, or 0 if single rows are cheap to reach.

    They are not in a large file, nor in a large array that is stored by columns.
    """
    X = table.matrix
    if table.is_sparse or X.nbytes < _LARGE_FILE:
        return 0
    if X.flags.c_contiguous and not _is_mapped(X):
        return 0
    return max(1, _RUN_BYTES // (X.itemsize * X.shape[1]))


def _is_mapped(X: Any) -> bool:
    while isinstance(X, np.ndarray):
        X = X.base
    return isinstance(X, mmap.mmap)


def as_chunk(
    X: Matrix,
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
    return Chunk(Table.of(X), weight, codes, counts, number, groups)


def prepare(
    X: Matrix,
    weight: Floats,
    codes: NDArray[Any],
    fit_intercept: bool,
    needed: Flags | bool = False,
    groups: NDArray[Any] | None = None,
) -> Design:
    """Return the `compact_design` of rows in memory."""
    rows = InMemory(as_chunk(_in_usual_types(X), weight, codes, groups=groups))
    return compact_design(rows, X.shape[1], fit_intercept, sparse.issparse(X), needed)


def _in_usual_types(X: Matrix) -> Matrix:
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
    table = Table.of(without_empty_columns(chunk.table.matrix, used))
    return replace(chunk, table=table, counts=np.asarray(chunk.counts)[used])


def measure(rows: Rows, fit_intercept: bool) -> Design:
    """Measure and centre the columns, and refuse values that are not finite."""
    n_rows, n_stored, cost, counts, least, (anchor, *_), kinds = rows.total(_describe)
    is_sparse, shift = any(kinds), np.zeros(len(anchor))
    if fit_intercept and not is_sparse:  # moments about one of the rows lose nothing to the mean
        shift = anchor
    sums, squares = rows.total(_moments, shift=shift)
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
    if squares.min() < _SMALLEST and ((sums != 0) & (squares < _SMALLEST)).any():
        raise ValueError(
            "X has a column whose values are too small to square in float64. Rescale it."
        )
    rows = rows.replaced(_shifted, shift=shift)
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
    )


def _describe(chunk: Chunk) -> tuple[Any, ...]:
    table, weight = chunk.table, chunk.weight
    heaviest = int(weight.argmax())
    anchor = table.row(heaviest)
    counts = table.n_rows if chunk.counts is None else chunk.counts
    least = weight.min() or weight[chunk.index].min()
    cost = table.n_rows * table.row_cost
    return (
        np.count_nonzero(weight),
        table.n_rows,
        cost,
        counts,
        [least],
        [anchor],
        [table.is_sparse],
    )


def _count_changed(chunk: Chunk, *, shift: Floats) -> Indices:
    """Count each column's values that adding the shift back would not restore."""
    if not chunk.table.is_sparse:
        return np.zeros(len(shift), np.int64)
    X = chunk.table.matrix
    is_changed = X.data - shift[X.indices] + shift[X.indices] != X.data
    return np.bincount(X.indices[is_changed], minlength=len(shift))


def _shifted(chunk: Chunk, *, shift: Floats) -> Chunk:
    X = chunk.table.matrix
    if not chunk.table.is_sparse:
        table = Table.of(X, shift)
    elif shift.any():
        table = Table.of(
            sparse.csr_matrix((X.data - shift[X.indices], X.indices, X.indptr), X.shape)
        )
    else:
        return chunk
    return replace(chunk, table=table)


def _moments(chunk: Chunk, *, shift: Floats) -> Floats:
    table = _shifted(chunk, shift=shift).table
    moments = table.moments(chunk.weight)
    check_squares(table, chunk.weight, moments)
    return moments


def check_squares(table: Table, weight: Floats, moments: Floats) -> None:
    """Refuse a table whose `Table.moments` are not safely finite."""
    if not weight.all():  # the rows that do not count are multiplied too
        moments = moments + table.moments(1.0 * (weight == 0))
    if not moments[1].max() < _LARGEST:
        require_finite(table.matrix)
        raise ValueError("X holds values too large to square in float64. Rescale its columns.")
