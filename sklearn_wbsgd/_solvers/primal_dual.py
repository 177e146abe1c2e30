"""The default solver: rounds of primal-dual steps, each ended by a check of all rows.

It minimises the objective of `Problem`. docs/method.md walks through a round.
"""

from dataclasses import replace

import numpy as np

from .._metric.inverse import descent, dual_norm
from .._threads import Workers
from .._types import EPS, Floats
from . import finish
from .correction import best_combination, combine, newton_points, refined
from .ladder import Ladder
from .memory import Recollection, recollect
from .planner import Planner
from .problem import ROUND_COST, Point, Problem, Round, Status
from .steps import run_steps
from .stopping import Ledger
from .working_set import clearances, nearest

_FEWEST_PASSES, _MOST_PASSES, _MOST_CORRECTIONS = 3, 10, 27
#: Dual step times smoothing when a round starts from the slopes. Less is unstable.
_REFRESHED_STEP = 8.0
#: A round has grown if its objective is this many times that of the zero model.
_GROWN = 1e3
#: The mismatch, relative to the objective, below which a smooth loss is settled by gradients.
_NEAR = 0.1
#: A proof from slopes alone needs about this much room.
_PROOF_MARGIN = 20.0
_MOMENTUM = 0.65
#: Passes after which an exact fit of wide data is held to the least that is promised.
_LONG = 100
#: Rounds at rounding level after which a proof is given up.
_PATIENCE = 8
#: Stored values up to which a proved fit is polished to rounding level.
_TINY = 4000


class PrimalDual:
    """The changing state of one fit."""

    def __init__(
        self, problem: Problem, ladder: Ladder, start: Floats | None, rng: np.random.Generator
    ) -> None:
        self.problem, self.ladder, self.settings, self.rng = problem, ladder, ladder.settings, rng
        self.n_rows = len(problem.design.index)
        self.pass_cost = self.n_rows * problem.design.table.row_cost
        self.point, self.start = problem.origin(), start
        self.ledger = Ledger(problem, ladder.first.geometry, self.settings.tol, self.point)
        self.ceiling = _GROWN * self.point.objective
        #: A guess at the absolute gap.
        self.estimate = self.point.objective
        self.momentum_age = self.rung = self.rounds = self.steps = self.visited = (
            self.idle_rounds
        ) = 0
        self.work = self.step_work = self.finish_work = self.settle_work = 0.0
        #: Lower limits on the working set and the finish, raised when either was too small.
        self.fewest_rows = self.fewest_finished = 0.0
        self._use(ladder.first)

    def _use(self, planner: Planner) -> None:
        self.planner, self.natural_step = planner, self.problem.loss.natural_step()
        self.step = self.natural_step if planner.ascent is None else planner.step
        self.ledger.geometry = planner.geometry
        self.batches = replace(planner.batches, constants=planner.batches.constants.copy())
        self.rows = self.problem.design.index
        #: Whether each check sets the dual values to the slopes, and so yields a gradient.
        self.refresh = self.problem.loss.is_quadratic and planner.ascent is None
        self.recent: list[Point] = []
        self.caution, self.corrections = 1.0, 1
        #: The least estimate of the gap so far, and the step that gave it.
        self.best = np.inf, self.step
        #: The work of steps so far and the estimate of the gap, after each round.
        self.trail: list[tuple[float, float]] = []

    def advance(self, workers: Workers) -> Round:
        """Run one round and report the best model so far."""
        ledger = self.ledger
        if self.start is not None:
            self._warm_start(self.problem.design.from_user(self.start), workers)
            self.start = None
        if not ledger.is_proved and ledger.objective > 0:
            self._climb(workers)
            self._round(workers)
        return self.report(workers)

    def recall(self, full: bool, workers: Workers) -> Recollection:
        """Return what a stream needs to carry on from here."""
        return recollect(self.problem.design, self.problem.loss, self.point.residual, full, workers)

    def report(self, workers: Workers) -> Round:
        """Say where the fit stands."""
        ledger, status = self.ledger, Status.RUNNING
        if ledger.is_proved or ledger.objective == 0:
            self._polish(workers)
            status = ledger.verdict()
        elif self._rows_left() < self.batches.size:
            status = Status.MAX_ITER
        elif self.idle_rounds >= _PATIENCE and self.settings.tol > 0:
            status = Status.PRECISION
        coef, gap = self.problem.design.to_user(ledger.coef), ledger.gap(self.estimate)
        counts = self.visited / self.n_rows, self.steps, self.ladder.first.batches.size
        return Round(coef, ledger.objective, gap, *counts, status)

    def _rows_left(self) -> int:
        return self.settings.max_iter * self.n_rows - self.visited

    def _warm_start(self, coef: Floats, workers: Workers) -> None:
        """Start from ``coef`` if it beats the zero model, and see if it is the answer."""
        point = self.problem.evaluate(coef, None, workers)
        if not point.objective < self.point.objective:
            return
        self.ledger.offer(point)
        self._certify(point, workers)
        if self.planner.ascent is not None:  # w follows from a, and slopes may be far from a
            pull = self.planner.ascent.gain * point.pull
            if pull @ pull > 4 * (coef @ coef):
                return
        self.point, self.recent = point, [point]
        self.rounds, self.work = 1, 10 * (self.pass_cost + ROUND_COST)
        self._finish(workers)

    def adopt(self, point: Point, workers: Workers) -> None:
        """Prove a point found elsewhere, and carry on from it if it is the best."""
        self._certify(point, workers)
        if self.refresh and not self.ledger.is_proved:
            self._combine(self.problem.evaluate(point.coef, None, workers), workers)
        elif point.objective <= self.point.objective:
            self.point = point

    def _certify(self, point: Point, workers: Workers) -> None:
        if self.settings.tol > 0:
            self.ledger.certify(point, self.rng, workers)

    def _work_left(self) -> float:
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
        return self.work >= price and self._work_left() >= price

    def _climb(self, workers: Workers) -> None:
        """Move to a larger metric if that is worth its price."""
        if not self.is_worth(self.ladder.price(self.rung + 1)):
            return
        self.rung += 1
        self._use(self.ladder.planners[self.rung].get(workers))
        if self.refresh:
            self.point = self.problem.evaluate(self.ledger.coef, None, workers)
            self.recent = [self.point]

    def _round(self, workers: Workers) -> None:
        overhead = self.pass_cost + ROUND_COST
        if self.rounds > 0 and not self.refresh:
            overhead += self._choose_rows(workers)
        self.rounds += 1
        before, point = self.point, self._take_steps(overhead, workers)
        # In the first two cases, the next round starts where this one did.
        if len(self.rows) < self.n_rows and self._has_strayed(before, point):
            self.fewest_rows = 2.0 * len(self.rows)
            self._finish(workers)
        elif not point.objective <= max(self.ceiling, 10 * before.objective):
            self.caution *= 4
            self.batches.constants[:] *= 4
        elif self.refresh:
            self._combine(point, workers)
            self._correct(before, workers)
        else:
            self.point = point
            self.ledger.offer(point)
            self._rebalance(before)
            settling = self.problem.loss.smoothing and self.planner.is_full
            if (self.estimate if settling else point.mismatch) < self.ledger.allowed:
                self._certify(point, workers)
            self._settle(workers)
            self._hasten(point)
            self._finish(workers)
        self.ledger.impatient = self.visited > _LONG * self.n_rows
        self.trail.append((self.step_work, self.estimate))
        noise = 0.0 if self.problem.loss.is_margin else self.ledger.noise  # margins can have slack
        idle = self.estimate <= 4 * EPS * self.ledger.objective + noise
        self.idle_rounds = self.idle_rounds + 1 if idle else 0

    def _has_strayed(self, before: Point, point: Point) -> bool:
        """Whether the model moved so far that rows outside the working set undid its gain."""
        if point.objective <= before.objective:
            return False
        outside = np.ones(len(point.dual), dtype=bool)
        outside[self.rows] = False
        index = np.flatnonzero(outside & (self.problem.loss.weight > 0))
        lost = self.problem.loss.take(index).mismatch(point.residual[index], point.dual[index])
        return not lost < max(0.5 * point.mismatch, before.mismatch)

    def _clearances(self) -> tuple[Floats, int]:
        index = self.problem.design.index
        clearance = clearances(self.problem.loss, self.point, index, self.planner.leverage)
        return clearance, int(np.count_nonzero(clearance <= 0))

    def _choose_rows(self, workers: Workers) -> float:
        """Pick the working set and plan its batches. Return the work that took."""
        geometry, smoothing = self.planner.geometry, self.problem.loss.smoothing
        clearance, unsettled = self._clearances()
        size = int(max(1.5 * unsettled, 3 * geometry.rank, len(self.rows) / 3, self.fewest_rows))
        self.fewest_rows *= 0.9
        if size > 0.75 * self.n_rows:
            size = self.n_rows
        if smoothing and self.planner.is_full:
            # With many rows to a column, w settles fast and a is what lags.
            surplus = np.sqrt(unsettled / max(geometry.rank, 1))
            self.step = max(self.step, min(0.5 * surplus - 1, _REFRESHED_STEP) * self.natural_step)
        ridge = self.problem.penalty / self.step
        if size == len(self.rows) == self.n_rows and self.planner.suits(self.batches, ridge):
            return 0.0
        self.rows = self.problem.design.index[nearest(clearance, size)]
        self.batches = self.planner.replan(self.rows, ridge, self.rng, workers)
        self.batches.constants[:] *= self.caution
        return 6 * size * self.batches.table.row_cost + geometry.cost(size)

    def _take_steps(self, overhead: float, workers: Workers) -> Point:
        """Run enough passes to be worth the ``overhead``, then check all rows."""
        problem, batches = self.problem, self.batches
        cost = self.pass_cost * len(self.rows) / self.n_rows
        cost += len(batches.constants) * (batches.metric.cost + 200)
        passes, step = max(_FEWEST_PASSES, int(overhead / cost)), self.step
        if batches.ascent is not None and (left := self._work_left()) < np.inf:
            passes = int(np.clip(np.ceil(left / cost), 1, 2 * passes))  # ascent keeps its pace
        if self.refresh:
            passes, step = 1, _REFRESHED_STEP * step / (1 if self.recent else 2)
        budget = min(self._rows_left(), _MOST_PASSES * self.n_rows)
        passes = min(passes, budget // len(self.rows) + 1)
        amount = self.settings.sampling, passes, budget
        progress = run_steps(problem, batches, self.point, step, *amount, self.rng, workers)
        self.visited += progress.rows_visited
        self.steps += progress.steps
        self.work += overhead + passes * cost
        self.step_work += passes * cost
        return problem.evaluate(progress.coef, None if self.refresh else progress.dual, workers)

    def _combine(self, point: Point, workers: Workers) -> None:
        if self.recent:
            points = sorted([*self.recent, point], key=lambda each: each.objective)
            point = best_combination(self.problem, points)
        self.recent = [*self.recent[-1:], point]
        if not self.ledger.trusts(point):
            self.recent = [self.problem.evaluate(each.coef, None, workers) for each in self.recent]
        self.point = self.recent[-1]
        self.ledger.offer(self.point)

    def _correct(self, before: Point, workers: Workers) -> None:
        """Spend the check's gradient on steps of all rows at once, each counted as a pass.

        The full metric needs one a round. In any other they are conjugate gradients, which
        gain from running on, so their number grows unless the batches gain far more.
        """
        problem, stepped = self.problem, self.point
        for taken in range(self.corrections + 1):
            gradient = problem.imbalance(self.point)
            newton = dual_norm(self.planner.geometry.metric, gradient) ** 2
            self.estimate = 0.5 * problem.loss.smoothing * newton
            if self.estimate < self.ledger.allowed and (self.planner.is_full or taken == 0):
                self._certify(self.point, workers)
            if (
                taken == self.corrections
                or self.ledger.is_proved
                or self._rows_left() < self.n_rows
            ):
                break
            self.visited += self.n_rows
            self.work += self.pass_cost
            self.step_work += self.pass_cost
            move = descent(self.batches.metric, gradient) * problem.loss.smoothing
            if not self.planner.is_full:  # unit length is right only in the full metric
                move /= max(1.0, float(self.batches.constants.sum()) / self.n_rows)
            self._combine(problem.evaluate(self.point.coef + move, None, workers), workers)
        batch_gain = before.objective - stepped.objective
        gain = (stepped.objective - self.point.objective) / self.corrections
        slow = self.point.objective > before.objective / 100 and not self.planner.is_full
        if slow and 20 * gain >= batch_gain:
            self.corrections = min(3 * self.corrections, _MOST_CORRECTIONS)

    def _rebalance(self, before: Point) -> None:
        """Estimate the gap, and move the dual step towards the ratio of how far a and w went."""
        problem, point, geometry = self.problem, self.point, self.planner.geometry
        weight, rows = problem.loss.weight, self.rows
        shift, move = point.residual - before.residual, (point.coef - before.coef)[:-1]
        distance = np.sqrt(weight @ shift**2 + geometry.ridge * (move @ move))
        imbalance = dual_norm(geometry.metric, problem.imbalance(point))
        self.estimate = point.mismatch + imbalance * float(distance)
        self.best = min(self.best, (self.estimate, self.step))
        dual_travel = weight[rows] @ (point.dual[rows] - before.dual[rows]) ** 2
        travel = weight[rows] @ shift[rows] ** 2 + self.batches.ridge * (move @ move)
        if dual_travel > 0 and travel > 0 and self.batches.ascent is None:
            ratio = 2 * np.sqrt(dual_travel / travel) / self.step
            self.step *= float(np.clip(np.sqrt(ratio), 0.1, 10.0))
            # A model that oscillates asks for ever longer primal steps. Deny them.
            self.step = float(np.clip(self.step, self.best[1] / 30, self.best[1] * 30))

    def _hasten(self, point: Point) -> None:
        """Give slow ascent on the squared error Nesterov's momentum, from round to round."""
        earlier, self.recent = self.recent, [point]
        if not (self.problem.loss.is_quadratic and earlier and self.trail):
            return
        ratio = self.estimate / self.trail[-1][1]
        if not 0.1 < ratio < 2:
            self.momentum_age = 0
            return
        self.momentum_age += 1
        share = min(self.momentum_age / (self.momentum_age + 3), _MOMENTUM)
        self.point = combine(self.problem, point, earlier, np.array([-share]))

    def _settle(self, workers: Workers) -> None:
        """Near the optimum of a smooth loss, follow its gradient for as long as that is fast."""
        problem, ledger, geometry = self.problem, self.ledger, self.planner.geometry
        # The fewer rows a sketch has for each column, the less a step in it gains.
        size, columns = geometry.sketch_size(len(self.rows)), geometry.rank
        sharp = size >= min(len(self.rows), 10 * columns)
        near = self.point.mismatch < (_NEAR if sharp else _NEAR**3) * ledger.objective
        near &= self.work >= 2 * self.settle_work
        if ledger.is_proved or not (problem.loss.smoothing and self.planner.is_full and near):
            return
        estimates = [np.inf, np.inf]
        points = newton_points(problem, geometry, ledger.coef, self.rng, workers)
        for point, estimate in points:
            ledger.offer(point)
            self.estimate = min(self.estimate, estimate)
            self.settle_work += self.pass_cost + geometry.cost(len(self.rows)) + ROUND_COST / 2
            if estimate < ledger.allowed / _PROOF_MARGIN:
                self._certify(point, workers)
            if ledger.is_proved or estimate > estimates[-2] / 3 or self._rows_left() < self.n_rows:
                break
            estimates.append(estimate)
            self.visited += self.n_rows
        if point.objective < self.point.objective - self.point.mismatch:
            self.point = point

    def _finish(self, workers: Workers) -> None:
        """Solve the rows at the kink exactly, if they are few and the steps have cost as much."""
        geometry = self.planner.geometry
        if self.ledger.is_proved or self.problem.loss.is_quadratic or geometry.has_light:
            return
        clearance, unsettled = self._clearances()
        size = 2 * unsettled + 2 * geometry.rank + 20
        size = int(
            min(self.n_rows, max(size, min(self.fewest_finished, self.ladder.most_finished)))
        )
        cost = finish.cost(size, geometry.rank)
        few = (
            unsettled <= 8 * geometry.rank + 100 * self.rounds and size <= self.ladder.most_finished
        )
        if few and self.finish_work + cost <= self.work:
            self.finish_work += cost
            self.fewest_finished = 2.0 * size
            # A little inexactness keeps rows clear of the kink by more than rounding.
            allowed, objective = self.ledger.allowed, self.ledger.objective
            accuracy = np.clip(1e-10 * objective, 1e-3 * allowed, 0.1 * allowed) + EPS * objective
            point = self._solve_rows(clearance, size, accuracy, workers)
            self._certify(point, workers)
            if point.objective < self.point.objective:
                self.point = point

    def _solve_rows(self, clearance: Floats, size: int, accuracy: float, workers: Workers) -> Point:
        problem = self.problem
        rows = problem.design.index[nearest(clearance, size)]
        found = finish.finish(problem, self.planner.geometry, self.point, rows, accuracy, workers)
        point = problem.evaluate(*found, workers)
        self.ledger.offer(point)
        return point

    def _polish(self, workers: Workers) -> None:
        """Take a tiny problem to rounding level, so that equivalent inputs agree closely."""
        geometry, ledger = self.planner.geometry, self.ledger
        if self.pass_cost > _TINY or geometry.has_light:
            return
        if self.refresh:
            if geometry.margin(self.n_rows) == 1:
                point = refined(self.problem, geometry, ledger.coef, workers)
                ledger.coef, ledger.objective = point.coef, min(point.objective, ledger.objective)
            return
        if ledger.noise >= 1e-3 * ledger.allowed:  # rows exactly on a kink could round across it
            return
        clearance, unsettled = self._clearances()
        size = min(self.n_rows, 2 * unsettled + 2 * geometry.rank + 50)
        self._certify(self._solve_rows(clearance, size, 1e-18 * ledger.objective, workers), workers)
