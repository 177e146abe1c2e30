"""Arithmetic on arrays that have one row for each class or target."""

from ._types import Floats


def dots(left: Floats, right: Floats) -> Floats:
    """Return the product of each row with its like."""
    return (left[:, None] @ right[:, :, None])[:, 0, 0]
