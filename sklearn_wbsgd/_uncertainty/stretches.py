"""Reading a chunk in stretches of rows, each of which is read from X only once."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._rows.chunk import Chunk
from .._rows.matrix import Matrix
from .._rows.sparse import matrix_of
from .._runtime.threads import added, heed, parallel_map, split
from .._types import Floats, Indices
from .likelihoods import Likelihood, RowTerms

#: A stretch holds about so many values, or more if the sums that it adds to are larger.
_STRETCH_VALUES = 2**18
#: Threads share at most so many pieces of a chunk.
_MOST_PIECES = 8
#: The matrices of all pieces hold at most so many numbers, unless there is only one.
_MOST_SUMMED = 2**20

T = TypeVar("T")


class Equation(NamedTuple):
    """One target or quantile, or all classes of a logistic regression."""

    likelihood: Likelihood
    #: One line for each score of a row, in the coordinates of the design.
    coef: Floats
    #: What the sample weights mean: "counts", "sampling" or "precision".
    weighting: str
    #: The weight of each class, if there are classes. It is always a sampling weight.
    class_factors: Floats | None
    #: The combinations of the columns for which sums are wanted, if not for those themselves.
    basis: Floats | None = None


class Stretch(NamedTuple):
    matrix: Matrix
    terms: RowTerms
    #: A row's weight is the ``counts`` of its observations, times the ``emphasis`` of each.
    weight: Floats
    counts: Floats
    emphasis: Floats
    #: The model's variance of an observation is divided by this.
    precision: Floats

    @classmethod
    def of(cls, chunk: Chunk, index: Indices, equation: Equation) -> "Stretch":
        matrix, weight, codes = chunk.matrix.take(index), chunk.weight[index], chunk.codes[index]
        terms = equation.likelihood.terms(codes, matrix.times(equation.coef))
        if equation.basis is not None:
            matrix = matrix_of(matrix.to_dense() @ equation.basis[:, :-1])
        factors, ones = equation.class_factors, np.ones(len(index))
        given = weight if factors is None else weight / factors[codes]
        counts = given if equation.weighting == "counts" else ones
        precision = given if equation.weighting == "precision" else ones
        return cls(matrix, terms, weight, counts, emphasis=weight / counts, precision=precision)

    def part(self, rows: slice) -> "Stretch":
        return Stretch(
            matrix=self.matrix.take(rows),
            terms=self.terms.part(rows),
            weight=self.weight[rows],
            counts=self.counts[rows],
            emphasis=self.emphasis[rows],
            precision=self.precision[rows],
        )


def stretch_length(equation: Equation, row_size: float) -> int:
    """Return how many rows to take together, if the work holds ``row_size`` values for each."""
    return 1 + int(max(_STRETCH_VALUES, equation.coef.size**2 // 4) / row_size)


def cut(count: int, length: int) -> list[slice]:
    """Cut ``range(count)`` into slices of at most some ``length``, and of 1 at least."""
    return split(count, -(-count // max(int(length), 1)))


def total_of(sums_of: Callable[[T], Any], items: Sequence[T], equation: Equation) -> Any:
    """Add up ``sums_of`` each item on the threads, in the manner of `Rows.total`."""

    def run(piece: slice) -> Any:
        total = None
        for item in items[piece]:
            heed()
            own = sums_of(item)
            total = own if total is None else added(total, own)
        return total

    pieces = split(len(items), min(_MOST_PIECES, _MOST_SUMMED // equation.coef.size**2))
    return reduce(added, parallel_map(run, pieces))


def over_stretches(sums_of: Callable[[Stretch], Any], chunk: Chunk, equation: Equation) -> Any:
    """Add up ``sums_of`` each stretch of a chunk's rows."""
    count, width = equation.coef.shape
    row_size = count + (chunk.matrix.row_cost if equation.basis is None else width)
    return total_of(
        lambda part: sums_of(Stretch.of(chunk, chunk.index[part], equation)),
        cut(len(chunk.index), stretch_length(equation, row_size)),
        equation,
    )
