"""Reading a chunk in stretches of rows, each of which is read from X only once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._rows.base import Chunk, added
from .._rows.table import Table
from .._runtime.threads import heed, parallel_map, split
from .._types import Floats, Indices
from .likelihoods import Likelihood, RowTerms

#: A stretch holds about so many values, or more if the sums that it adds to are larger.
_STRETCH_VALUES = 2**18
#: Threads share at most so many pieces of a chunk.
_MOST_PIECES = 8
#: The matrices of all pieces hold at most so many numbers, unless there is only one.
_MOST_SUMMED = 2**20


class Equation(NamedTuple):
    """One target or quantile, or all classes of a logistic regression."""

    likelihood: Likelihood
    #: One line for each score of a row, in the coordinates of the design.
    coef: Floats
    #: Whether a sample weight says how often its row occurs.
    has_counts: bool
    #: The weight of each class, if there are classes.
    class_factors: Floats | None
    #: The combinations of the columns for which sums are wanted, if not for those themselves.
    basis: Floats | None = None


class Stretch(NamedTuple):
    table: Table
    terms: RowTerms
    #: A row's weight is how often it occurs, times the ``emphasis`` that each occurrence has.
    weight: Floats
    emphasis: Floats
    groups: Any

    @classmethod
    def of(cls, chunk: Chunk, index: Indices, equation: Equation) -> "Stretch":
        table, weight, codes = chunk.table.take(index), chunk.weight[index], chunk.codes[index]
        if not equation.has_counts:
            emphasis = weight
        elif equation.class_factors is None:
            emphasis = np.ones(len(index))
        else:
            emphasis = equation.class_factors[codes]
        terms = equation.likelihood.terms(codes, table.times(equation.coef))
        if equation.basis is not None:
            table = Table.of(table.block_of() @ equation.basis[:, :-1])
        return cls(
            table=table,
            terms=terms,
            weight=weight,
            emphasis=emphasis,
            groups=None if chunk.groups is None else chunk.groups[index],
        )


def over_stretches(
    sums_of: Callable[[Stretch], Any],
    chunk: Chunk,
    order: Indices,
    equation: Equation,
    row_size: float,
) -> Any:
    """Add up ``sums_of`` each stretch of the rows in ``order``, as `Rows.total` would.

    ``row_size`` is how many values that function holds for one row.
    """
    size = equation.coef.size**2
    length = max(_STRETCH_VALUES, size // 4) / row_size
    stretches = split(len(order), 1 + int(len(order) / length))

    def run(piece: slice) -> Any:
        total = None
        for part in stretches[piece]:
            heed()
            own = sums_of(Stretch.of(chunk, order[part], equation))
            total = own if total is None else added([total, own])
        return total

    pieces = split(len(stretches), min(_MOST_PIECES, _MOST_SUMMED // size))
    return added(parallel_map(run, pieces))
