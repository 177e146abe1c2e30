"""Sums of the chunks' results that do not depend on the order in which they are added.

That order follows from where the chunks lie, which Dask leaves to chance. So a sum of floats
carries its own rounding error along (Knuth's two-sum), and is rounded only once, at the end.
"""

from collections.abc import Iterable
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np


class _Compensated(NamedTuple):
    value: Any
    error: Any


def term(result: Any, number: int) -> Any:
    """Return the result of the chunk of some number in the form that `added` takes."""
    if isinstance(result, tuple):
        return tuple(term(entry, number) for entry in result)
    if isinstance(result, list):
        return [(number, entry) for entry in result]
    return _Compensated(result, 0.0) if np.asarray(result).dtype.kind == "f" else result


def added(terms: Iterable[Any]) -> Any:
    """Add terms as `Rows.total` describes it, one at a time."""
    return reduce(_plus, terms)


def _plus(one: Any, other: Any) -> Any:
    if isinstance(one, _Compensated) or isinstance(other, _Compensated):
        (left, first), (right, second) = (
            each if isinstance(each, _Compensated) else (each, 0.0) for each in (one, other)
        )
        value = left + right
        share = value - left
        return _Compensated(value, (left - (value - share)) + (right - share) + (first + second))
    return tuple(map(_plus, one, other)) if isinstance(one, tuple) else one + other


def finished(terms: list[Any]) -> Any:
    """Return the plain sum of the last terms."""
    if type(terms[0]) is tuple:
        return tuple(finished(list(entries)) for entries in zip(*terms, strict=True))
    if len(terms) <= 2 and all(map(_is_exact, terms)):  # one rounding at most
        return sum((each.value for each in terms[1:]), terms[0].value)
    total = added(terms)
    if isinstance(total, _Compensated):
        return total.value + np.nan_to_num(total.error)  # an infinite sum has an error of NaN
    if isinstance(total, list):
        return [entry for _, entry in sorted(total, key=itemgetter(0))]
    return total


def _is_exact(term: Any) -> bool:
    return isinstance(term, _Compensated) and np.ndim(term.error) == 0 and not term.error
