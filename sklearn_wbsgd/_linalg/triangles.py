"""Large symmetric matrices: adding products to them, and their Cholesky factors.

SciPy's Python wrappers of BLAS hold the interpreter's lock and cannot work on a part of a
matrix. So these call the same routines through its Cython interface. Matrices are stored by
rows, and only their lower triangles count.
"""

import ctypes
from functools import cache, partial
from typing import Any

import numpy as np
import scipy
from scipy.linalg import cython_blas, cython_lapack, lapack

from .._runtime.threads import parallel_map, split
from .._types import Array, Floats

#: SciPy can be built for a BLAS that takes 64-bit integers.
_BUILD = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
_INTEGER = ctypes.c_int64 if _BUILD.get("cython blas ilp64") else ctypes.c_int
#: Threads share a Cholesky factor in tiles of about this many rows.
TILE = 192


@cache
def _routine(name: str) -> Any:
    module = cython_lapack if name.endswith("potrf") else cython_blas
    routine = scipy.LowLevelCallable.from_cython(module, name)
    read = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = read(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(None)(address(routine.function, routine.signature.encode()))


def _call(name: str, single: bool, *arguments: Any) -> None:
    """Fortran sees each matrix transposed, and is told the distance between its rows."""
    pointers: list[Any] = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            stride = _INTEGER(max(each.strides[0] // each.itemsize, each.shape[1]))
            pointers += [ctypes.c_void_p(each.ctypes.data), ctypes.byref(stride)]
        elif isinstance(each, float):
            pointers.append(ctypes.byref((ctypes.c_float if single else ctypes.c_double)(each)))
        elif isinstance(each, bytes):
            pointers.append(ctypes.c_char_p(each))
        else:
            pointers.append(ctypes.byref(_INTEGER(each) if isinstance(each, int) else each))
    _routine(("s" if single else "d") + name)(*pointers)


def add_square(total: Array, block: Array, of_rows: bool, factor: float = 1.0) -> None:
    """Add a multiple of B Bᵀ, or else of BᵀB, to a triangle of B's type."""
    turn = b"T" if of_rows else b"N"
    _call(
        "syrk",
        block.itemsize == 4,
        b"U",
        turn,
        len(total),
        block.shape[1 if of_rows else 0],
        factor,
        block,
        1.0,
        total,
    )


def _tiles(start: int, stop: int) -> list[slice]:
    parts = split(stop - start, -(-(stop - start) // TILE))
    return [slice(start + part.start, start + part.stop) for part in parts if start < stop]


def mirror(matrix: Floats) -> Floats:
    """Complete a matrix that is zero above its diagonal."""
    for rows in _tiles(0, len(matrix)):
        matrix[: rows.start, rows] = matrix[rows, : rows.start].T
        matrix[rows, rows] += np.tril(matrix[rows, rows], -1).T
    return matrix


def cholesky(matrix: Floats, scale: Floats, damping: float, single: bool) -> Array | None:
    """Return the lower factor of D M D + ``damping`` I, or None if it has none."""
    size, kind = len(matrix), np.float32 if single else np.float64
    if size <= 2 * TILE:
        scaled = (matrix * scale * scale[:, None]).astype(kind, copy=False)
        if damping:
            np.fill_diagonal(scaled, 1 + damping)
        upper, failed = (lapack.spotrf if single else lapack.dpotrf)(scaled.T, overwrite_a=True)
        return None if failed else upper.T
    lower, tiles = np.zeros((size, size), kind), _tiles(0, size)

    def fill(rows: slice) -> None:
        part = matrix[rows, : rows.stop] * scale[: rows.stop]
        np.multiply(part, scale[rows, None], out=lower[rows, : rows.stop])
        lower[rows, rows] = np.tril(lower[rows, rows])

    def divide(pivot: slice, rows: slice) -> None:
        panel, corner = lower[rows, pivot], lower[pivot, pivot]
        _call("trsm", single, b"L", b"U", b"T", b"N", *panel.shape[::-1], 1.0, corner, panel)

    def eliminate(pivot: slice, rows: slice) -> None:
        between = slice(pivot.stop, rows.start)
        panel, above, out = lower[rows, pivot], lower[between, pivot], lower[rows, between]
        add_square(lower[rows, rows], panel, True, -1.0)
        if len(above):
            _call(
                "gemm", single, b"T", b"N", len(above), *panel.shape, -1.0, above, panel, 1.0, out
            )

    parallel_map(fill, tiles[::-1])
    if damping:
        np.fill_diagonal(lower, 1 + damping)
    for place, pivot in enumerate(tiles):
        failed, below = _INTEGER(), tiles[:place:-1]  # the longest rows first
        _call("potrf", single, b"U", pivot.stop - pivot.start, lower[pivot, pivot], failed)
        if failed.value:
            return None
        parallel_map(partial(divide, pivot), below)
        parallel_map(partial(eliminate, pivot), below)
    return lower
