"""The parameters that speak of single columns, checked against X. Each error names the column."""

from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._penalties.columns import ColumnRules
from .._types import Flags, Floats
from .validation import LARGEST, Rule, one_of, real


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _is_pair(value: Any) -> bool:
    return _is_list(value) and len(value) == 2


_DICT = Rule(lambda value: isinstance(value, Mapping), "a dict keyed by column name or position")
#: What these parameters may be, before X is known.
RULES = {
    "penalty_factor": one_of(None) | Rule(_is_list, "an array") | _DICT,
    "bounds": one_of(None) | Rule(_is_pair, "a pair (lower, upper)") | _DICT,
    "offset_column": one_of(None)
    | Rule(lambda value: isinstance(value, str), "a column's name")
    | real(lambda _: True, "its position", Integral),
}


def column_name(number: int, names: Any) -> str:
    """Return how messages call a column. ``names`` are those of X, if it has any."""
    return f"column {number}" if names is None else f"column {names[number]!r}"


class _Columns:
    """Turns what a parameter says of the columns of X into one number for each."""

    def __init__(self, count: int, names: Any) -> None:
        self.count, self.names = count, names
        self._positions = {} if names is None else {name: j for j, name in enumerate(names)}

    def position(self, key: Any, parameter: str) -> int:
        if isinstance(key, Integral) and not isinstance(key, bool):
            if -self.count <= int(key) < self.count:
                return int(key) % self.count
            reason = f"X has only {self.count} columns"
        elif key in self._positions:
            return self._positions[key]
        elif self.names is None:
            reason = (
                "X has no column names. Give a position, or fit on a data frame; in a Pipeline, "
                "set_output(transform='pandas') keeps the names"
            )
        else:
            reason = "X has no column of that name"
        raise ValueError(f"{parameter} names column {key!r}, but {reason}.")

    def entries(self, given: Mapping[Any, Any], parameter: str) -> Iterator[tuple[int, Any]]:
        """Yield the position and the value of each entry of a dict."""
        seen = set()
        for key, value in given.items():
            if (position := self.position(key, parameter)) in seen:
                raise ValueError(f"{parameter} has two entries for {self.name(position)}.")
            seen.add(position)
            yield position, value

    def numbers(self, given: Any, parameter: str, default: float) -> Floats:
        """Return a new array from a dict, a list or one value for all. None is the default."""
        if hasattr(given, "items") and all(isinstance(key, str) for key, _ in given.items()):
            given = dict(given.items())  # a series that has the columns for its index
        if isinstance(given, Mapping):
            entries = self.entries(given, parameter)
        elif not _is_list(given):
            return np.full(self.count, self._number(given, parameter, 0, default))
        elif len(given) != self.count:
            lacking = (
                f"{self.name(len(given))} has none"
                if len(given) < self.count
                else f"there is no column {self.count}"
            )
            raise ValueError(
                f"{parameter} needs one entry for each of the {self.count} columns of X, but has "
                f"{len(given)}: {lacking}."
            )
        elif isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind in "biuf":
            return given.astype(np.float64)
        else:
            entries = enumerate(given)
        out = np.full(self.count, default)
        for position, value in entries:
            out[position] = self._number(value, parameter, position, default)
        return out

    def _number(self, value: Any, parameter: str, position: int, default: float) -> float:
        if not isinstance(value, Real | np.bool_ | None):
            raise ValueError(
                f"{parameter} of {self.name(position)} must be a number, not {value!r}."
            )
        return default if value is None else float(value)

    def name(self, position: int) -> str:
        return column_name(position, self.names)

    def refuse(self, is_bad: Flags, message: str, *values: Floats) -> None:
        """Raise for the first bad column. The message has places for its name and its values."""
        if is_bad.any():
            first = int(is_bad.argmax())
            raise ValueError(message.format(self.name(first), *(each[first] for each in values)))


def column_rules(
    n_features: int,
    names: Any,
    *,
    l1_ratio: float,
    positive: bool,
    penalty_factor: Any,
    bounds: Any,
    offset_column: Any,
) -> ColumnRules:
    """Return what an estimator's parameters ask of each column. The offset overrides the others."""
    _, factor, lower, upper = ColumnRules.plain(n_features)
    if positive:
        lower[:] = 0.0
    if penalty_factor is None and bounds is None and offset_column is None:
        return ColumnRules(l1_ratio, factor=factor, lower=lower, upper=upper)

    columns = _Columns(n_features, names)
    factor = columns.numbers(penalty_factor, "penalty_factor", default=1.0)
    given_lower, upper = _bounds(columns, bounds)
    lower = np.maximum(lower, given_lower)
    if offset_column is not None:
        position = columns.position(offset_column, "offset_column")
        factor[position], lower[position], upper[position] = 0.0, 1.0, 1.0

    is_excluded = factor == np.inf
    columns.refuse(~(factor >= 0), "penalty_factor of {} must be 0 or more, not {:g}.", factor)
    columns.refuse(
        (factor > LARGEST) & ~is_excluded,
        "penalty_factor of {} is {:g}, which is too large for float64. Use np.inf.",
        factor,
    )
    columns.refuse(
        np.isnan(lower) | np.isnan(upper), "A bound of {} is NaN. For no limit, give None."
    )
    also = " That of positive=True counts too." if positive else ""
    columns.refuse(
        lower > upper,
        "The bounds of {} cross: the lower is {:g} and the upper {:g}." + also,
        lower,
        upper,
    )
    columns.refuse(
        (lower > LARGEST) | (upper < -LARGEST), "The bounds of {} are too far from 0 for float64."
    )
    columns.refuse(
        is_excluded & ((lower > 0) | (upper < 0)),
        "An infinite penalty_factor holds {} at 0, which its bounds exclude.",
    )
    factor[is_excluded] = lower[is_excluded] = upper[is_excluded] = 0.0
    return ColumnRules(l1_ratio, factor=factor, lower=lower, upper=upper)


def offset_position(n_features: int, names: Any, offset_column: Any) -> int:
    return _Columns(n_features, names).position(offset_column, "offset_column")


def _bounds(columns: _Columns, bounds: Any) -> tuple[Floats, Floats]:
    lower, upper = (None, None) if bounds is None or isinstance(bounds, Mapping) else bounds
    if isinstance(bounds, Mapping):
        lower, upper = {}, {}
        for position, pair in columns.entries(bounds, "bounds"):
            if not (pair is None or _is_pair(pair)):
                raise ValueError(
                    f"The bounds of {columns.name(position)} must be a pair (lower, upper), "
                    f"not {pair!r}."
                )
            lower[position], upper[position] = (None, None) if pair is None else pair
    return (
        columns.numbers(lower, "bounds[0]", default=-np.inf),
        columns.numbers(upper, "bounds[1]", default=np.inf),
    )
