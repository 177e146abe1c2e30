"""The paper's weighted batches, with primal-dual steps, for one class or target.

A round is a few passes over the working set, and then an evaluation of all rows. Where there
are several chunks, each steps as if the others moved as it does, and their models are averaged.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._batching.lipschitz import DIVERGED, RETREAT
from ..._batching.metric import STEPPED_ROW, STEPPED_VALUE, Metric, dual_norm, metric_cost
from ..._batching.planning import (
    BATCH_BALANCE,
    FEWEST_BATCHES,
    FEWEST_PASSES,
    REPLAN_DRIFT,
    Batches,
    plan,
)
from ..._costs import ROUND_COST
from ..._losses.base import Loss, Losses
from ..._preconditioners.base import Curvature
from ..._preconditioners.block import Block
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._problem.workspace import Workspace
from ..._rows.blocks import PerChunk, rowwise
from ..._rows.chunk import Chunk
from ..._rows.design import WORTH_COMPACTING
from ..._rows.matrix import Matrix
from ..._settings import Settings
from ..._types import Floats
from ..base import Phase, Result, State
from ..row_set import blame, nearest, rank_rows
from .primal_dual_steps import Stepping, run_steps

#: The cost of a round's arithmetic on each row.
_ROUND_ARITHMETIC = 150
#: The tasks of a round.
_ROUND_TASKS = 12
#: The expected share of the rows in a working set.
_WORKING_SHARE = 0.15
#: The rounds that a decade takes if some columns are light, for each unit of `Design.coupling`.
_DIAGONAL_ROUNDS = 1.5
#: The rounds that a decade takes with a full matrix on a square table.
_CROWDED_ROUNDS = 25
#: What averaging the models of chunks adds to the rounds, each time their number doubles.
AVERAGING_ROUNDS = 5
#: A round's passes cost this share of its overhead.
_PASS_SHARE = 0.7
#: A round visits at most this many times all rows.
_MOST_PASSES = 10
#: Small batches may make a round cost this many times as much. Beyond that it is cut short.
_LONGEST_ROUND = 2
#: The light columns' dual residual should cost this share of the Fenchel-Young gap.
_RESIDUAL_SHARE = 0.7
#: The dual step moves by this power of the mismatch.
_BALANCING_POWER = 0.4
#: A smooth loss's dual step is at least this times the root of the rows for each column.
_LAG_STEP = 0.5
#: That least step is at most so many natural ones.
_LONGEST_LAG_STEP = 8
#: The dual step seeks this multiple of how far the dual values moved over the predictions.
_TRAVEL_RATIO = 2
#: It changes by at most this factor in a round.
_STEP_CHANGE = 10
#: This share of the dual residual's term counts towards an estimate of the gap.
_IMBALANCE_SHARE = 0.5
#: Batches move to another phase's point if its gap is this share of theirs.
_WORTH_ADOPTING = 0.3
#: A working set has this many times the unsettled rows.
_WORKING_MARGIN = 1.5
#: From a start with a relative gap g, it has this times √g of the rows.
_WARM_CROSSING = 3
#: The dual step is then so many natural ones, over that share.
_WARM_STEP = 2
#: A working set shrinks by at most this factor in a round.
_SHRINKING = 3
#: It grows by this factor after rows outside it have undone a round.
_REGROWTH = 2
#: Batches are kept until the size of their working set is off by this factor.
_REPLAN_SIZE = 1.25
#: The metric of a working set keeps this share of the curvature of all rows.
_WORKING_FLOOR = 1e-3


class _Plan(NamedTuple):
    """A working set of ``n_rows`` in batches, measured in a metric made for one dual step."""

    metric: Metric
    step: float
    #: The `Batches` of each chunk, or None for one with no row in the working set.
    batches: PerChunk
    n_rows: int
    size: int
    #: The working set is the rows whose clearance was within the cut.
    clearances: PerChunk
    cut: float


@dataclass(frozen=True)
class _Iterate:
    point: Point
    #: The dual step of a typical batch.
    step: float
    plan: _Plan
    estimate: float
    #: After a setback, the fewest rows to take, and clearances of 0 for the rows to blame.
    fewest_rows: float = 0.0
    blamed: PerChunk = None
    divisor: float = 1.0
    #: Whether the working set must be chosen afresh.
    is_stale: bool = False


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    """Offer batches where Newton's method is slow, which is on a kink, or where they are wanted."""
    is_wanted = workspace.settings.asks_for_batches or problem.has_kink
    if problem.penalty.has_kinks or workspace.polishes or not is_wanted:
        return []
    blocks, complete = workspace.incomplete_blocks, workspace.complete_blocks
    if complete and not workspace.settings.asks_for_batches:
        blocks = [block for block in blocks if block.can_prove]
    return [WeightedBatches(block) for block in blocks[-1:] + complete[:1]]


@dataclass(frozen=True)
class WeightedBatches(Phase):
    block: Block
    last: _Iterate | None = None
    draws_batches = True

    @property
    def name(self) -> str:
        return f"batches, {self.block.name}"

    def _pass_cost(self, problem: Problem, n_rows: float, size: int | str = "auto") -> float:
        """Return the cost of a pass over so many rows.

        The ``size`` of the batches counts if there are light columns, which every step has to move.
        """
        design, light = problem.design, not self.block.is_complete
        each = metric_cost(self.block.n_heavy**2, light * design.n_columns)
        steps = max(n_rows * design.row_cost / each / BATCH_BALANCE, FEWEST_BATCHES)
        if light and not isinstance(size, str):
            steps = max(steps, n_rows / size)
        return n_rows * (STEPPED_VALUE * design.row_cost + STEPPED_ROW) + steps * each

    def _check_cost(self, problem: Problem) -> float:
        """Return what a round spends on all rows, however few it steps on."""
        design = problem.design
        own = ROUND_COST + design.n_rows * _ROUND_ARITHMETIC
        return own + 2 * design.pass_cost() + _ROUND_TASKS * design.task_cost

    def _plan_cost(self, problem: Problem, n_rows: float) -> float:
        root = self.block.build_cost(0)
        return self.block.build_cost(n_rows) + root + self._pass_cost(problem, n_rows)

    def price(self, state: State) -> float:
        problem, block, design = state.problem, self.block, state.problem.design
        slowness = 1.0  # the rounds that a decade takes
        if block.is_complete:  # with few rows for each column, nearly all are at the kink
            slowness += _CROWDED_ROUNDS * design.n_columns / design.n_rows
        else:
            slowness = _DIAGONAL_ROUNDS * design.coupling
            slowness *= 1 + design.n_columns / design.n_rows
        slowness *= 1 + AVERAGING_ROUNDS * math.log2(design.rows.n_chunks)
        size = max(_WORKING_SHARE * design.n_rows, min(2 * design.n_columns, design.n_rows / 2))
        each = self._check_cost(problem) + self._plan_cost(problem, size)
        each += FEWEST_PASSES * self._pass_cost(problem, size, state.workspace.settings.batch_size)
        first = (FEWEST_PASSES + 1) * self._pass_cost(
            problem, design.n_rows * self._first_share(state)
        )
        return block.setup_cost + first + state.decades * slowness * each

    def run(self, state: State) -> Result:
        problem, design = state.problem, state.problem.design
        iterate, overhead = self._resumed(state)
        before, working = iterate.point, iterate.plan
        overhead += self._check_cost(problem)
        settings, penalty = state.workspace.settings, problem.penalty
        pass_cost = self._pass_cost(problem, working.n_rows, settings.batch_size)
        passes: float = max(FEWEST_PASSES, int(_PASS_SHARE * overhead / pass_cost))
        most = min(state.passes_left, _MOST_PASSES) * design.n_rows / working.n_rows
        longest = _LONGEST_ROUND * passes * self._pass_cost(problem, working.n_rows)
        passes = min(passes, most, longest / pass_cost)

        relative = working.step * penalty.has_ridge
        if settings.precondition == "none":
            relative = float(penalty.l2.max())
        start = before.coef[0], (before.dual_residual + problem.penalty.gradient(before.coef))[0]
        duals, (coef, steps, visited) = design.rows.update(
            _step,
            problem.targets,
            before.duals,
            working.batches,
            stepping=Stepping(
                metric=working.metric,
                ridge=penalty.l2,
                relative_penalty=relative,
                step=iterate.step,
                sampling=settings.sampling,
                passes=passes,
                divisor=iterate.divisor,
            ),
            loss=problem.loss,
            mass=design.mass,
            start=start,
            seed=state.seed,
        )
        point = problem.paired(coef[None], duals)
        iterate = self._judged(state, iterate, point)
        estimate, successor = np.array([iterate.estimate]), replace(self, last=iterate)
        return Result(
            point=iterate.point,
            estimate=estimate,
            preconditioner=self.block,
            cost=overhead + passes * pass_cost,
            passes=visited / design.n_rows,
            steps=steps,
            successor=successor,
            batch_size=working.size,
        )

    def _resumed(self, state: State) -> tuple[_Iterate, float]:
        """Return where to step from, with its working set, and what choosing that cost."""
        problem, iterate, best = state.problem, self.last, state.point
        design, natural = problem.design, float(problem.natural_step[0])
        if iterate is None:
            step = natural
            if (share := self._first_share(state)) < 1:
                ranking = rank_rows(state, best)
                step *= _WARM_STEP / share
                cut = ranking.cut(share)
                first = self._plan(state, step, ranking.clearances, cut, state.seed)
            else:
                first = state.workspace.plan(self.name, lambda: self._first_plan(state))
            return _Iterate(
                point=best, step=step, plan=first, estimate=float(state.estimate[0])
            ), 0.0
        is_better = state.estimate[0] < _WORTH_ADOPTING * iterate.estimate
        if is_better and best is not iterate.point:
            iterate = replace(iterate, point=best, is_stale=True)

        ranking = rank_rows(state, iterate.point, iterate.blamed)
        working, rank = iterate.plan, self.block.n_heavy + 1
        size = _WORKING_MARGIN * max(ranking.unsettled, rank)
        size = max(size, working.n_rows / _SHRINKING, iterate.fewest_rows)
        step = iterate.step
        if problem.loss.smoothing and self.block.is_complete:
            # With many rows to a column, w settles fast and a is what lags.
            lag = _LAG_STEP * (ranking.unsettled / rank) ** 0.5 - 1
            step = max(step, min(lag, _LONGEST_LAG_STEP) * natural)
        iterate = replace(iterate, step=step)
        share = 1.0 if size > WORTH_COMPACTING * design.n_rows else size / design.n_rows
        drift = max(working.step / step, step / working.step) * problem.penalty.has_ridge
        alike = 1 / _REPLAN_SIZE < share * design.n_rows / working.n_rows < _REPLAN_SIZE
        if alike and not iterate.is_stale and drift <= REPLAN_DRIFT:
            return iterate, 0.0
        working = self._plan(state, step, ranking.clearances, ranking.cut(share), state.seed)
        return replace(iterate, plan=working), self._plan_cost(problem, working.n_rows)

    def _first_share(self, state: State) -> float:
        """Return the share of the rows to start with. Near the optimum, few may cross a kink."""
        design, point = state.problem.design, state.point
        share = _WARM_CROSSING * float(np.max(state.estimate / point.objective)) ** 0.5
        fewest = _WORKING_MARGIN * (point.n_curved + design.n_columns)
        share += float(fewest) / design.n_rows
        return share if share < WORTH_COMPACTING else 1.0

    def _first_plan(self, state: State) -> _Plan:
        """Return the batches of all rows, which every class or target starts with."""
        return self._plan(state, self.block.step, None, np.inf, [state.workspace.seed])

    def _plan(
        self, state: State, step: float, clearances: PerChunk, cut: float, seed: list[int]
    ) -> _Plan:
        design, block, settings = state.problem.design, self.block, state.workspace.settings
        if settings.precondition == "none":
            metric = state.workspace.euclidean
        else:
            curvature = Curvature.uniform(design.n_rows, step)
            if clearances is not None:
                rows, count = design.rows.update(_curvature, clearances, cut=cut, step=step)
                floor = _WORKING_FLOOR * min(step, block.step)
                curvature = Curvature(rows, np.array([count]), np.array([floor]))
            metric = block.build(curvature).metric(step)
        batches, (n_rows, sizes) = design.rows.update(
            plan_chunk,
            block.tables,
            clearances,
            seed=seed,
            metric=metric,
            cut=cut,
            settings=settings,
            mass=design.mass,
        )
        return _Plan(
            metric=metric,
            step=step,
            batches=batches,
            n_rows=n_rows,
            size=max(sizes),
            clearances=clearances,
            cut=cut,
        )

    def _judged(self, state: State, iterate: _Iterate, point: Point) -> _Iterate:
        """Accept or undo a round, and move the dual step towards how far a went over w."""
        problem, before, working = state.problem, iterate.point, iterate.plan
        dual_travel, moved, outside = problem.design.rows.total(
            _travel,
            *point.values,
            before.scores,
            before.duals,
            working.clearances,
            loss=problem.loss,
            cut=working.cut,
        )
        gap = max(float(point.fenchel_gap[0]), 0.0)  # despite rounding
        objective = float(point.objective[0])
        is_outside = outside > max(gap / 2, before.fenchel_gap[0], 0.0)
        if objective > before.objective[0] and is_outside:
            # Rows that were left out undid the gain.
            blamed = blame(state, point, working.clearances, working.cut, iterate.blamed)
            return replace(
                iterate, fewest_rows=_REGROWTH * working.n_rows, blamed=blamed, is_stale=True
            )
        if not objective <= DIVERGED * max(problem.origin_objective[0], before.objective[0]):
            return replace(iterate, divisor=RETREAT * iterate.divisor)

        move = (point.coef - before.coef)[0]
        penalised = move @ problem.penalty.gradient(move) / working.step
        residual = point.dual_residual[0]
        imbalance = dual_norm(working.metric, residual) * np.sqrt(moved + penalised)
        estimate = gap + _IMBALANCE_SHARE * float(imbalance)
        light = 0.0
        if problem.penalty.has_ridge and not self.block.is_complete:
            rest = point.dual_residual[0].copy()
            rest[:-1] -= working.metric.center * rest[-1]
            rest[self.block.heavy] = 0.0
            light = float(rest**2 @ problem.penalty.compliance) / 2
        estimate += light
        step = iterate.step
        if dual_travel > 0 and moved + penalised > 0:
            ratio = _TRAVEL_RATIO * np.sqrt(dual_travel / (moved + penalised)) / step
            if light:  # longer dual steps leave a larger dual residual, which the proof must pay
                ratio = min(ratio, (_RESIDUAL_SHARE * gap / light) ** _BALANCING_POWER)
            step *= min(max(ratio**0.5, 1 / _STEP_CHANGE), _STEP_CHANGE)
        return replace(iterate, point=point, step=step, estimate=estimate, is_stale=False)


def magnified(chunk: Chunk, mass: float) -> tuple[Floats, float]:
    """Return weights with which a chunk stands for all rows, and its share of them."""
    share = float(chunk.weight.sum()) / mass
    return (chunk.weight, 1.0) if abs(share - 1) < 1e-9 else (chunk.weight / share, share)


def _curvature(chunk: Chunk, clearances: Floats, *, cut: float, step: float) -> tuple[Floats, int]:
    near = clearances <= cut
    return (step * chunk.weight * near)[None], int(np.count_nonzero(near))


def plan_chunk(
    chunk: Chunk,
    heavy: Matrix | None,
    clearances: Floats | None,
    *,
    metric: Metric,
    cut: float,
    settings: Settings,
    mass: float,
    seed: list[int],
) -> tuple[Batches | None, tuple[int, list[int]]]:
    index, rng = nearest(clearances, chunk, cut), np.random.default_rng([*seed, 0, chunk.number])
    if not len(index):
        return None, (0, [])
    weight = magnified(chunk, mass)[0]
    batches = plan(settings, chunk.matrix, heavy or chunk.matrix, weight, index, metric, rng)
    return batches, (len(index), [batches.size])


def _step(
    chunk: Chunk,
    y: Floats,
    dual: Floats,
    batches: Batches | None,
    *,
    loss: Loss,
    stepping: Stepping,
    start: tuple[Floats, Floats],
    mass: float,
    seed: list[int],
) -> tuple[Floats, tuple[Floats, int, int]]:
    (weight, share), (coef, image) = magnified(chunk, mass), start
    if batches is None:
        return dual, (share * coef, 0, 0)
    losses = Losses(loss, y[0], weight)
    rng, origin = np.random.default_rng([*seed, 1, chunk.number]), (coef, dual[0], image)
    progress = run_steps(chunk.matrix, losses, batches, stepping, origin, rng)
    return progress.dual[None], (share * progress.coef, progress.steps, progress.rows_visited)


@rowwise
def _travel(
    chunk: Chunk,
    y: Floats,
    score: Floats,
    dual: Floats,
    old_score: Floats,
    old_dual: Floats,
    clearances: Floats | None,
    *,
    loss: Loss,
    cut: float,
) -> Floats:
    """Total the squared moves of dual values and scores in the working set, and the others' gap."""
    inside = chunk.weight if clearances is None else chunk.weight * (clearances <= cut)
    moves = (dual - old_dual) ** 2 @ inside, (score - old_score) ** 2 @ inside
    return np.concatenate([*moves, loss.gap(y, score, dual) @ (chunk.weight - inside)])
