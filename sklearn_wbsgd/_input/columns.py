"""The parameters that speak of single columns, checked against X. Each error names the column."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._penalties.columns import ColumnRules
from .._types import Flags, Floats
from .validation import LARGEST, Rule, one_of, real


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _is_pair(value: Any) -> bool:
    return _is_list(value) and len(value) == 2 and not hasattr(value, "columns")


def _is_series(value: Any) -> bool:
    return _is_list(value) and hasattr(value, "items")


def _has_names(value: Any) -> bool:
    """Whether this is a series that has the names of columns for its index."""
    return _is_series(value) and all(isinstance(key, str) for key, _ in value.items())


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
        if _has_names(given):
            given = dict(given.items())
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
    if _is_pair(bounds):
        _check_sides(columns, bounds, given_lower, upper)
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


def check_labels(X: Any, *, penalty_factor: Any, bounds: Any, offset_column: Any) -> None:
    """Refuse numbers that mean one column of X as a label, and another as a position.

    scikit-learn keeps only labels that are text, so all later steps read a number as a position.
    """
    labels = list(getattr(X, "columns", ()))
    given = {"penalty_factor": penalty_factor, "bounds": bounds}
    if _is_pair(bounds):
        given["bounds[0]"], given["bounds[1]"] = given.pop("bounds")
    for parameter, value in given.items():
        if isinstance(value, Mapping):
            _check_keys(value, labels, parameter)
        elif _is_series(value) and not _has_names(value):
            _check_index([key for key, _ in value.items()], labels, parameter)
    _check_keys([offset_column], labels, "offset_column")


def _check_keys(keys: Iterable[Any], labels: list[Any], parameter: str) -> None:
    numbers = {int(key) for key in keys if isinstance(key, Integral)}
    for position, label in enumerate(labels):
        is_key = isinstance(label, Real) and label in numbers
        if is_key and label not in (position, position - len(labels)):
            raise ValueError(
                f"{parameter} names column {label}, which is ambiguous: a number means a position, "
                f"but X has the label {label} at position {position}. Fit on "
                f"X.rename(columns=str). Then write '{label}' for that label, or {position} for "
                "its position."
            )


def _check_index(index: list[Any], labels: list[Any], parameter: str) -> None:
    """Refuse a series whose index lists the columns in another order than that of its values."""
    own = labels if all(isinstance(label, Real) for label in labels) else []
    orders = own, list(range(len(index)))
    if index != own and any(index != order and set(index) == set(order) for order in orders):
        raise ValueError(
            f"{parameter} is ambiguous: it is a series whose index has the columns of X in another "
            "order. To go by the order of its values, give series.to_numpy(). To go by labels, "
            "give series.rename(str) and fit on X.rename(columns=str). To go by positions, give "
            "series.sort_index().to_numpy()."
        )


def _check_sides(columns: _Columns, bounds: Any, lower: Floats, upper: Floats) -> None:
    """Refuse bounds on two columns that have another meaning as one pair for each column."""
    are_arrays = isinstance(bounds, tuple) and all(hasattr(side, "ndim") for side in bounds)
    if are_arrays or not all(_is_pair(side) and not _has_names(side) for side in bounds):
        return
    other_lower, other_upper = _bounds(columns, dict(enumerate(bounds)))
    is_possible = (other_lower <= other_upper) & (other_lower < np.inf) & (other_upper > -np.inf)
    if is_possible.all() and not np.array_equal([lower, upper], [other_lower, other_upper]):
        raise ValueError(
            f"bounds={bounds!r} is ambiguous on two columns. For one pair (lower, upper) for each "
            "column, give a dict such as {0: (0, None), 1: (-1, 1)}. For all lower bounds and then "
            "all upper bounds, give a tuple of two NumPy arrays, with np.inf for no limit."
        )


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
