"""Dask collections as lists of chunks of rows, and tasks over such lists."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import dask
import dask.array as da
import numpy as np
from sklearn.utils import check_array

from .. import _validation as check
from .._threads import single_threaded_blas
from .._types import Matrix

T = TypeVar("T")
Delayed: TypeAlias = Any

_FAN_IN = 8


def each(function: Callable[..., Any], *columns: Sequence[Delayed], **shared: Any) -> list[Delayed]:
    """Return one task for each chunk. The ``shared`` arguments are sent only once."""
    sent = dask.delayed(shared, traverse=False)
    return [dask.delayed(_call)(function, sent, *row) for row in zip(*columns, strict=True)]


def _call(function: Callable[..., T], shared: dict[str, Any], *own: Any) -> T:
    with single_threaded_blas, np.errstate(all="ignore"):
        return function(*own, **shared)


def keep(tasks: list[Delayed]) -> list[Delayed]:
    """Run tasks and leave their results on the workers. Dask rebuilds any that are lost."""
    return list(dask.persist(*tasks, optimize_graph=False))


def fetch(tasks: list[Delayed]) -> list[Any]:
    """Run tasks and bring their results here. Each call is one round of communication."""
    return list(dask.compute(*tasks, optimize_graph=False))


def reduce(combine: Callable[[list[T]], T], tasks: list[Delayed]) -> T:
    """Fetch the combined results of tasks, most of them combined on the workers."""
    while len(tasks) > _FAN_IN:
        groups = [tasks[k : k + _FAN_IN] for k in range(0, len(tasks), _FAN_IN)]
        tasks = each(combine, groups)
    return combine(fetch(tasks))


def empty_like(X: Any) -> Any:
    """Return an object with no rows and the columns of X, for scikit-learn to check."""
    if hasattr(X, "columns"):
        import pandas as pd

        return pd.DataFrame(columns=X.columns)
    if X.ndim != 2 or not X.shape[1] > 0:
        raise ValueError(f"X must have rows and a known number of columns. Its shape is {X.shape}.")
    return np.empty((0, X.shape[1]))


def row_chunks(collection: Any) -> tuple[list[Delayed], list[float]]:
    """Return the chunks of whole rows, and their lengths, which are NaN if unknown."""
    if not isinstance(collection, da.Array):
        return list(collection.to_delayed(optimize_graph=False)), [np.nan] * collection.npartitions
    if collection.ndim == 2 and collection.numblocks[1] > 1:
        collection = collection.rechunk({1: -1})
    return list(collection.to_delayed(optimize_graph=False).ravel()), list(collection.chunks[0])


def _measured(collection: Any, held: list[Delayed]) -> tuple[list[Delayed], list[int]]:
    chunks, lengths = row_chunks(collection)
    if np.isnan(lengths).any():
        chunks = keep(chunks)
        held += chunks
        lengths = fetch(each(_length, chunks))
    return chunks, [int(length) for length in lengths]


def _length(chunk: Any) -> int:
    return int(chunk.shape[0])


def keep_aligned(function: Callable[..., Any], X: Any, **others: Any) -> list[Delayed]:
    """Keep ``function`` of each chunk of X that has rows, and of the same rows of the others."""
    held: list[Delayed] = []  # a task that is not yet sent does not keep its inputs alive
    chunks, lengths = _measured(X, held)
    bounds = np.cumsum([0, *lengths])
    spans = [span for span in pairwise(bounds) if span[0] < span[1]]
    if not spans:
        raise ValueError("X has no rows.")
    columns = [[chunk for chunk, length in zip(chunks, lengths, strict=True) if length]]
    columns += [_cut(name, values, spans, held) for name, values in others.items()]
    return keep(each(function, *columns))


def _cut(
    name: str, values: Any, spans: list[tuple[int, int]], held: list[Delayed]
) -> list[Delayed]:
    if not dask.is_dask_collection(values) and np.ndim(values) == 0:
        return [values] * len(spans)
    lazy = dask.is_dask_collection(values)
    chunks, lengths = _measured(values, held) if lazy else ([np.asarray(values)], [len(values)])
    if sum(lengths) != spans[-1][1]:
        raise ValueError(f"X has {spans[-1][1]} rows, but {name} has {sum(lengths)}.")
    if not lazy:
        return [dask.delayed(chunks[0][start:stop], traverse=False) for start, stop in spans]
    edges, cut = np.cumsum([0, *lengths]), []
    for start, stop in spans:
        first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
        whole = first == last and lengths[first] == stop - start
        within = start - edges[first], stop - edges[first]
        cut.append(
            chunks[first] if whole else dask.delayed(_splice)(chunks[first : last + 1], *within)
        )
    return cut


def _splice(chunks: list[Any], start: int, stop: int) -> Any:
    return np.concatenate([np.asarray(chunk) for chunk in chunks])[start:stop]


def as_matrix(chunk: Any) -> Matrix:
    """Return a chunk of X as an array or CSR matrix of floats."""
    if hasattr(chunk, "to_scipy_sparse"):  # from the `sparse` package
        chunk = chunk.to_scipy_sparse()
    return check_array(
        check.safe_sparse(chunk), input_name="X", ensure_min_samples=0, **check.ARRAY_CHECKS
    )


def map_rows(function: Callable[[Matrix], Any], X: Any) -> da.Array:
    """Return ``function`` of each chunk of X, as one lazy array."""
    example = function(np.empty((0, len(X.columns) if hasattr(X, "columns") else X.shape[1])))
    chunks, lengths = row_chunks(X)
    results = each(function, each(as_matrix, chunks))
    shapes = [(length, *example.shape[1:]) for length in lengths]
    arrays = [da.from_delayed(*pair, meta=example) for pair in zip(results, shapes, strict=True)]
    return da.concatenate(arrays, allow_unknown_chunksizes=True)
