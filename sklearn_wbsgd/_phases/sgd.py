"""Batched SGD with weighted sampling, after Needell and Ward (2017).

With L the squared spectral norm of a batch, n the total weight and d batches:

A smooth loss is scaled to F = ½‖Ax - y‖² + (λ/2)‖x‖². Each L gains the batch's share of λ,
p = |τ|/(2n) + L/(2ΣL), and x ← x - (γ/p) ∇F_τ with γ = 1/(4ΣL).

A loss with a kink is scaled to F = mean(loss) + (λ/2)‖x‖². With G = (d/n)√(|τ|L) + λ and
p = G/ΣG, step k is x ← x - g_τ/(λ k d p), for a subgradient g_τ.
"""

from typing import NamedTuple

import numpy as np

from .._batching.lipschitz import measure
from .._batching.metric import Metric
from .._batching.planning import Batches, Columns, plan, row_norms
from .._batching.sampling import IndependentDraws, proportional, smooth_rule, uniform
from .._preconditioners.base import Curvature
from .._problem import Point
from .._rows.base import Chunk
from .._threads import bursts, serial_map
from .._tuning import TUNING
from .._types import Floats
from .._workspace import Workspace
from .base import Result, Standing
from .gradient_steps import NO_CORRECTION, Rule, take_steps
from .steps import Losses

_EUCLIDEAN = "auto", "none"


class Plan(NamedTuple):
    """What every class or target shares."""

    chunk: Chunk
    metric: Metric
    is_euclidean: bool
    batches: Batches
    #: The weighted sum of the rows' squared norms in the metric.
    trace: float


def _plan(chunk: Chunk, workspace: Workspace) -> Plan:
    choice, rng = workspace.settings.precondition, np.random.default_rng([workspace.seed, 0])
    block = workspace.complete if choice == "full" and workspace.complete else workspace.diagonal
    metric, is_euclidean = workspace.euclidean, choice in _EUCLIDEAN
    if not is_euclidean:
        curvature = Curvature(None, np.array([workspace.design.n_rows]), np.array([block.step]))
        metric = block.build(curvature).metric(block.step)
    columns = Columns(chunk.table, chunk.table, block.tables or chunk.table)
    batches = plan(workspace.settings, columns, chunk.weight, chunk.index, metric, rng)
    trace = chunk.weight[chunk.index] @ row_norms(columns, metric, chunk.index, rng)
    return Plan(chunk, metric, is_euclidean, batches, float(trace))


def make_rule(standing: Standing, shared: Plan, constants: Floats) -> Rule:
    """Return the paper's probabilities and steps for batches with these constants."""
    problem, workspace, partition = standing.problem, standing.workspace, shared.batches.partition
    settings, loss, design = workspace.settings, problem.loss, problem.design
    sizes, count = partition.sizes, len(constants)
    given = None if isinstance(settings.step_size, str) else float(settings.step_size)
    penalty = problem.penalty.curvature  # in the metric
    penalty = penalty if shared.is_euclidean else workspace.step * (penalty > 0)
    if loss.smoothing:
        share = sizes / sizes.sum()
        constants = constants + loss.smoothing * penalty * share
        probabilities, step = smooth_rule(sizes, constants, settings.sampling)
        return Rule(probabilities, share, (given or step) * loss.smoothing, np.inf, np.inf)

    mass = np.add.reduceat(shared.chunk.weight[partition.order], partition.bounds[:-1])
    steepness = loss.steepest * np.sqrt(mass * constants)
    bounds = steepness + penalty / count
    probabilities = proportional(bounds) if settings.sampling == "weighted" else uniform(count)
    harmonic = root = np.inf
    if given:
        harmonic = given / mass.sum()
    elif penalty > 0 and shared.is_euclidean:
        harmonic = 1 / penalty
    if not given and not (np.isfinite(harmonic) and loss.is_margin):
        # A penalty that is absent or slight sets no scale, so the targets do.
        distance = problem.size[0] * np.sqrt(design.mass * design.n_columns / (shared.trace or 1.0))
        drawn = probabilities > 0
        root = distance / (np.sqrt(np.sum(steepness[drawn] ** 2 / probabilities[drawn])) or 1.0)
    return Rule(probabilities, np.full(count, 1 / count), np.inf, harmonic, float(root))


class Sgd:
    """The phase before its first round. It is the only one of a fit with ``solver="sgd"``."""

    name, draws_batches = "sgd", True

    def __init__(self, is_joint: bool) -> None:
        self.shares_passes = is_joint

    def price(self, standing: Standing) -> float:
        return 1.0

    def run(self, standing: Standing) -> Result:
        return Running(standing).run(standing)


class Running(Sgd):
    """Steps from check to check, and reports the mean of the final steps, not its best."""

    def __init__(self, standing: Standing) -> None:
        problem, workspace = self.problem, self.workspace = standing.problem, standing.workspace
        super().__init__(problem.loss.is_joint)
        self._start, self.settings, self._last = standing, workspace.settings, standing.point
        chunk = problem.design.rows.keep(lambda own: own)
        # The paper's metric owes nothing to the penalty, so its batches serve a whole path.
        owner = problem.design if self.settings.precondition in _EUCLIDEAN else workspace
        key = self.name, self.settings, workspace.seed
        self.plan = owner.memo.get(key, lambda: _plan(chunk, workspace))
        self._rng, self._draw_rng = np.random.default_rng(standing.seed).spawn(2)
        self.coef, self.steps = standing.point.coef.copy(), 0
        self._exact = self.settings.lipschitz in ("auto", "exact")
        self.use_constants(self.plan.batches.constants)
        #: Each row's sum of slopes and count of visits, whose ratio is a dual value.
        self._tally = np.zeros((2, 0 if problem.loss.smoothing else chunk.table.n_rows))
        sizes = self.plan.batches.partition.sizes
        self._pass_steps = problem.design.n_rows / float(self.rule.probabilities @ sizes)
        self._step_cost = self.plan.batches.size * chunk.table.row_cost + self.plan.metric.cost
        self._step_cost *= problem.count
        self._checks = self._plan_checks()
        #: Sums of the iterates, each from one step number up to the next that is listed.
        self._sums: dict[int, Floats] = {}

    def use_constants(self, constants: Floats) -> None:
        """Take probabilities and steps from these constants from now on."""
        self._constants = constants
        self.rule = make_rule(self._start, self.plan, constants)
        self._draws = IndependentDraws(self.rule.probabilities, self._draw_rng)

    def _plan_checks(self) -> list[int]:
        last = max(1, round(self.settings.max_iter * self._pass_steps))
        checks = [min(last, int(np.ceil(self._pass_steps)))]
        least = TUNING.round_cost / self._step_cost
        while checks[-1] < last:
            gain = max(TUNING.check_growth * checks[-1], self._pass_steps, min(least, checks[-1]))
            checks.append(min(last, checks[-1] + int(np.ceil(gain))))
        return checks

    def take(self, count: int) -> Floats:
        """Take ``count`` steps and return the sum of their iterates."""
        problem, (chunk, metric, _, batches, _) = self.problem, self.plan
        total, origin = np.zeros(self.coef.shape), self.coef.copy()
        state = self.coef, origin, total, self._tally
        losses = Losses(problem.loss, problem.targets, chunk.weight)
        data = chunk.table.rows, losses, problem.penalty.curvature, metric, batches.partition

        def burst(part: slice) -> None:
            draws = self._draws.take(part.stop - part.start)
            take_steps(*data, self.rule, NO_CORRECTION, draws, self.steps, state)
            self.steps += len(draws)

        serial_map(burst, bursts(count, count * self._step_cost))
        return total + count * origin

    def _average_from(self, check: int) -> int:
        return check - max(1, round(self.settings.average * check))

    def _run_to(self, check: int) -> Point:
        """Step up to ``check``. Return the mean of the final share of all steps so far."""
        marks = {self._average_from(later) for later in self._checks} | {check}
        self._tally[:] = 0.0
        for mark in sorted(mark for mark in marks if self.steps < mark <= check):
            first = self.steps
            self._sums[first] = self.take(mark - first)
        first = self._average_from(check)
        self._sums = {start: total for start, total in self._sums.items() if start >= first}
        mean = np.add.reduce(list(self._sums.values())) / (check - first)
        if not self._tally.size:
            return self.problem.evaluate(mean)
        dual = self._tally[:1] / np.maximum(self._tally[1:], 1)
        return self.problem.evaluate(mean, None, dual, np.inf)

    def run(self, standing: Standing) -> Result:
        saved = self.coef, self.steps, self._sums
        while True:
            self.coef, self.steps, self._sums = saved[0].copy(), saved[1], dict(saved[2])
            if not self._has_grown(point := self._run_to(self._checks[0])):
                break
            self._recover()
        del self._checks[0]
        steps, tool = self.steps - saved[1], self.workspace.widest_cheaply
        passes = steps / self._pass_steps if self._checks else standing.passes_left
        counts = steps * self._step_cost, passes, steps
        successor = self if self._checks else None
        return Result(
            point, self._estimate(point), tool, *counts, successor, self.plan.batches.size
        )

    def _estimate(self, point: Point) -> Floats:
        problem, before, self._last = self.problem, self._last, point
        tool, gradient = self.workspace.widest_cheaply, point.dual_residual
        curvature = Curvature(None, np.array([problem.design.n_rows]), np.array([tool.step]))
        energy = tool.step * np.abs(problem.dots(gradient, tool.build(curvature).solve(gradient)))
        if problem.loss.smoothing:
            return 0.5 * problem.loss.smoothing * energy
        moved = (point.values.residual - before.values.residual) ** 2 @ self.plan.chunk.weight
        return point.fenchel_gap + np.sqrt(energy * moved)

    def _has_grown(self, point: Point) -> bool:
        given = not isinstance(self.settings.step_size, str)
        if not self.problem.loss.smoothing and not (given and len(self._checks) == 1):
            return not np.isfinite(point.objective[0])  # the first steps of 1/(λk) are huge
        limit = TUNING.diverged if given or self._exact else TUNING.suspect
        reference = max(self.problem.origin_objective[0], self._start.point.objective[0])
        return not point.objective[0] <= limit * reference

    def _recover(self) -> None:
        """Correct the constants that let the fit grow, or say why that cannot be done."""
        if not isinstance(self.settings.step_size, str):
            raise ValueError(
                f"The fit diverged with step_size={self.settings.step_size!r}. "
                "Use step_size='auto' or a smaller value."
            )
        if (
            not self.problem.loss.smoothing
            or not 0 < TUNING.retreat * self._constants.sum() < np.inf
        ):
            raise FloatingPointError("The fit overflowed float64. Rescale X, y or the weights.")
        if self._exact:
            self.use_constants(TUNING.retreat * self._constants)
        else:
            chunk, metric, _, (partition, constants, _), _ = self.plan
            rows = chunk.table, metric, chunk.weight, partition, constants
            self.use_constants(measure(*rows, "exact", self._rng))
            self._exact = True
