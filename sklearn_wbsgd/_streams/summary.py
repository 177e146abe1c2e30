"""What a model remembers of rows that it will not see again: the curvature of their loss.

At the optimum of the rows so far, their objective has no slope. So near it, that
objective is ½ (w - w̄)ᵀ(H + Λ)(w - w̄) plus a constant, exactly so for the squared error.
"""

from typing import NamedTuple

import numpy as np

from .._losses.base import Loss, dual_step
from .._preconditioners.base import moments_of
from .._problem.problem import RowValues
from .._rows.base import Chunk
from .._rows.bulk import QUANTILE_SAMPLE
from .._runtime.compile import kernel
from .._solver.loop import Fit
from .._types import Floats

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


def curvatures(
    loss: Loss, target: Floats, weight: Floats, residual: Floats, width: Floats | float
) -> Floats:
    """Return each row's weighted curvature, averaged over two widths about its residual."""
    out = np.zeros(len(target))
    _spread(
        loss,
        target,
        weight,
        residual,
        np.atleast_1d(width),
        _FAR_SHARE,
        _FAR_WIDTH,
        out,
    )
    return out


@kernel
def _spread(
    loss: Loss,
    target: Floats,
    weight: Floats,
    residual: Floats,
    widths: Floats,
    far_share: float,
    far_width: float,
    out: Floats,
) -> None:
    for i in range(len(out)):
        y, r, width = target[i], residual[i], widths[min(i, len(widths) - 1)]
        for share, reach in (1 - far_share, width), (far_share, far_width * width):
            rise = dual_step(loss, y, r + reach, 0.0, 0.0) - dual_step(loss, y, r - reach, 0.0, 0.0)
            out[i] += share * weight[i] * rise / (2 * reach) if reach > 0.0 else 0.0


def joint_curvatures(dual: Floats, weight: Floats) -> Floats:
    """Return each class's weighted curvatures, raised as `joint` explains."""
    sizes = np.abs(dual)
    return sizes * np.maximum(1 - sizes, 0.0) * (weight * (len(dual) / (len(dual) - 1)))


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

    widths = np.full(count, MARGIN_WIDTH)
    if not loss.is_margin:
        stride = 1 + design.n_rows // QUANTILE_SAMPLE
        samples = np.hstack(rows.total(_sample, fit.point.values, stride=stride))
        widths = np.array([typical_width(loss, sample) for sample in samples])
        widths = np.where(widths > 0, widths, problem.spread / 2)
    weights, counts = rows.update(
        _curvatures, problem.targets, fit.point.values, loss=loss, widths=widths
    )
    if full:
        every = workspace.sketch.gram(weights, counts, None, False).matrices
    else:
        every = list(rows.total(moments_of, weights))
    return list(zip((Summary.of(own, design.shift, full) for own in every), widths, strict=True))


def _sample(chunk: Chunk, values: RowValues, *, stride: int) -> list[Floats]:
    return [values.residual[:, chunk.index[::stride]]]


def _curvatures(
    chunk: Chunk, target: Floats, values: RowValues, *, loss: Loss, widths: Floats
) -> tuple[Floats, Floats]:
    lines = zip(target, values.residual, widths, strict=True)
    if loss.is_joint:
        out = joint_curvatures(values.dual, chunk.weight)
    else:
        out = np.array([curvatures(loss, y, chunk.weight, r, width) for y, r, width in lines])
    return out, np.count_nonzero(out, axis=1)
