"""Ever larger metrics, for wide data on which the cheap one turns out to be slow."""

from functools import partial

import numpy as np

from .._metric.columns import heavy_count, longest_columns, widest_full_metric
from .._rows.design import working_memory
from .._threads import Once, Workers
from .planner import Planner
from .problem import Problem, Settings

_MIDDLE_RUNG = 1024


class Ladder:
    """The planners of a fit, shared by its classes or targets and built on demand."""

    def __init__(self, problem: Problem, settings: Settings, seed: int, workers: Workers) -> None:
        self.problem, self.settings, self._seed = problem, settings, seed
        n_columns, widest = problem.design.table.n_columns, widest_full_metric()
        #: The number of heavy columns on each rung.
        self._counts = [heavy_count(problem.design, settings.precondition)]
        if settings.precondition == "auto":
            larger = {min(_MIDDLE_RUNG, widest, n_columns), n_columns}
            # Beyond about one column a row, `RowSpace` does the same for less.
            limit = min(widest, len(problem.design.index) + 32)
            self._counts += sorted(k for k in larger if self._counts[0] < k <= limit)
        self.planners = [Once(partial(self._build, count)) for count in self._counts]
        self.first = self.planners[0].get(workers)
        #: The most rows whose dense copies, in an exact finish, fit in working memory.
        self.most_finished = working_memory() // (24 * min(n_columns, widest) + 400)

    def price(self, rung: int) -> float:
        """Return the work after which a rung is worth building: half of what it costs."""
        if rung >= len(self._counts):
            return np.inf
        return self._counts[rung] ** 3 / 12

    def _build(self, count: int, workers: Workers) -> Planner:
        heavy = longest_columns(self.problem.design, count)
        rng = np.random.default_rng([self._seed, 0, count])
        return Planner(self.settings, heavy, self.problem, rng, workers)
