"""The metric and the batches of ``solver="sgd"``, which all classes or targets share."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._batching.metric import Metric
from ..._batching.planning import Batches, plan
from ..._preconditioners.base import Curvature
from ..._problem.workspace import Workspace
from ..._rows.chunk import Chunk
from ..._rows.design import run_length
from ..._rows.matrix import Matrix
from .gradient_steps import Delay

#: The automatic batch size of automatic steps, in a diagonal metric. Kernels read four rows at
#: once, and more would mean fewer steps in a pass.
_SMALL_BATCH = 4
#: Automatic steps count the penalty so many more times in their diagonal. Losses curve less than
#: the diagonal assumes, so rare columns would otherwise take steps that are too long.
_EXTRA_RIDGE = 15.0
#: Sparse batches share a move of all columns if it costs more than reading so many of them.
_WORTH_DELAYING = 4
#: They then read rows for this many times the cost of the move, unless the penalty has by then
#: shrunk some coefficient by the second number.
_READING_PER_MOVE, _MOST_SHRINKAGE = 8, 1 / 8


class Plan(NamedTuple):
    chunk: Chunk
    metric: Metric
    #: The greatest curvature of the penalty in that metric.
    penalty: float
    batches: Batches
    delay: Delay


def make_plan(workspace: Workspace) -> Plan:
    settings, design = workspace.settings, workspace.design
    chunk = design.rows.keep(lambda own: own)
    metric, penalty, heavy = _metric(workspace)
    takes_small_batches = settings.step_size == "auto" and len(metric.light) > 0
    if takes_small_batches and settings.batch_size == "auto" and not run_length(chunk.matrix):
        settings = replace(settings, batch_size=_SMALL_BATCH)

    def deal() -> Batches:
        rng = np.random.default_rng([workspace.seed, 0])
        return plan(
            settings, chunk.matrix, heavy or chunk.matrix, chunk.weight, chunk.index, metric, rng
        )

    if settings.sgd_precondition == "none":  # this metric is the same along a path of penalties
        batches = design.memo.get((settings, workspace.seed), deal)
    else:
        batches = deal()
    delay = _delay(chunk.matrix, metric, penalty, batches) if takes_small_batches else Delay()
    return Plan(chunk, metric, penalty, batches, delay)


def _metric(workspace: Workspace) -> tuple[Metric, float, Matrix | None]:
    """Return the metric, the penalty's curvature in it, and its heavy columns unless all are."""
    settings, block = workspace.settings, workspace.diagonal
    ridge = float(workspace.penalty.l2[0])  # this solver penalises all columns alike
    if settings.sgd_precondition == "none":
        return workspace.euclidean, ridge, block.tables
    if settings.sgd_precondition == "full":
        block = workspace.complete or block
    uniform = Curvature.uniform(workspace.design.n_rows, block.step)
    metric = block.build(uniform).metric(block.step)
    if block.is_complete or settings.step_size != "auto":
        return metric, block.step * (ridge > 0), block.tables
    light = metric.light / (1 + _EXTRA_RIDGE * ridge / block.step * metric.light)
    return metric._replace(light=light), ridge * light.max(), block.tables


def _delay(matrix: Matrix, metric: Metric, penalty: float, batches: Batches) -> Delay:
    batches_per_move = metric.cost / (batches.size * matrix.row_cost)
    if not matrix.is_sparse or batches_per_move < _WORTH_DELAYING:
        return Delay()
    heavy, centre = np.sum(metric.directions**2), metric.light @ metric.center**2
    return Delay(
        scores=heavy + centre / 2 - batches.centring,
        intercept=float(heavy + centre),
        most_steps=int(_READING_PER_MOVE * batches_per_move),
        most_length=float(_MOST_SHRINKAGE / penalty) if penalty else np.inf,
    )
