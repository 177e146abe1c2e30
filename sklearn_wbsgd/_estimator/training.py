"""The checked data of one call to ``fit``, on which several problems can be solved."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._input.targets import Encoding
from .._losses.base import Loss
from .._penalties.columns import ColumnRules
from .._penalties.penalty import Penalty
from .._problem.point import Point, residuals_of
from .._problem.problem import Problem
from .._proof.audit import audit
from .._rows.base import stored
from .._rows.design import Design
from .._settings import Settings
from .._solver.driver import Driver
from .._solver.groups import grouped
from .._solver.loop import Fit
from .._solver.report import Round, Status
from .._types import EPS, Floats, Indices, Strength
from .outcome import ABSENT_SCORE
from .spreads import Spread

#: The tolerance of fits that only inform a decision or a ranking.
ADVICE_TOL = 1e-4


@dataclass(frozen=True)
class Objective:
    """A loss for each class or target, and the strength of the penalty."""

    encoding: Encoding
    penalty: Strength

    def strength(self, number: int) -> float:
        return float(self.penalty[number] if isinstance(self.penalty, np.ndarray) else self.penalty)


@dataclass(frozen=True)
class Training:
    """Some rows, and how the estimator wants problems on them solved.

    Coefficients are for the user's X and y.
    """

    design: Design
    settings: Settings
    seed: int
    #: What is asked of each column of the design.
    columns: ColumnRules

    def penalty(self, objective: Objective, number: int = 0) -> Penalty:
        return self.columns.penalty(objective.strength(number), self.design.fit_intercept)

    def _problem(
        self, objective: Objective, numbers: Indices, penalty: Penalty | None = None
    ) -> Problem:
        encoding = objective.encoding
        return Problem.of(
            self.design,
            given=partial(encoding.targets, numbers),
            loss=encoding.loss(numbers[0]),
            penalty=penalty or self.penalty(objective, numbers[0]),
            offsets=encoding.offsets[numbers],
        )

    def start(
        self,
        objective: Objective,
        numbers: Iterable[int],
        starts: Floats | None,
        on_end: Callable[[Fit], Any] = lambda _: None,
        ended: Sequence[Fit] = (),
    ) -> Driver:
        """Return the fits of some classes or targets. ``starts`` has a row for every one."""
        groups = _groups(objective, numbers)
        loss, shared = objective.encoding.loss(groups[0][0]), self.penalty(objective, groups[0][0])
        settings = self.settings
        if loss.is_joint or shared.has_kinks:
            settings = settings.without_batches()
        groups = [
            own[part]
            for own in groups
            for part in grouped(self.design, loss, shared, settings, len(own))
        ]

        def problem_of(own: Indices) -> Problem:
            is_alike = objective.strength(own[0]) == objective.strength(groups[0][0])
            return self._problem(objective, own, shared if is_alike else None)

        return Driver(problem_of, groups, starts, settings, self.seed, on_end, ended)

    def completed(self, objective: Objective, rounds: dict[int, Round]) -> list[Round]:
        """Return a round for every class. One that was not fitted gets a very low score."""
        if len(rounds) == (count := len(objective.encoding.offsets)):
            return list(rounds.values())
        origin = (penalty := self.penalty(objective)).origin[None]
        absent = next(iter(rounds.values()))._replace(
            coef=np.append(self.design.to_user(origin)[0, :-1], ABSENT_SCORE),
            objective=float(penalty.value(origin)[0]),
            steps=0,
        )
        return [rounds.get(number, absent) for number in range(count)]

    def problems(self, objective: Objective, numbers: Iterable[int]) -> list[Problem]:
        """Return a problem for each of the losses of some classes or targets."""
        problems = []
        for group in _groups(objective, numbers):
            loss = objective.encoding.loss(group[0])
            parts = [group] if loss.is_joint or loss.constant_curvature else group[:, None]
            problems += [self._problem(objective, part) for part in parts]
        return problems

    def solve(
        self, objective: Objective, numbers: Iterable[int], starts: Floats | None, tol: float
    ) -> dict[int, Round]:
        """Solve for some classes or targets, unwatched and with the default solver."""
        settings = Settings(tol=tol, max_iter=self.settings.max_iter)
        return replace(self, settings=settings).start(objective, numbers, starts).finish()

    def point(self, objective: Objective, number: int, coef: Floats) -> Point:
        """Return a model as a point of its problem."""
        problem = self._problem(objective, np.array([number]))
        return problem.evaluate(problem.from_user(coef[None]))

    def value(self, objective: Objective, number: int, coef: Floats) -> float:
        """Return the objective of a model."""
        return float(self.point(objective, number, coef).objective[0])

    def adopted(self, objective: Objective, number: int, coef: Floats, fit: Round) -> Round | None:
        """Return the round with another model, if its proof holds for that too."""
        problem, tol = self._problem(objective, np.array([number])), self.settings.tol
        point, model, error = audit(problem, self.point(objective, number, coef), tol)
        value, lower = float(point.objective[0]), fit.objective / (1 + fit.gap)
        gap = max((value + float(error[0])) / lower - 1, EPS)
        if fit.status is not Status.CONVERGED or not gap <= tol:
            return None
        return fit._replace(coef=model[0], objective=value, gap=gap, estimate=gap)

    def residuals(self, encoding: Encoding, number: int, coef: Floats) -> Spread:
        """Return a model's residuals."""
        problem, rows = (
            self._problem(Objective(encoding, 0.0), np.array([number])),
            self.design.rows,
        )
        scores = problem.scores(problem.from_user(coef[None]))
        return Spread(self.design, stored(rows, rows.defer(residuals_of, problem.targets, scores)))


def _groups(objective: Objective, numbers: Iterable[int]) -> list[Indices]:
    alike: dict[tuple[Loss, float], list[int]] = {}
    for number in numbers:
        kind = objective.encoding.loss(number), objective.strength(number)
        alike.setdefault(kind, []).append(number)
    return list(map(np.array, alike.values()))
