"""Arithmetic on arrays that have one row for each class or target."""

import numpy as np

from .._types import Floats


def dots(left: Floats, right: Floats) -> Floats:
    """Return the product of each row with its like."""
    return (left[:, None] @ right[:, :, None])[:, 0, 0]


def joint_dots(left: Floats, right: Floats) -> Floats:
    """Return an equal share of the sum of `dots` for each row."""
    return np.full(len(left), dots(left, right).sum() / len(left))
