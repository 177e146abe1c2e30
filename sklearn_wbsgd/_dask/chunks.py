"""Dask collections as lists of chunks of rows, and tasks over such lists."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.tokenize import tokenize
from sklearn.utils import check_array

from .._input import validation as check
from .._runtime.blas import single_threaded
from .._types import Array

T = TypeVar("T")
Delayed: TypeAlias = Any

_FAN_IN = 8
#: The attribute in which `as_frame` notes the chunks behind a frame, and their lengths.
_SOURCE = "_sklearn_wbsgd_chunks"


def each(function: Callable[..., Any], *columns: Sequence[Delayed], **shared: Any) -> list[Delayed]:
    """Return one task for each chunk. The ``shared`` arguments are sent only once."""
    sent, call = dask.delayed(shared, traverse=False) if shared else {}, dask.delayed(_call)
    return [call(function, sent, *row) for row in zip(*columns, strict=True)]


def _call(function: Callable[..., T], shared: dict[str, Any], *own: Any) -> T:
    with single_threaded(), np.errstate(all="ignore"):
        return function(*own, **shared)


def keep(tasks: list[Delayed]) -> list[Delayed]:
    """Run tasks and leave their results on the workers. Dask rebuilds any that are lost."""
    return list(dask.persist(*tasks, optimize_graph=False))


def fetch(tasks: list[Delayed]) -> list[Any]:
    """Run tasks and bring their results here. Each call is one round of communication."""
    return list(dask.compute(*tasks, optimize_graph=False))


def reduced(combine: Callable[[list[Any]], Any], tasks: list[Delayed]) -> list[Delayed]:
    """Return a few tasks, which combine the results of all on the workers."""
    while len(tasks) > _FAN_IN:
        groups = [tasks[k : k + _FAN_IN] for k in range(0, len(tasks), _FAN_IN)]
        tasks = each(combine, groups)
    return tasks


def empty_like(X: Any) -> Any:
    """Return an object with no rows and the columns of X, for scikit-learn to check."""
    if hasattr(X, "columns"):
        import pandas as pd

        return pd.DataFrame(columns=X.columns)
    if X.ndim != 2 or not X.shape[1] > 0:
        raise ValueError(f"X must have rows and a known number of columns. Its shape is {X.shape}.")
    return np.empty((0, X.shape[1]))


def row_chunks(collection: Any, optimise: bool = True) -> tuple[list[Delayed], list[float]]:
    """Return the chunks of whole rows, and their lengths, which are NaN if unknown."""
    if not isinstance(collection, da.Array):
        name, chunks, lengths = vars(collection).get(_SOURCE, (None, [], []))
        if name == tokenize(collection):
            return chunks, lengths
        chunks = list(collection.to_delayed(optimize_graph=optimise))
        return chunks, [np.nan] * len(chunks)
    if collection.ndim == 2 and collection.numblocks[1] > 1:
        collection = collection.rechunk({1: -1})
    return list(collection.to_delayed(optimize_graph=optimise).ravel()), list(collection.chunks[0])


def as_array(chunks: list[Delayed], lengths: Sequence[float], example: Any) -> da.Array:
    """Return chunks of rows like those of ``example`` as one lazy array."""
    shapes = [(length, *example.shape[1:]) for length in lengths]
    arrays = [da.from_delayed(*pair, meta=example) for pair in zip(chunks, shapes, strict=True)]
    return da.concatenate(arrays, allow_unknown_chunksizes=True)


def as_frame(chunks: list[Delayed], lengths: Sequence[float], columns: Any) -> Any:
    """Return dense chunks as a Dask frame whose predictions have a known length."""
    import dask.dataframe as dd
    import pandas as pd

    meta = pd.DataFrame(columns=columns, dtype=float)
    frames = each(pd.DataFrame, chunks, columns=columns, dtype=float)
    frame = dd.from_delayed(frames, meta, verify_meta=False)
    vars(frame)[_SOURCE] = tokenize(frame), chunks, list(lengths)
    return frame


def as_matrix(chunk: Any) -> Array:
    """Return a chunk of X as an array or CSR matrix of floats."""
    if hasattr(chunk, "to_scipy_sparse"):  # from the `sparse` package
        chunk = chunk.to_scipy_sparse()
    return check_array(
        check.safe_sparse(chunk), input_name="X", ensure_min_samples=0, **check.ARRAY_CHECKS
    )


def map_rows(function: Callable[[Array], Any], X: Any) -> da.Array:
    """Return ``function`` of each chunk of X as one lazy array, whose graph holds it once."""
    example = function(np.empty((0, len(X.columns) if hasattr(X, "columns") else X.shape[1])))
    chunks, lengths = row_chunks(X)
    return as_array(each(on_matrix, chunks, action=function), lengths, example)


def on_matrix(chunk: Any, *, action: Callable[[Array], T]) -> T:
    """Return ``action`` of a chunk of X, once it is checked and converted."""
    return action(as_matrix(chunk))
