"""Array aliases used in annotations throughout the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
#: y as an encoding stores it, with one entry or row for each row of X.
Codes: TypeAlias = NDArray[Any]
#: An array of any library, or a SciPy CSR matrix.
Array: TypeAlias = Any

EPS = float(np.finfo(np.float64).eps)
Flags = NDArray[np.bool_]
#: The strength of a penalty: one for all classes or targets, or one for each.
Strength: TypeAlias = float | Floats
