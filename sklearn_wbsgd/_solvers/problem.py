"""What a solver is given and what it gives back."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from .._compile import kernel
from .._losses import Loss, shortfall, slope
from .._rows.design import Design
from .._rows.primitives import AHEAD, Rows, axpys, dots, prefetch, quad_at
from .._threads import Workers
from .._types import Floats, Indices
from .memory import Recollection

#: What a round costs in Python, in the unit of all costs: stored values of X visited.
ROUND_COST = 5e5


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters that steer a solver."""

    solver: str
    batch_size: int | str
    partition: str
    lipschitz: str
    sampling: str
    precondition: str
    step_size: float | str
    average: float
    tol: float
    max_iter: int


class Status(Enum):
    """Where a fit stands."""

    RUNNING = "running"
    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    #: float64 cannot represent or verify a better answer.
    PRECISION = "precision"
    #: A fit on Dask could gather too few rows to get any further.
    STALLED = "stalled"
    #: A callback asked for it.
    STOPPED = "stopped"


class Round(NamedTuple):
    """The best model so far, at the end of a round."""

    #: For the user's X, with the intercept last.
    coef: Floats
    objective: float
    #: Relative distance from the optimum: a bound once converged, else an estimate.
    gap: float
    passes: float
    steps: int
    batch_size: int
    status: Status
    #: Present once the fit has ended.
    recollection: Recollection | None = None


class Solver(Protocol):
    """The changing state of one fit."""

    def advance(self, workers: Workers) -> Round:
        """Run one round and report on it."""

    def recall(self, full: bool, workers: Workers) -> Recollection:
        """Return what a stream needs to carry on from here."""


class Point(NamedTuple):
    """Coefficients w and dual values a, with all that one pass tells about them."""

    coef: Floats
    dual: Floats
    residual: Floats
    #: z = AᵀSa. At the optimum it equals Λw.
    pull: Floats
    objective: float
    #: The part of the duality gap that comes from dual values at odds with residuals.
    mismatch: float
    #: By how much combining points may have magnified the rounding errors of a pass.
    blur: float = 1.0


@dataclass(frozen=True)
class Problem:
    """Minimise Σ weight·loss(target - Aw) + penalty/2·‖w‖², the intercept aside."""

    design: Design
    loss: Loss
    penalty: float
    #: What the estimator will add to the intercept.
    offset: float = 0.0

    def imbalance(self, point: Point) -> Floats:
        """Return z - Λw."""
        out = point.pull - self.penalty * point.coef
        out[-1] = point.pull[-1] if self.design.fit_intercept else 0.0
        return out

    def origin(self) -> Point:
        """Return the point at which every coefficient and dual value is zero."""
        coef, pull = np.zeros((2, self.design.table.n_columns + 1))
        dual = np.zeros(len(self.loss.target))
        objective = self.loss.mismatch(self.loss.target, dual)
        return Point(coef, dual, self.loss.target, pull, objective, objective)

    def evaluate(self, coef: Floats, dual: Floats | None, workers: Workers) -> Point:
        """Make one pass. Without ``dual``, each row takes the slope of its loss."""
        table, index = self.design.table, self.design.index
        reset = dual is None
        duals = np.zeros(table.n_rows) if dual is None else dual
        residual = np.zeros(table.n_rows)

        def run(part: slice) -> tuple[float, float, Floats]:
            pull = np.zeros(len(coef))
            state = duals, residual, pull, np.empty(4)
            return *_evaluate(table.rows, self.loss, index[part], coef, reset, *state), pull

        losses, mismatches, pulls = zip(*workers.map(run, table.pieces(len(index))), strict=True)
        objective = sum(losses) + 0.5 * self.penalty * float(coef[:-1] @ coef[:-1])
        return Point(coef, duals, residual, sum(pulls[1:], pulls[0]), objective, sum(mismatches))


@kernel
def _evaluate(
    rows: Rows,
    loss: Loss,
    index: Indices,
    coef: Floats,
    reset: bool,
    dual: Floats,
    residual: Floats,
    pull: Floats,
    four: Floats,
) -> tuple[float, float]:
    table, kind, target, weight = loss
    total = mismatch = 0.0
    for first in range(0, len(index), 4):
        for k in range(first + AHEAD, min(first + AHEAD + 4, len(index))):
            prefetch(rows, index[k])
        quad = quad_at(index, first, len(index))
        dots(rows, quad, coef, four)
        for m in range(4):
            i, prediction, four[m] = quad[m], four[m], 0.0
            if first + m < len(index):
                residual[i] = target[i] - prediction
                best = slope(table, kind[i], residual[i])
                if reset:
                    dual[i] = best
                total += weight[i] * shortfall(table, kind[i], residual[i], 0.0, best)
                mismatch += weight[i] * shortfall(table, kind[i], residual[i], dual[i], best)
                four[m] = weight[i] * dual[i]
        axpys(rows, quad, four, pull)
    return total, mismatch
