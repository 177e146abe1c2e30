"""Dual coordinate ascent, which settles a chunk in a few sweeps once a stream is under way.

It minimises Σ weight · loss(y, before + A d) + ½ Σ d²/gain, whose dual has no constraint.
"""

from typing import NamedTuple

import numpy as np

from .._losses.base import Losses
from .._phases.ascent import sweeps
from .._rows.matrix import Matrix
from .._types import Floats

#: A chunk gets so many passes before it goes to the solver's loop.
_MOST_PASSES = 80


class Solved(NamedTuple):
    change: Floats
    #: The scores after that change.
    after: Floats
    objective: float
    steps: int


def ascend(
    matrix: Matrix,
    losses: Losses,
    before: Floats,
    gain: Floats,
    norms: Floats,
    tol: float,
    most: int,
) -> Solved | None:
    """Return the solution, or None if ``most`` passes do not prove it within ``tol``."""
    if not most:
        return None
    n_rows = len(before)
    columns = sweeps.Columns(
        gain=gain, whitened=np.empty((n_rows, 0)), pull=np.empty((0, 0)), load=losses.weight * norms
    )
    iterate = sweeps.Iterate(
        light=np.zeros(len(gain)),
        heavy=np.empty((3, 0)),
        dual=np.zeros(n_rows),
        scores=np.empty(n_rows),
        order=np.flatnonzero(losses.weight),
    )
    objective, gap, steps, _ = sweeps.ascend(
        matrix,
        losses,
        before,
        columns,
        iterate,
        objective=np.inf,
        tol=tol,
        most_passes=min(most, _MOST_PASSES),
        seed=1,
    )
    return (
        Solved(iterate.light, iterate.scores, objective, steps) if gap <= tol * objective else None
    )
