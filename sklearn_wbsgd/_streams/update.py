"""Fitting one more chunk of rows, with a `Summary` standing in for all earlier ones.

In `Coordinates`, a chunk is an ordinary problem with a penalty of 1 and no intercept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._input.targets import weighted_means
from .._losses.base import Losses
from .._losses.loops import NO_ANCHOR, survey
from .._penalties.columns import ColumnRules
from .._problem.problem import Problem, over_rows
from .._rows.design import check_squares, prepare
from .._rows.gram import gram
from .._rows.table import Table
from .._settings import Settings
from .._solver.driver import solve
from .._solver.report import Round, Status
from .._types import Floats, Matrix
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


def absorb(stream: Stream, X: Matrix, losses: Losses, request: Request) -> tuple[Stream, Round]:
    """Return the stream after the rows of X, and the last round of their fit."""
    (loss, target, weight), summary, penalty = losses, stream.summary, request.penalty
    table, coef = centred(X, weight, summary, request), stream.coef.copy()
    shift = np.zeros(table.n_columns) if table.shift is None else table.shift
    coef[-1] += shift @ coef[:-1]
    before, moments = target - table.times(coef[None])[0], table.moments(weight)
    check_squares(table, weight, moments)

    spread = float(np.abs(before) @ weight) / moments[0, -1] or 1.0
    floor = moments[1] * (FLOOR / max(spread / loss.steepest, loss.smoothing))
    floor[:-1] += penalty
    space = Coordinates(table, summary, floor, request.fit_intercept, request.full)
    objective = stream.objective
    if penalty != stream.penalty:  # the optimum of the earlier rows moves with the penalty
        v = space.whiten(np.append((stream.penalty - penalty) * coef[:-1], 0.0)[None])[0]
        objective += 0.5 * float((penalty - stream.penalty) * coef[:-1] @ coef[:-1] - v @ v)
        coef += space.change(v)
        before = target - table.times(coef[None])[0]

    def summary_of(weights: Floats) -> Summary:
        own = gram(table, weights[None])[0] if request.full else table.moments(weights)
        return summary.merged(Summary.of(own, shift, request.full))

    status, width = Status.CONVERGED, MARGIN_WIDTH
    if loss.constant_curvature and request.full:  # one Newton step, with the new summary
        summary = summary_of(loss.constant_curvature * weight)
        space = Coordinates(table, summary, floor, request.fit_intercept, True)
        solved = _newton_step(table, space, losses, before)
    else:
        is_loose = request.fit_intercept and not summary.mass
        solved, norms, status = _solve(table, space, losses, before, request, is_loose)
        width, widths = _widths(stream, losses, before, solved.after, norms, table.n_columns + 1)
        summary = summary_of(curvatures(loss, target, weight, solved.after, widths))
    coef += solved.change
    coef[-1] -= shift @ coef[:-1]
    stream = Stream(coef, summary, penalty, objective + solved.objective, width)
    return stream, last_round(stream, request, table.n_rows, solved.steps, status)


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


def centred(X: Matrix, weight: Floats, summary: Summary, request: Request) -> Table:
    """Return the rows less the mean so far, unless that would make a wide sparse X dense."""
    if sparse.issparse(X) and not request.full:
        return Table.of(X)
    X = X.toarray() if sparse.issparse(X) else X
    mean = summary.mean if summary.mass else weighted_means(X, weight)
    return Table.of(X, mean * request.fit_intercept)


def _newton_step(table: Table, space: Coordinates, losses: Losses, before: Floats) -> Solved:
    (loss, target, weight), slopes = losses, np.empty((1, len(before)))
    total = over_rows(
        survey,
        loss,
        target[None],
        weight,
        before[None],
        NO_ANCHOR,
        np.zeros(1),
        np.empty(slopes.shape),
        slopes,
    )[0, 0]
    v = space.whiten(table.transposed_times(slopes))[0]
    return Solved(space.change(v), before, max(total - 0.5 * float(v @ v), 0.0), 1)


def _solve(
    table: Table,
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
        table, gain = Table.of(rows), np.append(np.ones(len(gain)), 0.0)
    norms = table.squared_norms(np.arange(table.n_rows), gain)
    # Ascent hardly moves while nothing holds the intercept.
    most = 0 if settings.asks_for_batches or is_loose else settings.max_iter
    if solved := ascend(table, losses, before, gain, norms, settings.tol, most):
        change = solved.change if rows is None else space.change(solved.change[:-1])
        return solved._replace(change=change), norms, Status.CONVERGED

    # The targets are now residuals, so their signs no longer tell the labels. Rows carry those.
    (loss, target, weight), rows = losses, space.rows() if rows is None else rows
    signs = np.sign(target) if loss.is_margin else np.ones(len(target))
    design = prepare(sparse.diags(signs) @ rows, weight, (signs * before)[None], False)
    ridge = ColumnRules.plain(design.n_columns).penalty(1.0, fit_intercept=False)
    problem = Problem.of(design, np.asarray, loss.unmirrored(), ridge)
    (last,) = solve(problem, settings, request.seed)
    v = last.coef[:-1]
    # Rows that cost nothing to fit, such as those of one class, leave only the floor to prove.
    is_fitted = last.objective <= FLOOR * problem.origin_objective[0]
    return (
        Solved(space.change(v), before - rows @ v, last.objective, last.steps),
        norms,
        Status.CONVERGED if is_fitted else last.status,
    )


def _widths(
    stream: Stream, losses: Losses, before: Floats, after: Floats, norms: Floats, rank: int
) -> tuple[float, Floats | float]:
    """Return the stream's new width, and that of each row: how far its residual may yet move."""
    loss, _, weight = losses
    if loss.is_margin:
        load = weight * norms
        doubt = load / (1 + load.sum() / rank)
        return MARGIN_WIDTH, np.sqrt(MARGIN_WIDTH**2 + doubt)
    # Few rows are fitted too well, so their residuals beforehand also count.
    index = np.flatnonzero(weight)
    least = min(1.0, 2 * rank / len(index)) * typical_width(loss, before[index])
    share = len(index) / (len(index) + _RECENT_ROWS) if stream.width else 1.0
    width = share * max(typical_width(loss, after[index]), least) + (1 - share) * stream.width
    return width, width
