"""The paper's weighted batches, with primal-dual steps, for one class or target.

A round is a few passes over the working set, and then an evaluation of all rows. Where there
are several chunks, each steps as if the others moved as it does, and their models are averaged.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._batching.metric import Metric, dual_norm, metric_cost
from ..._batching.planning import Batches, Columns, plan
from ..._losses.base import Loss, Losses
from ..._losses.loops import travel
from ..._preconditioners.base import Curvature
from ..._preconditioners.block import Block
from ..._problem.problem import Point, Problem, RowValues
from ..._problem.workspace import Workspace
from ..._rows.base import Chunk, PerChunk
from ..._rows.table import Table
from ..._settings import Settings
from ..._tuning import TUNING
from ..._types import Floats, Indices
from ..base import Phase, Result, State
from ..row_set import blame, nearest, rank_rows
from .primal_dual_steps import Ascent, Stepping, run_steps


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
    #: The least estimate of the gap so far, and the step that gave it.
    best: tuple[float, float]
    estimate: float
    #: After a setback, the fewest rows to take, and clearances of 0 for the rows to blame.
    fewest_rows: float = 0.0
    blamed: PerChunk = None
    divisor: float = 1.0
    #: The share of the Fenchel-Young gap that lies in rows outside the working set.
    left_out: float = 0.0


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
        steps = max(n_rows * design.row_cost / each / TUNING.batch_balance, TUNING.fewest_batches)
        return n_rows * (TUNING.stepping * design.row_cost + TUNING.step_arithmetic) + steps * each

    def _check_cost(self, problem: Problem) -> float:
        """Return what a round spends on all rows, however few it steps on."""
        design = problem.design
        own = TUNING.round_cost + design.n_rows * TUNING.round_arithmetic
        return own + 2 * design.pass_cost() + TUNING.round_tasks * design.task_cost

    def _plan_cost(self, problem: Problem, n_rows: float) -> float:
        root = self.block.build_cost(0)
        return self.block.build_cost(n_rows) + root + self._pass_cost(problem, n_rows)

    def price(self, state: State) -> float:
        problem, block, design = state.problem, self.block, state.problem.design
        # Ascent may have to start afresh. Other steps carry on from the best point.
        is_afresh = self.ascends and not state.is_following
        decades = state.all_decades if is_afresh else state.decades
        rounds, slowness = TUNING.rounds_per_decade * decades, 1.0
        if self.ascends:  # it is slow where many rows pull on each weakly penalised column
            tallness = design.n_rows / design.n_columns
            hardness = self.block.light_load * float(problem.natural_step.max()) * tallness
            slowness = (1 + min(hardness, TUNING.wide_hardness * tallness**2)) ** 0.5
            slowness *= TUNING.ascent_rounds * design.coupling
        elif block.is_complete:  # with few rows for each column, nearly all are at the kink
            slowness += TUNING.crowded_rounds * design.n_columns / design.n_rows
        else:
            slowness = TUNING.diagonal_rounds * design.coupling
            slowness *= 1 + design.n_columns / design.n_rows
        slowness *= 1 + TUNING.averaging_rounds * math.log2(design.rows.n_chunks)
        size = max(
            TUNING.working_share * design.n_rows, min(2 * design.n_columns, design.n_rows / 2)
        )
        each = self._check_cost(problem) + self._plan_cost(problem, size)
        each += TUNING.fewest_passes * self._pass_cost(problem, size)
        first = (TUNING.fewest_passes + 1) * self._pass_cost(
            problem, design.n_rows * self._first_share(state)
        )
        # Classes that cannot share their passes share the threads instead.
        return block.setup_cost + (first + rounds * slowness * each) * (1 + problem.count) / 2

    def run(self, state: State) -> Result:
        problem, design = state.problem, state.problem.design
        iterate, overhead = self._resumed(state)
        before, working = iterate.point, iterate.plan
        overhead += self._check_cost(problem)
        pass_cost = self._pass_cost(problem, working.n_rows)
        passes: float = max(TUNING.fewest_passes, int(TUNING.pass_share * overhead / pass_cost))
        most = min(state.passes_left, TUNING.most_passes) * design.n_rows / working.n_rows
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
                step = TUNING.light_share / (self.block.light_load + TUNING.least_load / natural)
            point = best if self._can_start_at(problem, best) else self._rescaled(problem, best)
            if (share := self._first_share(state)) < 1:
                ranking = rank_rows(state, point)
                step *= TUNING.warm_step / share
                cut = ranking.cut(share)
                first = self._plan(state, step, ranking.clearances, cut, state.seed)
            else:
                first = state.workspace.plan(self.name, lambda: self._first_plan(state))
            return _Iterate(
                point=point,
                resume=point.coef[0],
                step=step,
                plan=first,
                best=(np.inf, step),
                estimate=float(state.estimate[0]),
            ), 0.0
        is_better = state.estimate[0] < TUNING.worth_adopting * iterate.estimate
        if is_better and best is not iterate.point and self._can_start_at(problem, best):
            iterate = replace(iterate, point=best, resume=best.coef[0], left_out=1.0)

        ranking = rank_rows(state, iterate.point, iterate.blamed)
        working, rank = iterate.plan, self.block.n_heavy + 1
        size = max(TUNING.working_margin * ranking.unsettled, TUNING.rows_per_column * rank)
        size = max(size, working.n_rows / TUNING.shrinking, iterate.fewest_rows)
        step = iterate.step
        if problem.loss.smoothing and self.block.is_complete:
            # With many rows to a column, w settles fast and a is what lags.
            lag = TUNING.lag_step * (ranking.unsettled / rank) ** 0.5 - 1
            step = max(step, min(lag, TUNING.longest_lag_step) * natural)
        iterate = replace(iterate, step=step, fewest_rows=TUNING.forgetting * iterate.fewest_rows)
        share = 1.0 if size > TUNING.worth_compacting * design.n_rows else size / design.n_rows
        drift = max(working.step / step, step / working.step) * problem.penalty.has_ridge
        alike = 1 / TUNING.replan_size < share * design.n_rows / working.n_rows < TUNING.replan_size
        if (
            alike
            and iterate.left_out <= TUNING.replan_gap
            and (drift <= TUNING.replan_step or (self.ascends and share == 1))
        ):
            return iterate, 0.0
        working = self._plan(state, step, ranking.clearances, ranking.cut(share), state.seed)
        return replace(iterate, plan=working), self._plan_cost(problem, working.n_rows)

    def _first_share(self, state: State) -> float:
        """Return the share of the rows to start with. Near the optimum, few may cross a kink."""
        design, point = state.problem.design, state.point
        share = TUNING.warm_crossing * float(np.max(state.estimate / point.objective)) ** 0.5
        fewest = (
            TUNING.working_margin * point.n_curved.max() + TUNING.rows_per_column * design.n_columns
        )
        share += float(fewest) / design.n_rows
        return share if share < TUNING.worth_compacting and not self.ascends else 1.0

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
                floor = TUNING.working_floor * min(step, block.step)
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
                iterate, fewest_rows=TUNING.setback * working.n_rows, blamed=blamed, left_out=1.0
            )
        if not objective <= TUNING.diverged * max(problem.origin_objective[0], before.objective[0]):
            return replace(iterate, divisor=TUNING.retreat * iterate.divisor)

        move = (point.coef - before.coef)[0]
        penalised = move @ problem.penalty.gradient(move) / working.step
        residual = point.dual_residual[0, self.block.heavy if self.ascends else slice(None)]
        imbalance = dual_norm(working.metric, residual) * np.sqrt(moved + penalised)
        estimate = gap + TUNING.imbalance_share * float(imbalance)
        light = 0.0
        if problem.penalty.has_ridge and not self.block.is_complete:
            rest = point.dual_residual[0].copy()
            if not self.ascends:
                rest[:-1] -= working.metric.center * rest[-1]
            rest[self.block.heavy] = 0.0
            light = float(rest**2 @ problem.penalty.compliance) / 2
        estimate += light
        best, step = min(iterate.best, (estimate, iterate.step)), iterate.step
        if dual_travel > 0 and moved + penalised > 0 and not self.ascends:
            ratio = TUNING.travel_ratio * np.sqrt(dual_travel / (moved + penalised)) / step
            if light:  # longer dual steps leave a larger dual residual, which the proof must pay
                ratio = min(ratio, (TUNING.residual_share * gap / light) ** TUNING.balancing)
            step *= min(max(ratio**0.5, 1 / TUNING.step_change), TUNING.step_change)
            # A model that oscillates asks for ever longer primal steps. Deny them.
            step = min(max(step, best[1] / TUNING.step_range), best[1] * TUNING.step_range)
        iterate = replace(iterate, resume=resume, left_out=outside / gap if gap else 0.0)
        return replace(iterate, point=point, step=step, best=best, estimate=estimate)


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
