"""Preconditioned conjugate gradients, for several right-hand sides at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Floats
from .inverse import Inverse
from .vectors import dots


class Search(NamedTuple):
    """The last direction, with the residual before it and that residual's energy."""

    direction: Floats
    residual: Floats
    energy: Floats


class Solution(NamedTuple):
    step: Floats
    iterations: int
    #: What lets another call with the same matrix carry on.
    search: Search | None


def conjugate_gradients(
    product: Callable[[Floats], Floats],
    inverse: Inverse,
    residual: Floats,
    aim: Floats,
    forcing: float,
    most: int,
    search: Search | None = None,
    dots: Callable[[Floats, Floats], Floats] = dots,
) -> Solution:
    """Solve H d = g until the estimate of the residual's energy is below ``aim``.

    It also ends once its energy in the preconditioner has shrunk by the factor ``forcing``.
    """
    step, solved = np.zeros(residual.shape), inverse.solve(residual)
    energy = dots(residual, solved)
    enough, live = forcing * energy, energy > 0
    if most < 1:
        return Solution(solved, 0, None)
    for iteration in range(1, most + 1):
        direction = solved
        if search is not None:  # Polak and Ribière's formula tolerates an inexact `solve`
            momentum = (energy - dots(search.residual, solved)) / search.energy
            direction += np.where(live & (momentum > 0), momentum, 0.0)[:, None] * search.direction
        # The last search is let go before the product needs memory.
        flat_length, search = float(search is None), Search(direction, residual, energy)
        image = product(direction)
        curvature = dots(direction, image)
        live &= curvature > 0
        length = np.where(live, dots(residual, direction) / curvature, flat_length)[:, None]
        step += length * direction
        image *= -length
        image += residual
        residual, solved = image, inverse.solve(image)
        energy = dots(residual, solved)
        live &= energy > 0
        going = live & (energy > enough)
        if (going & (energy > aim)).any():
            continue
        if not (going & (inverse.estimate(residual, solved) > aim)).any():
            return Solution(step, iteration, search)
    return Solution(step, most, search)
