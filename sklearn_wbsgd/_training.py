"""The checked data of one call to ``fit``, on which several problems can be solved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ._rows.design import Design
from ._solvers.driver import Lockstep, solvers_in_memory
from ._solvers.problem import Problem, Round, Settings, Solver
from ._targets import Encoding
from ._threads import Workers
from ._types import Floats


@dataclass(frozen=True)
class Objective:
    """A loss for each class or target, and the penalty that they share."""

    encoding: Encoding
    penalty: float


class Data(Protocol):
    """Rows in memory or on Dask. Coefficients are the user's, less the target's offset."""

    @property
    def design(self) -> Design:
        """A design with the mean and the total weight of all rows."""

    def solvers(
        self,
        objective: Objective,
        starts: Sequence[Floats | None],
        settings: Settings,
        seed: int,
        workers: Workers,
    ) -> Callable[[int], Solver]:
        """Return the function that starts a solver on each class or target."""

    def loss(self, encoding: Encoding, number: int, coef: Floats, workers: Workers) -> float:
        """Return the total loss of a model."""

    def residuals(
        self, encoding: Encoding, number: int, coef: Floats, workers: Workers
    ) -> tuple[Floats, Floats]:
        """Return a model's residuals and their weights, or fewer with the same quantiles."""


@dataclass(frozen=True)
class InMemory:
    """Rows in an array, a sparse matrix or a memory map."""

    design: Design
    codes: NDArray[Any]

    def _problem(self, encoding: Encoding, number: int, penalty: float = 0.0) -> Problem:
        loss = encoding.loss(number, self.codes, self.design.weight)
        return Problem(self.design, loss, penalty, encoding.offsets[number])

    def solvers(
        self,
        objective: Objective,
        starts: Sequence[Floats | None],
        settings: Settings,
        seed: int,
        workers: Workers,
    ) -> Callable[[int], Solver]:
        def problem_of(number: int) -> Problem:
            return self._problem(objective.encoding, number, objective.penalty)

        return solvers_in_memory(problem_of, starts, settings, seed, workers)

    def loss(self, encoding: Encoding, number: int, coef: Floats, workers: Workers) -> float:
        problem = self._problem(encoding, number)
        return problem.evaluate(self.design.from_user(coef), None, workers).objective

    def residuals(
        self, encoding: Encoding, number: int, coef: Floats, workers: Workers
    ) -> tuple[Floats, Floats]:
        design = self.design
        point = self._problem(encoding, number).evaluate(design.from_user(coef), None, workers)
        return point.residual[design.index], design.weight[design.index]


@dataclass(frozen=True)
class Training:
    """Some data, and how the estimator wants problems on it solved."""

    data: Data
    settings: Settings
    seed: int
    workers: Workers

    def start(self, objective: Objective, starts: Sequence[Floats | None]) -> Lockstep:
        """Return the solvers of every class or target, before their first round."""
        begin = self.data.solvers(objective, starts, self.settings, self.seed, self.workers)
        return Lockstep(begin, len(starts), self.data.design.n_features, self.workers)

    def solve(
        self, objective: Objective, starts: dict[int, Floats | None], tol: float
    ) -> dict[int, Round]:
        """Solve for some classes or targets, unwatched and with the default solver."""
        settings = replace(self.settings, solver="primal_dual", precondition="auto", tol=tol)
        every = [starts.get(number) for number in range(len(objective.encoding.offsets))]
        begin = self.data.solvers(objective, every, settings, self.seed, self.workers)
        numbers, width = list(starts), self.data.design.n_features
        fits = Lockstep(lambda k: begin(numbers[k]), len(numbers), width, self.workers)
        while fits.unfinished:
            fits.advance()
        return dict(zip(numbers, fits.rounds, strict=True))

    def value(self, objective: Objective, number: int, coef: Floats) -> float:
        """Return the objective of a model."""
        loss = self.data.loss(objective.encoding, number, coef, self.workers)
        return loss + 0.5 * objective.penalty * float(coef[:-1] @ coef[:-1])

    def flattened(self, coef: Floats) -> Floats:
        """Return the constant model that predicts what ``coef`` does for the mean row."""
        design, flat = self.data.design, np.zeros(len(coef))
        if design.fit_intercept:
            flat[-1] = design.from_user(coef) @ design.sums / design.sums[-1]
        return flat
