"""Which columns can be computed from others, whatever the loss and the fit."""

from typing import NamedTuple

import numpy as np

from .._rows.design import Design
from .._types import Flags
from .curvature import curvature_of
from .likelihoods import Uniform
from .stretches import Equation
from .sums import sums_of

#: A sum of columns is constant if its variance is below this share of the sum of theirs.
_CONSTANT = 1e-9


class Collinearity(NamedTuple):
    #: It has an entry for each column of the design, and last for the intercept.
    is_collinear: Flags
    #: Whether those columns add up to a constant, as all levels of a factor do.
    are_all_levels: bool


def collinearity_of(design: Design, is_free: Flags) -> Collinearity:
    """This takes a pass or two over the rows."""
    equation = Equation(Uniform(), np.zeros((1, len(is_free))), "sampling", class_factors=None)
    sums = sums_of(design.rows, equation, is_classical=False)
    is_collinear = curvature_of(design, equation, sums, is_free, is_classical=False).is_lost
    own, gram = np.flatnonzero(is_collinear[:-1]), sums.hessian
    spreads = gram[np.ix_(own, own)] - np.outer(gram[own, -1], gram[own, -1] / gram[-1, -1])
    return Collinearity(is_collinear, bool(abs(spreads.sum()) < _CONSTANT * spreads.trace()))
