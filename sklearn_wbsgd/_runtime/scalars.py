"""The functions of the array API that losses use, for the single numbers of a kernel."""

from builtins import abs

from numpy import exp, log, log1p

from .compile import device

__all__ = ["abs", "exp", "log", "log1p", "maximum", "minimum", "where"]

maximum, minimum = max, min


@device
def where(condition: bool, chosen: float, other: float) -> float:
    return chosen if condition else other
