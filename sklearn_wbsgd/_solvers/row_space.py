"""Data with few rows and many columns, solved in the span of the rows.

The optimal w lies in that span, so the light columns can be replaced by at most n
columns with the same inner products, and then the full metric is affordable. Forming
those products squares the condition number, so the answer is proved on the original X.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from .._metric.columns import longest_columns, widest_full_metric
from .._rows.design import Design, prepare, working_memory
from .._threads import Once, Workers
from .._types import Floats, Matrix
from .ladder import Ladder
from .memory import Recollection
from .primal_dual import PrimalDual
from .problem import Problem, Round, Status

#: The longest columns are kept as they are, since they could drown the others.
_KEPT = 32


def price(design: Design) -> float:
    """Return the work after which the change of basis is worth making, if it ever is."""
    table, n_rows = design.table, len(design.index)
    fits = (
        n_rows + _KEPT <= widest_full_metric() and 16 * n_rows * table.row_cost <= working_memory()
    )
    if not fits or n_rows + _KEPT >= table.n_columns:
        return np.inf
    return n_rows**3 / 40 + n_rows**2 * table.row_cost / (8 if table.is_sparse else 200)


def _dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


class RowSpace:
    """A design of the rows of positive weight, with about as many columns as rows."""

    def __init__(self, ladder: Ladder, seed: int, workers: Workers) -> None:
        problem = ladder.problem
        self._source = design = problem.design
        self._kept = longest_columns(design, _KEPT)
        self._rest = np.delete(np.arange(design.table.n_columns), self._kept)
        light = design.table.columns(self._rest).block(design.index)
        factor, pivots, rank, _ = lapack.dpstrf(_dense(light @ light.T), lower=True)
        factor, pivots = np.tril(factor[:, :rank]), pivots - 1
        self._triangle, self._spanning = factor[:rank], light[pivots[:rank]]
        kept = _dense(design.table.columns(self._kept).block(design.index))
        reduced = np.hstack([kept, factor[np.argsort(pivots)]])
        self.design = prepare(reduced, design.weight[design.index], design.fit_intercept, workers)
        settings = replace(ladder.settings, tol=ladder.settings.tol / 10)
        self.ladder = Ladder(self.reduce(problem), settings, seed, workers)

    def reduce(self, problem: Problem) -> Problem:
        """Return the same problem on this design."""
        return Problem(self.design, problem.loss.take(self._source.index), problem.penalty)

    def expand(self, coef: Floats) -> Floats:
        """Return the coefficients of the source table that predict as ``coef`` does."""
        out = np.zeros(self._source.table.n_columns + 1)
        out[self._kept], out[-1] = coef[:_KEPT], coef[-1]
        if len(self._triangle):
            shares = linalg.solve_triangular(self._triangle, coef[_KEPT:-1], trans="T", lower=True)
            out[self._rest] = self._spanning.T @ shares
        return out


class WithRowSpace:
    """A primal-dual fit that makes one detour through the row space if it is slow."""

    def __init__(self, outer: PrimalDual, price: float, space: Once[RowSpace]) -> None:
        self._outer, self._price, self._space = outer, price, space
        self._inner: PrimalDual | None = None

    def recall(self, full: bool, workers: Workers) -> Recollection:
        """Return what a stream needs to carry on from here."""
        return self._outer.recall(full, workers)

    def advance(self, workers: Workers) -> Round:
        """Run one round, here or there, and report the best model so far."""
        outer = self._outer
        if self._inner is None and not outer.fit.is_worth(self._price):
            return outer.advance(workers)
        space, problem = self._space.get(workers), outer.fit.problem
        if self._inner is None:
            self._inner = PrimalDual(space.reduce(problem), space.ladder, None, outer.fit.rng)
            self._inner.fit.visited, self._inner.fit.steps = outer.fit.visited, outer.fit.steps
        inner = self._inner
        result = inner.advance(workers)
        outer.fit.visited, outer.fit.steps, outer.fit.estimate = (
            inner.fit.visited,
            inner.fit.steps,
            inner.fit.estimate,
        )
        dual = np.zeros(len(problem.loss.target))
        dual[problem.design.index] = inner.fit.point.dual
        point = problem.evaluate(space.expand(result.coef), dual, workers)
        outer.fit.ledger.offer(point)
        if result.status is not Status.RUNNING:
            self._inner, self._price = None, np.inf
            outer.adopt(point, workers)
        return outer.report(workers)
