"""Losses whose infimum is above zero, and yet is never reached by their free coefficients."""

from collections.abc import Iterator

import numpy as np

from ..._linalg.cholesky import factorise
from ..._preconditioners.columns import widest_block
from ..._preconditioners.selected import Restricted, hessian
from ..._problem.column_set import pressures
from ..._problem.curvature import curvature_at
from ..._problem.problem import Gathered, Problem
from ..._rows.blocks import blockwise
from ..._rows.chunk import Chunk
from ..._solver.report import Round, Status
from ..._types import Floats
from ..training import ADVICE_TOL, Objective, Training

#: Some rows are separable if a fit to this share of ``tol`` moves their scores far.
_CLOSER_SHARE = 1e-3
#: A move is far if it is this large, and a share of the score's size besides.
_FAR_MOVE = 2.0
#: This is that share.
_FAR_SHARE = 0.1
#: The closer fit starts from a model that is larger by this share.
_ENLARGING = 0.4
#: Newton's step moves the score of a separable row by about 1, so it is near an optimum below this.
_SLIGHT_MOVE = 0.3
#: That step is trusted if the inverse of its Hessian, with a diagonal of ones, is below this.
_WELL_CONDITIONED = 1e8
#: At most so many steps are tried.
_MOST_STEPS = 3
#: They are first tried on about so many rows.
_SAMPLE_ROWS = 4096


def keeps_growing(
    training: Training, objective: Objective, numbers: list[int], rounds: list[Round]
) -> bool:
    """Whether a closer fit would still move some score far, which it does near no optimum."""
    penalty = training.penalty(objective, numbers[0])
    if rounds[numbers[0]].status is not Status.CONVERGED or penalty.is_coercive:
        return False
    design, starts = training.design, np.array([each.coef for each in rounds])
    constants = np.pad(objective.encoding.offsets[:, None], [(0, 0), (design.n_features, 0)])
    before = design.from_user((starts - constants)[numbers])
    if penalty.has_weights:
        problems = _sample_and_whole(training.problems(objective, numbers)[0])
        if any(_is_near_an_optimum(problem, before) for problem in problems):
            return False
    # Where rounding has stopped that growth already, nothing brings a larger model back.
    tol = _CLOSER_SHARE * min(training.settings.tol, ADVICE_TOL)
    larger = starts + _ENLARGING * (starts - constants)
    closer = training.solve(objective, numbers, larger, tol)
    change = design.from_user(np.array([fit.coef for fit in closer.values()]) - starts[numbers])
    return design.rows.total(_count_moved, coef=before, change=change, least=_FAR_MOVE) > 0


def _sample_and_whole(problem: Problem) -> Iterator[Problem]:
    """What separates no rows of a sample separates none of the whole, if no column is lost."""
    design, is_free = problem.design, problem.penalty.is_free
    if (stride := design.n_rows // _SAMPLE_ROWS) > 1 and not design.rows.latency:
        sample = problem.on_rows(design.rows.total(_every, problem.targets, stride=stride))
        if (sample.design.norms[is_free] > 0).all():
            yield sample
    yield problem


@blockwise
def _every(chunk: Chunk, y: Floats, *, stride: int) -> list[Gathered]:
    return [Gathered.of(chunk, y, chunk.index[-chunk.start % stride :: stride], chunk.weight)]


def _is_near_an_optimum(problem: Problem, coef: Floats) -> bool:
    """Try a few steps on the free coefficients alone, which cost far less than a closer fit."""
    for _ in range(_MOST_STEPS):
        point = problem.evaluate(coef)
        chosen = problem.penalty.is_free & (pressures(problem, point) > 0)
        if problem.loss.is_joint:  # only differences between the classes count
            chosen[0] &= ~chosen.all(axis=0)
        if not coef.any() or not 0 < np.count_nonzero(chosen) <= widest_block():
            return not chosen.any()
        curvature = curvature_at(problem, point)
        factor = factorise(hessian(problem.design, curvature, chosen, problem.penalty))
        step = Restricted(chosen, [factor]).solve(point.dual_residual)
        if not factor.inverse_norm < _WELL_CONDITIONED:
            return False
        if not problem.design.rows.total(_count_moved, coef=None, change=step, least=_SLIGHT_MOVE):
            return True
        coef = point.coef + step
    return False


@blockwise
def _count_moved(chunk: Chunk, *, coef: Floats | None, change: Floats, least: float) -> int:
    def sizes(vectors: Floats) -> Floats:
        scores = chunk.matrix.times(vectors)[:, chunk.index]
        return np.ptp(scores, axis=0) if len(scores) > 1 else np.abs(scores)

    limit = least if coef is None else least + _FAR_SHARE * sizes(coef)
    return int(np.count_nonzero(sizes(change) > limit))
