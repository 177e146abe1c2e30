"""The state that the parts of a primal-dual round share."""

from dataclasses import replace

import numpy as np

from .._threads import Workers
from .planner import Planner
from .problem import Point, Problem
from .stopping import Ledger


class Fit:
    """Where a primal-dual fit is, what it steps on, and what it has spent."""

    def __init__(self, problem: Problem, planner: Planner, rng: np.random.Generator) -> None:
        self.problem, self.settings, self.rng = problem, planner.settings, rng
        self.n_rows = len(problem.design.index)
        self.pass_cost = self.n_rows * problem.design.table.row_cost
        self.natural_step = problem.loss.natural_step()
        self.point = problem.origin()
        self.ledger = Ledger(problem, planner.geometry, self.settings.tol, self.point)
        #: A guess at the absolute gap.
        self.estimate = self.point.objective
        self.rounds = self.steps = self.visited = 0
        #: The cost of all rounds so far, and of their passes alone.
        self.work = self.step_work = 0.0
        self.use(planner)

    def use(self, planner: Planner) -> None:
        """Start stepping on all rows, with the metric and batches of a planner."""
        self.planner, self.ledger.geometry = planner, planner.geometry
        #: The typical dual step.
        self.step = self.natural_step if planner.ascent is None else planner.step
        #: The working set and its batches, whose constants are multiplied by `caution`.
        self.rows, self.caution = self.problem.design.index, 1.0
        self.batches = replace(planner.batches, constants=planner.batches.constants.copy())
        #: Whether each check sets the dual values to the slopes, and so yields a gradient.
        self.refresh = self.problem.loss.is_quadratic and planner.ascent is None
        #: `step_work` and `estimate` after each round.
        self.trail: list[tuple[float, float]] = []

    def rows_left(self) -> int:
        """Return how many more rows ``max_iter`` lets the steps visit."""
        return self.settings.max_iter * self.n_rows - self.visited

    def certify(self, point: Point, workers: Workers) -> None:
        """Try to prove a point, unless no proof would stop the fit."""
        if self.settings.tol > 0:
            self.ledger.certify(point, self.rng, workers)

    def work_left(self) -> float:
        """Return the work of steps that would reach ``tol`` at the pace of the last rounds."""
        if len(self.trail) < 2 or not self.ledger.allowed > 0:
            return np.inf
        (work, earlier), (_, later) = self.trail[-3:][0], self.trail[-1]
        if not 0 < later < 0.9 * earlier or later < self.ledger.allowed / 10:
            return np.inf  # no progress, or a proof that is overdue
        pace = np.log(earlier / later) / (self.step_work - work)
        return float(np.log(1.3 * later / self.ledger.allowed) / pace)

    def is_worth(self, price: float) -> bool:
        """Whether the work done, and the work that seems left, would each pay a price."""
        return self.work >= price and self.work_left() >= price
