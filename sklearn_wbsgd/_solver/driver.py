"""Running the fits of all classes or targets, a round of each at a time."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._phases.base import Solved
from .._problem.problem import Problem
from .._problem.workspace import Workspace
from .._runtime.threads import parallel_map, serial_map
from .._settings import Settings
from .._types import Floats, Indices
from .groups import allowed_bytes, held_bytes
from .loop import Fit
from .report import Round, Status

#: Classes get a thread each if a pass costs this much. Below that, Python's lock is the limit.
_WORTH_THREADS = 3e5
#: At most so many fits take a round at one time.
FITS_AT_ONCE = 16
#: Labels count as all alike if their mean is within this of one of them.
_ALIKE = 1e-12

T = TypeVar("T")
R = TypeVar("R")


class Driver:
    """Fits that advance together, so that there is one fit to watch."""

    def __init__(
        self,
        problem_of: Callable[[Indices], Problem],
        groups: Sequence[Indices],
        starts: Floats | None,
        settings: Settings,
        seed: int,
        on_end: Callable[[Fit], Any] = lambda _: None,
        ended: Sequence[Fit] = (),
    ) -> None:
        """The classes of each group have one loss and one penalty.

        ``starts`` are for the user's X and y. ``on_end`` is called with each fit that has
        just ended. Such fits under another penalty, given as ``ended``, take the
        place of their classes' starts.
        """
        self._earlier = {tuple(fit.numbers): fit for fit in ended}
        self._problem_of, self._starts, self._on_end = problem_of, starts, on_end
        first, last = problem_of(groups[0]), ended[0].workspace if ended else None
        self.workspace = Workspace(first, settings, seed, sum(map(len, groups)), last)
        self._latest: dict[int, Round] = {}
        self._waiting: deque[Indices | Fit] = deque([self._begin(groups[0], first)])
        self._waiting.extend(self._map(self._begun, list(enumerate(groups))[1:], len(groups[0])))

    def _begun(self, group: tuple[int, Indices]) -> Indices | Fit:
        """A round reports on every class, so all begin now. Those that must wait do so again."""
        place, numbers = group
        self._record(fit := self._begin(numbers, self._problem_of(numbers)))
        return fit if place < FITS_AT_ONCE else numbers

    def _map(self, function: Callable[[T], R], items: Sequence[T], count: int) -> list[R]:
        """Return a function of each item, of which the largest has ``count`` classes."""
        is_worthwhile = self.workspace.design.pass_cost(count) > _WORTH_THREADS
        return (parallel_map if is_worthwhile else serial_map)(function, items)

    @property
    def rounds(self) -> dict[int, Round]:
        """The latest round of each class or target, in their order."""
        return dict(sorted(self._latest.items()))

    @property
    def unfinished(self) -> bool:
        return bool(self._waiting)

    def _begin(self, numbers: Indices, problem: Problem) -> Fit:
        design, start, workspace = problem.design, None, self.workspace
        if problem.penalty is not workspace.penalty:
            workspace = Workspace(problem, workspace.settings, workspace.seed, len(numbers))
        solve = partial(_nested, workspace)
        earlier = self._earlier.get(tuple(numbers))
        if earlier is not None and earlier.leads_to(problem):
            fit = Fit(problem, workspace, numbers, None, solve)
            fit.follow(earlier)
            return fit
        if self._starts is not None:
            start = workspace.determined(problem, problem.from_user(self._starts[numbers]))
        is_alike = problem.loss.is_margin and abs(problem.mean[0]) > 1 - _ALIKE
        if is_alike and problem.has_breaks and design.fit_intercept:  # that fits them exactly
            start = np.append(np.zeros(design.n_columns), np.sign(problem.mean))[None]
        return Fit(problem, workspace, numbers, start, solve)

    def advance(self) -> None:
        """Run one round of every fit whose turn it is."""
        turn: list[tuple[Fit, int | None]] = []
        design, held = self.workspace.design, 0.0
        while self._waiting and len(turn) < FITS_AT_ONCE and held < allowed_bytes(design):
            fit = self._waiting.popleft()
            fit = fit if isinstance(fit, Fit) else self._begin(fit, self._problem_of(fit))
            turn.append((fit, place := fit.choose()))
            size = 0.0 if place is None else fit.histories[place].fresh.matrix_size(fit.problem)
            held += len(fit.numbers) * held_bytes(design, size)
        largest = max(len(fit.numbers) for fit, _ in turn)
        go_on = self._map(lambda pair: self._advance(*pair), turn, largest)
        self._waiting.extendleft(
            fit for (fit, _), own in zip(turn[::-1], go_on[::-1], strict=True) if own
        )

    def _advance(self, fit: Fit, place: int | None) -> bool:
        """Run one round, and return whether there is to be another."""
        if place is not None:
            fit.advance(place)
        if any(each.status is Status.RUNNING for each in self._record(fit)):
            return True
        self._on_end(fit)
        return False

    def _record(self, fit: Fit) -> list[Round]:
        rounds = fit.report()
        self._latest.update(zip(fit.numbers.tolist(), rounds, strict=True))
        return rounds

    def stop(self) -> None:
        """End every fit where it stands."""
        while self._waiting:
            fit = self._waiting.popleft()
            fit = fit if isinstance(fit, Fit) else self._begin(fit, self._problem_of(fit))
            fit.give_up(Status.STOPPED)
            self._advance(fit, None)

    def finish(self) -> dict[int, Round]:
        """Run to the end, unwatched."""
        while self.unfinished:
            self.advance()
        return self.rounds


def solve(problem: Problem, settings: Settings, seed: int) -> list[Round]:
    """Return the last round of each class or target of a problem."""
    everyone = np.arange(problem.count)
    driver = Driver(lambda _: problem, [everyone], None, settings, seed)
    return list(driver.finish().values())


def _nested(outer: Workspace, problem: Problem, tol: float, passes: float) -> Solved:
    settings = replace(outer.settings, tol=tol, max_iter=int(passes))
    rounds = solve(problem, settings, outer.seed)
    return Solved(
        np.array([each.coef for each in rounds]),
        max(each.passes for each in rounds),
        np.array([each.steps for each in rounds], float),
    )
