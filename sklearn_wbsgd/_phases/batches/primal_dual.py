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
    Columns,
    plan,
)
from ..._costs import ROUND_COST
from ..._losses.base import Loss, Losses
from ..._losses.loops import travel
from ..._preconditioners.base import Curvature
from ..._preconditioners.block import Block
from ..._problem.problem import Point, Problem, RowValues
from ..._problem.workspace import Workspace
from ..._rows.base import Chunk, PerChunk
from ..._rows.design import WORTH_COMPACTING
from ..._rows.table import Table
from ..._settings import Settings
from ..._types import Floats, Indices
from ..base import Phase, Result, State
from ..row_set import blame, nearest, rank_rows
from .primal_dual_steps import Ascent, Stepping, run_steps

#: The cost of a round's arithmetic on each row.
_ROUND_ARITHMETIC = 150
#: The tasks of a round.
_ROUND_TASKS = 12
#: The expected share of the rows in a working set.
_WORKING_SHARE = 0.15
#: The rounds that a decade takes with ascent, for each unit of `Design.coupling`.
_ASCENT_ROUNDS = 0.5
#: The same without ascent, if some columns are light.
_DIAGONAL_ROUNDS = 1.5
#: The rounds that a decade takes with a full matrix on a square table.
_CROWDED_ROUNDS = 25
#: What averaging the models of chunks adds to the rounds, each time their number doubles.
_AVERAGING_ROUNDS = 5
#: The greatest hardness of ascent on a square table, however weak the penalty.
_WIDE_HARDNESS = 30
#: A round's passes cost this share of its overhead.
_PASS_SHARE = 0.7
#: A round visits at most this many times all rows.
_MOST_PASSES = 10
#: With ascent, the light columns limit a dual step this many times more than the heavy.
_LIGHT_SHARE = 20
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
    #: The coefficients to step from. Ascent does best from its last ones, and reports a mean.
    resume: Floats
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
    if problem.loss.is_joint or problem.penalty.has_kinks or not is_wanted:
        return []
    blocks, complete = workspace.incomplete_blocks, workspace.complete_blocks
    if complete and not workspace.settings.asks_for_batches:
        blocks = [block for block in blocks if block.can_prove]
    return [WeightedBatches(block) for block in blocks[:2][-1:] + complete[:1]]


def phases_with_ascent(workspace: Workspace, problem: Problem) -> list[Phase]:
    """Ascent needs a ridge. It pays where many dual values settle at the ends of their range."""
    settings, loss, penalty = workspace.settings, problem.loss, problem.penalty
    if (
        loss.is_joint
        or penalty.has_kinks
        or not penalty.has_ridge
        or settings.precondition != "auto"
    ):
        return []
    if not (problem.has_breaks or settings.asks_for_batches):
        return []
    blocks = [block for block in workspace.incomplete_blocks if block.is_ridged]
    return [WeightedBatches(block, ascends=True) for block in blocks[1:] or blocks]


@dataclass(frozen=True)
class WeightedBatches(Phase):
    block: Block
    #: Whether the light columns move by dual coordinate ascent, rather than in the metric.
    ascends: bool = False
    last: _Iterate | None = None
    shares_passes, draws_batches = False, True

    @property
    def name(self) -> str:
        return f"batches{' with ascent' * self.ascends}, {self.block.name}"

    def _pass_cost(self, problem: Problem, n_rows: float) -> float:
        """Return the cost of a pass over so many rows, in batches of the automatic size."""
        design, light = problem.design, not (self.ascends or self.block.is_complete)
        each = metric_cost(self.block.n_heavy**2, light * design.n_columns)
        steps = max(n_rows * design.row_cost / each / BATCH_BALANCE, FEWEST_BATCHES)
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
        # Ascent may have to start afresh. Other steps carry on from the best point.
        is_afresh = self.ascends and not state.is_following
        decades = state.all_decades if is_afresh else state.decades
        slowness = 1.0  # the rounds that a decade takes
        if self.ascends:  # it is slow where many rows pull on each weakly penalised column
            tallness = design.n_rows / design.n_columns
            hardness = self.block.light_load * float(problem.natural_step.max()) * tallness
            slowness = (1 + min(hardness, _WIDE_HARDNESS * tallness**2)) ** 0.5
            slowness *= _ASCENT_ROUNDS * design.coupling
        elif block.is_complete:  # with few rows for each column, nearly all are at the kink
            slowness += _CROWDED_ROUNDS * design.n_columns / design.n_rows
        else:
            slowness = _DIAGONAL_ROUNDS * design.coupling
            slowness *= 1 + design.n_columns / design.n_rows
        slowness *= 1 + _AVERAGING_ROUNDS * math.log2(design.rows.n_chunks)
        size = max(_WORKING_SHARE * design.n_rows, min(2 * design.n_columns, design.n_rows / 2))
        each = self._check_cost(problem) + self._plan_cost(problem, size)
        each += FEWEST_PASSES * self._pass_cost(problem, size)
        first = (FEWEST_PASSES + 1) * self._pass_cost(
            problem, design.n_rows * self._first_share(state)
        )
        # Classes that cannot share their passes share the threads instead.
        return block.setup_cost + (first + decades * slowness * each) * (1 + problem.count) / 2

    def run(self, state: State) -> Result:
        problem, design = state.problem, state.problem.design
        iterate, overhead = self._resumed(state)
        before, working = iterate.point, iterate.plan
        overhead += self._check_cost(problem)
        pass_cost = self._pass_cost(problem, working.n_rows)
        passes: float = max(FEWEST_PASSES, int(_PASS_SHARE * overhead / pass_cost))
        most = min(state.passes_left, _MOST_PASSES) * design.n_rows / working.n_rows
        passes = min(passes, most)

        settings, penalty = state.workspace.settings, problem.penalty
        relative = working.step * penalty.has_ridge
        if settings.precondition == "none":
            relative = float(penalty.l2.max())
        start = iterate.resume, (before.dual_residual + problem.penalty.gradient(before.coef))[0]
        duals, ((coef, resume), steps, visited) = design.rows.update(
            _step,
            self.block.tables,
            self._ascent(problem),
            problem.targets,
            before.values,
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
        point = problem.evaluate(coef[None], None, duals, np.inf)
        iterate = self._judged(state, iterate, point, resume)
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

    def _ascent(self, problem: Problem) -> PerChunk:
        if not self.ascends:
            return None
        design, block = problem.design, self.block
        return block.memo.get(
            self.name,
            lambda: design.rows.keep(
                _ascent, heavy=block.heavy, compliance=problem.penalty.compliance, mass=design.mass
            ),
        )

    def _resumed(self, state: State) -> tuple[_Iterate, float]:
        """Return where to step from, with its working set, and what choosing that cost."""
        problem, iterate, best = state.problem, self.last, state.point
        design, natural = problem.design, float(problem.natural_step[0])
        if iterate is None:
            step = natural
            if self.ascends:  # the light columns are to limit a dual step, not the heavy ones
                step = _LIGHT_SHARE / (self.block.light_load + 1 / natural)
            point = best if self._can_start_at(problem, best) else self._rescaled(problem, best)
            if (share := self._first_share(state)) < 1:
                ranking = rank_rows(state, point)
                step *= _WARM_STEP / share
                cut = ranking.cut(share)
                first = self._plan(state, step, ranking.clearances, cut, state.seed)
            else:
                first = state.workspace.plan(self.name, lambda: self._first_plan(state))
            return _Iterate(
                point=point,
                resume=point.coef[0],
                step=step,
                plan=first,
                estimate=float(state.estimate[0]),
            ), 0.0
        is_better = state.estimate[0] < _WORTH_ADOPTING * iterate.estimate
        if is_better and best is not iterate.point and self._can_start_at(problem, best):
            iterate = replace(iterate, point=best, resume=best.coef[0], is_stale=True)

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
        if (
            alike
            and not iterate.is_stale
            and (drift <= REPLAN_DRIFT or (self.ascends and share == 1))
        ):
            return iterate, 0.0
        working = self._plan(state, step, ranking.clearances, ranking.cut(share), state.seed)
        return replace(iterate, plan=working), self._plan_cost(problem, working.n_rows)

    def _first_share(self, state: State) -> float:
        """Return the share of the rows to start with. Near the optimum, few may cross a kink."""
        design, point = state.problem.design, state.point
        share = _WARM_CROSSING * float(np.max(state.estimate / point.objective)) ** 0.5
        fewest = _WORKING_MARGIN * (point.n_curved.max() + design.n_columns)
        share += float(fewest) / design.n_rows
        return share if share < WORTH_COMPACTING and not self.ascends else 1.0

    def _can_start_at(self, problem: Problem, point: Point) -> bool:
        """With ascent, w follows from the dual values, and those may be far from right."""
        if not self.ascends:
            return True
        jump = point.dual_residual[0] * problem.penalty.compliance
        jump[self.block.heavy] = 0.0
        return bool(jump @ jump <= point.coef[0] @ point.coef[0])

    def _rescaled(self, problem: Problem, point: Point) -> Point:
        """Shrink the dual values to fit w, as those of a stronger penalty need, or start afresh."""
        wanted = problem.penalty.gradient(point.coef)[0]
        image = point.dual_residual[0] + wanted
        image[self.block.heavy] = image[problem.penalty.is_held] = 0.0
        rows, factor = problem.design.rows, float(np.clip(image @ wanted / (image @ image), 0, 1))
        duals = rows.defer(_scaled, point.values, factor=factor)
        point = problem.revisited(point, duals, np.inf)
        return point if self._can_start_at(problem, point) else problem.origin()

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
            metric = block.build(curvature).metric(step, light=not self.ascends)
        batches, (n_rows, sizes) = design.rows.update(
            plan_chunk,
            block.tables,
            clearances,
            ascends=self.ascends,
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

    def _judged(self, state: State, iterate: _Iterate, point: Point, resume: Floats) -> _Iterate:
        """Accept or undo a round, and move the dual step towards how far a went over w."""
        problem, before, working = state.problem, iterate.point, iterate.plan
        dual_travel, moved, outside = problem.design.rows.total(
            _travel,
            problem.targets,
            before.values,
            point.values,
            working.batches,
            loss=problem.loss,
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
        residual = point.dual_residual[0, self.block.heavy if self.ascends else slice(None)]
        imbalance = dual_norm(working.metric, residual) * np.sqrt(moved + penalised)
        estimate = gap + _IMBALANCE_SHARE * float(imbalance)
        light = 0.0
        if problem.penalty.has_ridge and not self.block.is_complete:
            rest = point.dual_residual[0].copy()
            if not self.ascends:
                rest[:-1] -= working.metric.center * rest[-1]
            rest[self.block.heavy] = 0.0
            light = float(rest**2 @ problem.penalty.compliance) / 2
        estimate += light
        step = iterate.step
        if dual_travel > 0 and moved + penalised > 0 and not self.ascends:
            ratio = _TRAVEL_RATIO * np.sqrt(dual_travel / (moved + penalised)) / step
            if light:  # longer dual steps leave a larger dual residual, which the proof must pay
                ratio = min(ratio, (_RESIDUAL_SHARE * gap / light) ** _BALANCING_POWER)
            step *= min(max(ratio**0.5, 1 / _STEP_CHANGE), _STEP_CHANGE)
        return replace(
            iterate, point=point, resume=resume, step=step, estimate=estimate, is_stale=False
        )


def magnified(chunk: Chunk, mass: float) -> tuple[Floats, float]:
    """Return weights with which a chunk stands for all rows, and its share of them."""
    share = float(chunk.weight.sum()) / mass
    return (chunk.weight, 1.0) if abs(share - 1) < 1e-9 else (chunk.weight / share, share)


def _columns(chunk: Chunk, heavy: Table | None, ascends: bool) -> Columns:
    heavy = heavy or chunk.table
    return Columns(chunk.table, heavy if ascends else chunk.table, heavy)


def _ascent(chunk: Chunk, *, heavy: Indices, compliance: Floats, mass: float) -> Ascent:
    gain = compliance.copy()
    gain[heavy] = 0.0
    norms = chunk.table.squared_norms(np.arange(chunk.table.n_rows), gain)
    return Ascent(heavy, gain, magnified(chunk, mass)[0] * norms)


def _curvature(chunk: Chunk, clearances: Floats, *, cut: float, step: float) -> tuple[Floats, int]:
    near = clearances <= cut
    return (step * chunk.weight * near)[None], int(np.count_nonzero(near))


def _scaled(_: Chunk, values: RowValues, *, factor: float) -> Floats:
    return factor * values.dual


def plan_chunk(
    chunk: Chunk,
    heavy: Table | None,
    clearances: Floats | None,
    *,
    metric: Metric,
    cut: float,
    ascends: bool,
    settings: Settings,
    mass: float,
    seed: list[int],
) -> tuple[Batches | None, tuple[int, list[int]]]:
    index, rng = nearest(clearances, chunk, cut), np.random.default_rng([*seed, 0, chunk.number])
    if not len(index):
        return None, (0, [])
    columns, weight = _columns(chunk, heavy, ascends), magnified(chunk, mass)[0]
    batches = plan(settings, columns, weight, index, metric, rng)
    return batches, (len(index), [batches.size])


def _step(
    chunk: Chunk,
    heavy: Table | None,
    ascent: Ascent | None,
    target: Floats,
    values: RowValues,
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
        return values.dual, (share * np.array([coef, coef]), 0, 0)
    columns, losses = _columns(chunk, heavy, ascent is not None), Losses(loss, target[0], weight)
    rng, origin = np.random.default_rng([*seed, 1, chunk.number]), (coef, values.dual[0], image)
    progress = run_steps(columns, losses, batches, ascent, stepping, origin, rng)
    models = share * np.array([progress.coef, progress.resume])
    return progress.dual[None], (models, progress.steps, progress.rows_visited)


def _travel(
    chunk: Chunk,
    target: Floats,
    before: RowValues,
    after: RowValues,
    batches: Batches | None,
    *,
    loss: Loss,
) -> Floats:
    inside = np.zeros(chunk.table.n_rows, bool)
    if batches is not None:
        inside[batches.partition.order] = True
    return np.array(
        travel(loss, target[0], chunk.weight, inside, *(array[0] for array in (*before, *after)))
    )
