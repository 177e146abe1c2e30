"""A metric M, stored as the pieces of its inverse."""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import device
from .._types import Floats, Indices

#: What a step costs apart from its rows and its metric.
_STEP_OVERHEAD = 200
#: The cost of the arithmetic on one row in a step.
STEPPED_ROW = 120
#: A row costs this many times as much in a step as in a pass.
STEPPED_VALUE = 4


class Metric(NamedTuple):
    """M⁻¹ = TᵀT on the heavy coordinates, plus a diagonal on the centred light ones.

    A coordinate that neither part covers never moves. That is how a model without an
    intercept, and directions that X does not determine, are held at zero.
    """

    #: The heavy coordinates, and T, with one column for each of them.
    heavy: Indices
    directions: Floats
    #: One entry for each column of X, zero for heavy ones; empty if all are heavy.
    light: Floats
    center: Floats
    #: Whether T is zero above its diagonal.
    triangular: bool = False

    @classmethod
    def euclidean(cls, n_columns: int, fit_intercept: bool) -> "Metric":
        """Return the identity, which is the paper's metric."""
        intercept = np.ones((int(fit_intercept), 1))
        return cls(np.array([n_columns]), intercept, np.ones(n_columns), np.zeros(n_columns))

    @property
    def cost(self) -> int:
        """What a step in this metric costs, apart from reading its batch."""
        return metric_cost(self.directions.size, len(self.light))


def metric_cost(n_entries: int, n_light: int) -> int:
    """Return `Metric.cost`, given the size of T and the number of light columns."""
    return n_entries // 2 + 3 * n_light + 2 * int(n_entries**0.5) + _STEP_OVERHEAD


@device
def solve(metric: Metric, vector: Floats, out: Floats, scratch: Floats) -> float:
    """Set ``out`` to M⁻¹ ``vector`` and return their product.

    ``scratch`` has two rows, each as long as ``metric.heavy``.
    """
    heavy, directions, light, center, triangular = metric
    total, spill, last = 0.0, 0.0, vector[-1]
    for j in range(len(light)):
        out[j] = light[j] * (vector[j] - center[j] * last)
    for j in range(len(light)):
        total += out[j] * (vector[j] - center[j] * last)
        spill += out[j] * center[j]

    for j in range(len(heavy)):
        scratch[0, j] = vector[heavy[j]]
        scratch[1, j] = 0.0
    for k in range(len(directions)):
        along, length = 0.0, k + 1 if triangular else len(heavy)
        for j in range(length):
            along += directions[k, j] * scratch[0, j]
        total += along * along
        for j in range(length):
            scratch[1, j] += along * directions[k, j]
    for j in range(len(heavy)):
        out[heavy[j]] = scratch[1, j]
    out[-1] -= spill
    return total


def dual_norm(metric: Metric, vector: Floats) -> float:
    """Return the norm of ``vector`` in M⁻¹."""
    heavy = metric.directions @ vector[metric.heavy]
    centred = vector[: len(metric.light)] - metric.center * vector[-1]
    return float(np.sqrt(heavy @ heavy + metric.light @ centred**2))
