"""The terms of an interior-point method: the rows of X, and the kinks of the penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._losses.piecewise import Pieces, PiecewiseQuadratic
from ..._preconditioners.base import Curvature
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._rows.blocks import PerChunk
from ..._rows.chunk import Chunk
from ..._runtime.threads import added
from ..._types import Floats, Indices
from .barrier import Barrier, Linearised, Start, linearise

#: A term's barrier is at least this share of the mean.
_LEAST_BARRIER = 1e-2
#: A row yields to its dual value by at least this share of what the kinks let its score yield.
_LEAST_GIVE = 1e-10


class _Rows(NamedTuple):
    """The rows of a chunk that have some weight."""

    chunk: Chunk

    @property
    def index(self) -> Indices | slice:  # type: ignore[override]
        return slice(None) if len(self.chunk.index) == len(self.chunk.weight) else self.chunk.index

    @property
    def weight(self) -> Floats:
        return self.chunk.weight[self.index]

    def times(self, step: Floats) -> Floats:
        return self.chunk.matrix.times(step)[0, self.index]

    def images(self, lines: Floats) -> Floats:
        return self.chunk.matrix.transposed_times(self.for_all(lines * self.weight))

    def for_all(self, lines: Floats) -> Floats:
        """Return lines with zeros for the other rows."""
        out = np.zeros((len(lines), len(self.chunk.weight)))
        out[:, self.index] = lines
        return out


class Kinks(NamedTuple):
    """Terms max over a in [lower, upper] of a · unit · (w - place), each of one coefficient w."""

    columns: Indices
    places: Floats
    units: Floats
    lower: Floats
    upper: Floats
    weight: Floats
    #: The number of all coefficients.
    width: int

    def times(self, step: Floats) -> Floats:
        return -self.units * step[0, self.columns]

    def images(self, lines: Floats) -> Floats:
        return np.array([self._by_column(-self.units * line) for line in lines])

    def diagonal(self, linear: Linearised) -> Floats:
        """Return what they add to the Hessian, which is on its diagonal alone."""
        return self._by_column(self.units**2 * linear.scaling[0])

    def _by_column(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.columns, self.weight * values, self.width), float)


class Both(NamedTuple):
    """A value for the rows of each chunk, and its like for the kinks if there are any."""

    rows: PerChunk
    kinks: Any = None


class AllTerms(NamedTuple):
    """Runs the functions of `barrier` on the rows, where they lie, and here on the kinks."""

    problem: Problem
    kinks: Kinks | None = None

    def update(self, run: Callable[..., Any], *states: Both, **shared: Any) -> tuple[Both, Any]:
        """Keep the first of two results, and return the sum of the second."""
        of_rows, of_kinks = zip(*states, strict=True)
        kept, sent = self.problem.design.rows.update(_on_rows, *of_rows, run=run, **shared)
        if self.kinks is None:
            return Both(kept), sent
        own, more = run(self.kinks, *of_kinks, **shared)
        return Both(kept, own), added(sent, more)

    def linearise(self, at: Both, least: float) -> tuple[Both, Any]:
        """Return what `barrier.linearise` does.

        The rows determine as many coefficients as they are. If they were far stiffer than the
        kinks of all others, a solve would lose every digit.
        """
        design, kinks = self.problem.design, self.kinks
        if kinks is None:
            return self.update(linearise, at, least=least)
        own, more = linearise(kinks, at.kinks, least=least)
        stiffness = kinks.diagonal(own) + self.problem.penalty.l2
        give = np.sort((design.squares / stiffness)[np.unique(kinks.columns)])
        least += _LEAST_GIVE * float(give[: -design.n_rows].sum()) / design.n_rows
        linear, sent = self._replace(kinks=None).update(linearise, at, least=least)
        return Both(linear.rows, own), added(sent, more)

    def curvature(self, linear: Both) -> tuple[Curvature, Floats | float]:
        """Return the curvature of the rows, and what the kinks add to that of each coefficient."""
        design = self.problem.design
        rows = design.rows.keep(_curvature, linear.rows)
        diagonal = 0.0 if self.kinks is None else self.kinks.diagonal(linear.kinks)
        return Curvature(rows, np.array([design.n_rows]), np.zeros(1)), diagonal

    def duals(self, barriers: Both) -> PerChunk:
        """Return the dual values of the rows."""
        return self.problem.design.rows.keep(_duals, barriers.rows)

    def first_barriers(self, point: Point, heaviest: float) -> tuple[Both, list[float]]:
        """Rows above the weight ``heaviest`` keep their dual values."""
        problem, kinks, rows = self.problem, self.kinks, self.problem.design.rows
        mass, sizes, duals = rows.total(_sizes, *point.values, heaviest=heaviest)
        if kinks is not None:
            residual = kinks.units * (point.coef[0, kinks.columns] - kinks.places)
            mass, sizes = mass + kinks.weight.sum(), sizes + np.abs(residual) @ kinks.weight
        start = Start(
            # Where classes are separable, the duals are as slight as the objective.
            inset=duals / mass or float(point.objective[0]) / mass or 1.0,
            spread=sizes / mass or 1.0,
            limits=(_LEAST_BARRIER * mass / problem.design.n_rows, heaviest),
            mass=mass,
        )
        scale = _outlier_scale(problem)
        kept, largest = rows.update(
            _first, *point.values, loss=problem.loss, start=start, scale=scale
        )
        if kinks is None:
            return Both(kept), largest
        pieces = Pieces(kinks.lower[None], kinks.upper[None], offset=np.zeros((1, 1)))
        own, more = start.barrier(kinks.weight, pieces, 0.0, residual)
        return Both(kept, own), largest + more


def _on_rows(chunk: Chunk, *states: Any, run: Callable[..., Any], **shared: Any) -> Any:
    return run(_Rows(chunk), *states, **shared)


def _curvature(chunk: Chunk, linear: Linearised) -> Floats:
    return _Rows(chunk).for_all(linear.scaling.sum(axis=0)[None]) * chunk.weight


def _duals(chunk: Chunk, barrier: Barrier) -> Floats:
    return _Rows(chunk).for_all(barrier.feasible_dual.sum(axis=0)[None])


def _sizes(chunk: Chunk, y: Floats, score: Floats, dual: Floats, *, heaviest: float) -> Floats:
    weight = np.minimum(chunk.weight, heaviest)
    return np.array([weight.sum(), np.abs(y - score)[0] @ weight, np.abs(dual)[0] @ weight])


def _first(
    chunk: Chunk,
    y: Floats,
    score: Floats,
    dual: Floats,
    *,
    loss: PiecewiseQuadratic,
    start: Start,
    scale: Floats | None,
) -> tuple[Barrier, list[float]]:
    """A row with an outlier may end with a huge margin, and a step can only double a margin.

    So the row starts with one as large as its norm, in which ``scale`` weighs the squared entries.
    """
    index, weight = chunk.index, chunk.weight[chunk.index]
    sizes = 1.0 if scale is None else np.sqrt(1 + chunk.matrix.squared_norms(scale, index))
    pieces, residual = loss.pieces(y[0, index]), (y - score)[0, index]
    return start.barrier(weight, pieces, loss.smoothing, residual, dual[0, index], sizes)


def _outlier_scale(problem: Problem) -> Floats | None:
    """Return 1 over the squared size of the bulk, in columns whose outliers can clear the margin.

    They can if they all pull their coefficient the same way. Other columns get 0.
    """
    design = problem.design
    is_swamped = design.bulk_squares < design.squares
    if not (problem.loss.is_margin and is_swamped.any()):
        return None
    pulls, sizes = design.rows.total(_pulls, problem.targets)
    is_swamped &= sizes - np.abs(pulls) < np.sqrt(design.squares * design.mass) / design.n_rows
    return np.where(is_swamped, design.mass / design.bulk_squares, 0.0)


def _pulls(chunk: Chunk, y: Floats) -> tuple[Floats, Floats]:
    matrix, weight = chunk.matrix, chunk.weight[None]
    return matrix.transposed_times(weight * y)[0], matrix.sizes(weight)[0]
