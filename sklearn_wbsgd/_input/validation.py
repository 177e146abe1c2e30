"""Checks of what users pass in. Each error names the argument at fault."""

import numbers
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, check_random_state

from .._rows.sparse_input import as_float_csr, check_structure
from .._types import Array, Floats

#: Arguments of `check_array` for X. A fit finds NaN and infinity in its own first pass.
ARRAY_CHECKS: dict[str, Any] = {
    "accept_sparse": "csr",
    "accept_large_sparse": True,
    "dtype": [np.float64, np.float32],
    "ensure_all_finite": False,
}
#: Products of squares, weights and row counts must stay inside the range of float64.
LARGEST = 1e75


class Rule(NamedTuple):
    """What a parameter may be, as a test and in words."""

    accepts: Callable[[Any], bool]
    description: str

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            lambda value: self.accepts(value) or other.accepts(value),
            f"{self.description} or {other.description}",
        )


def one_of(*options: str | None) -> Rule:
    """Accept the given strings, or None."""
    listed = ", ".join(map(repr, options))
    return Rule(
        lambda value: isinstance(value, str | None) and value in options,
        f"one of {listed}" if len(options) > 1 else listed,
    )


def real(test: Callable[[Any], bool], description: str, kind: Any = numbers.Real) -> Rule:
    """Accept finite numbers that pass ``test``."""

    def accepts(value: Any) -> bool:
        number = isinstance(value, kind) and not isinstance(value, bool)
        return number and abs(value) < np.inf and test(value)

    return Rule(accepts, description)


def list_of(rule: Rule) -> Rule:
    """Accept a list, tuple, range or array of values that follow a rule, one at least."""

    def accepts(values: Any) -> bool:
        is_list = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) == 1
        return is_list and len(values) > 0 and all(map(rule.accepts, values))

    return Rule(accepts, "a list of such numbers")


POSITIVE = real(lambda value: value > 0, "a finite number above 0")
NON_NEGATIVE = real(lambda value: value >= 0, "a finite number, 0 or more")
COUNT = real(lambda value: value >= 1, "an integer, 1 or more", numbers.Integral)
NATURAL = real(lambda value: value >= 0, "an integer, 0 or more", numbers.Integral)
FRACTION = real(lambda value: 0 < value < 1, "a number strictly between 0 and 1")
SHARE = real(lambda value: 0 <= value <= 1, "a number from 0 to 1")
FLAG = Rule(lambda value: isinstance(value, bool | np.bool_), "True or False")
JOBS = one_of(None) | real(lambda value: value != 0, "an integer other than 0", numbers.Integral)
SEED = (
    one_of(None)
    | real(lambda value: 0 <= value < 2**32, "an integer from 0 to 2**32 - 1", numbers.Integral)
    | Rule(
        lambda value: isinstance(value, np.random.RandomState | np.random.Generator),
        "a NumPy RandomState or Generator",
    )
)


def check_parameters(owner: str, values: Mapping[str, Any], rules: Mapping[str, Rule]) -> None:
    """Raise a ValueError for the first value that breaks its rule."""
    for name, rule in rules.items():
        if not rule.accepts(values[name]):
            raise ValueError(
                f"The {name!r} parameter of {owner} must be {rule.description}. "
                f"Got {values[name]!r} instead."
            )


def draw_seed(random_state: Any) -> int:
    """Return the seed of all randomness in a call. Only None uses NumPy's global generator."""
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))


def is_lazy(X: Any) -> bool:
    """Whether X is a Dask array, frame or series, which can be told without importing Dask."""
    kinds = ("dask.array", "Array"), ("dask.dataframe", "DataFrame"), ("dask.dataframe", "Series")
    return any(isinstance(X, getattr(sys.modules.get(home), name, ())) for home, name in kinds)


def unwrapped(X: Any) -> Any:
    """Return the NumPy or Dask array inside an xarray object, and anything else as it is."""
    wrapped = isinstance(X, getattr(sys.modules.get("xarray"), "DataArray", ()))
    return X.data if wrapped else X


def check_one_label(y: Any) -> None:
    """Refuse several labels for each row, and name the estimator that takes them."""
    shape = y.shape if hasattr(y, "shape") else np.asarray(y, dtype=object).shape
    if len(shape) == 2 and shape[1] > 1:
        raise ValueError(
            f"y should be a 1d array of labels, but its shape is {shape}. For a multilabel y, wrap "
            "the estimator in sklearn.multiclass.OneVsRestClassifier, and for several outputs "
            "in sklearn.multioutput.MultiOutputClassifier."
        )


def are_plain(X: Any, y: Any, is_regression: bool) -> bool:
    """Whether X and y are arrays of numbers that validation would return as they are.

    A regression may have several targets, and finds those that are not finite by itself.
    """
    if type(X) not in (np.ndarray, sparse.csr_matrix) or type(y) is not np.ndarray:
        return False
    shaped = X.ndim == 2 and min(X.shape) > 0 and y.size > 0 and y.shape[:1] == X.shape[:1]
    shaped &= y.ndim <= 1 + is_regression
    whole = y.dtype.kind in "biu"
    whole |= y.dtype.kind == "f" and (is_regression or bool(np.isfinite(y).all()))
    return shaped and whole and X.dtype in ARRAY_CHECKS["dtype"]


def safe_sparse(X: Any) -> Array:
    """Return sparse X as a sound CSR matrix of floats, and anything else as it is."""
    if not sparse.issparse(X):
        return X
    check_structure(X)
    return as_float_csr(X) if X.ndim == 2 else X


def check_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Return a new array with one finite, non-negative weight for each row."""
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_rows, float(sample_weight))
    weight: Floats = check_array(
        sample_weight,
        ensure_2d=False,
        dtype=np.float64,
        order="C",
        copy=True,
        input_name="sample_weight",
    )
    if weight.shape != (n_rows,):
        raise ValueError(f"sample_weight.shape == {weight.shape}, expected {(n_rows,)}.")
    if weight.min() < 0:
        raise ValueError("Negative values in sample_weight are not allowed.")
    check_largest(weight.max(keepdims=True), "sample_weight")
    return weight


def check_groups(groups: Any, n_rows: int) -> Any:
    """Return one label for each row, of a type that can be sorted. None stays None."""
    if groups is None:
        return None
    labels = np.asarray(groups)
    is_made_text = labels.dtype.kind in "SU" and not isinstance(groups, np.ndarray)
    if is_made_text or labels.dtype.kind == "T":  # text would hide a NaN
        labels = np.asarray(groups, dtype=object)
    if labels.shape != (n_rows,):
        raise ValueError(f"groups.shape == {labels.shape}, expected {(n_rows,)}.")
    if labels.dtype == object:  # the NA of pandas is neither equal to itself nor unequal
        is_missing = any(each is None or str(each == each) != "True" for each in set(labels))
    else:
        is_missing = bool((labels != labels).any())
    if is_missing or np.ma.is_masked(groups):
        raise ValueError("groups has a missing value. Give every row the label of its cluster.")
    return labels.astype(str) if labels.dtype == object else labels


def check_constants(lipschitz: Any) -> Floats:
    """Return the Lipschitz constants of some batches as an array."""
    constants = np.asarray(lipschitz, dtype=np.float64)
    if constants.ndim != 1 or not (constants >= 0).all() or not 0 < constants.sum() < np.inf:
        raise ValueError(
            "lipschitz must hold one finite, non-negative number for each batch, not all zero."
        )
    return constants


def require_some_weight(weight: Floats) -> None:
    """Refuse weights that leave no row to fit."""
    if not weight.any():
        raise ValueError(
            "All sample weights are zero. At least one sample_weight must be positive."
        )


def check_largest(sizes: Floats, name: str) -> None:
    """Refuse columns whose squares float64 cannot sum, given the largest value of each."""
    for largest in sizes.tolist():
        if largest and not 1 / LARGEST < largest < LARGEST:
            size = "large" if largest > 1 else "small"
            raise ValueError(
                f"{name} is too {size} for float64: it reaches {largest:.1e}. Rescale it."
            )


@contextmanager
def unchanged_on_error(estimator: object) -> Iterator[Callable[[], None]]:
    """Put the estimator's attributes back on an error, or when the value given is called."""
    before = dict(vars(estimator))

    def undo() -> None:
        vars(estimator).clear()
        vars(estimator).update(before)

    try:
        yield undo
    except BaseException:
        undo()
        raise
