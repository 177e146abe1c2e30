"""What in the user's data has kept a fit from its proof."""

from typing import Any

import numpy as np

from ..._input.columns import column_name
from ..._preconditioners.columns import block_mebibytes, widest_block
from ..._rows.base import InMemory
from ..._rows.bulk import FAR, SWAMPED, bulk_of
from ..._rows.chunk import Chunk
from ..._rows.design import Design
from ..._types import Floats

#: Beside a column of this size, an ordinary penalty is lost in rounding.
_HUGE = 1e10
#: The most columns that a warning lists.
_MOST_NAMED = 3


def suspects(design: Design, names: Any) -> list[str]:
    """Return a sentence for each trait of X or the weights that leaves float64 too few digits.

    ``names`` are those of the columns of X, if it has any.
    """

    def named(column: int) -> str:
        return column_name(int(design.kept[column]), names)

    found, (middles, widths) = [], design.bulk
    sizes = np.sqrt(design.squares[:-1] / design.mass)
    largest = np.flatnonzero((design.swamping > SWAMPED) | (sizes > _HUGE))
    for column in largest[np.argsort(-sizes[largest], kind="stable")[:_MOST_NAMED]]:
        values = design.rows.total(_extreme, column=column, shift=design.shift[column])
        width = widths[column] if design.swamping[column] > SWAMPED else None
        found.append(_large_value(named(column), max(values, key=abs), width))

    if np.abs(middles[column := int(np.abs(middles / widths).argmax())]) > SWAMPED * widths[column]:
        found.append(
            f"The values of {named(column)} are near {middles[column]:.3g} but differ by only "
            f"about {widths[column]:.1g}: subtract a typical value from them."
        )

    if (heaviest := max(design.rows.total(_heaviest))) > SWAMPED * design.least_weight:
        found.append(
            f"The weights of the rows range from {design.least_weight:.1g} to {heaviest:.1g}: "
            "bring them closer together."
        )
    return found


def large_target(design: Design) -> list[str]:
    """Return a sentence if a value of y swamps the others."""
    for own in np.transpose(design.rows.total(_of_targets), (2, 1, 0)):
        middle, width = own[:2, own[1].argmin()]
        value = own[2:].flat[np.abs(own[2:] - middle).argmax()]
        if abs(value) > max(SWAMPED * width, FAR * abs(middle)):
            return [_large_value("y", value, width)]
    return []


def large_amount(design: Design, power: float) -> list[str]:
    """Return a sentence if a row's deviance is so steep that other terms are lost in rounding."""
    value = float(np.max(design.rows.total(_of_targets), axis=0)[-1].max())
    return [_large_value("y", value, width=None)] if value ** (2 - power) > _HUGE else []


def lacking_memory(design: Design) -> str:
    """Return a sentence if ``working_memory`` has kept the exact Hessian from a fit."""
    width = design.n_columns
    if isinstance(design.rows, InMemory):  # the span of the rows is as good
        width = min(width, design.n_rows)
    if width <= widest_block():
        return ""
    return (
        " Strongly correlated columns may need the exact Hessian, which does not fit in "
        "scikit-learn's working_memory. If you have the memory, allow it with "
        f"sklearn.set_config(working_memory={block_mebibytes(width + 1)}), which is in MiB."
    )


def _large_value(name: str, value: float, width: float | None) -> str:
    """``width`` is that of the other values, if they are far smaller."""
    others, remedy = "which is very large", ", and otherwise rescale the column"
    if width is not None:
        others, remedy = f"where most values differ by about {width:.1g}", ""
    return (
        f"The value {value:.12g} is in {name}, {others}: if it stands for a missing value, "
        f"replace it{remedy}."
    )


def _extreme(chunk: Chunk, *, column: int, shift: float) -> list[float]:
    matrix = chunk.matrix.columns(np.array([column]))
    values = matrix.values.toarray() + shift if matrix.is_sparse else matrix.values
    return [float(max(np.min(values[chunk.index]), np.max(values[chunk.index]), key=abs))]


def _of_targets(chunk: Chunk) -> list[list[Floats]]:
    y = chunk.codes[chunk.index]
    return [[*bulk_of(y), y.min(axis=0), y.max(axis=0)]]


def _heaviest(chunk: Chunk) -> list[float]:
    return [float(chunk.weight.max())]
