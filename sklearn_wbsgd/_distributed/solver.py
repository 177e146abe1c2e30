"""The rounds of a fit on Dask, as the client runs them. docs/large-data.md explains them."""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from .._losses import Loss
from .._metric.factor import square_root
from .._metric.inverse import descent
from .._metric.sketch import SKETCH_MARGIN
from .._rows.design import prepare
from .._solvers.certificate import FLAT_SHARE, reach
from .._solvers.driver import solve
from .._solvers.memory import Recollection, remember
from .._solvers.problem import Point, Problem, Round, Status
from .._solvers.stopping import Ledger
from .._threads import Workers
from .._types import EPS, Floats
from . import chunks, shard
from .cluster import Cluster

#: Rounds of local steps, the passes in each, and their dual step over the natural one.
_LOCAL_ROUNDS, _LOCAL_PASSES, _LOCAL_STEP = 3, 1, 0.3
#: Where a line search looks.
_SHARES = np.append(0.6 ** np.arange(1, 20), 0.0)
#: The most gradient rounds between two gatherings.
_MOST_DESCENTS = 12
#: Rounds without any gain after which a proof is given up.
_PATIENCE = 30


def _add(parts: list[Any]) -> Any:
    return type(parts[0])(*(sum(values) for values in zip(*parts, strict=True)))


def _point(coef: Floats, objective: float) -> Point:
    """Return a point whose rows are elsewhere."""
    return Point(coef, np.empty(0), np.empty(0), np.empty(0), objective, 0.0)


class Distributed:
    """The changing state of one class or target."""

    def __init__(self, cluster: Cluster, target: int, start: Floats | None) -> None:
        self.cluster, self.target, self.settings = cluster, target, cluster.settings
        design, self.n_rows = cluster.design, cluster.moments.n_rows
        self.loss, self.tether = cluster.losses[target], cluster.tethers[target]
        self.problem = Problem(design, self.loss, cluster.penalty, cluster.encoding.offsets[target])
        zero, self.estimate = np.zeros(design.n_features + 1), cluster.moments.origins[target]
        self.ledger = Ledger(
            self.problem, cluster.geometry, self.settings.tol, _point(zero, self.estimate)
        )
        self.calls = self.steps = self.visited = self.idle_rounds = self.descents = (
            self.batch_size
        ) = 0

        #: The model that rounds move, which is not always the best one, and its last move.
        self.centre = (
            zero if start is None else cluster.geometry.determined(design.from_user(start))
        )
        self.lead, self.pull = zero, zero
        self.duals: list[Any] = [None] * len(cluster.shards)
        self.local_rounds = 1 if self.loss.is_quadratic or start is not None else _LOCAL_ROUNDS
        #: The survey of the centre, the smoothing that it used, and its room to spare.
        self.survey: shard.Survey
        self.smoothing = max(self.loss.smoothing, 0.5 / self.loss.natural_step())
        self.spare = 0.0
        #: The share of the metric that is added to the curvature of a smoothed kink.
        self.damping = 0.05
        #: How many rows to gather next, and whether the centre is ready for that.
        self.size = min(int(4 * np.sqrt(self.n_rows * len(zero))) + 100, cluster.most_gathered)
        self.is_ready = False
        #: How crowded the curved part of the loss was when it was last narrowed.
        self.last_crowding = np.inf

    def advance(self, workers: Workers) -> Round:
        """Run one round and report the best model so far."""
        ledger = self.ledger
        gap = ledger.objective - ledger.lower
        if self.local_rounds:
            self._step()
        elif self.is_ready:
            self._gather(workers)
        else:
            self._descend(workers)
        gained = ledger.objective - ledger.lower < (1 - 1e-12) * gap
        self.idle_rounds = 0 if gained else self.idle_rounds + 1

        status = Status.RUNNING
        if ledger.is_proved or ledger.objective == 0:
            status = ledger.verdict()
        elif self._is_spent():
            status = Status.MAX_ITER
        elif self.idle_rounds >= _PATIENCE and self.settings.tol > 0:
            status = Status.STALLED
        coef = self.problem.design.to_user(ledger.coef)
        counts = self.visited / self.n_rows, self.steps, self.batch_size
        return Round(coef, ledger.objective, ledger.gap(self.estimate), *counts, status)

    def recall(self, full: bool, workers: Workers) -> Recollection:
        """Return what a stream needs to carry on, as if every row were equally curved."""
        design = self.problem.design
        curvature = self.loss.natural_step() * (1.0 if self.loss.is_quadratic else 0.3)
        return Recollection(remember(design, curvature * design.weight, full, None, workers), 0.0)

    def _is_spent(self) -> bool:
        return bool(self.visited > (self.settings.max_iter - 0.5) * self.n_rows)

    def _is_near(self) -> bool:
        return self.estimate < (self.ledger.allowed or 1e-9 * self.ledger.objective)

    def _tasks(self, function: Any, *columns: list[Any], **shared: Any) -> list[Any]:
        return chunks.each(function, self.cluster.shards, *columns, target=self.target, **shared)

    def _seed(self) -> list[int]:
        self.calls += 1
        return [self.cluster.seed, self.target, self.calls]

    def _objective(self, coef: Floats, loss: float) -> float:
        return loss + 0.5 * self.cluster.penalty * float(coef[:-1] @ coef[:-1])

    def _gradient(self, pull: Floats) -> Floats:
        return self.problem.imbalance(_point(self.centre, np.nan)._replace(pull=pull))

    def _visit(self, coef: Floats, smoothing: float) -> None:
        """Make ``coef`` the centre, and survey it with some smoothing."""
        basis = (
            None if self.loss.is_quadratic else self.cluster.geometry.to_basis(np.eye(len(coef))).T
        )
        self.spare = 0.0
        if smoothing == self.loss.smoothing and self._is_near() and self.damping < 1e-4:  # to prove
            # Less room to spare gives rows more mobility, and so a matrix nearer the Hessian.
            limits = self.ledger.allowed or np.inf, self.ledger.objective / self.n_rows
            self.spare = max(min(4 * self.estimate, *limits), EPS * self.ledger.objective)
        smoothings = self.loss.smoothing, self.smoothing, smoothing
        order = {
            "smoothings": smoothings,
            "basis": basis,
            "spare": self.spare,
            "seed": self._seed(),
        }
        self.survey = chunks.reduce(_add, self._tasks(shard.survey, coef=coef, **order))
        self.centre, self.smoothing = coef, smoothing
        self.ledger.offer(_point(coef, self._objective(coef, self.survey.losses[0])))

    def _best_between(self, start: Floats, end: Floats, smoothing: float) -> Floats:
        order = {"start": start, "end": end, "shares": _SHARES, "smoothing": smoothing}
        losses = chunks.reduce(np.add.reduce, self._tasks(shard.losses_along, **order))
        models = start + _SHARES[:, None] * (end - start)
        return models[np.argmin(list(map(self._objective, models, losses)))]

    def _step(self) -> None:
        """Run a round of consensus ADMM, whose local problems take primal-dual steps."""
        cluster = self.cluster
        order = {"anchor": self.centre + self.lead, "passes": _LOCAL_PASSES, "seed": self._seed()}
        lengths = {
            "stiffness": self.tether / cluster.moments.mass,
            "dual_step": _LOCAL_STEP * self.loss.natural_step(),
        }
        tasks = self._tasks(
            shard.step, self.duals, sampling=self.settings.sampling, **order, **lengths
        )
        self.duals = chunks.keep(tasks)
        report = chunks.reduce(_add, chunks.each(itemgetter(1), self.duals))
        self.steps, self.visited = self.steps + report.steps, self.visited + report.rows_visited
        given = self.settings.batch_size  # "auto" can differ from chunk to chunk
        self.batch_size = (
            round(self.visited / self.steps) if isinstance(given, str) else min(given, self.n_rows)
        )

        self.pull = self.pull + report.pull
        self.lead = descent(cluster.geometry.metric, self._gradient(self.pull)) / self.tether
        self.centre = self.centre + self.lead
        self.local_rounds -= 1
        if not self.local_rounds or self._is_spent():
            self.duals = []
            self._visit(self.centre, self.smoothing)

    def _newton_step(self, workers: Workers) -> Floats:
        """Return the centre's Newton step, and prove what its length shows."""
        problem, geometry, moments = self.problem, self.cluster.geometry, self.cluster.moments
        objective, flat = (
            self._objective(self.centre, self.survey.losses[0]),
            FLAT_SHARE * self.spare,
        )
        if self.loss.is_quadratic:
            root, flat = np.sqrt(self.smoothing) * geometry.root, 0.0
        else:
            least = moments.least_weight, moments.least_weight
            floor = 2 * flat / reach(problem, geometry, self.centre, objective, *least) ** 2
            block, floor = (
                square_root(self.survey.curvature),
                floor or self.damping * self.loss.natural_step(),
            )
            root = geometry.curvature_root(block, problem.penalty, floor, workers)
        whitened = root @ geometry.to_basis(self._gradient(self.survey.pull))
        self.estimate = 0.5 * float(whitened @ whitened)
        energy = 2 * SKETCH_MARGIN * self.estimate
        if self.loss.is_quadratic or (self.spare and energy <= self.spare):
            self.ledger.prove(objective - energy / 2 - flat)
        # The inverse of a sketch is too large on average.
        return (1 - geometry.rank / moments.sketch_rows) ** 2 * geometry.from_basis(whitened @ root)

    def _descend(self, workers: Workers) -> None:
        """Take a Newton step on the smoothed loss, and narrow the smoothing as that settles."""
        start, smoothing, step = self.centre, self.smoothing, self._newton_step(workers)
        if self.ledger.is_proved:
            return
        before, narrower = self._objective(start, self.survey.losses[-1]), smoothing
        self.visited, self.descents = self.visited + self.n_rows, self.descents + 1
        if not self.loss.is_quadratic:
            narrower = self._steer(before)
        self._visit(start + step, narrower)
        if self._objective(self.centre, self.survey.losses[1]) <= before * (1 + 8 * EPS):
            # A few huge rows can make the metric far stiffer than the loss is.
            self.damping *= 0.8 if smoothing > self.loss.smoothing and not self._is_near() else 0.1
        else:
            self.damping = min(3 * self.damping, 1.0)
            self._visit(self._best_between(start, start + step, smoothing), smoothing)

    def _steer(self, objective: float) -> float:
        """Decide whether to gather after this step, and return the smoothing for the next."""
        # Rows on the curved part of the loss must fit well within those to be gathered,
        # unless they are ties, which no narrowing thins out.
        crowding = self.survey.counts[0] / (0.25 * self.size)
        tied = self.smoothing > self.loss.smoothing and crowding > 0.8 * self.last_crowding
        overdue = self.descents >= _MOST_DESCENTS
        if crowding < 1.5 or tied:
            self.is_ready = overdue or self.estimate < 0.03 * objective * self.size / self.n_rows
        elif overdue or self.estimate < 0.03 * objective:
            self.last_crowding = crowding
            return max(self.smoothing / min(crowding, 4), self.loss.smoothing)
        return self.smoothing

    def _gather(self, workers: Workers) -> None:
        """Solve for the rows nearest a kink, with all others merged. That bounds the optimum."""
        cluster, ledger = self.cluster, self.ledger
        counts = self.survey.counts.copy()
        counts[0] = min(counts[0], self.size // 2)  # leave room for rows beside a crowded kink
        below = np.append(0, np.cumsum(counts))
        last = min(int(np.searchsorted(below, self.size)), shard.BINS) - 1
        cut = last + (self.size - below[last]) / max(below[last + 1] - below[last], 1)
        cuts = counts[0] / max(self.survey.counts[0], 1), cut
        order = {
            "coef": self.centre,
            "smoothing": self.smoothing,
            "cuts": cuts,
            "seed": self._seed(),
        }
        blocks, losses = zip(*chunks.fetch(self._tasks(shard.working_rows, **order)), strict=True)
        loss = Loss(losses[0].table, *map(np.concatenate, list(zip(*losses, strict=True))[1:]))
        design = prepare(np.vstack(blocks), loss.weight, cluster.design.fit_intercept, workers)
        del blocks
        settings = replace(self.settings, tol=(self.settings.tol or 1e-9) / 2, max_iter=2000)
        result = solve(
            Problem(design, loss, cluster.penalty), self.centre, settings, cluster.seed, workers
        )
        if result.status is Status.CONVERGED:
            ledger.prove(result.objective / (1 + result.gap))

        self.visited += self.n_rows
        start = ledger.coef
        self._visit(result.coef, self.smoothing)
        if ledger.coef is start and not ledger.is_proved:
            self._visit(self._best_between(start, result.coef, self.loss.smoothing), self.smoothing)
        self.estimate = ledger.objective - ledger.lower
        # With no more rows to be had, only a better centre can help.
        self.is_ready, self.descents = self.size < cluster.most_gathered, 0
        self.last_crowding = np.inf
        self.size = min(2 * self.size, cluster.most_gathered)
