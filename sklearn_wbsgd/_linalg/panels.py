"""A Cholesky factor that may stop after some rows, stored in *panels* of single precision.

A panel is some rows of a symmetric matrix, from the diagonal on. Where the panels end, only the
diagonal of what is left to factorise is kept. The result is Nyström's approximation of the matrix
from those rows, with the true diagonal.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.threads import parallel_map
from .._types import Array, Floats
from .cholesky import factorise


def add_square(panels: list[Array], block: Array, sign: int = 1) -> None:
    """Add BᵀB to the panels, or subtract it. B has their last columns."""

    def add(panel: Array) -> None:
        rest = block[:, -panel.shape[1] :]
        panel += (sign * rest[:, : len(panel)].T) @ rest

    parallel_map(add, panels)


class PartialFactor(NamedTuple):
    #: For each panel, the inverse root of its square corner, and the factor's rows beyond that.
    corners: list[Array]
    wings: list[Array]
    #: What is left of the diagonal after the last panel.
    rest: Floats

    def solve(self, vectors: Floats) -> Floats:
        """Return the inverse of the approximation times each row."""
        size = np.abs(vectors).max(axis=1, keepdims=True) + 1e-300
        out, start, steps = (vectors / size).astype(np.float32), 0, []
        for corner, wing in zip(self.corners, self.wings, strict=True):
            own, later = out[:, start : start + len(corner)], out[:, start + len(corner) :]
            own[:] = own @ corner.T
            later -= own @ wing
            start += len(corner)
            steps.append((own, later, corner, wing))
        out[:, start:] /= self.rest
        for own, later, corner, wing in reversed(steps):
            own[:] = (own - later @ wing.T) @ corner
        return out * size


def factorise_panels(panels: list[Array], added: Floats, damping: float) -> PartialFactor:
    """Factorise the panels in place, once ``added`` on the diagonal has made that all ones.

    The ``damping`` is added too. It must outweigh the rounding errors.
    """
    corners, wings, left = [], [], np.full(len(added), 1 + damping)
    for place, panel in enumerate(panels):
        height, start = len(panel), len(added) - panel.shape[1]
        square = panel[:, :height] + np.diag(added[start : start + height] + damping)
        corner, wing = factorise(square).inverse_root().astype(np.float32), panel[:, height:]
        wing[:] = corner @ wing
        add_square(panels[place + 1 :], wing, sign=-1)
        left = left[height:] - np.einsum("ij,ij->j", wing, wing)
        corners.append(corner)
        wings.append(wing)
    return PartialFactor(corners, wings, rest=np.maximum(left, damping))
