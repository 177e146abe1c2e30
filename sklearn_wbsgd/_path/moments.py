"""The second moments of X and y, which are all that the squared error knows of the rows.

They are the Gram matrix of the columns of X, a column of ones, and the targets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._costs import ROUND_COST
from .._input.targets import Encoding
from .._preconditioners import selected
from .._preconditioners.columns import widest_block
from .._rows.chunk import Chunk
from .._rows.design import Design
from .._rows.gram import gram
from .._runtime.memory import working_memory
from .._runtime.threads import add_up
from .._settings import Settings
from .._types import Floats, Indices

#: The passes that a warm fit of the squared error is expected to take.
_WARM_PASSES = 15
#: The moments of at most so many groups of rows are kept for the folds to share.
_MOST_CELLS = 256


class Moments(NamedTuple):
    """The moments of some rows of a design, and what maps its coefficients to the user's X."""

    matrix: Floats
    n_rows: int
    encoding: Encoding
    kept: Indices
    shift: Floats
    n_features: int


def are_worthwhile(design: Design, encoding: Encoding, settings: Settings, n_fits: int) -> bool:
    """Whether so many fits cost less on the moments than on the rows."""
    count = len(encoding.offsets)
    width = design.n_columns + count
    if not (encoding.loss(0).constant_curvature and settings.allows_exact_steps and settings.tol):
        return False
    everything = np.ones((1, design.n_columns + 1), bool)
    outlay = selected.build_cost(design, everything, design.n_rows) + ROUND_COST
    saving = design.pass_cost(count) - design.task_cost + design.rows.latency - count * width**2
    fits = 0 < design.n_columns < width <= widest_block()
    return fits and outlay + 2 * selected.factor_cost(width) < n_fits * _WARM_PASSES * saving


def _of_chunk(chunk: Chunk, *, share: Floats | float, offsets: Floats) -> Floats:
    weight, targets = chunk.weight * share, (chunk.codes - offsets).T
    weighted = np.ascontiguousarray(weight * targets)
    cross = chunk.matrix.transposed_times(weighted)
    return np.block([[gram(chunk.matrix, weight), cross.T], [cross, weighted @ targets.T]])


def measure(design: Design, encoding: Encoding, share: Floats | float = 1.0) -> Moments:
    """Return the moments of the rows, each of which counts by its ``share``."""
    matrix = design.rows.total(_of_chunk, share=share, offsets=encoding.offsets)
    return Moments(
        matrix=matrix,
        n_rows=design.n_rows,
        encoding=encoding,
        kept=design.kept,
        shift=design.shift,
        n_features=design.n_features,
    )


class SharedMoments(NamedTuple):
    """The moments of *cells*, which are groups of rows that no fold tells apart.

    A fold's moments are sums of those. Differences from the whole would lose digits.
    """

    cells: list[Moments]
    #: How often each fold takes the rows of each cell, and how many rows it takes.
    counts: Floats
    sizes: list[int]

    @classmethod
    def of(
        cls, design: Design, encoding: Encoding, n_rows: int, folds: Sequence[Indices]
    ) -> "SharedMoments | None":
        """Return None if the folds cut the rows into too many cells."""
        size = 8 * (design.n_columns + 1 + len(encoding.offsets)) ** 2
        cell, counts = np.zeros(n_rows, np.int64), np.empty((0, 1))
        for fold in folds:
            taken = np.bincount(fold, minlength=n_rows)
            base = int(taken.max()) + 1
            keys = cell * base + taken
            occurs = np.bincount(keys) > 0
            parents, own = np.divmod(np.flatnonzero(occurs), base)
            if len(own) > min(_MOST_CELLS, working_memory() / size):
                return None
            cell, counts = (np.cumsum(occurs) - 1)[keys], np.vstack([counts[:, parents], own])
        cells = [measure(design, encoding, cell == k) for k in range(counts.shape[1])]
        return cls(cells, counts, list(map(len, folds)))

    def of_fold(self, number: int) -> Moments:
        pairs = zip(self.counts[number], self.cells, strict=True)
        matrix = add_up([count * cell.matrix for count, cell in pairs if count])
        return self.cells[0]._replace(matrix=matrix, n_rows=self.sizes[number])
