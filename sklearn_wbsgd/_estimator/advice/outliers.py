"""Robust regressions in which a few huge targets swell the objective.

A robust loss goes on straight, so its optimum does not depend on how far out an outlier lies. But
its objective does, and ``tol`` is relative to that. Beside one target of 1e12, almost any model is
within ``tol``. So such targets are pulled in, and the fit is repeated.
"""

from dataclasses import replace

import numpy as np

from ..._input.targets import Targets
from ..._rows.bulk import Bulk, bulk_of, sample_of
from ..._rows.chunk import Chunk
from ..._solver.report import Round, Status
from ..._types import Floats, Strength
from ..training import Objective, Training

#: The fit is repeated if pulling targets in makes the objective this many times smaller.
_SWELLING = 10
#: They are pulled to so many widths of the bulk of y, or further if the model gets that far.
_REACHES = 30, 1e3, 1e5, 1e7


def unswollen(
    training: Training, targets: Targets, penalty: Strength, rounds: dict[int, Round], tol: float
) -> dict[int, Round]:
    """Return the rounds, each with a model that does not depend on the size of its outliers."""
    chunks = np.array(training.design.rows.total(_bulk_of_targets))
    rounds, given = dict(rounds), Objective(targets, penalty)
    for number, fit in rounds.items():
        middles, widths = chunks[:, :, number % chunks.shape[2]].T
        middle, width = middles[widths.argmin()], widths.min()
        least = training.design.mass * targets.loss(number).steepest * width
        if fit.status is not Status.CONVERGED or fit.objective < _SWELLING * least:
            continue
        offsets = np.full(len(targets.offsets), middle * training.design.fit_intercept)
        for reach in width * np.array(_REACHES) + 2 * np.nan_to_num(targets.epsilon[number]):
            limits = middle - reach, middle + reach
            near = Objective(replace(targets, offsets=offsets, limits=limits), penalty)
            if fit.objective < _SWELLING * training.problems(near, [number])[0].origin_objective[0]:
                break
            # Those targets still swell the objective somewhat.
            better = training.solve(near, [number], None, tol / _SWELLING)[number]
            if _stays_clear(training, near, number, better.coef, middle, reach):
                rounds[number] = training.adopted(given, number, better.coef, fit) or fit
                break
    return rounds


def _bulk_of_targets(chunk: Chunk) -> list[Bulk]:
    return [bulk_of(chunk.codes[sample_of(chunk.index)])]


def _stays_clear(
    training: Training, near: Objective, number: int, coef: Floats, middle: float, reach: float
) -> bool:
    """Whether every target that was pulled in is still far out on the straight part of the loss."""
    residuals = training.residuals(near.encoding, number, coef).values
    return not training.design.rows.total(
        _count_reached, residuals, number=number, middle=middle, reach=reach
    )


def _count_reached(
    chunk: Chunk, residual: Floats, *, number: int, middle: float, reach: float
) -> int:
    apart = chunk.codes[:, number % chunk.codes.shape[1]] - middle
    is_reached = np.sign(apart) * residual[0] < reach / 2
    return int(np.count_nonzero(((np.abs(apart) > reach) & is_reached)[chunk.index]))
