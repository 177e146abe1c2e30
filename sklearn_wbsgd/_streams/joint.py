"""Fitting one more chunk under a joint loss, with a `Summary` for each class.

The summaries leave out how the classes are coupled. Their curvature is raised by K/(K - 1) for
K classes, which makes up for that exactly when the classes are alike.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._losses.base import Losses
from .._rows.design import check_squares
from .._rows.gram import gram
from .._solver.report import Round, Status
from .._types import Array, Floats
from .coordinates import FLOOR, TOL_SHARE, Coordinates
from .summary import Summary, curvatures
from .update import Request, Stream, centred, last_round

#: Each step is solved to this share of its residual.
_FORCING = 0.03
#: So many steps share a preconditioner.
_STEPS_PER_INVERSE = 4
#: A step takes at most so many iterations of conjugate gradients.
_MOST_ITERATIONS = 30


class _Chunk:
    """The objective of a chunk and the summaries, as a function of the change of coefficients."""

    def __init__(self, streams: list[Stream], X: Array, given: Losses, request: Request) -> None:
        self.streams, self.given, self.request = streams, given, request
        heaviest = max(streams, key=lambda each: each.summary.mass).summary
        self.matrix = matrix = centred(X, given.weight, heaviest, request)
        self.shift = np.zeros(matrix.n_columns) if matrix.shift is None else matrix.shift
        self.coef = np.array([each.coef for each in streams])
        self.coef[:, -1] += self.coef[:, :-1] @ self.shift
        moments = matrix.moments(given.weight)
        check_squares(matrix, given.weight, moments)
        self.floor = moments[1] * FLOOR
        self.floor[:-1] += request.penalty
        self.earlier = self.spaces([each.summary for each in streams])

    def spaces(self, summaries: list[Summary]) -> list[Coordinates]:
        return [
            Coordinates(
                self.matrix, summary, self.floor, self.request.fit_intercept, self.request.full
            )
            for summary in summaries
        ]

    def summaries(self, scores: Floats) -> list[Summary]:
        """Return the summaries with this chunk added, at these scores."""
        (loss, y, weight), matrix, full = self.given, self.matrix, self.request.full
        weights = curvatures(loss, y, weight, scores, width=0.0)
        moments = [gram(matrix, own) for own in weights] if full else list(matrix.moments(weights))
        pairs = zip(self.streams, moments, strict=True)
        return [each.summary.merged(Summary.of(own, self.shift, full)) for each, own in pairs]

    def earlier_times(self, change: Floats) -> Floats:
        return np.array([space.times(row) for space, row in zip(self.earlier, change, strict=True)])

    def evaluate(self, change: Floats) -> tuple[float, Floats, Floats]:
        """Return the objective, minus its gradient, and the scores."""
        (loss, y, weight), pull = self.given, self.earlier_times(change)
        scores = self.matrix.times(self.coef + change)
        total = loss.value(y, scores)[0] @ weight + np.vdot(change, pull) / 2
        image = self.matrix.transposed_times(weight * loss.slope(y, scores))
        return float(total), image - pull, scores

    def newton_step(self, spaces: list[Coordinates], descent: Floats, scores: Floats) -> Floats:
        matrix, (loss, y, weight) = self.matrix, self.given
        chances = loss.curvature(y, scores)

        def whitened(gradients: Floats) -> Floats:
            pairs = zip(spaces, gradients, strict=True)
            return np.concatenate([space.whiten(row[None])[0] for space, row in pairs])

        def changes(v: Floats) -> Floats:
            pairs = zip(spaces, v.reshape(descent.shape), strict=True)
            return np.array([space.change(row) for space, row in pairs])

        def product(v: Floats) -> Floats:
            change = changes(v)
            rows = loss.hessian_times(chances, matrix.times(change)) * weight
            return whitened(matrix.transposed_times(rows) + self.earlier_times(change))

        hessian = LinearOperator((descent.size,) * 2, product, dtype=float)
        right = whitened(descent)
        enough = _FORCING * float(np.linalg.norm(right))
        return changes(cg(hessian, right, maxiter=_MOST_ITERATIONS, atol=enough)[0])


def absorb_jointly(
    streams: list[Stream], X: Array, given: Losses, request: Request
) -> list[tuple[Stream, Round]]:
    """Return each class's stream after the rows of X, and the last round of their fit."""
    chunk, status = _Chunk(streams, X, given, request), Status.MAX_ITER
    change, tol = np.zeros(chunk.coef.shape), TOL_SHARE * request.settings.tol
    objective, descent, scores = chunk.evaluate(change)
    is_ruled_by_chunk = (
        sum(each.summary.mass for each in streams)
        < np.abs(given.loss.slope(given.y, scores)).sum(0) @ given.weight
    )
    spaces, enough = chunk.earlier, tol * (objective + FLOOR * given.weight.sum())
    for steps in range(1, request.settings.max_iter + 1):
        if is_ruled_by_chunk or steps % _STEPS_PER_INVERSE == 0:
            spaces = chunk.spaces(chunk.summaries(scores))
        step = chunk.newton_step(spaces, descent, scores)
        gain = float(np.vdot(step, descent))
        while (
            gain > enough
            and not (trial := chunk.evaluate(change + step))[0] <= objective - gain / 4
        ):
            step, gain = step / 2, gain / 2
        if not gain > enough:
            status = Status.CONVERGED
            break
        change, (objective, descent, scores) = change + step, trial
    coef = chunk.coef + change
    coef[:, -1] -= coef[:, :-1] @ chunk.shift
    coef -= coef.mean(axis=0)
    after = [
        Stream(line, summary, request.penalty, each.objective + objective / len(coef), 0.0)
        for each, line, summary in zip(streams, coef, chunk.summaries(scores), strict=True)
    ]
    return [(each, last_round(each, request, X.shape[0], steps, status)) for each in after]
