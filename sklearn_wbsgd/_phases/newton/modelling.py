"""Which quadratic model of the loss a proximal Newton step minimises, and when it is rebuilt."""

from dataclasses import dataclass, replace

import numpy as np

from ..._costs import (
    CACHED_BLOCK,
    CALL_COST,
    COLUMN_ARITHMETIC,
    MATRICES_HELD,
    ROUND_COST,
    SPARSE_VALUE,
)
from ..._preconditioners import selected
from ..._preconditioners.base import Curvature
from ..._preconditioners.columns import widest_block
from ..._problem import column_set
from ..._problem.curvature import curvature_at
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._problem.workspace import SAMPLE_PASSES
from ..._rows.base import InMemory, stored
from ..._rows.design import Design
from ..._rows.matrix import Matrix
from ..._rows.sparse import matrix_of
from ..._runtime.memory import working_memory
from ..._runtime.threads import split
from ..._types import Flags, Floats, Indices
from ..base import State
from .column_descent import ColumnModel
from .gram_descent import MOST_SWEEPS, Descent, GramModel

#: In sweeps, a row keeps a curvature of at least this share of its probability.
_LEAST_CURVATURE = 1e-10
#: A matrix that costs this many passes is estimated.
_WORTH_ESTIMATING = 4
#: Its sample has at least so many rows for each coefficient.
_FEWEST_SAMPLES = 20
#: For the squared error, a sample is at most this share of the rows.
_MOST_SAMPLED = 0.15
#: An estimate that has proved poor is followed by one of this many times the rows.
_RESAMPLING = 4
#: Steps are fast if each gains less than this share of what the last did.
_FAST_GAIN = 0.01
#: Steps are slow if each gains more than this share of what the last did.
_SLOW_GAIN = 0.5
#: A matrix is expected to be factorised so often.
_USUAL_SOLVES = 4
#: The cost of a stored value in a sweep over columns.
_SWEPT_VALUE = 2.5
#: The sweeps that a model is expected to need at first.
_USUAL_SWEEPS = 15
#: What each column adds to that.
_SWEPT_COLUMN = 50
#: This share of a dense X may be copied for sweeps.
_COPIED_SHARE = 0.12


@dataclass(frozen=True)
class Modelling:
    """A model, and what the steps so far have shown about the kinds of model."""

    model: GramModel | ColumnModel | None = None
    #: What that model cost, what its steps have cost, and what one of them may cost.
    outlay: float = 0.0
    debt: float = 0.0
    budget: float = np.inf
    #: Whether the next step needs a new one.
    is_stale: bool = True
    #: What multiplies the rows of a sample, and the sweeps that columns are expected to need.
    thoroughness: float = 1.0
    sweeps: float = _USUAL_SWEEPS
    #: What the last step promised.
    gain: float = np.inf

    def after(
        self, problem: Problem, descent: Descent, *, gain: float, is_short: bool, is_smoothed: bool
    ) -> "Modelling":
        """Return the record after a step. The descent's cost is that of the whole step."""
        model, debt = self.model, self.debt + descent.cost
        sweeps = max(self.sweeps, descent.sweeps)
        if descent.cost >= self.budget:  # they were cut short, so more would have been needed
            sweeps = self.sweeps + descent.sweeps
        record = replace(self, debt=debt, gain=gain, sweeps=sweeps, is_stale=True)
        if not isinstance(model, GramModel) or is_smoothed:
            return record
        is_quadratic, is_slow = problem.loss.constant_curvature, gain > _SLOW_GAIN * self.gain
        if is_quadratic and not model.is_estimate:
            return replace(record, is_stale=False)
        is_fast, is_poor = gain < _FAST_GAIN * self.gain, is_short or is_slow
        is_due = debt > self.outlay
        is_stale = is_short or (is_due and not (is_quadratic and is_fast))
        thoroughness = self.thoroughness
        if is_stale and (is_poor or is_quadratic):
            thoroughness *= _RESAMPLING
        return replace(record, is_stale=is_stale, thoroughness=thoroughness)

    def rebuilt(self, state: State, point: Point, pressure: Floats, damping: float) -> "Modelling":
        """Return the record with a model of the cheapest kind, on a new working set."""
        problem, design = state.problem, state.problem.design
        chosen = column_set.working_set(problem, pressure)
        is_shared = problem.count > len(chosen)
        may_sweep = not is_shared and _has_room_for_columns(design, chosen)
        if not may_sweep and np.count_nonzero(chosen) > widest_block():
            chosen = column_set.most_violated(problem, point, widest_block())
        # Without a curved row, the damping must still be able to shrink.
        point = point._replace(n_curved=max(point.n_curved, 1.0))
        curvature, size = curvature_at(problem, point, damping), int(np.count_nonzero(chosen))
        record = replace(self, debt=0.0, budget=np.inf, is_stale=False)
        active = max(float(curvature.counts.max()), 1.0)
        rate, is_single, building = 1.0, False, 0.0
        if design.gram is None:
            rate, is_single = (1.0, False) if is_shared else self._sampling(problem, chosen, active)
            building = selected.build_cost(design, chosen, rate * active / (1 + is_single))
        by_matrix = building + _USUAL_SOLVES * selected.factor_cost(size)
        sweep_cost = _sweep_cost(design, chosen)
        if may_sweep and (size > widest_block() or self.sweeps * sweep_cost < by_matrix):
            budget = min(by_matrix, min(state.passes_left / 2, MOST_SWEEPS) * sweep_cost)
            model = _by_columns(state, curvature, chosen, sweep_cost)
            return replace(record, model=model, outlay=0.0, budget=budget)
        matrix = selected.hessian(design, curvature, chosen, problem.penalty, rate, is_single)
        return replace(
            record, model=GramModel(chosen, matrix, rate < 1 or is_single), outlay=building
        )

    def _sampling(self, problem: Problem, chosen: Flags, active: float) -> tuple[float, bool]:
        """Return the share of the rows that a matrix takes, and whether in single precision."""
        design, passing = problem.design, problem.design.pass_cost(problem.count)
        whole = selected.build_cost(design, chosen, active)
        if problem.has_kink or whole < _WORTH_ESTIMATING * (passing + ROUND_COST):
            return 1.0, False
        fewest = _FEWEST_SAMPLES * np.count_nonzero(chosen) / active
        rate = self.thoroughness * max(SAMPLE_PASSES * passing / whole, float(fewest))
        # One good matrix serves every step on a quadratic.
        most = _MOST_SAMPLED if problem.loss.constant_curvature else 0.5
        return rate if rate < most else 1.0, self.thoroughness <= _RESAMPLING


def _has_room_for_columns(design: Design, chosen: Flags) -> bool:
    """Dense columns are copied only if they are few, or no larger than a matrix's copies."""
    if not isinstance(design.rows, InMemory) or design.counts is not None:
        return isinstance(design.rows, InMemory)
    count, size = int(np.count_nonzero(chosen.any(axis=0))), int(np.count_nonzero(chosen))
    room = max(_COPIED_SHARE * design.n_columns * design.n_rows, CACHED_BLOCK)
    fits = size > widest_block() or count * design.n_rows < max(room, MATRICES_HELD * size**2)
    return fits and 8 * count * design.n_rows < working_memory()


def _sweep_cost(design: Design, chosen: Flags) -> float:
    count = int(np.count_nonzero(chosen))
    values: float = count * design.n_rows
    if design.counts is not None:
        values = SPARSE_VALUE * float((chosen[:, :-1] @ design.counts).sum())
    rest = len(chosen) * (COLUMN_ARITHMETIC * design.n_rows + CALL_COST)
    return _SWEPT_VALUE * values + _SWEPT_COLUMN * count + rest


def _transposed(matrix: Matrix, chosen: Indices) -> Matrix:
    """Return the dense matrix whose rows are some columns of X - shift."""
    values = np.empty((len(chosen), matrix.n_rows))
    for rows in split(matrix.n_rows, values.size // CACHED_BLOCK):
        values[:, rows] = matrix.centred(rows, chosen).T
    return matrix_of(values)


def _by_columns(state: State, curvature: Curvature, chosen: Flags, cost: float) -> ColumnModel:
    problem, design = state.problem, state.problem.design
    assert isinstance(design.rows, InMemory)
    chunk, floor = design.rows.chunk, curvature.floor
    rows, chances = stored(design.rows, curvature.rows), stored(design.rows, curvature.chances)
    if chunk.matrix.is_sparse:
        numbers = np.arange(design.n_columns)
        columns = design.memo.get("columns", lambda: matrix_of(chunk.matrix.values.T.tocsr()))
    else:
        numbers = np.flatnonzero(chosen[:, :-1].any(axis=0))
        columns = _transposed(chunk.matrix, numbers)
    ridge = floor[:, None] * (rows is not None) * design.bulk_squares + np.zeros(chosen.shape)
    ridge += problem.penalty.l2
    rows = floor[:, None] * chunk.weight if rows is None else rows
    if chances is not None:
        rows = np.maximum(rows, _LEAST_CURVATURE * chunk.weight * chances)
    return ColumnModel(
        chosen=chosen,
        ridge=ridge,
        columns=columns,
        numbers=numbers,
        curvature=rows,
        weight=chunk.weight,
        chances=chances,
        loss=problem.loss,
        sweep_cost=cost,
    )
