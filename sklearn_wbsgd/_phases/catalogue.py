"""The phases of each solver.

A *family* is one method with each of its preconditioners, from the weakest to the strongest. It is
given by a function that returns those of its phases that apply to a problem.
"""

from collections.abc import Callable

from .._problem.problem import Problem
from .._problem.workspace import Workspace
from . import subsample, zero_loss
from .ascent import method as ascent
from .base import Phase
from .batches import primal_dual, sgd
from .interior import kink_rows, working_set
from .interior import method as interior_point
from .newton import lbfgs, linear_solve, proximal

Family = Callable[[Workspace, Problem], list[Phase]]

#: The policy looks at the last first, and takes one of negligible cost without looking further.
FAMILIES: dict[str, list[Family]] = {
    "sgd": [sgd.phases],
    "primal_dual": [
        primal_dual.phases,
        ascent.phases,
        linear_solve.phases,
        lbfgs.phases,
        proximal.phases,
        interior_point.phases,
        working_set.phases,
        kink_rows.phases,
        subsample.phases,
        zero_loss.phases,
    ],
}
