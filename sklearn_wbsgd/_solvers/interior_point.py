"""An exact solve on the few rows at the kink, with every other dual value held fixed.

First-order steps find those rows quickly, and then settle their dual values slowly.
Mehrotra's predictor-corrector method settles them in a few dozen small factorisations.
With B the chosen rows, v the change of w and s their weights, it solves

    Bᵀ(s a) + z_rest = Λ(w + v)
    r - Bv - smoothing·a + u_lower - u_upper = 0,   each u ≥ 0 and zero off its bound.
"""

import numpy as np

from .._losses import LOWER, SMOOTHING, TUBE, UPPER
from .._metric.geometry import Geometry
from .._threads import Workers
from .._types import Floats, Indices
from .problem import Point, Problem

_ITERATIONS = 100
_TO_BOUNDARY = 0.995
_SIDES = np.array([[1.0], [-1.0]])  # how a change of a changes its two slacks


def cost(n_rows: int, width: int) -> float:
    """Return what a finish costs, in stored values of X visited."""
    return 25 * (width**2 * (n_rows + width) / 30 + 4 * n_rows * width + 1e5)


def finish(
    problem: Problem,
    geometry: Geometry,
    point: Point,
    index: Indices,
    accuracy: float,
    workers: Workers,
) -> tuple[Floats, Floats]:
    """Return w and a, optimal to within ``accuracy`` if only rows ``index`` are in doubt."""
    loss = problem.loss
    table, residual = loss.table[loss.kind[index]], point.residual[index]
    block = geometry.gather(index, np.ones(len(index)), workers)
    rest = geometry.to_basis(problem.imbalance(point)) - (loss.weight * point.dual)[index] @ block

    # A row with a tube is two rows without one, each with half of the range.
    tubed = np.flatnonzero(table[:, TUBE] > 0)
    source = np.append(np.arange(len(index)), tubed)
    table, residual = table[source], residual[source]
    table[tubed, LOWER] = table[len(index) :, UPPER] = 0.0
    residual[tubed] -= table[tubed, TUBE]
    residual[len(index) :] += table[tubed, TUBE]

    system = _InteriorPoint(
        geometry, problem.penalty, block[source], loss.weight[index][source], table, residual, rest
    )
    # Where classes are separable, the duals are as slight as the objective.
    typical = float(np.abs(point.dual[index]).mean()) or point.objective / loss.weight.sum()
    change, values = system.solve(accuracy, typical, workers)
    dual = point.dual.copy()
    dual[index] = np.bincount(source, values)
    return point.coef + geometry.from_basis(change), dual


class _InteriorPoint:
    """The conditions in the module's docstring, and Newton steps towards them."""

    def __init__(
        self,
        geometry: Geometry,
        penalty: float,
        block: Floats,
        weight: Floats,
        table: Floats,
        residual: Floats,
        rest: Floats,
    ) -> None:
        self.geometry, self.penalty, self.block, self.weight = geometry, penalty, block, weight
        self.residual, self.rest = residual, rest
        self.smoothing = table[:, SMOOTHING]
        self.bounds = table[:, : UPPER + 1].T
        self.bounded = np.isfinite(self.bounds).astype(float)
        self.penalty_matrix = np.zeros((geometry.rank, geometry.rank))
        geometry.add_penalty(self.penalty_matrix, penalty)

    def solve(self, accuracy: float, typical: float, workers: Workers) -> tuple[Floats, Floats]:
        """Return v and a, starting from dual values of about the ``typical`` size."""
        block, weight, bounded = self.block, self.weight, self.bounded
        lower, upper = self.bounds
        inset = np.minimum(10 * typical or 1.0, (upper - lower) / 2)
        dual = np.clip(0.0, lower + inset, upper - inset)
        slack = np.where(bounded, _SIDES * (dual - self.bounds), 1.0)
        spread = float(np.abs(self.residual).mean()) or 1.0
        price = bounded * (np.maximum(-_SIDES * self.residual, 0.0) + spread) * inset / slack
        change = np.zeros(block.shape[1])
        # Barriers follow the weights, so that a weight acts as repeated rows would, but
        # very unequal barriers would make the steps short.
        barrier = np.maximum(weight, 0.2 * weight.mean())
        barrier /= weight * max(float((bounded @ barrier).sum()), 1e-300)
        # These keep the systems solvable where rows are too few or too many for the columns.
        floor, least = 1e-13 * inset.min() / spread, 1e-13 * spread / inset.max()

        infeasible = 1.0
        for _ in range(_ITERATIONS):
            product = slack * price
            total = float((product @ weight).sum())
            if total <= accuracy and infeasible < 1e-13:
                break
            surplus = self.residual - block @ change - self.smoothing * dual
            imbalance = (weight * dual) @ block + self.rest - self.penalty_matrix @ change
            ratio = price / slack
            mobility = 1 / (self.smoothing + ratio[0] + ratio[1] + least)
            scaled = block * np.sqrt(weight * mobility)[:, None]
            root = self.geometry.curvature_root(scaled, self.penalty, floor, workers)

            aim = np.zeros_like(slack)  # what each product of slack and price should become
            for corrector in (False, True):
                push = surplus + aim[0] - aim[1]
                step = (root @ (imbalance + (weight * mobility * push) @ block)) @ root
                dual_step = mobility * (push - block @ step)
                slack_step = _SIDES * dual_step * bounded
                price_step = aim - price - ratio * slack_step
                worst = -min(
                    (slack_step / slack).min(), (price_step / (price + (1 - bounded))).min()
                )
                length = min(1.0, _TO_BOUNDARY / worst) if worst > 0 else 1.0
                if not corrector and total > 0:
                    after = (slack + length * slack_step) * (price + length * price_step)
                    centre = max(
                        (float((after @ weight).sum()) / total) ** 3 * total, accuracy / 10
                    )
                    aim = bounded * (centre * barrier - slack_step * price_step) / slack
            if not length > 1e-8 or not np.isfinite(step).all():
                break
            change += length * step
            dual += length * dual_step
            slack += length * slack_step
            price += length * price_step
            infeasible *= 1 - length
        return change, np.clip(dual, lower, upper)
