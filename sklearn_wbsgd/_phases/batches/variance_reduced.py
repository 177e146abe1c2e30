"""The paper's weighted batches, where the primal-dual step does not apply.

That is under a joint loss, or a penalty with a kink. A round is a few passes of the paper's
step, with its variance reduced by the slopes at the start of the round.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._batching.metric import Metric
from ..._batching.planning import Batches
from ..._batching.sampling import IndependentDraws, smooth_rule
from ..._losses.base import Loss, Losses
from ..._penalties.base import Penalty
from ..._preconditioners.base import Curvature
from ..._preconditioners.block import Block
from ..._problem.problem import Problem, RowValues
from ..._rows.base import Chunk, PerChunk
from ..._tuning import TUNING
from ..._types import Floats
from ..base import Result, State
from ..newton.method import starting_width
from .gradient_steps import Correction, Iterate, Method, Rule, run_steps
from .primal_dual import magnified, plan_chunk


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

    def price(self, state: State) -> float:
        passes = TUNING.reduced_passes * state.decades
        return self.block.setup_cost + passes * self._pass_cost(state.problem)

    def _plan(self, state: State) -> tuple[Metric, PerChunk, int]:
        workspace, block, design = state.workspace, self.block, state.problem.design
        metric = workspace.euclidean
        if workspace.settings.precondition != "none":
            curvature = Curvature.uniform(design.n_rows, block.step)
            metric = block.build(curvature).metric(block.step)
        order = {"metric": metric, "cut": np.inf, "ascends": False, "mass": design.mass}
        order |= {"settings": workspace.settings, "seed": [workspace.seed]}
        batches, (_, sizes) = design.rows.update(plan_chunk, block.tables, None, **order)
        return metric, batches, max(sizes)

    def run(self, state: State) -> Result:
        problem, workspace, design = state.problem, state.workspace, state.problem.design
        metric, batches, size = workspace.plan(self.name, lambda: self._plan(state))
        width, penalty = starting_width(state), problem.penalty
        start = problem.revisited(state.point, None, width)
        image = start.dual_residual + penalty.gradient(start.coef)
        is_plain = workspace.settings.precondition == "none"
        passes = min(TUNING.fewest_passes, state.passes_left)
        coef, steps = design.rows.total(
            _steps,
            problem.targets,
            start.values,
            batches,
            loss=problem.loss,
            penalty=penalty,
            metric=metric,
            start=(start.coef, image, float(width[0])),
            lengths=(penalty.curvature if is_plain else self.block.step, self.caution, passes),
            draws=(workspace.settings.sampling, state.seed),
            mass=design.mass,
        )
        point = state.workspace.without_drift(problem, problem.evaluate(coef, None, None, width))
        descent = start.objective - point.objective
        estimate = point.fenchel_gap + TUNING.reduced_passes * np.abs(descent)
        successor = self
        if not descent.sum() > -point.fenchel_gap.sum():
            point, estimate = state.point, state.estimate
            successor = replace(self, caution=TUNING.retreat * self.caution)
        cost = TUNING.round_cost + passes * self._pass_cost(problem) + steps * metric.cost
        cost += 3 * design.pass_cost(problem.count)
        return Result(
            point=point,
            estimate=estimate,
            preconditioner=self.block,
            cost=cost,
            passes=passes,
            steps=steps,
            successor=successor,
            batch_size=size,
        )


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
        rows=chunk.table.rows,
        losses=losses,
        penalty=penalty.curvature,
        metric=metric,
        partition=partition,
        rule=rule,
        correction=correction,
    )
    iterate = Iterate.at(origin)
    run_steps(chunk.table, method, iterate, drawn, done=0)
    return share * iterate.coef, len(drawn)
