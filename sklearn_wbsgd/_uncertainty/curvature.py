"""The inverse of one equation's Hessian, to as many digits as the columns allow."""

from typing import NamedTuple

import numpy as np

from .._rows.design import Design
from .._types import Flags, Floats
from .inverse import Coordinates, Inverse, invert, whitening
from .stretches import Equation
from .sums import Sums, sums_of

#: If rounding may be this share of a variance, the sums are taken again for whitened columns.
_SLIGHT_NOISE = 1e-6
#: If it may still be this share, the coefficient has no standard error.
_MOST_NOISE = 0.01


class Curvature(NamedTuple):
    #: These have the basis in which the Hessian was inverted.
    equation: Equation
    sums: Sums
    inverse: Inverse
    #: Which coefficients the Hessian does not determine.
    is_lost: Flags


def curvature_of(
    design: Design, equation: Equation, sums: Sums, is_free: Flags, is_classical: bool
) -> Curvature:
    """``is_free`` tells the columns whose coefficients were fitted."""
    require_finite(sums.hessian)
    is_estimated = np.tile(is_free, len(equation.coef))

    def hessian_of(sums: Sums) -> Floats:
        if is_classical and equation.likelihood.is_additive:  # all rows have one law of noise
            return sums.hessian * (sums.curvature / design.mass)
        return sums.hessian

    def inverse_of(sums: Sums, basis: Floats | None) -> Inverse:
        coordinates = Coordinates(basis, design.shift)
        return invert(hessian_of(sums), sums.descent, is_estimated, coordinates)

    inverse = inverse_of(sums, basis=None)
    if (inverse.noise[is_estimated & (sums.hessian.diagonal() > 0)] > _SLIGHT_NOISE).any():
        del inverse  # to save memory
        # All scores share one basis, which comes from the sum of their own blocks.
        blocks = hessian_of(sums).reshape(*equation.coef.shape, *equation.coef.shape)
        equation = equation._replace(basis=whitening(np.einsum("kikj->ij", blocks), is_free))
        sums = sums_of(design.rows, equation, is_classical)
        inverse = inverse_of(sums, equation.basis)
    return Curvature(equation, sums, inverse, is_lost=is_estimated & ~(inverse.noise < _MOST_NOISE))


def require_finite(matrix: Floats) -> None:
    if not np.isfinite(matrix).all():
        raise ValueError("The variances are too large for float64. Rescale X, y or the weights.")
