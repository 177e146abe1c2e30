"""Leave-one-out residuals of a ridge regression, in closed form.

A model that is fitted without row i misses it by r/(1 - h), where r is the row's residual under the
model of all rows, and h is its leverage. So one factorisation for each penalty serves every fold.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, LeaveOneOut

from .._estimator.training import Objective, Training
from .._input.targets import Encoding
from .._linalg.vectors import dots
from .._preconditioners.base import Curvature
from .._preconditioners.block import Block
from .._preconditioners.row_span import RowSpan
from .._problem.problem import Problem
from .._problem.workspace import Workspace
from .._rows.base import stored
from .._rows.chunk import Chunk
from .._runtime.threads import parallel_map
from .._types import Floats, Strength

#: What some scorers make of one row's residual. For several targets they take the mean.
ROW_SCORES: dict[str, Callable[[Floats], Floats]] = {
    "neg_mean_squared_error": lambda residual: -(residual**2),
    "neg_root_mean_squared_error": lambda residual: -np.abs(residual),
    "neg_mean_absolute_error": lambda residual: -np.abs(residual),
    "neg_median_absolute_error": lambda residual: -np.abs(residual),
}


def leaves_one_out(splitter: Any, n_rows: int) -> bool:
    """Whether a splitter's folds are the rows, in their order."""
    if type(splitter) is KFold:
        return bool(splitter.n_splits == n_rows and not splitter.shuffle)
    return type(splitter) is LeaveOneOut and n_rows > 1


def scores(
    training: Training, encoding: Encoding, penalties: list[Strength], names: list[str]
) -> Floats | None:
    """Return some `ROW_SCORES` by name, row and penalty, or None if there is no closed form.

    Nor is there one if rounding could change the residuals by more than a fit within ``tol`` can.
    """
    design, settings, numbers = training.design, training.settings, range(len(encoding.offsets))
    if not (encoding.loss(0).constant_curvature and settings.allows_exact_steps):
        return None
    (first,) = training.problems(Objective(encoding, penalties[0]), numbers)
    out = np.empty((len(names), design.n_rows, len(penalties)))
    for place, penalty in enumerate(penalties):
        problem = replace(first, penalty=training.penalty(Objective(encoding, penalty)))
        workspace = Workspace(problem, settings, training.seed)
        if problem.penalty.has_kinks:
            return None
        span = workspace.row_span
        if span is not None and span.ridge:
            residual, error = _by_rows(problem, span)
        elif workspace.full is not None:
            residual, error = design.rows.total(
                _by_columns, problem.origin_residuals, problem=problem, block=workspace.full
            )
        else:
            return None
        if not (dots(error, error) <= settings.tol * dots(residual, residual)).all():
            return None
        out[..., place] = [ROW_SCORES[name](residual).mean(axis=0) for name in names]
    return out


def _by_columns(
    chunk: Chunk, targets: Floats, *, problem: Problem, block: Block
) -> tuple[Floats, Floats]:
    """Return the residuals, and how wrong each may be, from a factor of the Hessian."""
    matrix, weight = chunk.matrix, chunk.weight
    inverse = block.build(Curvature.uniform(matrix.n_rows, block.step))
    root = inverse.metric(block.step).directions
    coef = matrix.transposed_times(weight * targets) @ root.T @ root
    residual, leverage = np.empty(targets.shape), np.empty(matrix.n_rows)

    def measure(part: slice) -> None:
        rows = matrix.to_dense(part)
        whitened = rows @ root.T
        residual[:, part] = targets[:, part] - coef @ rows.T
        leverage[part] = weight[part] * dots(whitened, whitened)

    parallel_map(measure, matrix.blocks(len(root)))
    left = np.maximum(1 - leverage, 0.0)
    doubt = inverse.factors[0].doubt if block.is_resolved else np.inf
    return residual / left, doubt * (problem.size[:, None] + np.abs(residual) / left) / left


def _by_rows(problem: Problem, span: RowSpan) -> tuple[Floats, Floats]:
    """Return the same from the rows' inner products, in which 1 - h loses no digits.

    The dual values are Q times the targets, and a row's residual is its own over Q's diagonal.
    """
    inverse = span.build(Curvature.uniform(problem.design.n_rows, span.step))
    (one,), targets = inverse.systems, stored(problem.design.rows, problem.origin_residuals)
    root, heavy = one.factor.inverse_root(), one.small.inverse_root() @ one.solved
    whole = dots(root.T, root.T)
    diagonal = np.maximum(whole - one.penalty * dots(heavy.T, heavy.T), 0.0)
    residual = (targets @ root.T @ root - one.penalty * targets @ heavy.T @ heavy) / diagonal
    doubt = one.factor.doubt + one.small.doubt if inverse.is_exact and span.is_resolved else np.inf
    return residual, doubt * (problem.size[:, None] + np.abs(residual)) * whole / diagonal
