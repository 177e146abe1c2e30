"""Coordinates in which nearly collinear columns are well conditioned.

A Gram matrix squares the condition number, so it cannot tell a nearly dependent column from
a dependent one. Each *doubtful* column is therefore replaced by what is left of it after
subtracting its fit on the others. That remainder is measured on the rows themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._linalg.cholesky import clear_pivots, factorise
from .._proof.margins import NOISE_MARGIN
from .._types import EPS, Floats, Indices

#: Columns count as dependent only if rounding can hide no more than this share of their bulk.
_HIDDEN_SHARE = 1e-3
#: A column with a smaller pivot than this is measured again on the rows.
_LEAST_PIVOT = 1e-5
#: No more than this share of a column can count as rounding errors.
_MOST_NOISE = 1e-5
#: A column that depends on others falls by this factor to rounding level in one step.
_CLEAR_DROP = 1e6
#: An entry of a null direction below this is zero.
_NEGLIGIBLE_ENTRY = 1e-11
#: Removing such directions from a step may change its predictions by this share.
_HARMLESS_PROJECTION = 1e-9


@dataclass(frozen=True)
class Basis:
    """Some of the coordinates as they are, and then the directions in ``extra``."""

    width: int
    clear: Indices
    extra: Floats
    #: Directions that the data leave open, and the map from a vector to its share of each.
    #: Both are None unless removing those shares is safe.
    null: Floats | None = None
    shares: Floats | None = None
    #: False if rounding hides whether some direction is determined.
    resolved: bool = True
    #: With a ridge too slight to be measured beside the rows, an orthonormal basis of the
    #: directions that it alone decides, for coefficients times the root of the ridge.
    dropped: Floats | None = None
    #: The rounding error of the slopes along ``extra``, as a share of the dual values' norm.
    leak: float = 0.0

    @classmethod
    def plain(cls, width: int, clear: Indices) -> "Basis":
        return cls(width, clear, np.zeros((0, width)))

    @property
    def rank(self) -> int:
        return len(self.clear) + len(self.extra)

    @property
    def is_identity(self) -> bool:
        return len(self.clear) == self.width

    def express(self, gradients: Floats) -> Floats:
        """Return gradients, or rows of A, in this basis."""
        if self.is_identity:
            return gradients
        own = gradients[:, self.clear]
        return np.hstack([own, gradients @ self.extra.T]) if len(self.extra) else own

    def combine(self, steps: Floats) -> Floats:
        """Return steps in this basis as changes of the coefficients."""
        if self.is_identity:
            return steps
        out = steps[:, len(self.clear) :] @ self.extra
        out[:, self.clear] += steps[:, : len(self.clear)]
        return self.shortest(out)

    def shortest(self, coef: Floats) -> Floats:
        """Return the shortest coefficients that predict alike, as `LinearRegression` does."""
        if self.null is None or self.shares is None:
            return coef
        return coef - coef @ self.shares @ self.null

    def shorter(self, coef: Floats, lower: Floats, upper: Floats) -> Floats:
        """Shorten one row of coefficients along each open direction, as far as bounds allow.

        A coefficient that is at a bound stays there.
        """
        coef = coef.copy()
        for direction in () if self.null is None else self.null:
            moves, columns = np.flatnonzero(direction), direction[:-1]
            ends = (np.array([lower[moves], upper[moves]]) - coef[moves]) / direction[moves]
            if ends.all():
                best = -(coef[:-1] @ columns) / (columns @ columns)
                coef += np.clip(best, ends.min(axis=0).max(), ends.max(axis=0).min()) * direction
        return np.clip(coef, lower, upper)

    def matrix(self, gram: Floats, wide: Floats | None, small: Floats | None) -> Floats:
        """Return a Gram matrix in this basis, given its products with ``extra``."""
        own = gram if self.is_identity else gram[np.ix_(self.clear, self.clear)]
        if wide is None or small is None:
            return own
        return np.block([[own, wide[:, self.clear].T], [wide[:, self.clear], small]])

    def add_ridge(self, matrix: Floats, ridge: Floats) -> None:
        """Add a diagonal matrix, which is given in the original coordinates, in place."""
        count = len(self.clear)
        matrix.flat[: count * (self.rank + 1) : self.rank + 1] += ridge[self.clear]
        if len(self.extra):
            weighted = self.extra * ridge
            matrix[count:, :count] += weighted[:, self.clear]
            matrix[:count, count:] += weighted[:, self.clear].T
            matrix[count:, count:] += weighted @ self.extra.T


def find_basis(
    gram: Floats,
    products: Callable[[Floats], tuple[Floats, Floats]],
    live: Indices,
    ridge: Floats,
    magnitude: Floats,
    swamping: Floats,
) -> Basis:
    """Return a basis for the ``live`` columns of a Gram matrix with a ridge added.

    ``products`` is `gram.products` of the rows, and ``magnitude`` each column's norm before
    centring, which sets its rounding error. ``swamping`` is as in `Design`.
    """
    width = len(gram)
    matrix = gram + np.diag(ridge)
    scale = np.sqrt(matrix.diagonal())
    unit = matrix[np.ix_(live, live)] / scale[live] / scale[live, None]
    clear, doubtful = (live[part] for part in clear_pivots(unit, _LEAST_PIVOT))
    if not len(doubtful):
        return Basis.plain(width, clear)
    factor = factorise(matrix[np.ix_(clear, clear)])

    def measured(vectors: Floats) -> tuple[Floats, Floats]:
        wide, small = products(vectors)
        return wide + vectors * ridge, small + (vectors * ridge) @ vectors.T

    def noise_of(vectors: Floats) -> Floats:
        noise = NOISE_MARGIN * EPS * np.linalg.norm(vectors * magnitude, axis=1)
        return np.minimum(noise, _MOST_NOISE)

    pending = np.zeros((len(doubtful), width))
    pending[np.arange(len(doubtful)), doubtful] = 1 / scale[doubtful]
    pending[:, clear] -= factor.solve(matrix[np.ix_(doubtful, clear)] / scale[doubtful, None])
    extra, null, remainders = np.zeros((0, width)), [np.zeros((0, width))], [np.zeros(0)]
    before, resolved = np.ones(len(pending)), True
    while len(pending):
        known = len(extra)
        for _ in range(2 if known else 1):  # subtracting a fit leaves errors of its own
            wide, small = measured(np.vstack([extra, pending]))
            pending[:, clear] -= factor.solve(wide[known:, clear])
            pending -= small[known:, :known] @ extra
        small = measured(pending)[1]
        sizes, noise = np.sqrt(small.diagonal()), noise_of(pending)
        lost = sizes <= noise
        # A dependent column drops to rounding level at once. One that fades may be real.
        resolved &= bool((before[lost] > np.minimum(_CLEAR_DROP * noise[lost], 0.5)).all())
        null.append(pending[lost])
        remainders.append(sizes[lost])
        if lost.all():
            break
        pending, sizes, small = pending[~lost], sizes[~lost], small[np.ix_(~lost, ~lost)]
        # Larger remainders go first, as their fit adds the least rounding to the others.
        large = np.flatnonzero(sizes > sizes.max() * _LEAST_PIVOT**0.5)
        unit = small[np.ix_(large, large)] / sizes[large] / sizes[large, None]
        taken = large[clear_pivots(unit, _LEAST_PIVOT)[0]]
        root = factorise(small[np.ix_(taken, taken)]).inverse_root()
        # What one remainder adds to the earlier ones can be noise, though neither is. Such a one
        # stays pending, to be measured again.
        fresh, added = root @ pending[taken], 1 / root.diagonal()
        is_real = added > noise_of(fresh * added[:, None])
        is_real[0] = True
        extra, taken = np.vstack([extra, fresh[is_real]]), taken[is_real]
        pending, before = np.delete(pending, taken, axis=0), np.delete(sizes, taken)

    # A direction that only the ridge decides does not move the predictions.
    in_rows = np.maximum(1 - extra**2 @ ridge, 0.0)
    leak = EPS * float(np.sqrt(in_rows @ extra**2 @ gram.diagonal()))
    open_ = np.vstack(null)
    # Columns that share a huge fill value seem equal, however much their other values differ.
    entries = np.abs(open_ * scale)
    hidden = entries[:, :-1] * swamping * NOISE_MARGIN * EPS
    resolved &= not ((hidden >= _HIDDEN_SHARE) & (entries[:, :-1] >= _NEGLIGIBLE_ENTRY)).any()
    basis = Basis(width, clear, extra, resolved=resolved, leak=leak)
    open_[entries < _NEGLIGIBLE_ENTRY] = 0.0
    is_ridged = (open_ * ridge).any(axis=1)
    if is_ridged.any():
        basis = replace(basis, dropped=np.linalg.qr((open_[is_ridged] * np.sqrt(ridge)).T)[0].T)
    if not len(open_ := open_[~is_ridged]):
        return basis
    # Very unequal column scales can spoil the projection, so its effect is checked.
    shares = np.pad(_pseudo_inverse(open_[:, :-1]), [(0, 1), (0, 0)])
    steps = np.vstack([shares[clear] / scale[clear, None], extra @ shares])
    remainder = np.maximum(np.concatenate(remainders)[~is_ridged], EPS)
    if (np.abs(steps) @ remainder).max(initial=0.0) > _HARMLESS_PROJECTION:
        return basis
    return replace(basis, null=open_, shares=shares)


def _pseudo_inverse(rows: Floats) -> Floats:
    return factorise(rows @ rows.T).solve(rows.T)
