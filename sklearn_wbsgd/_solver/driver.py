"""Running the fits of all classes or targets, a round of each at a time."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from .._phases.base import Solved
from .._problem.problem import Problem
from .._problem.workspace import Workspace
from .._runtime.threads import parallel_map, serial_map, split
from .._settings import Settings
from .._types import Floats, Indices
from .groups import affordable, allowed_bytes, held_bytes, waiting_room
from .loop import Fit
from .report import Round, Status

#: Classes get a thread each if a pass costs this much. Below that, Python's lock is the limit.
_WORTH_THREADS = 4e5
#: At most so many fits take a round at one time.
FITS_AT_ONCE = 16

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

        ``starts`` are for the user's X and y. ``on_end`` is called with each fit of which some
        classes have just ended. Such fits under another penalty, given as ``ended``, take the
        place of their classes' starts.
        """
        self._earlier = {tuple(fit.numbers): fit for fit in ended}
        self._problem_of, self._starts, self._on_end = problem_of, starts, on_end
        groups = [part for group in groups for part in self._as_before(group)]
        first, last = problem_of(groups[0]), ended[0].workspace if ended else None
        self.workspace = Workspace(first, settings, seed, sum(map(len, groups)), last)
        self._latest: dict[int, Round] = {}
        self._waiting: deque[Indices | Fit] = deque([self._begin(groups[0], first)])
        if len(groups) > 1:
            self._begin_others(groups[1:])

    def _begin_others(self, groups: Sequence[Indices]) -> None:
        """A round reports on every class, so all begin now. Those without room do so again."""
        design = self.workspace.design
        room = waiting_room(design)

        def begin(pair: tuple[Indices, int]) -> Indices | Fit:
            numbers, n_waiting = pair
            self._record(fit := self._begin(numbers, self._problem_of(numbers)))
            return fit if n_waiting <= room else numbers

        counts = [len(group) for group in groups]
        pairs = list(zip(groups, accumulate(counts), strict=True))
        self._waiting.extend(self._map(begin, pairs, max(counts)))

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

    def _as_before(self, group: Indices) -> list[Indices]:
        """Part classes as they ended under the last penalty, if that helps them to carry on."""
        fits = [fit for numbers, fit in self._earlier.items() if numbers[0] in group]
        parts = [fit.numbers for fit in fits if fit.stays_apart]
        is_covered = parts and np.array_equal(np.sort(np.concatenate(parts)), np.sort(group))
        return sorted(parts, key=min) if is_covered else [group]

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
        # Where all labels are alike, the intercept fits them exactly.
        alike = (
            problem.loss.is_margin
            & design.fit_intercept
            & (problem.positive * problem.negative == 0)
        )
        if alike.any():
            start = np.zeros((len(numbers), design.n_columns + 1)) if start is None else start
            start[alike] = 0.0
            start[alike, -1] = np.sign(problem.positive - problem.negative)[alike]
        return Fit(problem, workspace, numbers, start, solve)

    def advance(self) -> None:
        """Run one round of every fit whose turn it is."""
        turn: list[tuple[Fit, int | None]] = []
        design, held = self.workspace.design, 0.0
        while self._waiting and len(turn) < FITS_AT_ONCE and held < allowed_bytes(design):
            fit = self._waiting.popleft()
            fit = fit if isinstance(fit, Fit) else self._begin(fit, self._problem_of(fit))
            place, count = fit.choose(), len(fit.numbers)
            parts, size = [slice(count)], 0.0
            if place is not None and not fit.problem.loss.is_joint:
                phase = fit.histories[place].fresh
                size = phase.matrix_size(fit.problem)
                parts = (
                    affordable(design, count, size) if phase.shares_passes else split(count, count)
                )
            if len(parts) == 1:
                turn.append((fit, place))
                held += count * held_bytes(design, size)
            else:
                self._record(fit)
                self._waiting.extendleft(fit.take(np.arange(count)[part]) for part in parts[::-1])
        largest = max(len(fit.numbers) for fit, _ in turn)
        rests = self._map(lambda pair: self._advance(*pair), turn, largest)
        self._waiting.extendleft(rest for rest in reversed(rests) if rest is not None)

    def _advance(self, fit: Fit, place: int | None) -> Fit | None:
        """Return what is left to fit after one round."""
        if place is not None:
            fit.advance(place)
        rounds = self._record(fit)
        running = [k for k, each in enumerate(rounds) if each.status is Status.RUNNING]
        if len(running) == len(rounds):
            return fit
        ended = np.delete(np.arange(len(rounds)), running) if running else None
        self._on_end(fit if ended is None else fit.take(ended))
        return fit.take(np.array(running)) if running else None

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
    driver = Driver(problem.take, [everyone], None, settings, seed)
    return list(driver.finish().values())


def _nested(outer: Workspace, problem: Problem, tol: float, passes: float) -> Solved:
    settings = replace(outer.settings, tol=tol, max_iter=int(passes))
    rounds = solve(problem, settings, outer.seed)
    return Solved(
        np.array([each.coef for each in rounds]),
        max(each.passes for each in rounds),
        np.array([each.steps for each in rounds], float),
    )
