"""Minimising a quadratic model plus a penalty's kinks, by coordinate descent on columns of X.

It needs no matrix, so it suits large supports of sparse columns. Each move of a coefficient takes
the intercept along, as if its column were centred. Every few sweeps are extrapolated by Anderson's
method (Bertrand and Massias, 2021).
"""

from dataclasses import dataclass

import numpy as np

from ..._losses.base import Loss
from ..._penalties.penalty import Penalty, proximal
from ..._rows.design import LEAST_SPREAD
from ..._rows.matrix import Matrix
from ..._rows.primitives import Storage, dot, scaled_axpy, square_dot
from ..._runtime.compile import kernel
from ..._runtime.threads import serial_map
from ..._types import Flags, Floats, Indices
from .gram_descent import Descent

#: So many sweeps are extrapolated together, by Anderson's method.
_ANDERSON_MEMORY = 5
#: This share of a unit matrix is added to its system of equations.
_ANDERSON_DAMPING = 1e-12


@dataclass(frozen=True)
class ColumnModel:
    #: The coefficients that may move, and what is added to their curvature.
    chosen: Flags
    ridge: Floats
    #: Some columns of X as rows, and which ones those are.
    columns: Matrix
    numbers: Indices
    #: The diagonal of each row's weighted Hessian. A joint loss also has weights and probabilities.
    curvature: Floats
    weight: Floats
    chances: Floats | None
    loss: Loss
    #: What a sweep costs.
    sweep_cost: float
    is_estimate = False

    def minimise(
        self,
        coef: Floats,
        residual: Floats,
        penalty: Penalty,
        forcing: float,
        budget: float,
    ) -> Descent:
        """Shrink the energy of a sweep's moves by ``forcing``, at about the cost of ``budget``."""
        search, history = _Search(self, coef, residual, penalty), []
        enough, sweeps = 0.0, 0
        while sweeps < max(budget / self.sweep_cost, 1):
            history.append(search.values.ravel().copy())
            if len(history) > _ANDERSON_MEMORY:
                search.extrapolate(np.array(history))
                search.carry_on()
                history = [search.values.ravel().copy()]
            energy, sweeps = sum(serial_map(search.sweep, range(len(coef)))), sweeps + 1
            enough = enough or forcing * energy
            if not energy > enough:
                break
        after = coef.copy()
        after[:, search.places] = search.values
        return Descent(after, (sweeps + 1) * self.sweep_cost, sweeps)


class _Search:
    """The chosen columns' coefficients, the intercept last, and how they have moved the scores."""

    def __init__(
        self, model: ColumnModel, coef: Floats, residual: Floats, penalty: Penalty
    ) -> None:
        used = np.flatnonzero(model.chosen[:, :-1].any(axis=0))
        self.model, self.places = model, np.append(used, coef.shape[1] - 1)
        self.penalty = penalty.take(self.places)
        self.rows = np.searchsorted(model.numbers, used)
        self.start, self.residual, self.ridge = (
            array.take(self.places, axis=1) for array in (coef, residual, model.ridge)
        )
        self.values, self.scores = self.start.copy(), np.zeros(model.curvature.shape)
        #: Those two after the last extrapolation.
        self.earlier = self.values.copy(), self.scores.copy()
        #: For a joint loss, the mean of each row's scores under its probabilities.
        self.mean = np.zeros(len(model.weight))
        self.orders = [np.flatnonzero(line[used]) for line in model.chosen]
        self.masses = model.curvature.sum(axis=1) + self.ridge[:, -1] + 1e-300
        #: One over each intercept's curvature, or zero without intercepts.
        self.reach = model.chosen[:, -1] / self.masses
        self.sums, squares = np.zeros((2, len(coef), len(used)))
        for k, order in enumerate(self.orders):
            _moments(
                model.columns.rows, self.rows, order, model.curvature[k], self.sums[k], squares[k]
            )
        spread = squares - self.reach[:, None] * self.sums**2
        self.diagonal = np.maximum(spread, LEAST_SPREAD * squares + 1e-300) + self.ridge[:, :-1]

    def sweep(self, k: int) -> float:
        """Move each chosen coefficient of a class once, and return the energy of the moves."""
        model, curvature = self.model, self.model.curvature[k]
        if model.chances is None:
            before = curvature * self.scores[k]
        else:
            before = model.weight * model.chances[k] * (self.scores[k] - self.mean)
        values, after, reach = self.values[k], before.copy(), self.reach[k]
        residual = self.residual[k] - self.ridge[k] * (values - self.start[k])
        lines = residual, self.sums[k], self.diagonal[k], values
        own = reach * (residual[-1] - before.sum())
        energy, shift = _sweep(
            model.columns.rows,
            self.rows,
            self.orders[k],
            curvature,
            after,
            lines,
            (self.penalty.l1, self.penalty.lower, self.penalty.upper),
            reach,
            own,
        )
        values[-1] += shift
        after -= before
        change = np.divide(after, curvature, out=after, where=curvature > 0) + shift
        self.scores[k] += change
        if model.chances is not None:
            self.mean += model.chances[k] * change
        return energy + own**2 * self.masses[k]

    def extrapolate(self, history: Floats) -> None:
        """Go towards the limit of some iterates, but not across a kink, as far as helps."""
        model, values = self.model, self.values
        moves = np.diff(history, axis=0)
        scaled = moves * np.column_stack([self.diagonal, self.masses]).ravel()
        products = scaled @ moves.T
        if not 0 < (size := products.trace()) < np.inf:
            return
        products = products / size + _ANDERSON_DAMPING * np.eye(len(moves))
        shares = np.linalg.solve(products, np.ones(len(moves)))
        goal = values + (shares / shares.sum() @ (history[1:] - history[-1])).reshape(values.shape)
        goal = np.clip(goal, *self.penalty.nearest_kinks(values))
        step, factors = goal - values, np.zeros((len(values), model.columns.n_rows))
        factors[:, self.rows] = step[:, :-1]
        change = model.columns.transposed_times(factors)[:, :-1] + step[:, -1:]
        self._go_along(step, change)

    def carry_on(self) -> None:
        """Prolong the move since the last call. Along collinear columns, sweeps only drift."""
        values, scores = self.earlier
        self._go_along(self.values - values, self.scores - scores)
        self.earlier = self.values.copy(), self.scores.copy()

    def _go_along(self, step: Floats, change: Floats) -> None:
        """Go to the best point along a step, given what it does to the scores."""
        model, values = self.model, self.values
        if model.chances is None:
            bent = model.curvature * change
        else:
            bent = model.weight * model.loss.hessian_times(model.chances, change)
        residual = self.residual - self.ridge * (values - self.start)
        descent = float(np.vdot(residual, step) - np.vdot(bent, self.scores))
        ridge = self.ridge + LEAST_SPREAD * np.column_stack([self.diagonal, self.masses])
        bend = float(np.vdot(bent, change) + np.vdot(ridge, step**2))
        length = self.penalty.best_length(values, step, descent, bend)
        if 0 < length < np.inf:
            moved = values + length * step
            for kink in 0.0, self.penalty.lower, self.penalty.upper:  # those that it ends on
                np.copyto(moved, kink, where=(kink - values) / step == length)
            self.values = self.penalty.clipped(moved)
            self.scores += length * change
            if model.chances is not None:
                self.mean = np.einsum("ki,ki->i", model.chances, self.scores)


@kernel
def _moments(
    columns: Storage,
    rows: Indices,
    order: Indices,
    curvature: Floats,
    sums: Floats,
    squares: Floats,
) -> None:
    for j in order:
        sums[j], squares[j] = (
            dot(columns, rows[j], curvature),
            square_dot(columns, rows[j], curvature),
        )


@kernel
def _sweep(
    columns: Storage,
    rows: Indices,
    order: Indices,
    curvature: Floats,
    bent: Floats,
    lines: tuple[Floats, Floats, Floats, Floats],
    kinks: tuple[Floats, Floats, Floats],
    reach: float,
    shift: float,
) -> tuple[float, float]:
    """``bent`` is the rows' Hessian times the change of scores, less the intercept's ``shift``."""
    (residual, sums, diagonal, values), (l1, lower, upper), energy = lines, kinks, 0.0
    for j in order:
        slope, length = (
            residual[j] - dot(columns, rows[j], bent) - shift * sums[j],
            1.0 / diagonal[j],
        )
        new = proximal(values[j] + length * slope, length * l1[j], lower[j], upper[j])
        move = new - values[j]
        if move != 0.0:
            scaled_axpy(columns, rows[j], move, curvature, bent)
            values[j], shift = new, shift - reach * sums[j] * move
            energy += move * move * diagonal[j]
    return energy, shift
