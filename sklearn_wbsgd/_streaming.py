"""``partial_fit``: one stream for each class or target, stored as plain arrays."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ._rows.design import prepare
from ._solvers.memory import Memory, Recollection
from ._solvers.problem import Round, Settings, Status
from ._solvers.stream import Stream, absorb
from ._targets import Encoding
from ._threads import Workers, split
from ._types import Floats, Matrix

#: A model's streams but for their coefficients: mass, mean, scatter, penalty, objective
#: and width, each with one entry for each class or target.
Stored: TypeAlias = dict[str, Floats]

# A memory is a whole matrix up to this many columns, and this many numbers in all.
_WIDEST_DENSE, _WIDEST_SPARSE, _LARGEST_MEMORY = 2048, 512, 2**23
#: Such a memory needs dense copies of the rows, which are made this many values at a time.
_LARGEST_COPY = 2**23


class Chunk(NamedTuple):
    """Checked and encoded rows."""

    X: Matrix
    codes: NDArray[Any]
    weight: Floats
    encoding: Encoding
    fit_intercept: bool


def _pack(streams: list[Stream]) -> Stored:
    records = [
        each.memory._asdict() | {name: getattr(each, name) for name in Stream._fields[2:]}
        for each in streams
    ]
    return {name: np.array([record[name] for record in records]) for name in records[0]}


def _unpack(stored: Stored, number: int, coef: Floats) -> Stream:
    memory = Memory(*(stored[name][number] for name in Memory._fields))
    return Stream(coef, memory, *(float(stored[name][number]) for name in Stream._fields[2:]))


def compacted(stored: Stored) -> Stored:
    """Return streams for a pickle, with one triangle of each distinct scatter matrix."""
    scatter = stored["scatter"]
    if scatter.ndim < 3:
        return stored
    if (scatter == scatter[0]).all():  # as for several targets of the squared error
        scatter = scatter[:1]
    rest = {name: value for name, value in stored.items() if name != "scatter"}
    return rest | {"triangle": scatter[:, np.tri(scatter.shape[1], dtype=bool)]}


def expanded(stored: Stored) -> Stored:
    """Invert `compacted`. Pickles of 0.1.0 hold whole matrices, and need nothing."""
    if "triangle" not in stored:
        return stored
    count, width = stored["mean"].shape
    scatter, lower = np.empty((count, width, width)), np.tri(width, dtype=bool)
    scatter[:, lower] = scatter.transpose(0, 2, 1)[:, lower] = stored["triangle"]
    return {name: value for name, value in stored.items() if name != "triangle"} | {
        "scatter": scatter
    }


def blank(count: int, n_features: int, penalty: float) -> Stored:
    """Return streams that have seen no rows."""
    empty = np.zeros(n_features)
    return _pack([Stream(empty, Memory(0.0, empty, empty), penalty, 0.0, 0.0)] * count)


def after_fit(rounds: list[Round], penalty: float) -> Stored:
    """Return the streams that carry on from the last rounds of a fit."""
    shapes = next(each.recollection for each in rounds if each.recollection).memory
    unstarted = Recollection(Memory(0.0, 0 * shapes.mean, 0 * shapes.scatter), 0.0)
    streams = []
    for each in rounds:
        memory, width = each.recollection or unstarted
        streams.append(Stream(each.coef, memory, penalty, np.nan_to_num(each.objective), width))
    return _pack(streams)


def absorb_chunk(
    chunk: Chunk,
    coef: Floats,
    stored: Stored,
    penalty: float,
    settings: Settings,
    seed: int,
    workers: Workers,
) -> tuple[list[Round], Stored]:
    """Return how each class or target stands after the chunk, and the new streams."""
    X, codes, weight, encoding, fit_intercept = chunk
    n_rows, n_features = X.shape
    widest = _WIDEST_SPARSE if sparse.issparse(X) else _WIDEST_DENSE
    full = stored["scatter"].ndim == 3 or (
        n_features <= widest and len(coef) * n_features**2 <= _LARGEST_MEMORY
    )
    copied = n_rows * n_features if full or not sparse.issparse(X) else 0
    streams = [_unpack(stored, number, line) for number, line in enumerate(coef)]
    rounds = [Round(line, 0.0, 0.0, 0.0, 0, 0, Status.CONVERGED) for line in coef]

    for part in split(n_rows, 1 + copied // _LARGEST_COPY):
        if not weight[part].any():
            continue
        rows = X if part == slice(0, n_rows) else X[part]
        design = prepare(rows, weight[part], fit_intercept, workers)
        for number, so_far in enumerate(rounds):
            loss = encoding.loss(number, codes[part], weight[part])
            stream, last = absorb(
                streams[number], rows, design, loss, penalty, full, settings, seed, workers
            )
            worst = last if so_far.status is Status.CONVERGED else so_far
            streams[number] = stream
            rounds[number] = worst._replace(
                coef=stream.coef, objective=stream.objective, steps=so_far.steps + last.steps
            )
    return rounds, _pack(streams)
