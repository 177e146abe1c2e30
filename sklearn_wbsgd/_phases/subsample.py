"""The optimum of a sample of the rows, which is a cheap start for a tall problem.

With m rows and p columns, it is typically within p/m of the optimum of all rows.
"""

from dataclasses import dataclass

import numpy as np

from .._costs import GATHERED_BYTES, REMOTE_VALUE, ROUND_COST
from .._preconditioners import sampling
from .._problem.point import slopes_of
from .._problem.problem import Gathered, Problem
from .._problem.workspace import Workspace
from .._rows.blocks import blockwise, rowwise
from .._rows.chunk import Chunk
from .._rows.design import Design
from .._runtime.memory import working_memory
from .._runtime.namespace import namespace
from .._types import Array, Floats
from .base import Phase, Result, State

#: The sample has this many times the root of rows times columns.
_SAMPLE_ROWS = 4
#: It has at least so many rows for each column.
_ROWS_PER_COLUMN = 50
#: It is drawn only if it is less than this share of the rows.
_LARGEST_SHARE = 0.125
#: It needs so many passes of ``max_iter`` to be left, and its fit takes half of them at most.
_PASSES = 10


def _size(design: Design) -> float:
    """Balance the sample's cost against that of the rows which its error leaves in doubt."""
    width, fetching = design.n_columns + 1, REMOTE_VALUE * (design.rows.latency > 0)
    size = _SAMPLE_ROWS * (design.n_rows * width / (1 + fetching)) ** 0.5
    size = min(size, working_memory() / (GATHERED_BYTES * design.row_cost))
    return max(size, _ROWS_PER_COLUMN * width)


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    """Offer a sample if it is a small share of the rows, and other phases gain by it."""
    design = problem.design
    if problem.loss.constant_curvature or workspace.settings.asks_for_batches:
        return []
    # Several chunks reach a kink by Newton's method, which does best when it starts wide.
    if problem.has_kink and design.rows.n_chunks > 1:
        return []
    is_small = _size(design) < _LARGEST_SHARE * design.n_rows
    return [Subsample()] if is_small and design.pass_cost() > ROUND_COST else []


@dataclass(frozen=True)
class Subsample(Phase):
    name = "subsample"

    def price(self, state: State) -> float:
        """It ends no fit, but from the origin it saves any other phase more than it costs."""
        is_cold = (
            state.point.coef == state.problem.penalty.origin
        ).all() and state.passes_left >= _PASSES
        return 0.0 if is_cold else np.inf

    def run(self, state: State) -> Result:
        problem, workspace, design = state.problem, state.workspace, state.problem.design
        size = _size(design)
        gap, rate = (design.n_columns + 1) / size, size / design.n_rows
        small = problem.on_rows(_sample(problem, rate, workspace.seed))
        solved = state.solve(small, gap / 2, _PASSES / 2 / rate)
        point = problem.evaluate(workspace.determined(problem, solved.coef))
        # A sample can miss the few rows that carry most of the loss. Then no proof is in sight.
        has_misled = point.objective > state.point.objective
        return Result(
            point=point,
            estimate=np.where(has_misled, 1.0, gap) * point.objective,
            preconditioner=workspace.diagonal,
            cost=3 * design.pass_cost(problem.count),
            passes=max(solved.passes, 1) * rate,
            steps=solved.steps,
            successor=None,
        )


def _sample(problem: Problem, rate: float, seed: int) -> list[Gathered]:
    """Favour rows that are unusual in X, or in y as a rare class or a large claim is."""
    design, rows = problem.design, problem.design.rows
    slopes = rows.defer(slopes_of, problem.targets, problem.origin_scores, loss=problem.loss)
    surprise = rows.defer(_distance, slopes, means=rows.total(_sum, slopes) / design.mass)
    usual = rows.total(_sum, surprise) / design.mass or 1.0
    norms = rows.defer(_favoured, sampling.leverage(design), surprise, usual=usual)
    weights = sampling.drawn(design, None, rates=[rate], seed=[seed], norms=norms)
    return rows.total(_gathered, problem.targets, weights)


@rowwise
def _sum(chunk: Chunk, array: Array) -> Array:
    return array @ chunk.weight


def _distance(_: Chunk, slopes: Array, *, means: Floats) -> Array:
    xp = namespace(slopes)
    return xp.sum(xp.abs(slopes - means[:, None]), axis=0)


def _favoured(_: Chunk, leverage: Array, surprise: Array, *, usual: float) -> Array:
    return leverage * (1 + surprise / usual)


@blockwise
def _gathered(chunk: Chunk, y: Floats, weights: Floats) -> list[Gathered]:
    return [Gathered.of(chunk, y, np.flatnonzero(weights), weights[0])]
