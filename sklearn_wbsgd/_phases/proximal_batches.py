"""The paper's weighted batches, where the primal-dual step does not apply.

That is under a joint loss, or a penalty with a kink. A round is a few passes of the paper's
step, with its variance reduced by the slopes at the start of the round.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._batching.metric import Metric
from .._batching.planning import Batches
from .._batching.sampling import IndependentDraws, smooth_rule
from .._losses.base import Loss
from .._penalties.base import Penalty
from .._preconditioners.base import Curvature
from .._preconditioners.block import Block
from .._problem import Problem, RowValues
from .._rows.base import Chunk, State
from .._tuning import TUNING
from .._types import Floats
from .base import Result, Standing
from .batches import magnified, plan_chunk
from .gradient_steps import Correction, Iterate, Method, Rule, run_steps
from .newton import starting_width
from .steps import Losses


@dataclass(frozen=True)
class ProximalBatches:
    block: Block
    is_joint: bool
    #: What divides the steps, after some have gone uphill.
    caution: float = 1.0
    draws_batches = True

    @property
    def name(self) -> str:
        return f"proximal batches, {self.block.name}"

    @property
    def shares_passes(self) -> bool:
        return self.is_joint

    def _pass_cost(self, problem: Problem) -> float:
        row = TUNING.stepping * problem.design.row_cost + TUNING.step_arithmetic
        return problem.count * problem.design.n_rows * row

    def price(self, standing: Standing) -> float:
        passes = TUNING.reduced_passes * standing.decades
        return self.block.setup_cost + passes * self._pass_cost(standing.problem)

    def _plan(self, standing: Standing) -> tuple[Metric, State, int]:
        workspace, block, design = standing.workspace, self.block, standing.problem.design
        metric = workspace.euclidean
        if workspace.settings.precondition != "none":
            curvature = Curvature.uniform(design.n_rows, block.step)
            metric = block.build(curvature).metric(block.step)
        order = {"metric": metric, "cut": np.inf, "ascends": False, "mass": design.mass}
        order |= {"settings": workspace.settings, "seed": [workspace.seed]}
        batches, (_, sizes) = design.rows.update(plan_chunk, block.tables, None, **order)
        return metric, batches, max(sizes)

    def run(self, standing: Standing) -> Result:
        problem, workspace, design = standing.problem, standing.workspace, standing.problem.design
        metric, batches, size = workspace.plan(self.name, lambda: self._plan(standing))
        width, penalty = starting_width(standing), problem.penalty
        start = problem.revisited(standing.point, None, width)
        image = start.dual_residual + penalty.gradient(start.coef)
        is_plain = workspace.settings.precondition == "none"
        passes = min(TUNING.fewest_passes, standing.passes_left)
        order = {
            "loss": problem.loss,
            "penalty": penalty,
            "metric": metric,
            "start": (start.coef, image, float(width[0])),
            "lengths": (penalty.curvature if is_plain else self.block.step, self.caution, passes),
            "draws": (workspace.settings.sampling, standing.seed),
            "mass": design.mass,
        }
        coef, steps = design.rows.total(_steps, problem.targets, start.values, batches, **order)
        point = standing.workspace.without_drift(problem, problem.evaluate(coef, None, None, width))
        descent = start.objective - point.objective
        estimate = point.fenchel_gap + TUNING.reduced_passes * np.abs(descent)
        successor = self
        if not descent.sum() > -point.fenchel_gap.sum():
            point, estimate = standing.point, standing.estimate
            successor = replace(self, caution=TUNING.retreat * self.caution)
        cost = TUNING.round_cost + passes * self._pass_cost(problem) + steps * metric.cost
        cost += 3 * design.pass_cost(problem.count)
        return Result(point, estimate, self.block, cost, passes, steps, successor, size)


def _steps(
    chunk: Chunk,
    target: Floats,
    values: RowValues,
    batches: Batches,
    *,
    loss: Loss,
    penalty: Penalty,
    metric: Metric,
    start: tuple[Floats, Floats, float],
    lengths: tuple[float, float, float],
    draws: tuple[str, list[int]],
    mass: float,
) -> tuple[Floats, int]:
    """Each chunk steps as if it stood for all rows, and their models are averaged."""
    (origin, image, width), (relative_penalty, caution, passes) = start, lengths
    (weight, share), partition, (sampling, seed) = magnified(chunk, mass), batches.partition, draws
    smoothing, sizes = loss.smoothing + width, partition.sizes
    constants = batches.constants + smoothing * relative_penalty * sizes / sizes.sum()
    chances, step = smooth_rule(sizes, constants, sampling)
    rule = Rule(chances, chances, constants, TUNING.reduced_step * smoothing * step / caution)
    rng = np.random.default_rng([*seed, chunk.number])
    drawn = IndependentDraws(chances, rng).take(max(1, int(passes * len(sizes))))
    correction = Correction(values.dual, image, width, *penalty.bounds)
    losses = Losses(loss, target, weight)
    method = Method(
        chunk.table.rows, losses, penalty.curvature, metric, partition, rule, correction
    )
    state = Iterate.at(origin)
    run_steps(chunk.table, method, state, drawn, done=0)
    return share * state.coef, len(drawn)
