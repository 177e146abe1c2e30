"""What a fit tells about each class or target at the end of a round."""

from enum import Enum
from typing import NamedTuple

from .._types import Floats


class Status(Enum):
    RUNNING = "running"
    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    #: float64 cannot represent or verify a better answer.
    PRECISION = "precision"
    #: float64 cannot tell whether some direction is determined, so it was left out.
    DROPPED = "dropped"
    #: Nothing but a penalty would keep the coefficients from growing for ever.
    SEPARABLE = "separable"
    #: A callback asked for it.
    STOPPED = "stopped"


class Round(NamedTuple):
    """The best model so far."""

    #: For the user's X and y, with the intercept last.
    coef: Floats
    objective: float
    #: The relative distance from the optimum: a bound, which may be infinite, and a guess.
    gap: float
    estimate: float
    passes: float
    steps: int
    batch_size: int
    status: Status
