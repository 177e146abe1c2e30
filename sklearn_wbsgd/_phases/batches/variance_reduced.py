"""The paper's weighted batches, where the primal-dual step does not apply.

That is under a joint loss, or a penalty with a kink. A round is a few passes of the paper's
step, with its variance reduced by the slopes at the start of the round.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._batching.lipschitz import RETREAT
from ..._batching.metric import STEPPED_ROW, STEPPED_VALUE, Metric
from ..._batching.planning import FEWEST_PASSES, Batches
from ..._batching.sampling import IndependentDraws, smooth_rule
from ..._costs import ROUND_COST
from ..._losses.base import Loss, Losses
from ..._penalties.penalty import Penalty
from ..._preconditioners.base import Curvature
from ..._preconditioners.block import Block
from ..._problem.problem import Problem, RowValues
from ..._problem.workspace import Workspace
from ..._rows.base import Chunk, PerChunk
from ..._types import Floats
from ..base import Phase, Result, State
from ..newton.smoothing import starting_width
from .gradient_steps import Correction, Iterate, Method, Rule, run_steps
from .primal_dual import magnified, plan_chunk

#: Steps are this many times as long as the paper's.
_STEP = 2
#: They are expected to gain a decade in so many passes.
_DECADE_PASSES = 10


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    if not workspace.settings.asks_for_batches:
        return []
    is_joint = problem.loss.is_joint
    if problem.penalty.has_kinks:
        return [VarianceReducedBatches(workspace.diagonal, shares_passes=is_joint)]
    block = (workspace.complete_blocks or workspace.incomplete_blocks)[0]
    return [VarianceReducedBatches(block)] if is_joint else []


@dataclass(frozen=True)
class VarianceReducedBatches(Phase):
    block: Block
    shares_passes: bool = True
    #: What divides the steps, after some have gone uphill.
    divisor: float = 1.0
    draws_batches = True

    @property
    def name(self) -> str:
        return f"variance-reduced batches, {self.block.name}"

    def _pass_cost(self, problem: Problem) -> float:
        row = STEPPED_VALUE * problem.design.row_cost + STEPPED_ROW
        return problem.count * problem.design.n_rows * row

    def price(self, state: State) -> float:
        passes = _DECADE_PASSES * state.decades
        return self.block.setup_cost + passes * self._pass_cost(state.problem)

    def _plan(self, state: State) -> tuple[Metric, PerChunk, int]:
        workspace, block, design = state.workspace, self.block, state.problem.design
        metric = workspace.euclidean
        if workspace.settings.precondition != "none":
            curvature = Curvature.uniform(design.n_rows, block.step)
            metric = block.build(curvature).metric(block.step)
        batches, (_, sizes) = design.rows.update(
            plan_chunk,
            block.tables,
            None,
            metric=metric,
            cut=np.inf,
            settings=workspace.settings,
            mass=design.mass,
            seed=[workspace.seed],
        )
        return metric, batches, max(sizes)

    def run(self, state: State) -> Result:
        problem, workspace, design = state.problem, state.workspace, state.problem.design
        metric, batches, size = workspace.plan(self.name, lambda: self._plan(state))
        width, penalty = starting_width(state), problem.penalty
        start = problem.revisited(state.point, None, width)
        image = start.dual_residual + penalty.gradient(start.coef)
        is_plain = workspace.settings.precondition == "none"
        passes = min(FEWEST_PASSES, state.passes_left)
        coef, steps = design.rows.total(
            _steps,
            problem.targets,
            start.values,
            batches,
            loss=problem.loss,
            penalty=penalty,
            metric=metric,
            origin=start.coef,
            image=image,
            width=float(width[0]),
            relative_penalty=penalty.l2.max() if is_plain else self.block.step,
            divisor=self.divisor,
            passes=passes,
            sampling=workspace.settings.sampling,
            seed=state.seed,
            mass=design.mass,
        )
        point = problem.evaluate(problem.feasible(coef), width=width)
        descent = start.objective - point.objective
        estimate = point.fenchel_gap + _DECADE_PASSES * np.abs(descent)
        successor = self
        if not descent.sum() > -point.fenchel_gap.sum():
            point, estimate = state.point, state.estimate
            successor = replace(self, divisor=RETREAT * self.divisor)
        cost = ROUND_COST + passes * self._pass_cost(problem) + steps * metric.cost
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
    origin: Floats,
    image: Floats,
    width: float,
    relative_penalty: float,
    divisor: float,
    passes: float,
    sampling: str,
    seed: list[int],
    mass: float,
) -> tuple[Floats, int]:
    """Each chunk steps as if it stood for all rows, and their models are averaged."""
    (weight, share), partition = magnified(chunk, mass), batches.partition
    smoothing, sizes = loss.smoothing + width, partition.sizes
    constants = batches.constants + smoothing * relative_penalty * sizes / sizes.sum()
    chances, step = smooth_rule(sizes, constants, sampling)
    rule = Rule(chances, chances, constants, _STEP * smoothing * step / divisor)
    rng = np.random.default_rng([*seed, chunk.number])
    drawn = IndependentDraws(chances, rng).take(max(1, int(passes * len(sizes))))
    correction = Correction(anchor=values.dual, image=image, width=width)
    if penalty.has_kinks:
        correction = correction._replace(l1=penalty.l1, lower=penalty.lower, upper=penalty.upper)
    losses = Losses(loss, target, weight)
    method = Method(
        rows=chunk.table.rows,
        losses=losses,
        ridge=penalty.l2,
        metric=metric,
        partition=partition,
        rule=rule,
        correction=correction,
    )
    iterate = Iterate.at(origin)
    run_steps(chunk.table, method, iterate, drawn, done=0)
    return share * iterate.coef, len(drawn)
