"""Running one solver for each class or target, a round of all of them at a time."""

from collections.abc import Callable, Sequence

import numpy as np

from .._threads import Once, Workers
from .._types import Floats
from . import row_space
from .ladder import Ladder
from .primal_dual import PrimalDual
from .problem import Problem, Round, Settings, Solver, Status
from .sgd import Sgd

#: Fits in progress at once. Each holds a few numbers for every row.
_AT_ONCE = 16
#: The most numbers that a fit leaves in a model for the sake of ``partial_fit``.
_LARGEST_MEMORY = 2**18


def solvers_in_memory(
    problem_of: Callable[[int], Problem],
    starts: Sequence[Floats | None],
    settings: Settings,
    seed: int,
    workers: Workers,
) -> Callable[[int], Solver]:
    """Plan for some problems, and return the function that starts a solver on each.

    The problems share their design, penalty and kind of loss, and so their metric and
    batches. Each has its own random stream, so their order of running changes nothing.
    """
    with np.errstate(all="ignore"):
        ladder = Ladder(problem_of(0), settings, seed, workers)
    space = Once(lambda threads: row_space.RowSpace(ladder, seed, threads))
    narrow = settings.precondition != "auto" or not ladder.first.geometry.has_light
    price = np.inf if narrow else row_space.price(ladder.problem.design)

    def begin(number: int) -> Solver:
        problem = problem_of(number) if number else ladder.problem
        rng = np.random.default_rng([seed, 1, number])
        if settings.solver == "sgd":
            return Sgd(problem, ladder.first, starts[number], rng)
        solver = PrimalDual(problem, ladder, starts[number], rng)
        return row_space.WithRowSpace(solver, price, space) if price < np.inf else solver

    return begin


def solve(
    problem: Problem, start: Floats | None, settings: Settings, seed: int, workers: Workers
) -> Round:
    """Return the last round of one problem, solved unwatched."""
    with np.errstate(all="ignore"):
        solver = solvers_in_memory(lambda _: problem, [start], settings, seed, workers)(0)
        while (result := solver.advance(workers)).status is Status.RUNNING:
            pass
    return result


class Lockstep:
    """Several solvers that advance together, so that there is one fit to watch."""

    def __init__(
        self, begin: Callable[[int], Solver], count: int, n_features: int, workers: Workers
    ) -> None:
        self._begin, self._workers = begin, workers
        self._full = count * n_features**2 <= _LARGEST_MEMORY
        self._running: dict[int, Solver] = {}
        waiting = Round(np.zeros(n_features + 1), np.nan, np.inf, 0.0, 0, 0, Status.RUNNING)
        #: The latest round of each solver.
        self.rounds = [waiting] * count

    @property
    def unfinished(self) -> list[int]:
        return [k for k, each in enumerate(self.rounds) if each.status is Status.RUNNING]

    def advance(self) -> None:
        """Run one round of every solver whose turn it is."""
        turn = self.unfinished[: max(_AT_ONCE, self._workers.count)]
        workers = self._workers.alone if len(turn) > 1 else self._workers
        self._workers.map(lambda number: self._advance(number, workers), turn)

    def stop(self) -> None:
        """End every fit where it stands."""
        for number in self.unfinished:
            self.rounds[number] = self.rounds[number]._replace(status=Status.STOPPED)
            if number in self._running:
                self._retire(number, self._workers)

    def _advance(self, number: int, workers: Workers) -> None:
        with np.errstate(all="ignore"):  # overflow shows in the objective, which solvers watch
            if number not in self._running:
                self._running[number] = self._begin(number)
            self.rounds[number] = self._running[number].advance(workers)
            if self.rounds[number].status is not Status.RUNNING:
                self._retire(number, workers)

    def _retire(self, number: int, workers: Workers) -> None:
        recollection = self._running.pop(number).recall(self._full, workers)
        self.rounds[number] = self.rounds[number]._replace(recollection=recollection)
