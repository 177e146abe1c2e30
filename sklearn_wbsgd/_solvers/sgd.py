"""Batched SGD with weighted sampling, after Needell and Ward (2017).

With L the squared spectral norm of a batch, n the total weight and d batches:

A smooth loss is scaled to F = ½‖Ax - y‖² + (λ/2)‖x‖². Each L gains the batch's share of λ,
p = |τ|/(2n) + L/(2ΣL), and x ← x - (γ/p) ∇F_τ with γ = 1/(4ΣL).

A loss with a kink is scaled to F = mean(loss) + (λ/2)‖x‖². With G = (d/n)√(|τ|L) + λ and
p = G/ΣG, step k is x ← x - g_τ/(λ k d p), for a subgradient g_τ.
"""

from typing import NamedTuple

import numpy as np

from .._batching.partition import Partition
from .._batching.sampling import IndependentDraws, proportional, smooth_rule, uniform
from .._compile import kernel
from .._losses import Loss, slope
from .._metric.inverse import Metric, dual_norm, solve
from .._rows.primitives import AHEAD, Rows, axpy, dot, prefetch
from .._threads import SERIAL, Workers, bursts
from .._types import Floats, Indices
from .memory import Recollection, recollect
from .planner import Planner
from .problem import ROUND_COST, Point, Problem, Round, Status
from .stopping import Ledger

#: Each check comes after this many times the steps of the one before.
_CHECK_GROWTH = 1.2
#: A fit has diverged if its objective is this many times that of the zero model.
_DIVERGED, _SUSPECT = 1e3, 2.0


class Rule(NamedTuple):
    """The probabilities p, and the steps.

    Step k, on batch τ, is min(constant, harmonic/k, root/√k) / p[τ] times
    M⁻¹ (A_τᵀ S slopes - share[τ] Λx).
    """

    probabilities: Floats
    share: Floats
    constant: float
    harmonic: float
    root: float


def make_rule(problem: Problem, planner: Planner, constants: Floats) -> Rule:
    """Return the paper's probabilities and steps for batches with these constants."""
    settings, batches, loss = planner.settings, planner.batches, problem.loss
    sizes, count = batches.partition.sizes, len(constants)
    given = None if isinstance(settings.step_size, str) else float(settings.step_size)
    penalty = problem.penalty / batches.ridge if problem.penalty else 0.0  # in the metric
    if loss.smoothing:
        share = sizes / sizes.sum()
        constants = constants + loss.smoothing * penalty * share
        probabilities, step = smooth_rule(sizes, constants, settings.sampling)
        return Rule(probabilities, share, (given or step) * loss.smoothing, np.inf, np.inf)

    mass = np.add.reduceat(loss.weight[batches.partition.order], batches.partition.bounds[:-1])
    steepness = loss.steepest * np.sqrt(mass * constants)
    bounds = steepness + penalty / count
    probabilities = proportional(bounds) if settings.sampling == "weighted" else uniform(count)
    harmonic = root = np.inf
    if given:
        harmonic = given / mass.sum()
    elif problem.penalty > 0 and planner.is_euclidean:
        harmonic = 1 / problem.penalty
    if not given and not (np.isfinite(harmonic) and loss.is_margin):
        # A penalty that is absent or slight sets no scale, so the targets do.
        distance = np.sqrt(loss.weight @ loss.target**2 * problem.design.table.n_columns)
        distance /= np.sqrt(loss.weight[problem.design.index] @ planner.leverage) or 1.0
        drawn = probabilities > 0
        root = float(distance) / (
            np.sqrt(np.sum(steepness[drawn] ** 2 / probabilities[drawn])) or 1.0
        )
    return Rule(probabilities, np.full(count, 1 / count), np.inf, harmonic, root)


class Sgd:
    """The changing state of one fit. It reports the mean of the final steps, not its best."""

    def __init__(
        self, problem: Problem, planner: Planner, start: Floats | None, rng: np.random.Generator
    ) -> None:
        self.problem, self.planner, self.settings = problem, planner, planner.settings
        self.rng, self._draw_rng = rng.spawn(2)
        self._last = origin = problem.origin()
        self.ledger = Ledger(problem, planner.geometry, self.settings.tol, origin)
        if start is not None:
            start = planner.geometry.determined(problem.design.from_user(start))
            self._last = problem.evaluate(start, None, SERIAL)
        self.coef = self._last.coef.copy()
        self._reference = max(origin.objective, self._last.objective)
        self._exact = self.settings.lipschitz in ("auto", "exact")
        self.use_constants(planner.batches.constants)
        self.steps = 0
        #: Each row's sum of slopes and count of visits, whose ratio is a dual value.
        self._tally = np.zeros((2, 0 if problem.loss.smoothing else len(problem.loss.target)))

        sizes, n_rows = planner.batches.partition.sizes, len(problem.design.index)
        self._pass_steps = n_rows / float(self.rule.probabilities @ sizes)
        self._checks = self._plan_checks()
        #: Sums of the iterates, each from one step number up to the next that is listed.
        self._sums: dict[int, Floats] = {}

    def use_constants(self, constants: Floats) -> None:
        """Take probabilities and steps from these constants from now on."""
        self._constants = constants
        self.rule = make_rule(self.problem, self.planner, constants)
        self._draws = IndependentDraws(self.rule.probabilities, self._draw_rng)

    def _plan_checks(self) -> list[int]:
        last = max(1, round(self.settings.max_iter * self._pass_steps))
        checks = [min(last, int(np.ceil(self._pass_steps)))]
        least = ROUND_COST / (self.planner.batches.size * self.problem.design.table.row_cost + 200)
        while checks[-1] < last:
            gain = max((_CHECK_GROWTH - 1) * checks[-1], self._pass_steps, min(least, checks[-1]))
            checks.append(min(last, checks[-1] + int(np.ceil(gain))))
        return checks

    def take(self, count: int, workers: Workers) -> Floats:
        """Take ``count`` steps and return the sum of their iterates."""
        problem, batches = self.problem, self.planner.batches
        table, metric = problem.design.table, batches.metric
        total = np.zeros(len(self.coef))
        work = np.zeros((2, len(total))), np.empty((2, len(metric.heavy)))
        data = table.rows, problem.loss, problem.penalty, metric, batches.partition, self.rule

        def burst(part: slice) -> None:
            draws = self._draws.take(part.stop - part.start)
            take_steps(*data, draws, self.steps, (self.coef, total, self._tally), work)
            self.steps += len(draws)

        cost = batches.size * table.row_cost + metric.cost + 200
        workers.alone.map(burst, bursts(count, count * cost))
        return total

    def _average_from(self, check: int) -> int:
        return check - max(1, round(self.settings.average * check))

    def _run_to(self, check: int, workers: Workers) -> Floats:
        """Step up to ``check``. Return the mean of the final share of all steps so far."""
        marks = {self._average_from(later) for later in self._checks} | {check}
        self._tally[:] = 0.0
        for mark in sorted(mark for mark in marks if self.steps < mark <= check):
            first = self.steps
            self._sums[first] = self.take(mark - first, workers)
        first = self._average_from(check)
        self._sums = {start: total for start, total in self._sums.items() if start >= first}
        return np.asarray(np.add.reduce(list(self._sums.values())) / (check - first))

    def advance(self, workers: Workers) -> Round:
        """Step to the next check and report the averaged model."""
        problem, ledger, check = self.problem, self.ledger, self._checks[0]
        while True:
            saved = self.coef.copy(), self.steps, dict(self._sums)
            mean = self._run_to(check, workers)
            dual = self._tally[0] / np.maximum(self._tally[1], 1) if self._tally.size else None
            point = problem.evaluate(mean, dual, workers)
            if not self._has_grown(point):
                break
            self._recover(workers)
            self.coef, self.steps, self._sums = saved
        del self._checks[0]

        ledger.coef, ledger.objective = point.coef, point.objective
        estimate = self._estimate(point)
        if self.settings.tol > 0 and min(estimate, point.objective) < ledger.allowed:
            ledger.certify(point, self.rng, workers)
        status = Status.RUNNING if self._checks else Status.MAX_ITER
        if ledger.is_proved:
            status = ledger.verdict()
        passes = min(self.steps / self._pass_steps, self.settings.max_iter)
        counts = passes, self.steps, self.planner.batches.size
        coef = problem.design.to_user(point.coef)
        return Round(coef, point.objective, ledger.gap(estimate), *counts, status)

    def recall(self, full: bool, workers: Workers) -> Recollection:
        """Return what a stream needs to carry on from here."""
        return recollect(self.problem.design, self.problem.loss, self._last.residual, full, workers)

    def _estimate(self, point: Point) -> float:
        problem, before, self._last = self.problem, self._last, point
        imbalance = dual_norm(self.planner.geometry.metric, problem.imbalance(point))
        if problem.loss.smoothing:
            return 0.5 * problem.loss.smoothing * imbalance**2
        distance = np.sqrt(problem.loss.weight @ (point.residual - before.residual) ** 2)
        return float(point.mismatch + imbalance * distance)

    def _has_grown(self, point: Point) -> bool:
        given = not isinstance(self.settings.step_size, str)
        if not self.problem.loss.smoothing and not (given and len(self._checks) == 1):
            return not np.isfinite(point.objective)  # the first steps of 1/(λk) are huge
        limit = _DIVERGED if given or self._exact else _SUSPECT
        return not point.objective <= limit * self._reference

    def _recover(self, workers: Workers) -> None:
        """Correct the constants that let the fit grow, or say why that cannot be done."""
        if not isinstance(self.settings.step_size, str):
            raise ValueError(
                f"The fit diverged with step_size={self.settings.step_size!r}. "
                "Use step_size='auto' or a smaller value."
            )
        if not self.problem.loss.smoothing or not 0 < 4 * self._constants.sum() < np.inf:
            raise FloatingPointError("The fit overflowed float64. Rescale X, y or the weights.")
        if self._exact:
            self.use_constants(4 * self._constants)
        else:
            self.use_constants(self.planner.exact_constants(self.rng, workers))
            self._exact = True


@kernel
def take_steps(
    rows: Rows,
    loss: Loss,
    penalty: float,
    metric: Metric,
    partition: Partition,
    rule: Rule,
    draws: Indices,
    done: int,
    state: tuple[Floats, Floats, Floats],
    work: tuple[Floats, Floats],
) -> None:
    """Take one step, as `Rule` describes it, for each drawn batch."""
    order, bounds = partition
    table, kind, target, weight = loss
    coef, total, tally = state
    columns, scratch = work
    force, move = columns[0], columns[1]
    for number in range(len(draws)):
        batch = draws[number]
        shrink = penalty * rule.share[batch]
        for j in range(len(coef)):
            force[j] = -shrink * coef[j]
        force[-1] = 0.0
        for k in range(bounds[batch], bounds[batch + 1]):
            prefetch(rows, order[min(k + AHEAD, bounds[batch + 1] - 1)])
            i = order[k]
            value = slope(table, kind[i], target[i] - (dot(rows, i, coef) + coef[-1]))
            if value != 0.0:
                axpy(rows, i, weight[i] * value, force)
                force[-1] += weight[i] * value
            if tally.shape[1]:
                tally[0, i] += value
                tally[1, i] += 1.0
        solve(metric, force, move, scratch)
        k = done + number + 1
        step = min(rule.constant, rule.harmonic / k, rule.root / np.sqrt(k))
        step /= rule.probabilities[batch]
        for j in range(len(coef)):
            coef[j] += step * move[j]
            total[j] += coef[j]
