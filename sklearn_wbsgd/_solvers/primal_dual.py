"""The default solver: rounds of primal-dual steps, each ended by a check of all rows.

It minimises the objective of `Problem`. docs/method.md walks through a round.
"""

import numpy as np

from .._metric.inverse import dual_norm
from .._threads import Workers
from .._types import EPS, Floats
from .corrector import Corrector
from .finisher import Finisher
from .fit import Fit
from .ladder import Ladder
from .memory import Recollection, recollect
from .problem import ROUND_COST, Point, Problem, Round, Status
from .steps import run_steps
from .working_set import WorkingSet

_FEWEST_PASSES, _MOST_PASSES = 3, 10
#: Dual step times smoothing when a round starts from the slopes. Less is unstable.
_REFRESHED_STEP = 8.0
#: A round has grown if its objective is this many times that of the zero model.
_GROWN = 1e3
#: Passes after which an exact fit of wide data is held to the least that is promised.
_LONG = 100
#: Rounds at rounding level after which a proof is given up.
_PATIENCE = 8


class PrimalDual:
    """Runs the rounds of one fit."""

    def __init__(
        self, problem: Problem, ladder: Ladder, start: Floats | None, rng: np.random.Generator
    ) -> None:
        self.fit, self.ladder, self.start = Fit(problem, ladder.first, rng), ladder, start
        self.working_set, self.corrector = WorkingSet(), Corrector()
        self.finisher = Finisher(ladder.most_finished)
        self.ceiling = _GROWN * self.fit.point.objective
        self.rung = self.idle_rounds = 0
        #: The least estimate of the gap so far, and the step that gave it.
        self.best = np.inf, self.fit.step

    def advance(self, workers: Workers) -> Round:
        """Run one round and report the best model so far."""
        fit = self.fit
        ledger = fit.ledger
        if self.start is not None:
            start = fit.problem.design.from_user(self.start)
            self._warm_start(fit.planner.geometry.determined(start), workers)
            self.start = None
        if not ledger.is_proved and ledger.objective > 0:
            self._climb(workers)
            self._round(workers)
        return self.report(workers)

    def recall(self, full: bool, workers: Workers) -> Recollection:
        """Return what a stream needs to carry on from here."""
        fit = self.fit
        return recollect(fit.problem.design, fit.problem.loss, fit.point.residual, full, workers)

    def report(self, workers: Workers) -> Round:
        """Say where the fit stands."""
        fit = self.fit
        ledger, status = fit.ledger, Status.RUNNING
        if ledger.is_proved or ledger.objective == 0:
            self.finisher.polish(fit, workers)
            status = ledger.verdict()
        elif fit.rows_left() < fit.batches.size:
            status = Status.MAX_ITER
        elif self.idle_rounds >= _PATIENCE and fit.settings.tol > 0:
            status = Status.PRECISION
        coef, gap = fit.problem.design.to_user(ledger.coef), ledger.gap(fit.estimate)
        counts = fit.visited / fit.n_rows, fit.steps, self.ladder.first.batches.size
        return Round(coef, ledger.objective, gap, *counts, status)

    def adopt(self, point: Point, workers: Workers) -> None:
        """Prove a point found elsewhere, and carry on from it if it is the best."""
        fit = self.fit
        fit.certify(point, workers)
        if fit.refresh and not fit.ledger.is_proved:
            self.corrector.combine(fit, fit.problem.evaluate(point.coef, None, workers), workers)
        elif point.objective <= fit.point.objective:
            fit.point = point

    def _warm_start(self, coef: Floats, workers: Workers) -> None:
        """Start from ``coef`` if it beats the zero model, and see if it is the answer."""
        fit = self.fit
        point = fit.problem.evaluate(coef, None, workers)
        if not point.objective < fit.point.objective:
            return
        fit.ledger.offer(point)
        fit.certify(point, workers)
        if fit.planner.ascent is not None:  # w follows from a, and slopes may be far from a
            pull = fit.planner.ascent.gain * point.pull
            if pull @ pull > 4 * (coef @ coef):
                return
        fit.point, self.corrector.recent = point, [point]
        fit.rounds, fit.work = 1, 10 * (fit.pass_cost + ROUND_COST)
        self.finisher.finish(fit, workers)

    def _climb(self, workers: Workers) -> None:
        """Move to a larger metric if that is worth its price."""
        fit = self.fit
        if not fit.is_worth(self.ladder.price(self.rung + 1)):
            return
        self.rung += 1
        fit.use(self.ladder.planners[self.rung].get(workers))
        self.corrector, self.best = Corrector(), (np.inf, fit.step)
        if fit.refresh:
            fit.point = fit.problem.evaluate(fit.ledger.coef, None, workers)
            self.corrector.recent = [fit.point]

    def _round(self, workers: Workers) -> None:
        fit = self.fit
        overhead = fit.pass_cost + ROUND_COST
        if fit.rounds > 0 and not fit.refresh:
            overhead += self.working_set.choose(fit, workers)
        fit.rounds += 1
        before, point = fit.point, self._take_steps(overhead, workers)
        # In the first two cases, the next round starts where this one did.
        if self.working_set.has_strayed(fit, before, point):
            self.finisher.finish(fit, workers)
        elif not point.objective <= max(self.ceiling, 10 * before.objective):
            fit.caution *= 4
            fit.batches.constants[:] *= 4
        elif fit.refresh:
            self.corrector.combine(fit, point, workers)
            self.corrector.correct(fit, before, workers)
        else:
            fit.point = point
            fit.ledger.offer(point)
            self._rebalance(before)
            settling = fit.problem.loss.smoothing and fit.planner.is_full
            if (fit.estimate if settling else point.mismatch) < fit.ledger.allowed:
                fit.certify(point, workers)
            self.corrector.settle(fit, workers)
            self.corrector.hasten(fit, point)
            self.finisher.finish(fit, workers)
        fit.ledger.impatient = fit.visited > _LONG * fit.n_rows
        fit.trail.append((fit.step_work, fit.estimate))
        noise = 0.0 if fit.problem.loss.is_margin else fit.ledger.noise  # margins can have slack
        idle = fit.estimate <= 4 * EPS * fit.ledger.objective + noise
        self.idle_rounds = self.idle_rounds + 1 if idle else 0

    def _take_steps(self, overhead: float, workers: Workers) -> Point:
        """Run enough passes to be worth the ``overhead``, then check all rows."""
        fit = self.fit
        problem, batches = fit.problem, fit.batches
        cost = fit.pass_cost * len(fit.rows) / fit.n_rows
        cost += len(batches.constants) * (batches.metric.cost + 200)
        passes, step = max(_FEWEST_PASSES, int(overhead / cost)), fit.step
        if batches.ascent is not None and (left := fit.work_left()) < np.inf:
            passes = int(np.clip(np.ceil(left / cost), 1, 2 * passes))  # ascent keeps its pace
        if fit.refresh:
            passes, step = 1, _REFRESHED_STEP * step / (1 if self.corrector.recent else 2)
        budget = min(fit.rows_left(), _MOST_PASSES * fit.n_rows)
        passes = min(passes, budget // len(fit.rows) + 1)
        amount = fit.settings.sampling, passes, budget
        progress = run_steps(problem, batches, fit.point, step, *amount, fit.rng, workers)
        fit.visited += progress.rows_visited
        fit.steps += progress.steps
        fit.work += overhead + passes * cost
        fit.step_work += passes * cost
        return problem.evaluate(progress.coef, None if fit.refresh else progress.dual, workers)

    def _rebalance(self, before: Point) -> None:
        """Estimate the gap, and move the dual step towards the ratio of how far a and w went."""
        fit = self.fit
        problem, point, geometry = fit.problem, fit.point, fit.planner.geometry
        weight, rows = problem.loss.weight, fit.rows
        shift, move = point.residual - before.residual, (point.coef - before.coef)[:-1]
        distance = np.sqrt(weight @ shift**2 + geometry.ridge * (move @ move))
        imbalance = dual_norm(geometry.metric, problem.imbalance(point))
        fit.estimate = point.mismatch + imbalance * float(distance)
        self.best = min(self.best, (fit.estimate, fit.step))
        dual_travel = weight[rows] @ (point.dual[rows] - before.dual[rows]) ** 2
        travel = weight[rows] @ shift[rows] ** 2 + fit.batches.ridge * (move @ move)
        if dual_travel > 0 and travel > 0 and fit.batches.ascent is None:
            ratio = 2 * np.sqrt(dual_travel / travel) / fit.step
            fit.step *= float(np.clip(np.sqrt(ratio), 0.1, 10.0))
            # A model that oscillates asks for ever longer primal steps. Deny them.
            fit.step = float(np.clip(fit.step, self.best[1] / 30, self.best[1] * 30))
