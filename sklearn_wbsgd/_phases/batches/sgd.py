"""Batched SGD with weighted sampling, as a phase: its steps, their average, and its checks."""

import math

import numpy as np

from ..._batching.lipschitz import DIVERGED, RETREAT, measure
from ..._batching.products import WeightedRows
from ..._batching.sampling import EvenDraws, IndependentDraws
from ..._costs import ROUND_COST
from ..._losses.base import Losses
from ..._preconditioners.base import Curvature
from ..._preconditioners.block import Block
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._problem.workspace import Workspace
from ..._rows.base import stored
from ..._runtime.threads import split
from ..._types import Floats
from ..base import Phase, Result, State
from .gradient_steps import Iterate, Method, run_steps
from .sgd_plan import make_plan
from .sgd_rules import first_energy, lengthened, make_rule, widened

#: The steps double from check to check, until checks are so many passes apart.
_PASSES_APART = 8
#: After that, they grow by this share at least.
_CHECK_GROWTH = 0.2
#: No more batches than this are drawn at a time.
_MOST_DRAWS = 2**20
#: The first steps of c/k may be huge. But an objective that grows so many times has diverged.
_PAST_RECOVERY = 1e100
#: With estimated norms, steps are undone once the objective is this many times the first.
_SUSPECT = 2


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    return [Sgd(workspace)]


class Sgd(Phase):
    """The phase before its first round. It is the only one of a fit with ``solver="sgd"``."""

    name = "sgd"
    draws_batches = is_budgeted = True

    def __init__(self, workspace: Workspace) -> None:
        """Plan now, while all threads are free. In a round, each has a class of its own."""
        self.plan = workspace.memo.get(self.name, lambda: make_plan(workspace))

    def price(self, state: State) -> float:
        return 1.0

    def run(self, state: State) -> Result:
        return Running(state).run(state)


class Running(Sgd):
    """Steps from check to check, and reports the mean of the final steps, not its best."""

    def __init__(self, state: State) -> None:
        super().__init__(state.workspace)
        problem, workspace = self.problem, self.workspace = state.problem, state.workspace
        self.settings, (chunk, metric, _, batches, delay) = workspace.settings, self.plan
        self._rng, self._draw_rng = np.random.default_rng(state.seed).spawn(2)
        self._exact = self.settings.lipschitz in ("auto", "exact")
        self._use_norms(batches.constants)
        self._start = self._last = state.point
        self._y = np.ascontiguousarray(stored(problem.design.rows, problem.targets))
        self.coef, self.steps = state.point.coef.copy(), 0
        self._energy = first_energy(problem, self.plan, self.rule)
        #: Each row's sum of slopes and count of visits, whose ratio is a dual value.
        self._tally = np.zeros((0 if problem.loss.smoothing else chunk.matrix.n_rows, 2))
        #: Sums of the iterates, each from one step number up to the next that is listed.
        self._sums: dict[int, Floats] = {}
        #: The objective after each number of steps at which it has been checked.
        self._objectives = {0: state.point.objective}

        rows_per_step = float(self.rule.probabilities @ batches.partition.sizes)
        self._pass_steps = problem.design.n_rows / rows_per_step
        reading, moving = batches.size * chunk.matrix.row_cost, metric.cost / delay.most_steps
        self._step_cost = problem.count * (reading + moving)
        self._checks = self._plan_checks()

    def _use_norms(self, norms: Floats) -> None:
        """Take probabilities and steps from these squared spectral norms from now on."""
        self.rule = make_rule(self.problem, self.settings, self.plan, norms)
        kind = EvenDraws if self.settings.step_size == "auto" else IndependentDraws
        self._draws = kind(self.rule.probabilities, self._draw_rng)

    def _plan_checks(self) -> list[int]:
        """Return the numbers of steps at which to check. Even one pass is checked halfway."""
        last = max(1, round(self.settings.max_iter * self._pass_steps))
        checks = [math.ceil(min(last / 2, self._pass_steps))]
        apart = max(_PASSES_APART * self._pass_steps, ROUND_COST / self._step_cost)
        while checks[-1] < last:
            more = math.ceil(max(_CHECK_GROWTH * checks[-1], min(apart, checks[-1])))
            is_near_the_end = checks[-1] + 2 * more > last
            checks.append(last if is_near_the_end else checks[-1] + more)
        return checks

    def take_steps(self, count: int) -> Floats:
        """Take ``count`` steps and return the sum of their iterates."""
        problem, (chunk, metric, _, batches, delay) = self.problem, self.plan
        rule = self.rule
        if self.settings.step_size == "auto":
            rule = lengthened(rule, problem, self.plan, float(self._last.objective[0]))
        method = Method(
            rows=chunk.matrix.rows,
            losses=Losses(problem.loss, self._y, chunk.weight),
            ridge=problem.penalty.l2,
            metric=metric,
            partition=batches.partition,
            rule=rule,
            delay=delay,
        )
        iterate = Iterate.at(self.coef, self._energy, self._tally)
        for part in split(count, 1 + count // _MOST_DRAWS):
            draws = self._draws.take(part.stop - part.start)
            run_steps(chunk.matrix, method, iterate, draws, done=self.steps)
            self.steps += len(draws)
        self.coef, self._energy = iterate.coef, float(iterate.energy[0])
        return iterate.total + count * iterate.origin

    def _average_from(self, check: int) -> int:
        return check - max(1, round(self.settings.average * check))

    def _run_to(self, check: int) -> Point:
        """Step up to ``check``. Return the mean of the final share of all steps so far."""
        marks = {self._average_from(later) for later in self._checks} | {check}
        self._tally[:], passes = 0.0, (check - self.steps) / self._pass_steps
        for mark in sorted(mark for mark in marks if self.steps < mark <= check):
            first = self.steps
            self._sums[first] = self.take_steps(mark - first)
        first = self._average_from(check)
        self._sums = {start: total for start, total in self._sums.items() if start >= first}
        mean = np.add.reduce(list(self._sums.values())) / (check - first)
        if not self._tally.size:
            return self.problem.evaluate(mean)
        # A pass or less misses many rows, so a short tally is blended with the slopes at the mean.
        dual = self._tally[:, 0] / np.maximum(self._tally[:, 1], 1)
        problem, scores = self.problem, self.plan.chunk.matrix.times(mean)
        duals = problem.loss.dual_step(self._y, scores, dual, passes**2 / problem.natural_step[0])
        return problem.point(mean, self._y, scores, duals)

    def run(self, state: State) -> Result:
        coef, before, energy, sums = self.coef, self.steps, self._energy, dict(self._sums)
        while self._has_grown(point := self._run_to(self._checks[0])):
            self._recover()
            self.coef, self.steps, self._energy, self._sums = coef, before, energy, dict(sums)
        del self._checks[0]
        self.rule = widened(self.rule, self.plan, moved=self.coef - self._start.coef)

        spent = self.steps * self._step_cost
        block = self.workspace.complete_within(spent) or self.workspace.diagonal
        estimate = self._gap_by_gradient(point, block)
        if (estimate > state.aim).any():  # no proof is in sight, and the gradient can hide much
            above_origin = point.objective - self.problem.origin_objective
            estimate = np.maximum(np.maximum(estimate, above_origin), self._gap_by_progress(point))
        self._last, self._objectives[self.steps] = point, point.objective
        steps = self.steps - before
        return Result(
            point,
            estimate,
            preconditioner=block,
            cost=steps * self._step_cost,
            passes=steps / self._pass_steps if self._checks else state.passes_left,
            steps=steps,
            successor=self if self._checks else None,
            batch_size=self.plan.batches.size,
        )

    def _gap_by_gradient(self, point: Point, block: Block) -> Floats:
        problem, gradient = self.problem, point.dual_residual
        uniform = Curvature.uniform(problem.design.n_rows, block.step)
        energy = block.step * np.abs(problem.dots(gradient, block.build(uniform).solve(gradient)))
        if problem.loss.smoothing:
            return 0.5 * problem.loss.smoothing * energy
        change = point.scores - stored(problem.design.rows, self._last.scores)
        moved = change**2 @ self.plan.chunk.weight
        return point.fenchel_gap + np.sqrt(energy * moved) + 0.5 * energy / block.step

    def _gap_by_progress(self, point: Point) -> Floats:
        """Suppose that the gap has shrunk as 1/√k, over at least the last half of the steps."""
        earlier = max(steps for steps in self._objectives if steps <= (self.steps + 1) // 2)
        change = np.abs(self._objectives[earlier] - point.objective)
        return change / (math.sqrt(self.steps / earlier) - 1) if earlier else change

    def _has_grown(self, point: Point) -> bool:
        given = not isinstance(self.settings.step_size, str)
        if self.problem.loss.smoothing:
            limit = DIVERGED if given or self._exact else _SUSPECT
        elif given:
            limit = DIVERGED if len(self._checks) == 1 else _PAST_RECOVERY
        else:
            return not np.isfinite(point.objective[0])
        reference = max(self.problem.origin_objective[0], self._start.objective[0])
        return not point.objective[0] <= limit * reference

    def _recover(self) -> None:
        """Correct the norms that let the fit grow, or say why that cannot be done."""
        if not isinstance(self.settings.step_size, str):
            raise ValueError(
                f"The fit diverged with step_size={self.settings.step_size!r}. "
                "Use step_size='auto' or a smaller value."
            )
        norms = self.rule.norms
        if not self.problem.loss.smoothing or not 0 < RETREAT * norms.sum() < np.inf:
            raise FloatingPointError("The fit overflowed float64. Rescale X, y or the weights.")
        if self._exact:
            norms = RETREAT * norms
        else:
            chunk, metric, _, batches, _ = self.plan
            rows = WeightedRows.of(chunk.matrix, chunk.weight, chunk.index, metric)
            norms = measure(rows, metric, batches.partition, "exact", self._rng)
        self._exact = True
        self._use_norms(norms)
