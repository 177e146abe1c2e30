"""Fitting one more chunk of rows, with a `Summary` standing in for all earlier ones.

In `Coordinates`, a chunk is an ordinary problem with a penalty of 1 and no intercept.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._input.targets import weighted_means
from .._losses.base import Losses
from .._penalties.columns import ColumnRules
from .._problem.problem import Problem
from .._rows.design import check_squares, prepare
from .._rows.gram import gram
from .._rows.matrix import Matrix
from .._rows.sparse import matrix_of
from .._settings import Settings
from .._solver.driver import solve
from .._solver.report import Round, Status
from .._types import Array, Floats
from .ascent import Solved, ascend
from .coordinates import FLOOR, TOL_SHARE, Coordinates
from .summary import MARGIN_WIDTH, Summary, curvatures, typical_width

#: The width of a kink follows the residuals of about this many of the latest rows.
_RECENT_ROWS = 50


class Stream(NamedTuple):
    """All that one class or target carries from chunk to chunk."""

    coef: Floats
    summary: Summary
    #: The penalty under which ``coef`` was found, and the objective that it reached.
    penalty: float
    objective: float
    #: Over how wide a range of residuals a kink is spread; 0 until known.
    width: float


class Request(NamedTuple):
    """How the estimator wants a chunk taken in."""

    penalty: float
    fit_intercept: bool
    #: Whether the summary is to be a whole matrix.
    full: bool
    settings: Settings
    seed: int


def absorb(stream: Stream, X: Array, losses: Losses, request: Request) -> tuple[Stream, Round]:
    """Return the stream after the rows of X, and the last round of their fit."""
    (loss, y, weight), summary, penalty = losses, stream.summary, request.penalty
    matrix, coef = centred(X, weight, summary, request), stream.coef.copy()
    shift = np.zeros(matrix.n_columns) if matrix.shift is None else matrix.shift
    coef[-1] += shift @ coef[:-1]
    before, moments = matrix.times(coef[None])[0], matrix.moments(weight)
    check_squares(matrix, weight, moments)

    spread = float(np.abs(y - before) @ weight) / moments[0, -1] or 1.0
    floor = moments[1] * (FLOOR / max(spread / loss.steepest, loss.smoothing))
    floor[:-1] += penalty
    space = Coordinates(matrix, summary, floor, request.fit_intercept, request.full)
    objective = stream.objective
    if penalty != stream.penalty:  # the optimum of the earlier rows moves with the penalty
        v = space.whiten(np.append((stream.penalty - penalty) * coef[:-1], 0.0)[None])[0]
        objective += 0.5 * float((penalty - stream.penalty) * coef[:-1] @ coef[:-1] - v @ v)
        coef += space.change(v)
        before = matrix.times(coef[None])[0]

    def summary_of(weights: Floats) -> Summary:
        own = gram(matrix, weights) if request.full else matrix.moments(weights)
        return summary.merged(Summary.of(own, shift, request.full))

    status, width = Status.CONVERGED, MARGIN_WIDTH
    if loss.constant_curvature and request.full:  # one Newton step, with the new summary
        summary = summary_of(loss.constant_curvature * weight)
        space = Coordinates(matrix, summary, floor, request.fit_intercept, True)
        solved = _newton_step(matrix, space, losses, before)
    else:
        is_loose = request.fit_intercept and not summary.mass
        solved, norms, status = _solve(matrix, space, losses, before, request, is_loose)
        width, widths = _widths(stream, losses, before, solved.after, norms, matrix.n_columns + 1)
        summary = summary_of(curvatures(loss, y, weight, solved.after, widths))
    coef += solved.change
    coef[-1] -= shift @ coef[:-1]
    stream = Stream(coef, summary, penalty, objective + solved.objective, width)
    return stream, last_round(stream, request, matrix.n_rows, solved.steps, status)


def last_round(stream: Stream, request: Request, n_rows: int, steps: int, status: Status) -> Round:
    """Return the report of a stream that has just taken in so many rows."""
    if not np.isfinite(stream.coef).all():
        raise FloatingPointError("The stream overflowed float64. Rescale X, y or the weights.")
    size = request.settings.batch_size
    size = n_rows if isinstance(size, str) else min(size, n_rows)
    return Round(
        coef=stream.coef,
        objective=stream.objective,
        gap=np.inf,
        estimate=np.inf,
        passes=1.0,
        steps=steps,
        batch_size=size,
        status=status,
    )


def centred(X: Array, weight: Floats, summary: Summary, request: Request) -> Matrix:
    """Return the rows less the mean so far, unless that would make a wide sparse X dense."""
    if sparse.issparse(X) and not request.full:
        return matrix_of(X)
    X = X.toarray() if sparse.issparse(X) else X
    mean = summary.mean if summary.mass else weighted_means(X, weight)
    return matrix_of(X, mean * request.fit_intercept)


def _newton_step(matrix: Matrix, space: Coordinates, losses: Losses, before: Floats) -> Solved:
    loss, y, weight = losses
    total = float(loss.value(y, before) @ weight)
    v = space.whiten(matrix.transposed_times((weight * loss.slope(y, before))[None]))[0]
    return Solved(space.change(v), before, max(total - 0.5 * float(v @ v), 0.0), 1)


def _solve(
    matrix: Matrix,
    space: Coordinates,
    losses: Losses,
    before: Floats,
    request: Request,
    is_loose: bool,
) -> tuple[Solved, Floats, Status]:
    """Return the solution, the squared norms of the rows in terms of v, and how it ended."""
    settings = replace(request.settings, solver="primal_dual", precondition="auto")
    settings, gain = replace(settings, tol=TOL_SHARE * settings.tol), space.gain
    rows = space.rows() if request.full else None
    if rows is not None:
        matrix, gain = matrix_of(rows), np.append(np.ones(len(gain)), 0.0)
    norms = matrix.squared_norms(gain)
    # Ascent hardly moves while nothing holds the intercept.
    most = 0 if settings.asks_for_batches or is_loose else settings.max_iter
    if solved := ascend(matrix, losses, before, gain, norms, settings.tol, most):
        change = solved.change if rows is None else space.change(solved.change[:-1])
        return solved._replace(change=change), norms, Status.CONVERGED

    rows = space.rows() if rows is None else rows
    problem = _with_offset(rows, losses, before)
    (last,) = solve(problem, settings, request.seed)
    v = last.coef[:-2]
    # Rows that cost nothing to fit, such as those of one class, leave only the floor to prove.
    is_fitted = last.objective <= FLOOR * problem.origin_objective[0]
    return (
        Solved(space.change(v), before + rows @ v, last.objective, last.steps),
        norms,
        Status.CONVERGED if is_fitted else last.status,
    )


def _with_offset(rows: Array, losses: Losses, before: Floats) -> Problem:
    """Return the problem in v. The scores so far are a last column, held at a coefficient of 1."""
    stack = partial(sparse.hstack, format="csr") if sparse.issparse(rows) else np.hstack
    X = stack([rows, before[:, None]])
    is_offset = np.arange(X.shape[1]) == rows.shape[1]
    design = prepare(X, losses.weight, losses.y[:, None], False, needed=is_offset)
    lower, upper = (np.where(is_offset, 1.0, end) for end in (-np.inf, np.inf))
    rules = ColumnRules(0.0, factor=1.0 * ~is_offset, lower=lower, upper=upper).take(design.kept)
    ridge = rules.penalty(1.0, fit_intercept=False)
    return Problem.of(design, np.transpose, losses.loss, ridge, offsets=np.zeros(1))


def _widths(
    stream: Stream, losses: Losses, before: Floats, after: Floats, norms: Floats, rank: int
) -> tuple[float, Floats | float]:
    """Return the stream's new width, and that of each row: how far its residual may yet move."""
    loss, y, weight = losses
    if loss.is_margin:
        load = weight * norms
        doubt = load / (1 + load.sum() / rank)
        return MARGIN_WIDTH, np.sqrt(MARGIN_WIDTH**2 + doubt)
    # Few rows are fitted too well, so their residuals beforehand also count.
    index = np.flatnonzero(weight)
    least = min(1.0, 2 * rank / len(index)) * typical_width(loss, (y - before)[index])
    share = len(index) / (len(index) + _RECENT_ROWS) if stream.width else 1.0
    width = share * max(typical_width(loss, (y - after)[index]), least) + (1 - share) * stream.width
    return width, width
