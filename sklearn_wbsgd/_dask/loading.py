"""Checking the arguments of ``fit`` on the workers, and turning them into a design."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import dask
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_X_y

from .._input import validation as check
from .._input.targets import Digest, Encoding
from .._preconditioners.columns import widest_block
from .._rows.chunk import Chunk
from .._rows.design import Design, as_chunk, compact_design
from .._rows.sparse import stacked
from .._types import Array, Flags, Floats
from . import chunks, placement
from .alignment import keep_aligned
from .rows import OnDask

#: X, y, the weights and any groups of one chunk.
_Rows = tuple[Array, Any, Floats, Any]
#: For each loss with a kink, the nearest that has none.
_SMOOTH_KIN = {"hinge": "squared_hinge"} | dict.fromkeys(
    ["absolute_error", "quantile", "epsilon_insensitive"], "huber"
)


def check_request(solver: str, loss: str, has_kinks: bool, n_features: int) -> None:
    """Refuse what a fit on Dask cannot do."""
    if solver != "primal_dual":
        raise ValueError("A Dask X needs solver='primal_dual'.")
    if n_features > widest_block() and (has_kinks or loss in _SMOOTH_KIN):
        what, remedy = f"loss={loss!r}", f"loss={_SMOOTH_KIN.get(loss)!r}"
        if has_kinks:
            what, plain = (
                "an L1 penalty, bounds or positive=True",
                "l1_ratio=0 and positive=False without bounds",
            )
            remedy = f"{remedy}, {plain}" if loss in _SMOOTH_KIN else plain
        raise ValueError(
            f"On Dask, {what} needs a matrix of all pairs of columns, and scikit-learn's "
            f"working_memory has room for {widest_block():,} columns, not {n_features:,}. Use "
            f"{remedy}, which works at any width, or raise working_memory with sklearn.set_config."
        )


def _checked(X: Any, y: Any, weight: Any, groups: Any, *, target_checks: dict[str, Any]) -> _Rows:
    X, y = check_X_y(chunks.as_matrix(X), y, **check.ARRAY_CHECKS, **target_checks)
    return X, y, check.check_weights(weight, len(y)), check.check_groups(groups, len(y))


class _Digest(NamedTuple):
    #: A few weighted values of y that lead to the same encoding.
    values: NDArray[Any]
    weights: Floats
    n_rows: int
    #: How many values X stores.
    size: int
    is_sparse: bool


def _digest(rows: _Rows, *, of_y: Digest) -> _Digest:
    X, y, weight, _ = rows
    return _Digest(*of_y(y, weight), n_rows=len(y), size=X.size, is_sparse=sparse.issparse(X))


def _encoded(stacks: list[tuple[int, list[_Rows]]], *, encoding: Encoding) -> list[Chunk]:
    group = []
    for number, parts in stacks:
        X, y, weight, labels = zip(*parts, strict=True)
        codes, weights = encoding.encode(np.concatenate(y), np.concatenate(weight))
        groups = None if labels[0] is None else np.concatenate(labels)
        group.append(as_chunk(stacked(list(X)), weights, codes, number, groups))
    return group


class Checked:
    """X, y and the weights, checked and kept together on the workers."""

    def __init__(
        self, X: Any, y: Any, weight: Any, groups: Any, target_checks: dict[str, Any]
    ) -> None:
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        self._X, self._weighted = X, weight is not None
        checked = partial(_checked, target_checks=target_checks)
        self._chunks = keep_aligned(checked, X, y=y, sample_weight=weight, groups=groups)

    def prepare(
        self,
        digest_of: Digest,
        encoding_of: Callable[[Any, Floats], Encoding],
        fit_intercept: bool,
        needed: Flags | bool,
    ) -> tuple[Design, Encoding]:
        """Find the encoding of y, and measure the columns."""
        digests = chunks.fetch(chunks.each(_digest, self._chunks, of_y=digest_of))
        *summaries, self._lengths, _, _ = zip(*digests, strict=True)
        values, weights = map(np.concatenate, summaries)
        check.require_some_weight(weights)
        self._y = values[:0]
        # scikit-learn warns of labels that seldom repeat, so they repeat here as they do in y.
        count = int(np.clip(sum(self._lengths), len(values), 2 * len(values) + 1))
        values = np.resize(values, (count, *values.shape[1:]))
        encoding = encoding_of(values, np.pad(weights, (0, count - len(weights))))
        is_sparse = all(digest.is_sparse for digest in digests)
        rows = self._rows(digests, encoding, is_sparse)
        return compact_design(rows, self._X.shape[1], fit_intercept, is_sparse, needed), encoding

    def _rows(self, digests: list[_Digest], encoding: Encoding, is_sparse: bool) -> OnDask:
        """Return the chunks that have some weight, in their groups."""
        counted = [k for k, digest in enumerate(digests) if encoding.encode(*digest[:2])[1].any()]
        kept, sizes = [self._chunks[k] for k in counted], [digests[k].size for k in counted]
        groups, tasks = placement.groups(self._X, kept, sizes, is_sparse), []
        for worker, stacks in groups:
            own = [(stack[0], [kept[k] for k in stack]) for stack in stacks]
            with dask.annotate(
                **{"workers": worker, "allow_other_workers": True} if worker else {}
            ):
                tasks += chunks.each(_encoded, [own], encoding=encoding)
        return OnDask(chunks.keep(tasks), sum(len(stacks) for _, stacks in groups))

    def collections(self) -> tuple[Any, Any, Any]:
        """Return X, y and the weights as Dask collections of known length whose rows match."""
        X, y, weight = (chunks.each(itemgetter(k), self._chunks) for k in range(3))
        return (
            chunks.as_frame(X, self._lengths, self._X.columns)
            if hasattr(self._X, "columns")
            else chunks.as_array(X, self._lengths, chunks.empty_like(self._X)),
            chunks.as_array(y, self._lengths, self._y),
            chunks.as_array(weight, self._lengths, np.empty(0)) if self._weighted else None,
        )
