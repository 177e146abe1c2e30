"""The library in whose arrays some code computes."""

from typing import Any

import numpy as np

from .._types import Array
from . import scalars
from .compile import overloaded


@overloaded(lambda _: lambda _: scalars)
def namespace(array: Array) -> Any:
    """Return the array API of an array. In a kernel, return its like for single numbers."""
    if isinstance(array, np.ndarray):  # asking it would take as long as a small product
        return np
    return scalars if type(array) is float else array.__array_namespace__()
