"""Fitting one more chunk of rows, with a `Memory` standing in for all earlier ones.

In coordinates v where the memory and the penalty add up to ½‖v‖², a chunk is an
ordinary problem with a penalty of 1 and no intercept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._losses import Loss
from .._metric.factor import inverse_root
from .._rows.design import Design, prepare
from .._threads import Workers
from .._types import Floats, Matrix
from .driver import solve
from .memory import Memory, curvatures, remember, typical_size
from .problem import Problem, Round, Settings

#: Directions that nothing has decided yet are held by this share of the chunk's curvature.
_FLOOR = 1e-11
#: The width of a kink follows the residuals of about this many of the latest rows.
_RECENT_ROWS = 50


class Stream(NamedTuple):
    """All that one class or target carries from chunk to chunk."""

    coef: Floats
    memory: Memory
    #: The penalty under which ``coef`` was found, and the objective that it reached.
    penalty: float
    objective: float
    #: Over how wide a range of residuals a kink is spread; 0 until known.
    width: float


class _Coordinates:
    """The map from v to a change of coefficients, and the chunk's rows in terms of v."""

    def __init__(
        self, X: Matrix, design: Design, memory: Memory, chunk: Memory, penalty: float, full: bool
    ) -> None:
        centred = design.fit_intercept and (full or not sparse.issparse(X))
        self.centre = (memory if memory.mass else chunk).mean * centred
        away = memory.mean - self.centre
        floor = _FLOOR * (chunk.scatter + chunk.mass * (chunk.mean - self.centre) ** 2) + penalty
        self.intercept_scale = design.fit_intercept / np.sqrt(memory.mass + _FLOOR * chunk.mass)
        self.root: Floats
        if full:
            matrix = np.diag(memory.scatter) if memory.scatter.ndim == 1 else memory.scatter.copy()
            matrix += memory.mass * np.outer(away, away)
            self.root = _damped_root(matrix, floor)
            rows = (
                X @ self.root.T - self.centre @ self.root.T
                if sparse.issparse(X)
                else (X - self.centre) @ self.root.T
            )
        else:
            diagonal = memory.scatter + memory.mass * away**2 + floor
            self.root = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
            rows = (
                X @ sparse.diags(self.root) if sparse.issparse(X) else (X - self.centre) * self.root
            )
        columns = [rows, np.full((X.shape[0], 1), self.intercept_scale)]
        self.rows = (
            sparse.hstack(columns, format="csr") if sparse.issparse(rows) else np.hstack(columns)
        )

    def change(self, v: Floats) -> Floats:
        """Return the change of coefficients and intercept that v stands for."""
        coef = v[:-1] @ self.root if self.root.ndim == 2 else v[:-1] * self.root
        return np.append(coef, v[-1] * self.intercept_scale - self.centre @ coef)

    def whiten(self, gradient: Floats) -> Floats:
        """Return, in terms of v, a gradient in the coefficients alone."""
        return np.append(self.root @ gradient if self.root.ndim == 2 else self.root * gradient, 0.0)


def _damped_root(matrix: Floats, floor: Floats) -> Floats:
    """Return the inverse root of a singular matrix with ``floor`` added to its diagonal."""
    own = np.abs(matrix.diagonal())
    for damping in _FLOOR * 1000.0 ** np.arange(4):
        diagonal = own * (1 + damping) + floor
        np.fill_diagonal(matrix, np.where(diagonal > 0, diagonal, 1.0))
        if (root := inverse_root(matrix)) is not None:
            return root
    raise FloatingPointError("The stream overflowed float64. Rescale X, y or the weights.")


def absorb(
    stream: Stream,
    X: Matrix,
    design: Design,
    loss: Loss,
    penalty: float,
    full: bool,
    settings: Settings,
    seed: int,
    workers: Workers,
) -> tuple[Stream, Round]:
    """Return the stream after the rows of X, and the last round of their fit.

    ``design`` is that of X. ``full`` says whether the memory is to be a whole matrix.
    """
    coef, memory = stream.coef, stream.memory
    before = loss.target - (X @ coef[:-1] + coef[-1])
    bulk = design.weight * loss._replace(target=before).natural_step()
    chunk = remember(design, bulk, False, None, workers)
    space = _Coordinates(X, design, memory, chunk, penalty, full)
    objective = stream.objective
    if penalty != stream.penalty:  # the optimum of the earlier rows moves with the penalty
        v = space.whiten((stream.penalty - penalty) * coef[:-1])
        objective += 0.5 * float((penalty - stream.penalty) * coef[:-1] @ coef[:-1] - v @ v)
        coef, before = coef + space.change(v), before - space.rows @ v

    problem = Problem(
        prepare(space.rows, loss.weight, False, workers), loss._replace(target=before), 1.0
    )
    # An error left in one chunk is never made good, so each is solved closely.
    settings = replace(settings, solver="primal_dual", precondition="auto", tol=settings.tol / 10)
    result = solve(problem, None, settings, seed, workers)
    v = result.coef[:-1]
    after = before - space.rows @ v

    # Few rows are fitted too well, so their residuals beforehand also count.
    doubt = min(1.0, 2 * design.table.n_columns / len(design.index))
    width = max(typical_size(loss, after), doubt * typical_size(loss, before))
    share = len(design.index) / (len(design.index) + _RECENT_ROWS) if stream.width else 1.0
    width = share * width + (1 - share) * stream.width
    weight = curvatures(loss, after, width) if width else np.zeros(len(after))
    memory = memory.merged(remember(design, weight, full, None, workers))
    return Stream(
        coef + space.change(v), memory, penalty, objective + result.objective, width
    ), result
