"""``partial_fit``: one stream for each class or target, stored as plain arrays."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from .._input.targets import Encoding
from .._losses.base import Losses
from .._rows.sparse_input import without_duplicates
from .._runtime.threads import Memo, split
from .._solver.loop import Fit
from .._solver.report import Round, Status
from .._types import Array, Codes, Floats, Strength
from .joint import absorb_jointly
from .summary import Summary, summarise
from .update import Request, Stream, absorb

#: A summary of dense rows is a whole matrix up to this many columns.
_WIDEST_DENSE = 2048
#: The same limit for sparse rows.
_WIDEST_SPARSE = 512
#: The whole matrices of all classes have at most so many numbers.
_LARGEST = 2**23
#: They need dense copies of the rows, which are made this many values at a time.
_LARGEST_COPY = 2**23

#: A model's streams but for their coefficients: mass, mean, scatter, penalty, objective
#: and width, each with one entry for each class or target.
Stored: TypeAlias = dict[str, Floats]
_NAMES = (*Summary._fields, *Stream._fields[2:])


def _pack(streams: list[Stream]) -> Stored:
    columns = zip(*((*each.summary, *each[2:]) for each in streams), strict=True)
    return dict(zip(_NAMES, map(np.array, columns), strict=True))


def _unpack(stored: Stored, number: int, coef: Floats) -> Stream:
    mass, mean, scatter, *numbers = (stored[name][number] for name in _NAMES)
    return Stream(coef, Summary(float(mass), mean, scatter), *map(float, numbers))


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


def blank(count: int, n_features: int, penalty: Strength) -> Stored:
    """Return streams that have seen no rows."""
    empty, penalties = np.zeros(n_features), np.broadcast_to(penalty, count)
    return _pack([Stream(empty, Summary(0.0, empty, empty), each, 0.0, 0.0) for each in penalties])


class Recorder:
    """Collects the streams that carry on from a fit, as its classes or targets end."""

    def __init__(self, count: int, penalty: Strength) -> None:
        self._count, self._memo = count, Memo()
        self._numbers = {name: np.zeros(count) for name in ("mass", "width")}
        self._numbers["penalty"] = np.full(count, penalty)

    def record(self, fit: Fit) -> None:
        """Store the summaries of some classes. Threads may do so at once."""
        design, summaries = fit.problem.design, summarise(fit)
        first, width = summaries[0]
        is_shared = bool(fit.problem.loss.constant_curvature)
        count, has_all = 1 if is_shared else self._count, design.n_columns == design.n_features
        columns = ... if has_all else design.kept
        entries = ... if has_all else np.ix_(*[design.kept] * first.scatter.ndim)

        def blank() -> tuple[Floats, Floats]:
            self._numbers["width"][:] = width  # for a class without rows
            shape = (design.n_features,) * first.scatter.ndim
            return np.zeros((count, design.n_features)), np.zeros((count, *shape))

        mean, scatter = self._memo.get("moments", blank)
        for number, (summary, width) in zip(fit.numbers, summaries, strict=True):
            self._numbers["mass"][number], self._numbers["width"][number] = summary.mass, width
            if number < count:
                mean[number][columns], scatter[number][entries] = summary.mean, summary.scatter

    def stored(self, rounds: list[Round]) -> Stored:
        """Return the streams. Targets with one summary share its memory."""
        mean, scatter = (
            np.broadcast_to(each, (self._count, *each.shape[1:]))
            if len(each) < self._count
            else each
            for each in self._memo.peek("moments")
        )
        objective = np.array([each.objective for each in rounds])
        return self._numbers | {"mean": mean, "scatter": scatter, "objective": objective}


def keeps_matrix(stored: Stored, X: Array) -> bool:
    """Whether the summaries are to be whole matrices after a chunk like X."""
    count, width = stored["mean"].shape
    widest = _WIDEST_SPARSE if sparse.issparse(X) else _WIDEST_DENSE
    fits = width <= widest and count * width**2 <= _LARGEST
    return fits or stored["scatter"].ndim == 3


def absorb_chunk(
    chunk: tuple[Array, Codes, Floats],
    encoding: Encoding,
    coef: Floats,
    stored: Stored,
    requests: list[Request],
) -> tuple[list[Round], Stored]:
    """Return how each class or target stands after X, y and the weights, and the new streams."""
    X, codes, weight = chunk
    X = without_duplicates(X)[0] if sparse.issparse(X) else X
    n_rows, n_features = X.shape
    copied = n_rows * n_features if requests[0].full or not sparse.issparse(X) else 0
    offsets = np.zeros(coef.shape)
    offsets[:, -1] = encoding.offsets
    streams = [_unpack(stored, number, line) for number, line in enumerate(coef - offsets)]
    rounds: dict[int, Round] = {}
    for part in split(n_rows, 1 + copied // _LARGEST_COPY):
        if not weight[part].any():
            continue
        rows = X if part == slice(0, n_rows) else X[part]
        rows = rows if sparse.issparse(rows) else np.ascontiguousarray(rows)
        targets = encoding.targets(np.arange(len(coef)), codes[part])
        targets = np.subtract(targets, offsets[:, -1:], order="C")
        if (loss := encoding.loss(0)).is_joint:
            after = absorb_jointly(streams, rows, Losses(loss, targets, weight[part]), requests[0])
        else:
            after = [
                absorb(stream, rows, Losses(encoding.loss(number), target, weight[part]), request)
                for number, (stream, target, request) in enumerate(
                    zip(streams, targets, requests, strict=True)
                )
            ]
        for number, (stream, last) in enumerate(after):
            streams[number] = stream
            if earlier := rounds.get(number):
                status = last.status if earlier.status is Status.CONVERGED else earlier.status
                last = last._replace(steps=earlier.steps + last.steps, status=status)
            rounds[number] = last._replace(coef=last.coef + offsets[number])
    return list(rounds.values()), _pack(streams)
