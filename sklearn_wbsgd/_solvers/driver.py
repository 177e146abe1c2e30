"""Running one solver for each class or target, a round of all of them at a time."""

from collections.abc import Callable, Iterator, Sequence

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


def solve_all(
    problem_of: Callable[[int], Problem],
    starts: Sequence[Floats | None],
    settings: Settings,
    seed: int,
    workers: Workers,
) -> Iterator[list[Round]]:
    """Yield the latest round of every problem, until all have stopped.

    The problems share their design, penalty and kind of loss, and so their metric and
    batches. Each has its own random stream, so their order of running changes nothing.
    """
    with np.errstate(all="ignore"):
        ladder = Ladder(problem_of(0), settings, seed, workers)
    design = ladder.problem.design
    space = Once(lambda threads: row_space.RowSpace(ladder, seed, threads))
    narrow = settings.precondition != "auto" or not ladder.first.geometry.has_light
    price = np.inf if narrow else row_space.price(design)

    def begin(number: int) -> Solver:
        problem = problem_of(number) if number else ladder.problem
        rng = np.random.default_rng([seed, 1, number])
        if settings.solver == "sgd":
            return Sgd(problem, ladder.first, starts[number], rng)
        solver = PrimalDual(problem, ladder, starts[number], rng)
        return row_space.WithRowSpace(solver, price, space) if price < np.inf else solver

    def advance(number: int) -> Round:
        # Overflow shows in the objective, which every solver watches.
        with np.errstate(all="ignore"):
            if number not in running:
                running[number] = begin(number)
            return running[number].advance(workers.alone if len(turn) > 1 else workers)

    zero = np.zeros(design.n_features + 1)
    rounds = [Round(zero, np.nan, np.inf, 0.0, 0, 0, Status.RUNNING)] * len(starts)
    running: dict[int, Solver] = {}
    while waiting := [k for k, each in enumerate(rounds) if each.status is Status.RUNNING]:
        turn = waiting[: max(_AT_ONCE, workers.count)]
        for number, result in zip(turn, workers.map(advance, turn), strict=True):
            rounds[number] = result
            if result.status is not Status.RUNNING:
                del running[number]
        yield list(rounds)
