"""When a fit of a smooth loss follows its gradient, between rounds of batches."""

import numpy as np

from .._metric.inverse import descent, dual_norm
from .._threads import Workers
from .fit import Fit
from .gradients import best_combination, combine, newton_points
from .problem import ROUND_COST, Point

_MOST_CORRECTIONS = 27
#: The mismatch, relative to the objective, below which a smooth loss is settled by gradients.
_NEAR = 0.1
#: A proof from slopes alone needs about this much room.
_PROOF_MARGIN = 20.0
_MOMENTUM = 0.65


class Corrector:
    """Remembers the latest points of a fit, and builds better ones from them."""

    def __init__(self) -> None:
        self.recent: list[Point] = []
        self.corrections, self.momentum_age, self.settle_work = 1, 0, 0.0

    def combine(self, fit: Fit, point: Point, workers: Workers) -> None:
        """Move the fit to the best point in the plane of this one and the last two."""
        if self.recent:
            points = sorted([*self.recent, point], key=lambda each: each.objective)
            point = best_combination(fit.problem, points)
        self.recent = [*self.recent[-1:], point]
        if not fit.ledger.trusts(point):
            self.recent = [fit.problem.evaluate(each.coef, None, workers) for each in self.recent]
        fit.point = self.recent[-1]
        fit.ledger.offer(fit.point)

    def correct(self, fit: Fit, before: Point, workers: Workers) -> None:
        """Spend the check's gradient on steps of all rows at once, each counted as a pass.

        The full metric needs one a round. In any other they are conjugate gradients, which
        gain from running on, so their number grows unless the batches gain far more.
        """
        problem, stepped = fit.problem, fit.point
        for taken in range(self.corrections + 1):
            gradient = problem.imbalance(fit.point)
            newton = dual_norm(fit.planner.geometry.metric, gradient) ** 2
            fit.estimate = 0.5 * problem.loss.smoothing * newton
            if fit.estimate < fit.ledger.allowed and (fit.planner.is_full or taken == 0):
                fit.certify(fit.point, workers)
            if taken == self.corrections or fit.ledger.is_proved or fit.rows_left() < fit.n_rows:
                break
            fit.visited += fit.n_rows
            fit.work += fit.pass_cost
            fit.step_work += fit.pass_cost
            move = descent(fit.batches.metric, gradient) * problem.loss.smoothing
            if not fit.planner.is_full:  # unit length is right only in the full metric
                move /= max(1.0, float(fit.batches.constants.sum()) / fit.n_rows)
            self.combine(fit, problem.evaluate(fit.point.coef + move, None, workers), workers)
        batch_gain = before.objective - stepped.objective
        gain = (stepped.objective - fit.point.objective) / self.corrections
        slow = fit.point.objective > before.objective / 100 and not fit.planner.is_full
        if slow and 20 * gain >= batch_gain:
            self.corrections = min(3 * self.corrections, _MOST_CORRECTIONS)

    def hasten(self, fit: Fit, point: Point) -> None:
        """Give slow ascent on the squared error Nesterov's momentum, from round to round."""
        earlier, self.recent = self.recent, [point]
        if not (fit.problem.loss.is_quadratic and earlier and fit.trail):
            return
        ratio = fit.estimate / fit.trail[-1][1]
        if not 0.1 < ratio < 2:
            self.momentum_age = 0
            return
        self.momentum_age += 1
        share = min(self.momentum_age / (self.momentum_age + 3), _MOMENTUM)
        fit.point = combine(fit.problem, point, earlier, np.array([-share]))

    def settle(self, fit: Fit, workers: Workers) -> None:
        """Near the optimum of a smooth loss, follow its gradient for as long as that is fast."""
        problem, ledger, geometry = fit.problem, fit.ledger, fit.planner.geometry
        # The fewer rows a sketch has for each column, the less a step in it gains.
        size, columns = geometry.sketch_size(len(fit.rows)), geometry.rank
        sharp = size >= min(len(fit.rows), 10 * columns)
        near = fit.point.mismatch < (_NEAR if sharp else _NEAR**3) * ledger.objective
        near &= fit.work >= 2 * self.settle_work
        if ledger.is_proved or not (problem.loss.smoothing and fit.planner.is_full and near):
            return
        estimates = [np.inf, np.inf]
        points = newton_points(problem, geometry, ledger.coef, fit.rng, workers)
        for point, estimate in points:
            ledger.offer(point)
            fit.estimate = min(fit.estimate, estimate)
            self.settle_work += fit.pass_cost + geometry.cost(len(fit.rows)) + ROUND_COST / 2
            if estimate < ledger.allowed / _PROOF_MARGIN:
                fit.certify(point, workers)
            if ledger.is_proved or estimate > estimates[-2] / 3 or fit.rows_left() < fit.n_rows:
                break
            estimates.append(estimate)
            fit.visited += fit.n_rows
        if point.objective < fit.point.objective - fit.point.mismatch:
            fit.point = point
