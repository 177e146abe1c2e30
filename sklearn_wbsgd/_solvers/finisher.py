"""When a fit hands the rows at a kink to the exact solve, and which rows."""

import numpy as np

from .._threads import Workers
from .._types import EPS, Floats
from . import interior_point
from .fit import Fit
from .gradients import refined
from .problem import Point
from .working_set import current_clearances, nearest

#: Stored values up to which a proved fit is polished to rounding level.
_TINY = 4000


class Finisher:
    """Spends on exact solves no more than the steps have cost."""

    def __init__(self, most_rows: int) -> None:
        self.most_rows = most_rows
        self.fewest_rows = self.spent = 0.0

    def finish(self, fit: Fit, workers: Workers) -> None:
        """Solve the rows at the kink exactly, if they are few and the steps have cost as much."""
        geometry = fit.planner.geometry
        if fit.ledger.is_proved or fit.problem.loss.is_quadratic or geometry.has_light:
            return
        clearance, unsettled = current_clearances(fit)
        size = 2 * unsettled + 2 * geometry.rank + 20
        size = int(min(fit.n_rows, max(size, min(self.fewest_rows, self.most_rows))))
        cost = interior_point.cost(size, geometry.rank)
        few = unsettled <= 8 * geometry.rank + 100 * fit.rounds and size <= self.most_rows
        if few and self.spent + cost <= fit.work:
            self.spent += cost
            self.fewest_rows = 2.0 * size
            # A little inexactness keeps rows clear of the kink by more than rounding.
            allowed, objective = fit.ledger.allowed, fit.ledger.objective
            accuracy = np.clip(1e-10 * objective, 1e-3 * allowed, 0.1 * allowed) + EPS * objective
            point = self._solve_rows(fit, clearance, size, accuracy, workers)
            fit.certify(point, workers)
            if point.objective < fit.point.objective:
                fit.point = point

    def _solve_rows(
        self, fit: Fit, clearance: Floats, size: int, accuracy: float, workers: Workers
    ) -> Point:
        problem = fit.problem
        rows = problem.design.index[nearest(clearance, size)]
        found = interior_point.finish(
            problem, fit.planner.geometry, fit.point, rows, accuracy, workers
        )
        point = problem.evaluate(*found, workers)
        fit.ledger.offer(point)
        return point

    def polish(self, fit: Fit, workers: Workers) -> None:
        """Take a tiny problem to rounding level, so that equivalent inputs agree closely."""
        geometry, ledger = fit.planner.geometry, fit.ledger
        if fit.pass_cost > _TINY or geometry.has_light:
            return
        if fit.refresh:
            if geometry.margin(fit.n_rows) == 1:
                point = refined(fit.problem, geometry, ledger.coef, workers)
                ledger.coef, ledger.objective = point.coef, min(point.objective, ledger.objective)
            return
        if ledger.noise >= 1e-3 * ledger.allowed:  # rows exactly on a kink could round across it
            return
        clearance, unsettled = current_clearances(fit)
        size = min(fit.n_rows, 2 * unsettled + 2 * geometry.rank + 50)
        fit.certify(
            self._solve_rows(fit, clearance, size, 1e-18 * ledger.objective, workers), workers
        )
