"""The matrices of the paper's experiments. Each function draws a new one."""

import numpy as np
from scipy import fft

ROWS, COLUMNS, GRID = 1000, 50, 20
_ROW_NUMBER = np.arange(1.0, ROWS + 1)[:, None]


def gaussian(rng):
    return rng.normal(size=(ROWS, COLUMNS))


def varied(rng):
    """Row k has variance k²."""
    return _ROW_NUMBER * gaussian(rng)


def correlated(rng):
    """Row k is uniform on [0, √3 k]."""
    return np.sqrt(3) * _ROW_NUMBER * rng.random((ROWS, COLUMNS))


def sparse(rng):
    return gaussian(rng) * (rng.random((ROWS, COLUMNS)) < 0.2)


def dct(rng):
    return fft.dct(np.eye(200), norm="ortho")


def dft(rng):
    """The unitary DFT with its rows shuffled. Each is two real rows, next to each other."""
    rows = rng.permutation(fft.fft(np.eye(200), norm="ortho"))
    pairs = np.hstack([rows.real, -rows.imag]), np.hstack([rows.imag, rows.real])
    return np.stack(pairs, axis=1).reshape(400, 400)


def tomography(rng):
    """Row i holds the length of a random line within each cell of a square grid."""
    A, edges = np.zeros((3 * GRID**2, GRID, GRID)), np.arange(GRID + 1.0)[:, None]
    for row in A:
        point, angle = GRID * rng.random(2), np.pi * rng.random()
        direction = np.array([np.cos(angle), np.sin(angle)])
        crossings = np.sort((edges - point) / direction, axis=None)
        middles = point + np.outer((crossings[1:] + crossings[:-1]) / 2, direction)
        inside = ((middles > 0) & (middles < GRID)).all(axis=1)
        np.add.at(row, tuple(middles[inside].astype(int).T), np.diff(crossings)[inside])
    return A.reshape(len(A), -1)


def phantom():
    """The image that the tomography recovers: a disc with a hole and a bright bar."""
    down, across = np.mgrid[:GRID, :GRID] - (GRID - 1) / 2
    image = 1.0 * (np.hypot(down, across) < 8.5) - (np.hypot(down + 3, across + 2) < 3)
    return (image + ((np.abs(down - 4) < 1.5) & (np.abs(across - 1) < 4))).ravel()
