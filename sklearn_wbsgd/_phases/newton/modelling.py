"""Which quadratic model of the loss a proximal Newton step minimises, and when it is rebuilt."""

from dataclasses import dataclass, replace

import numpy as np

from ..._preconditioners import selected
from ..._preconditioners.base import Curvature
from ..._preconditioners.columns import widest_block
from ..._preconditioners.root import needs_root, root, root_cost
from ..._problem import column_set
from ..._problem.curvature import curvature_at
from ..._problem.problem import Point, Problem
from ..._rows.base import InMemory
from ..._rows.design import Design, working_memory
from ..._rows.table import Table
from ..._tuning import TUNING
from ..._types import Flags, Floats
from ..base import State
from .column_descent import ColumnModel
from .gram_descent import Descent, GramModel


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
    sweeps: float = TUNING.usual_sweeps
    #: What the last step promised, and what all have cost that were slow with an exact matrix.
    gain: float = np.inf
    wasted: float = 0.0

    def after(
        self,
        problem: Problem,
        points: tuple[Point, Point],
        descent: Descent,
        gain: float,
        is_short: bool,
    ) -> "Modelling":
        """Return the record after a step between two points. The descent's cost is the step's."""
        (before, after), model, debt = points, self.model, self.debt + descent.cost
        sweeps = max(self.sweeps, TUNING.sweeps_ahead * descent.sweeps)
        if descent.cost >= self.budget:  # they were cut short, so more would have been needed
            sweeps = self.sweeps + TUNING.sweeps_ahead * descent.sweeps
        record = replace(self, debt=debt, gain=gain, sweeps=sweeps, is_stale=True)
        if not isinstance(model, GramModel) or before.width.any():
            return record
        is_quadratic, is_slow = problem.loss.constant_curvature, gain > TUNING.slow_gain * self.gain
        wasted = self.wasted + descent.cost * (is_slow and not model.is_estimate)
        if is_quadratic and not model.is_estimate:
            is_stale = model.root is None and wasted > root_cost(
                problem.design, len(model.matrix), 1
            )
            return replace(record, wasted=wasted, is_stale=is_stale)
        is_fast, is_poor = gain < TUNING.fast_gain * self.gain, is_short or is_slow
        is_due = debt + TUNING.stale_steps * (not is_fast) * descent.cost > self.outlay
        is_stale = is_short or (is_due and not (is_quadratic and is_fast))
        thoroughness = self.thoroughness * TUNING.resampling ** (
            is_stale and (is_poor or is_quadratic > 0)
        )
        if not is_stale:
            model = model.learnt(
                after.coef - before.coef, before.dual_residual - after.dual_residual
            )
        return replace(
            record, model=model, is_stale=is_stale, thoroughness=thoroughness, wasted=wasted
        )

    def rebuilt(self, state: State, point: Point, pressure: Floats, damping: Floats) -> "Modelling":
        """Return the record with a model of the cheapest kind, on a new working set."""
        problem, design = state.problem, state.problem.design
        chosen = column_set.working_set(problem, pressure)
        is_shared = problem.count > len(chosen)
        may_sweep = not is_shared and _has_room_for_columns(design, chosen)
        if not may_sweep and np.count_nonzero(chosen) > widest_block():
            chosen = column_set.most_violated(problem, point, widest_block())
        # Without a curved row, the damping must still be able to shrink.
        point = point._replace(n_curved=np.maximum(point.n_curved, 1.0))
        curvature, size = curvature_at(problem, point, damping), int(np.count_nonzero(chosen))
        record = replace(self, debt=0.0, budget=np.inf, is_stale=False)
        rooting = root_cost(design, size, len(chosen))
        if (self.wasted > rooting or needs_root(design, chosen)) and size <= widest_block():
            # Only outliers call for this root, so the other columns are damped as usual.
            usual = selected.damping_of(problem.penalty) if self.wasted <= rooting else 0.0
            upper = root(design, curvature, chosen, problem.penalty, damping=usual)
            return replace(
                record, model=GramModel(chosen, upper.T @ upper, False, upper), outlay=rooting
            )

        active = max(float(curvature.counts.max()), 1.0)
        rate, is_single, building = 1.0, False, 0.0
        if design.gram is None:
            rate, is_single = (1.0, False) if is_shared else self._haste(problem, chosen, active)
            building = selected.build_cost(design, chosen, rate * active / (1 + is_single))
        by_matrix = building + TUNING.support_solves * selected.factor_cost(size)
        sweep_cost = _sweep_cost(design, chosen)
        if may_sweep and (size > widest_block() or self.sweeps * sweep_cost < by_matrix):
            budget = min(by_matrix, min(state.passes_left / 2, TUNING.most_sweeps) * sweep_cost)
            model = _by_columns(state, curvature, chosen, sweep_cost)
            return replace(record, model=model, outlay=0.0, budget=budget)
        matrix = selected.hessian(design, curvature, chosen, problem.penalty, rate, is_single)
        return replace(
            record, model=GramModel(chosen, matrix, rate < 1 or is_single), outlay=building
        )

    def _haste(self, problem: Problem, chosen: Flags, active: float) -> tuple[float, bool]:
        """Return the share of the rows that a matrix takes, and whether in single precision."""
        design, passing = problem.design, problem.design.pass_cost(problem.count)
        whole = selected.build_cost(design, chosen, active)
        if problem.has_kink or whole < TUNING.proximal_estimating * (passing + TUNING.round_cost):
            return 1.0, False
        fewest = TUNING.proximal_samples * np.count_nonzero(chosen) / active
        rate = self.thoroughness * max(TUNING.sample_passes * passing / whole, float(fewest))
        # One good matrix serves every step on a quadratic.
        most = TUNING.quadratic_rate if problem.loss.constant_curvature else 0.5
        return rate if rate < most else 1.0, self.thoroughness <= TUNING.resampling


def _has_room_for_columns(design: Design, chosen: Flags) -> bool:
    """Dense columns are copied only if they are few, or no larger than a matrix's copies."""
    if not isinstance(design.rows, InMemory) or design.counts is not None:
        return isinstance(design.rows, InMemory)
    count, size = int(np.count_nonzero(chosen.any(axis=0))), int(np.count_nonzero(chosen))
    room = max(TUNING.copied_share * design.n_columns * design.n_rows, TUNING.block_values)
    fits = size > widest_block() or count * design.n_rows < max(
        room, TUNING.matrices_held * size**2
    )
    return fits and 8 * count * design.n_rows < working_memory()


def _sweep_cost(design: Design, chosen: Flags) -> float:
    count = int(np.count_nonzero(chosen))
    values: float = count * design.n_rows
    if design.counts is not None:
        values = TUNING.sparse_value * float((chosen[:, :-1] @ design.counts).sum())
    rest = len(chosen) * (TUNING.column_arithmetic * design.n_rows + TUNING.call_cost)
    return TUNING.sweeping * values + TUNING.sweep_arithmetic * count + rest


def _by_columns(state: State, curvature: Curvature, chosen: Flags, cost: float) -> ColumnModel:
    problem, design = state.problem, state.problem.design
    assert isinstance(design.rows, InMemory)
    chunk, (rows, _, floor, chances) = design.rows.chunk, curvature
    if chunk.table.is_sparse:
        numbers = np.arange(design.n_columns)
        columns = design.memo.get("columns", lambda: Table.of(chunk.table.matrix.T.tocsr()))
    else:
        numbers = np.flatnonzero(chosen[:, :-1].any(axis=0))
        columns = chunk.table.transposed(numbers)
    ridge = floor[:, None] * (rows is not None) * design.bulk_squares + np.zeros(chosen.shape)
    ridge += problem.penalty.l2
    rows = floor[:, None] * chunk.weight if rows is None else rows
    if chances is not None:
        rows = np.maximum(rows, TUNING.least_damping * chunk.weight * chances)
    return ColumnModel(
        chosen=chosen,
        ridge=ridge,
        columns=columns,
        numbers=numbers,
        curvature=rows,
        weight=chunk.weight,
        chances=chances,
        sweep_cost=cost,
    )
