"""How widely y or some residuals are spread. A weight of 2 always equals a repeated row."""

from typing import NamedTuple

import numpy as np

from .._input.pinball import weighted_quantiles
from .._rows.blocks import PerChunk
from .._rows.bulk import QUANTILE_SAMPLE
from .._rows.chunk import Chunk
from .._rows.design import Design
from .._types import Floats

#: The standard deviation of normal noise over its median absolute deviation.
_PER_MEDIAN_DEVIATION = 1.4826
#: The mean deviation counts no row as further out than this many times the deviation that is
#: exceeded by the share below. So a few fill values cannot set it.
_FURTHEST = 10
_OUTER_SHARE = 0.05


class Spread(NamedTuple):
    """One value for each row of a design, measured from their centre or else from zero."""

    design: Design
    values: PerChunk
    is_centred: bool = True

    def standard_deviation(self) -> float:
        mean = self.design.rows.total(_sum, self.values) / self.design.mass * self.is_centred
        return self._mean_size(mean, power=2) ** 0.5

    def mean_deviation(self) -> float:
        """Return the mean distance from the median."""
        median, deviations, weight = self._deviations()
        if not (is_apart := deviations > 0).any():
            return self._mean_size(median)
        outer = _quantile(deviations[is_apart], weight[is_apart], 1 - _OUTER_SHARE)
        return self._mean_size(median, most=_FURTHEST * outer)

    def robust_deviation(self) -> float:
        """Return the standard deviation of normal noise with the same median deviation."""
        median, deviations, weight = self._deviations()
        typical = _quantile(deviations, weight, 0.5) or self._mean_size(median)
        return _PER_MEDIAN_DEVIATION * typical

    def gathered(self) -> tuple[Floats, Floats]:
        """Return the values and their weights. Remote chunks send fewer with the same quantiles."""
        rows = self.design.rows
        most = QUANTILE_SAMPLE if rows.latency else self.design.n_rows
        values, weight = rows.total(_sample, self.values, most=most)
        return np.concatenate(values), np.concatenate(weight)

    def _deviations(self) -> tuple[float, Floats, Floats]:
        """Return the median, the distances from it, and their weights."""
        values, weight = self.gathered()
        median = _quantile(values, weight, 0.5) if self.is_centred else 0.0
        return median, np.abs(values - median), weight

    def _mean_size(self, centre: float, most: float = np.inf, power: int = 1) -> float:
        total = self.design.rows.total(_sizes, self.values, centre=centre, most=most, power=power)
        return total / self.design.mass


def _quantile(values: Floats, weight: Floats, level: float) -> float:
    """Return a weighted quantile. If it falls between two values, that is their mean."""
    levels = level + np.array([-1e-12, 1e-12])
    if weight.min() == weight.max():  # then nothing need be sorted
        places = (levels * len(values)).astype(np.intp)
        return float(np.partition(values, places)[places].mean())
    return float(weighted_quantiles(values, weight, levels).mean())


def _sample(chunk: Chunk, values: Floats, *, most: int) -> tuple[list[Floats], list[Floats]]:
    own, weight = values[0, chunk.index], chunk.weight[chunk.index]
    if len(weight) <= most:
        return [own], [weight]
    levels = (np.arange(most) + 0.5) / most
    return [weighted_quantiles(own, weight, levels)], [np.full(most, weight.sum() / most)]


def _sum(chunk: Chunk, values: Floats) -> float:
    return float(values[0] @ chunk.weight)


def _sizes(chunk: Chunk, values: Floats, *, centre: float, most: float, power: int) -> float:
    sizes = np.minimum(np.abs(values[0, chunk.index] - centre), most)
    return float(sizes**power @ chunk.weight[chunk.index])
