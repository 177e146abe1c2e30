"""Dual coordinate ascent as a phase. It needs a ridge on the light columns.

Their coefficients follow from the dual values, so a step costs only what its row stores. The heavy
columns, which include the intercept, are whitened so that they hardly limit a step. Where there are
several chunks, each steps as if the others moved as it does, and their models are averaged.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._batching.metric import STEPPED_ROW, STEPPED_VALUE
from ..._costs import ROUND_COST
from ..._linalg.vectors import dots
from ..._losses.base import Loss, Losses
from ..._preconditioners.base import Curvature
from ..._preconditioners.block import Block
from ..._problem.point import Point, scaled
from ..._problem.problem import Problem
from ..._problem.workspace import Workspace
from ..._rows.base import InMemory
from ..._rows.blocks import PerChunk
from ..._rows.chunk import Chunk
from ..._rows.design import run_length
from ..._rows.matrix import Matrix
from ..._types import Floats, Indices
from ..base import Phase, Result, State
from ..batches.primal_dual import AVERAGING_ROUNDS, magnified
from .sweeps import Columns, Iterate, ascend

#: The heavy columns add this share to the load of a row. With more, the rows' steps disturb each
#: other. With much less, those columns lag behind.
_HEAVY_LOAD = 0.03
#: A diagonal is not tried if a block leaves less than this share of the load to the light columns.
_BLOCKED_LOAD = 0.5
#: The passes that a decade takes, for each unit of `Design.coupling`.
_DECADE_PASSES = 0.8
#: The greatest hardness of a square table, however weak the penalty.
_WIDE_HARDNESS = 30
#: A round makes at most so many passes, unless they cost less than its overhead.
_ROUND_PASSES = 20
#: Even then it makes no more than so many, which leaves most of ``max_iter`` to other phases.
_MOST_PASSES = 50
#: A round makes so many passes over several chunks, whose steps soon disagree.
_AVERAGED_PASSES = 4
#: Steps aim beyond a hard margin by this share of the relative gap that is sought. That costs twice
#: as much, but a row that falls short by less has no loss, which a weak penalty would magnify.
_OVERREACH = 0.3
#: The sweeps seek this share of the aim, which leaves the rest to the proof.
_AIM_SHARE = 0.7


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    """It pays where many dual values settle at the ends of their range."""
    penalty, is_allowed = problem.penalty, workspace.settings.precondition == "auto"
    if not (is_allowed and problem.has_breaks and penalty.has_ridge) or penalty.has_kinks:
        return []
    rows = problem.design.rows
    if isinstance(rows, InMemory) and run_length(
        rows.chunk.matrix
    ):  # single rows are slow to reach
        return []
    blocks = [
        block
        for block in workspace.incomplete_blocks
        if block.is_ridged and block.n_heavy <= problem.design.row_cost
    ]
    least = min((block.light_load for block in blocks), default=0.0)
    return [Ascent(block) for block in blocks if _BLOCKED_LOAD * block.light_load <= least]


class _Whitening(NamedTuple):
    """The heavy coefficients are u T."""

    directions: Floats
    #: What gives u from them.
    inverse: Floats
    #: The `Columns` of each chunk.
    columns: PerChunk


@dataclass(frozen=True)
class Ascent(Phase):
    block: Block
    #: Where its last round ended.
    last: Point | None = None

    @property
    def name(self) -> str:
        return f"ascent, {self.block.name}"

    def _pass_cost(self, problem: Problem) -> float:
        design = problem.design
        row = STEPPED_VALUE * (design.row_cost + self.block.n_heavy) + STEPPED_ROW
        return design.n_rows * row

    def _overhead(self, problem: Problem) -> float:
        design = problem.design
        return ROUND_COST + 2 * design.pass_cost()

    def _round_passes(self, problem: Problem) -> float:
        if problem.design.rows.n_chunks > 1:
            return _AVERAGED_PASSES
        cheap = self._overhead(problem) / self._pass_cost(problem)
        return min(max(_ROUND_PASSES, cheap), _MOST_PASSES)

    def price(self, state: State) -> float:
        """It is slow where many rows pull on each weakly penalised column."""
        problem, design = state.problem, state.problem.design
        tallness = design.n_rows / design.n_columns
        hardness = self.block.light_load * float(problem.natural_step.max()) * tallness
        passes = (1 + min(hardness, _WIDE_HARDNESS * tallness**2)) ** 0.5
        passes *= _DECADE_PASSES * design.coupling
        passes *= state.decades if state.is_following else state.all_decades
        if (n_chunks := design.rows.n_chunks) > 1:  # a round then gains less than one pass would
            passes *= _AVERAGED_PASSES * AVERAGING_ROUNDS * math.log2(n_chunks)
        rounds = 1 + passes / self._round_passes(problem)
        steps = passes * self._pass_cost(problem)
        return self.block.setup_cost + steps + rounds * self._overhead(problem)

    def run(self, state: State) -> Result:
        problem, design, heavy = state.problem, state.problem.design, self.block.heavy
        whitening = self.block.memo.get(self.name, lambda: self._whitening(problem))
        start = self.last or self._start(problem, state.point)
        (coef,), (residual,) = start.coef, start.dual_residual
        light = coef + residual * problem.penalty.compliance
        light[heavy] = light[problem.penalty.is_held] = 0.0
        centre = coef[heavy] @ whitening.inverse
        moved = centre + whitening.directions @ residual[heavy]
        duals, (coef, moved, steps, passes) = design.rows.update(
            _step,
            whitening.columns,
            problem.targets,
            problem.origin_scores,
            start.duals,
            loss=problem.loss,
            mass=design.mass,
            light=light,
            heavy=np.stack([moved, centre, centre]),
            objective=float(state.point.objective[0]),
            tol=float(_AIM_SHARE * state.aim[0] / state.point.objective[0]),
            passes=min(self._round_passes(problem), state.passes_left),
            seed=state.seed,
        )
        coef[heavy] = moved @ whitening.directions
        point = problem.paired(coef[None] + problem.penalty.origin, duals)
        force = point.dual_residual[:, heavy] @ whitening.directions.T
        return Result(
            point=point,
            estimate=point.fenchel_gap + (force**2).sum(axis=1),
            preconditioner=self.block,
            cost=self._overhead(problem) + passes * self._pass_cost(problem),
            passes=min(passes, state.passes_left),
            steps=steps,
            successor=replace(self, last=point),
            batch_size=1,
        )

    def _whitening(self, problem: Problem) -> _Whitening:
        design, block = problem.design, self.block
        load = block.light_load + 1 / block.step
        curvature = len(block.heavy) / (_HEAVY_LOAD * load * design.n_rows)
        inverse = block.build(Curvature.uniform(design.n_rows, curvature))
        directions = inverse.metric(1.0, light=False).directions
        gain = problem.penalty.compliance.copy()
        gain[block.heavy] = 0.0
        columns = design.rows.keep(
            _columns,
            block.tables,
            gain=gain,
            still=block.heavy[:-1],
            directions=directions,
            pull=np.eye(len(directions)) - (directions * block.ridge) @ directions.T,
            mass=design.mass,
        )
        norms = np.sqrt(curvature * design.squares[block.heavy] + block.ridge)
        return _Whitening(directions, norms[:, None] * np.linalg.pinv(directions * norms), columns)

    def _start(self, problem: Problem, point: Point) -> Point:
        """Return a point whose dual values imply about its own coefficients, or else the origin.

        Those of a stronger penalty must first be shrunk.
        """
        penalty, is_light = problem.penalty, ~problem.penalty.is_held
        if (point.coef == penalty.origin).all():
            return problem.origin()
        is_light[self.block.heavy] = False
        wanted = penalty.gradient(point.coef)[:, is_light]
        image = point.dual_residual[:, is_light] + wanted
        factor = np.clip(np.nan_to_num(dots(image, wanted) / dots(image, image)), 0, 1)
        jump = (factor[:, None] * image - wanted) * penalty.compliance[is_light]
        if (dots(jump, jump) > dots(point.coef, point.coef)).any():
            return problem.origin()
        duals = problem.design.rows.defer(scaled, point.duals, factors=factor)
        return problem.revisited(point, duals)


def _columns(
    chunk: Chunk,
    heavy: Matrix,
    *,
    gain: Floats,
    still: Indices,
    directions: Floats,
    pull: Floats,
    mass: float,
) -> Columns:
    whitened = heavy.to_dense() @ directions.T
    norms = chunk.matrix.squared_norms(gain) + dots(whitened, whitened)
    others = np.delete(gain[:-1], still)
    return Columns(
        gain=gain,
        whitened=whitened,
        pull=pull,
        load=magnified(chunk, mass)[0] * norms,
        even_gain=float(others[0] * (others == others[0]).all()),
        still=still,
    )


def _step(
    chunk: Chunk,
    columns: Columns,
    y: Floats,
    base: Floats,
    dual: Floats,
    *,
    loss: Loss,
    mass: float,
    light: Floats,
    heavy: Floats,
    objective: float,
    tol: float,
    passes: float,
    seed: list[int],
) -> tuple[Floats, tuple[Floats, Floats, int, float]]:
    weight, share = magnified(chunk, mass)
    iterate = Iterate(
        light=light.copy(),
        heavy=heavy.copy(),
        dual=dual[0].copy(),
        scores=np.empty(len(weight)),
        order=chunk.index.copy(),
    )
    outcome = ascend(
        chunk.matrix,
        Losses(loss, y[0], weight),
        base[0],
        columns,
        iterate,
        objective=objective,
        tol=tol,
        most_passes=passes,
        seed=int(np.random.default_rng([*seed, chunk.number]).integers(2**31)),
        overreach=_OVERREACH * tol * (loss.is_margin and not loss.smoothing),
    )
    models = share * iterate.light, share * iterate.heavy[0]
    return iterate.dual[None], (*models, outcome.steps, share * outcome.passes)
