"""Products of a dense block of rows with a few vectors.

BLAS first packs the block, which for so few takes as long as the product. These loops take four
rows and two vectors at a time instead, and repeat the last of either where there are too few.
"""

import numpy as np

from .._runtime.compile import kernel
from .._types import Floats

#: Up to this many vectors, our own loops are quicker than BLAS.
_MOST_VECTORS = 20


def times(block: Floats, vectors: Floats) -> Floats:
    """Return ``vectors @ block.T``."""
    if len(vectors) > _MOST_VECTORS:
        return vectors @ block.T
    out = np.empty((len(vectors), len(block)))
    _times(block, vectors, out)
    return out


def add_transposed_times(block: Floats, factors: Floats, out: Floats) -> None:
    """Add ``factors @ block`` to ``out``."""
    if len(factors) > _MOST_VECTORS:
        out += factors @ block
        return
    padded = np.zeros((len(factors) + 1, len(block) + 3))
    padded[:-1, :-3] = factors
    _add_transposed_times(block, padded, out, np.zeros(block.shape[1]))


@kernel
def _times(block: Floats, vectors: Floats, out: Floats) -> None:
    last = len(block) - 1
    for i in range(0, len(block), 4):
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        row0, row1, row2, row3 = block[i], block[i1], block[i2], block[i3]
        for k in range(0, len(vectors), 2):
            k1 = min(k + 1, len(vectors) - 1)
            u, v = vectors[k], vectors[k1]
            u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = 0.0
            for j in range(len(u)):
                u0, u1, u2, u3 = (
                    u0 + row0[j] * u[j],
                    u1 + row1[j] * u[j],
                    u2 + row2[j] * u[j],
                    u3 + row3[j] * u[j],
                )
                v0, v1, v2, v3 = (
                    v0 + row0[j] * v[j],
                    v1 + row1[j] * v[j],
                    v2 + row2[j] * v[j],
                    v3 + row3[j] * v[j],
                )
            out[k, i], out[k, i1], out[k, i2], out[k, i3] = u0, u1, u2, u3
            out[k1, i], out[k1, i1], out[k1, i2], out[k1, i3] = v0, v1, v2, v3


@kernel
def _add_transposed_times(block: Floats, factors: Floats, out: Floats, spare: Floats) -> None:
    """The factors are padded with zeros."""
    last = len(block) - 1
    for i in range(0, len(block), 4):
        row0, row1 = block[i], block[min(i + 1, last)]
        row2, row3 = block[min(i + 2, last)], block[min(i + 3, last)]
        for k in range(0, len(out), 2):
            u, v = out[k], out[k + 1] if k + 1 < len(out) else spare
            f, g = factors[k], factors[k + 1]
            u0, u1, u2, u3 = f[i], f[i + 1], f[i + 2], f[i + 3]
            v0, v1, v2, v3 = g[i], g[i + 1], g[i + 2], g[i + 3]
            for j in range(len(u)):
                a, b, c, d = row0[j], row1[j], row2[j], row3[j]
                u[j] += u0 * a + u1 * b + u2 * c + u3 * d
                v[j] += v0 * a + v1 * b + v2 * c + v3 * d
