"""X, y and the weights as one list of chunks, in which their rows are sure to match.

A shuffle can order its rows differently each time it runs, and Dask's optimiser gives
each column selection a shuffle of its own. So all three must come from one computation.
"""

from collections.abc import Callable
from itertools import combinations, pairwise, zip_longest
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._input import validation as check
from . import shuffles
from .chunks import Delayed, each, fetch, keep, row_chunks


def keep_aligned(function: Callable[..., Any], X: Any, **others: Any) -> list[Delayed]:
    """Keep ``function`` of each chunk of X that has rows, and of the same rows of the others."""
    shuffles.require_one_order(X, **others)
    lazy = {name: value for name, value in {"X": X, **others}.items() if check.is_lazy(value)}
    bundles = _bundles(collections := list(lazy.values()))
    lengths = _known_lengths(collections)
    if lengths is None:
        bundles = keep(bundles)
        lengths = np.array(fetch(each(_lengths, bundles))).T
    own = lengths[0]
    if not own.any():
        raise ValueError("X has no rows.")
    totals = dict(zip(lazy, lengths.sum(axis=1), strict=True))
    plain = {name: value for name, value in others.items() if name not in lazy}
    plain = {name: np.asarray(value) for name, value in plain.items() if np.ndim(value)}
    for name, total in (totals | {name: len(value) for name, value in plain.items()}).items():
        if total != totals["X"]:
            raise ValueError(f"X has {totals['X']} rows, but {name} has {total}.")

    edges = np.cumsum(np.pad(lengths, [(0, 0), (1, 0)]), axis=1)
    tasks = []
    for number, (start, stop) in enumerate(pairwise(edges[0])):
        if start == stop:
            continue
        parts: list[Any] = []
        for name, value in others.items():
            if name in lazy:
                place = list(lazy).index(name)
                first, last = np.searchsorted(edges[place], [start, stop - 1], side="right") - 1
                within = start - edges[place, first], stop - edges[place, first]
                parts.append((bundles[first : last + 1], place, *within))
            elif name in plain:
                parts.append(
                    ([[dask.delayed(plain[name][start:stop], traverse=False)]], 0, 0, None)
                )
            else:
                parts.append(([[value]], 0, None, None))
        tasks.append(dask.delayed(_arguments)(bundles[number], parts))
    return keep(each(_apply, tasks, action=function))


def _apply(arguments: list[Any], *, action: Callable[..., Any]) -> Any:
    return action(*arguments)


def _arguments(bundle: tuple[Any, ...], parts: list[Any]) -> list[Any]:
    return [bundle[0], *(_splice(*part) for part in parts)]


def _splice(bundles: list[Any], place: int, start: int | None, stop: int | None) -> Any:
    if start is None:  # one value for all rows
        return bundles[0][place]
    arrays = [np.asarray(bundle[place]) for bundle in bundles]
    return (arrays[0] if len(arrays) == 1 else np.concatenate(arrays))[start:stop]


def _lengths(bundle: tuple[Any, ...]) -> list[int]:
    return [0 if chunk is None else int(chunk.shape[0]) for chunk in bundle]


def _known_lengths(collections: list[Any]) -> Any:
    """Return the length of each chunk of each collection, or None if only running tells."""
    if not all(isinstance(one, da.Array) and one.shape[0] >= 0 for one in collections):
        return None
    return np.array(list(zip_longest(*(one.chunks[0] for one in collections), fillvalue=0))).T


def _bundles(collections: list[Any]) -> list[Delayed]:
    """Return tasks that each give one chunk of every collection, or None where it has no more."""
    graphs = [set(collection.__dask_graph__()) for collection in collections]
    first, *rest = graphs
    frames = not any(isinstance(one, da.Array) for one in collections)
    if frames and all(first & keys for keys in rest):
        joint = _optimised_together(collections, first.union(*rest))
        if joint:
            return joint
    # Collections that share work must not be optimised apart.
    related = any(one & other for one, other in combinations(graphs, 2))
    columns = [row_chunks(one, optimise=not related)[0] for one in collections]
    return [dask.delayed(_bundle)(*row) for row in zip_longest(*columns)]


def _optimised_together(frames: list[Any], keys: set[Any]) -> list[Delayed]:
    """Return the bundles of frames as one query, which reads only the columns in use.

    ``keys`` are their tasks before that. There are no bundles if the frames are cut differently,
    or if the optimiser doubles a shuffle.
    """
    if len({frame.npartitions for frame in frames}) > 1:
        return []
    joint = frames[0].map_partitions(
        _bundle,
        *frames[1:],
        meta=(None, object),
        enforce_metadata=False,
        align_dataframes=False,
        transform_divisions=False,
    )
    bundles = list(joint.to_delayed())
    before, after = map(shuffles.count_by_method, (keys, bundles[0].dask))
    return bundles if after <= before else []


def _bundle(*chunks: Any) -> tuple[Any, ...]:
    return chunks
