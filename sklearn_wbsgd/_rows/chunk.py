"""The rows that one process holds, or a block of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._types import Floats, Indices
from .matrix import Matrix


@dataclass(frozen=True)
class Chunk:
    """Some rows, with their weights and their encoded y."""

    matrix: Matrix
    weight: Floats
    codes: NDArray[Any]
    #: For sparse rows, how many entries each column stores.
    counts: Indices | None = None
    number: int = 0
    #: The label of each row's cluster, for clustered standard errors.
    groups: NDArray[Any] | None = None
    #: For a block, its first row within the chunk.
    start: int = 0

    def __sizeof__(self) -> int:
        return self.matrix.__sizeof__()

    @cached_property
    def index(self) -> Indices:
        """The rows of positive weight. No others take part in a fit."""
        return np.flatnonzero(self.weight)

    def block(self, rows: slice) -> "Chunk":
        """Return the chunk of a range of its rows, without a copy."""
        arrays = self.matrix.take(rows), self.weight[rows], self.codes[rows]
        return Chunk(*arrays, number=self.number, start=rows.start)
