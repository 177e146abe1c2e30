"""What a model remembers of rows that it will not see again: the curvature of their loss.

At the optimum of the rows so far, their objective has no slope. So near it, that
objective is ½ (w - w̄)ᵀ(H + Λ)(w - w̄) plus a constant, exactly so for the squared error.
"""

from typing import NamedTuple

import numpy as np

from .._losses.base import Loss
from .._preconditioners.base import moments_of
from .._rows.blocks import rowwise
from .._rows.bulk import QUANTILE_SAMPLE
from .._rows.chunk import Chunk
from .._runtime.namespace import namespace
from .._solver.loop import Fit
from .._types import Array, Floats

#: ``fit`` keeps whole matrices of up to so many numbers, since a stream may never come.
_LARGEST_AFTER_FIT = 2**18
#: A column is constant if its squares about its mean are less than this share of those summed.
_LEAST_VARIATION = 1e-13
#: Half the width over which a classifier's kink is spread, in units of the margin.
MARGIN_WIDTH = 0.4
#: This share of a kink is spread more widely.
_FAR_SHARE = 0.2
#: It is spread this many times as wide.
_FAR_WIDTH = 3.0


class Summary(NamedTuple):
    """H, as the moments of rows that are weighted by the curvature of their loss."""

    mass: float
    mean: Floats
    #: The weighted sum of squares about the mean: a matrix, or just its diagonal.
    scatter: Floats

    @classmethod
    def of(cls, moments: Floats, shift: Floats, full: bool) -> "Summary":
        """Summarise a Gram matrix, or sums and squares, of rows less a shift and with a 1."""
        sums = moments[-1] if full else moments[0]
        offset = sums[:-1] / (sums[-1] or 1.0)
        squares = moments.diagonal()[:-1] if full else moments[1, :-1]
        # What is left of a constant column is a rounding error, which must not pass for data.
        varies = squares - offset * sums[:-1] > _LEAST_VARIATION * squares
        if full:
            scatter = moments[:-1, :-1] - np.outer(offset, sums[:-1])
            scatter = (scatter + scatter.T) / 2 * np.outer(varies, varies)
        else:
            scatter = (squares - offset * sums[:-1]) * varies
        return cls(float(sums[-1]), shift + offset, scatter)

    def merged(self, other: "Summary") -> "Summary":
        """Return the summary of both sets of rows, which is diagonal only if ``other`` is."""
        mass, apart = self.mass + other.mass, other.mean - self.mean
        share = other.mass / mass if mass else 0.0
        scaled = (self.mass * share) ** 0.5 * apart
        scatter = np.outer(scaled, scaled) if other.scatter.ndim == 2 else scaled * scaled
        scatter += other.scatter
        scatter += np.diag(self.scatter) if self.scatter.ndim < scatter.ndim else self.scatter
        return Summary(mass, self.mean + share * apart, scatter)


def typical_width(loss: Loss, residual: Floats) -> float:
    """Return the width over which `curvatures` should spread a kink, for these residuals."""
    if loss.is_margin or loss.constant_curvature:
        return MARGIN_WIDTH
    sizes = np.abs(residual)
    return 0.5 * float(np.median(sizes) or sizes.mean())


def curvatures(loss: Loss, y: Array, weight: Array, score: Array, width: Array) -> Array:
    """Return each row's weighted curvature, averaged over two widths about its score.

    Under a joint loss, it is each class's own, raised as `joint` explains.
    """
    xp = namespace(score)
    if loss.is_joint:
        sizes, count = xp.abs(loss.slope(y, score)), score.shape[0]
        return sizes * xp.maximum(1 - sizes, 0.0) * (weight * (count / (count - 1)))

    def over(reach: Array) -> Array:
        return (loss.slope(y, score - reach) - loss.slope(y, score + reach)) / (2 * reach + 1e-300)

    return weight * ((1 - _FAR_SHARE) * over(width) + _FAR_SHARE * over(_FAR_WIDTH * width))


def summarise(fit: Fit) -> list[tuple[Summary, float]]:
    """Return the summary of each class of a fit that has ended, and the width of its kink.

    It has only the columns of the design.
    """
    problem, workspace, design = fit.problem, fit.workspace, fit.problem.design
    loss, rows, count = problem.loss, design.rows, problem.count
    numbers = workspace.n_classes * design.n_features**2
    full = numbers <= _LARGEST_AFTER_FIT and workspace.full is not None
    if constant := loss.constant_curvature:
        moments = workspace.known_gram() if full else np.array([design.sums, design.squares])
        return [(Summary.of(constant * moments, design.shift, full), MARGIN_WIDTH)] * count

    width, (y, scores, _) = MARGIN_WIDTH, fit.point.values
    if not loss.is_margin:
        sample = rows.total(_sample, y, scores, stride=1 + design.n_rows // QUANTILE_SAMPLE)
        width = typical_width(loss, np.concatenate(sample)) or problem.spread[0] / 2
    weights = rows.defer(_curvatures, y, scores, loss=loss, width=width)
    if full:
        counts = rows.total(_counts, weights := design.stored(weights))
        every = workspace.sketch.gram(weights, counts, None, False).matrices
    else:
        every = list(rows.total(moments_of, weights))
    return [(Summary.of(own, design.shift, full), width) for own in every]


@rowwise
def _sample(chunk: Chunk, y: Array, score: Array, *, stride: int) -> list[Array]:
    return [(y - score)[0, :][chunk.weight > 0][::stride]]


@rowwise
def _curvatures(chunk: Chunk, y: Array, score: Array, *, loss: Loss, width: float) -> Array:
    return curvatures(loss, y, chunk.weight, score, width)


@rowwise
def _counts(_: Chunk, weights: Array) -> Array:
    return namespace(weights).count_nonzero(weights, axis=1)
