"""The loop of one fit. It is the only code that changes a fit's state."""

from collections.abc import Callable

import numpy as np

from .._costs import ROUND_COST
from .._phases.base import WARM_GAP, Result, Solved, State
from .._preconditioners.base import Preconditioner
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.workspace import Workspace
from .._proof.audit import Audited, audit
from .._proof.certifier import bound_gap
from .._proof.incumbent import Incumbent
from .._types import EPS, Floats, Indices
from . import policy
from .policy import History
from .report import Round, Status

#: A round has stood still if it gains less than this share of the allowed gap, and of its estimate.
_LEAST_PROGRESS = 2e-3
#: A phase is retired after so many such rounds in a row.
_MOST_STALLED = 30
#: A gap within this many times the noise of the objective is at rounding level.
_ROUNDING_LEVEL = 16
#: A fit ends after this many rounds at that level without a proof.
_PATIENCE = 8
#: A first failed proof leaves at least this share of its phase's aim. Later ones may cut deeper.
_FIRST_CUT = 0.4
#: No failed proof leaves less than this share.
_DEEPEST_CUT = 1e-4
#: A fit that gives up tries so many proofs.
_LAST_PROOFS = 3
#: Each of them allows this many times the gap of the one before.
_LAST_SLACK = 8


class Fit:
    """Some classes or targets that take their rounds together, and so share their passes."""

    def __init__(
        self,
        problem: Problem,
        workspace: Workspace,
        numbers: Indices,
        start: Floats | None,
        solve: Callable[[Problem, float, float], Solved],
    ) -> None:
        """``numbers`` name the classes, and ``start`` is in the design's coordinates."""
        self.problem, self.workspace, self.numbers = problem, workspace, numbers
        self.settings = workspace.settings
        self._solve = solve
        self.histories = policy.candidates(workspace, problem)
        self._is_budgeted = any(history.fresh.is_budgeted for history in self.histories)
        #: The best point so far, an estimate of its gap, and what could prove that.
        self.point = problem.origin()
        self.estimate = problem.origin_objective
        self.preconditioner: Preconditioner = workspace.diagonal
        self.passes, self.steps, self.batch_size = 0.0, np.zeros(problem.count), 0
        self.n_rounds = self.idle_rounds = 0
        self.status = Status.RUNNING

        self.incumbent = Incumbent.at_origin(problem, self.settings.tol)
        self._is_following = False
        if start is not None:
            self._start_at(problem.evaluate(start))

    def leads_to(self, problem: Problem) -> bool:
        """Whether its last point is a sound start under another penalty."""
        return problem.loss == self.problem.loss and problem.penalty.has_weights

    def follow(self, earlier: "Fit") -> None:
        """Start where a fit under another penalty ended, with its dual values."""
        point = self.problem.repriced(earlier.point, earlier.problem.penalty)
        self._start_at(point)
        if self.point is not point:
            return
        self._is_following = True
        # The model gains about as much by moving as it did by the change of its penalty.
        share = np.abs(earlier.point.objective / point.objective - 1)
        self.estimate = np.fmin(np.fmax(share, self.settings.tol + EPS), 1.0) * point.objective
        self.histories = [
            history.following(earlier.histories, point, change=float(share.max()))
            for history in self.histories
        ]

    def _start_at(self, point: Point) -> None:
        given = self._is_budgeted
        self.incumbent = self.incumbent.offered(self._audited(point), always=given)
        if given or point.objective.sum() < self.point.objective.sum():
            self.point, self.estimate = point, WARM_GAP * point.objective

    def _audited(self, point: Point) -> Audited:
        return audit(self.problem, point, self.settings.tol)

    def state(self, aim_share: float = 1.0) -> State:
        aim = aim_share * self.incumbent.allowed
        if self.workspace.polishes:
            aim = np.minimum(aim, _ROUNDING_LEVEL * self.incumbent.noise)
        left = self.settings.max_iter - self.passes
        seed = [self.workspace.seed, int(self.numbers[0]), self.n_rounds]
        return State(
            problem=self.problem,
            workspace=self.workspace,
            point=self.point,
            estimate=self.estimate,
            aim=aim,
            passes_left=left,
            seed=seed,
            solve=self._solve,
            is_following=self._is_following,
        )

    def choose(self) -> int | None:
        """Return the place of the next phase, or end the fit if there is none."""
        if self.incumbent.is_proved.all():
            return None
        place = policy.choose(self.histories, self.state())
        if place is None:
            self.give_up(Status.PRECISION)
        return place

    def advance(self, place: int) -> None:
        """Run one round of a phase, keep what is better, and try a proof if one is in sight."""
        history = self.histories[place]
        assert history.phase is not None
        state = self.state(history.aim_share)
        promise = history.promise or history.phase.price(state)
        result = history.phase.run(state)
        result = result._replace(estimate=np.maximum(result.estimate, 0.0))  # despite rounding
        # Storing it now frees the old phase's arrays before the proof needs memory.
        history = self.histories[place] = history._replace(
            phase=result.successor,
            promise=promise,
            spent=history.spent + result.cost,
            passes=history.passes + result.passes,
        )
        self.n_rounds += 1
        if result.passes:
            audited = self._audited(result.point)
            self._keep(result, audited, history.aim_share)
            if self.problem.is_separated(self.point):
                self.status = Status.SEPARABLE
                return
            history = self._prove(result, audited, history, state.aim)
            history = self.histories[place] = self._unless_stalled(history, state)
            if self.incumbent.is_proved.all():
                return

        if self.settings.max_iter - self.passes < 1 and not (self._is_budgeted and history.phase):
            self.give_up(Status.MAX_ITER)
        elif self.idle_rounds >= _PATIENCE and self.settings.tol > 0:
            self._start_over()

    def _unless_stalled(self, history: History, before: State) -> History:
        """Retire a phase under which neither the objective nor the estimate of the gap falls."""
        descent = before.point.objective - self.point.objective
        descends = (descent > _LEAST_PROGRESS * self.incumbent.allowed + self.incumbent.noise).any()
        worst = float(self.estimate.max())
        if descends or worst < (1 - _LEAST_PROGRESS) * history.lowest:
            return history._replace(stalled=0, lowest=worst)
        runs_on = self._is_budgeted or not self.settings.tol
        if runs_on or history.stalled < _MOST_STALLED:
            return history._replace(stalled=history.stalled + 1)
        return history._replace(phase=None)

    def _start_over(self) -> None:
        """Rounding has stopped the fit. The exact Hessian may yet reach a point with less of it."""
        exact = [each for each in self.histories if each.fresh.is_last_resort(self.workspace)]
        others_ran = any(
            each.spent and not each.fresh.is_last_resort(self.workspace) for each in self.histories
        )
        self.histories = [each.restarted() for each in exact]
        if (
            not (exact and others_ran)
            or self.incumbent.is_out_of_reach
            or self.settings.asks_for_batches
        ):
            self.give_up(Status.PRECISION)
        else:
            self.point, self.estimate = self.problem.origin(), self.problem.origin_objective
            self.idle_rounds = 0

    def _keep(self, result: Result, audited: Audited, aim_share: float) -> None:
        point, always = result.point, self._is_budgeted
        self.incumbent = self.incumbent.offered(audited, always)
        estimate = np.fmin(result.estimate / aim_share, self.incumbent.gap)
        if (
            always
            or point.objective.sum() <= self.point.objective.sum() + self.incumbent.noise.sum()
        ):
            self.point, self.estimate = point, estimate
            self.preconditioner = result.preconditioner
        else:
            estimate = result.estimate / aim_share - (point.objective - self.point.objective)
            self.estimate = np.where(estimate > 0, np.fmin(estimate, self.estimate), self.estimate)
        self.passes += result.passes
        self.steps = self.steps + result.steps
        self.batch_size = self.batch_size or result.batch_size
        idle = (result.estimate <= _ROUNDING_LEVEL * self.incumbent.noise).all()
        self.idle_rounds = self.idle_rounds + 1 if idle else 0

    def _prove(self, result: Result, audited: Audited, history: History, aim: Floats) -> History:
        """Try a proof if the estimate is within the aim. A failure lowers the phase's aim."""
        incumbent, point = self.incumbent, audited.point
        allowed = incumbent.allowed + (point.objective - incumbent.objective)
        allowed -= audited.error + incumbent.error
        aim = aim if self.workspace.polishes else history.aim_share * allowed
        can_step = not (history.phase is None or self.idle_rounds or self._is_budgeted)
        if history.phase is None or self.idle_rounds:  # it will come no nearer
            aim = np.maximum(aim, allowed)
        is_ready = (result.estimate <= aim) | incumbent.is_proved
        if not (self.settings.tol and is_ready.all()) or incumbent.is_proved.all():
            return history
        self.preconditioner = self.workspace.prover(result.preconditioner)
        bound = bound_gap(
            self.problem,
            self.preconditioner,
            point,
            allowed,
            inverse=result.inverse,
            can_step=can_step,
        )
        self.incumbent = incumbent.bounded(audited, bound)
        if not (failed := ~self.incumbent.is_proved).any():
            return history

        # The estimate was too hopeful. The phase must get below it, by twice what was missing.
        reached = min(history.aim_share, float(np.max((result.estimate / allowed)[failed])))
        missing = float(np.fmin(np.min((allowed / bound)[failed]), 1.0))
        cut = max(missing / 2, _FIRST_CUT * history.aim_share, _DEEPEST_CUT)
        share = max(reached * cut, 1e-30)
        setback = history.aim_share / share
        self.estimate = np.fmin(setback * self.estimate, self.incumbent.gap)
        return history._replace(
            aim_share=share,
            spent=history.spent + self._proof_cost(),
            lowest=setback * history.lowest,
        )

    def _proof_cost(self) -> float:
        design, count = self.problem.design, self.problem.count
        return count * self.preconditioner.build_cost(design.n_rows / 2) + 3 * design.pass_cost(
            count
        )

    def give_up(self, status: Status) -> None:
        """End the fit with the best bound that a few more proofs can find."""
        self.status, audited = status, self._audited(self.point)
        point = audited.point
        allowed, preconditioner, passes = (
            self.estimate + self.incumbent.noise,
            self.preconditioner,
            np.inf,
        )
        if self._is_budgeted:
            passes = self.passes + ROUND_COST / self.problem.design.pass_cost()
        if not self._is_budgeted or not preconditioner.can_prove:
            preconditioner = self.workspace.prover(preconditioner)
        for _ in range(_LAST_PROOFS):
            allowed = np.minimum(
                _LAST_SLACK * np.maximum(allowed, point.fenchel_gap), point.objective
            )
            bound = bound_gap(self.problem, preconditioner, point, allowed, passes)
            self.incumbent = self.incumbent.bounded(audited, bound)
            if ((bound <= allowed) | (allowed == point.objective)).all():
                break
        self.preconditioner = preconditioner

    def report(self) -> list[Round]:
        """Say where each class stands."""
        incumbent, rounds = self.incumbent, []
        coefs, gaps = incumbent.model, incumbent.relative_gap
        # An estimate is never shown as within ``tol``. Only a proof is.
        estimates = np.maximum(self.estimate / incumbent.scale, 1.5 * self.settings.tol)
        size = self.batch_size or self.problem.design.n_rows
        for k, (objective, gap) in enumerate(
            zip(incumbent.objective.tolist(), gaps.tolist(), strict=True)
        ):
            status = self.status
            if incumbent.is_proved[k]:
                status, gap = Status.CONVERGED, min(gap, self.settings.tol)
            is_exact = objective <= incumbent.allowed[k]  # then no direction could do better
            if status is not Status.RUNNING and not (self.preconditioner.is_resolved or is_exact):
                status, gap = Status.DROPPED, np.inf
            rounds.append(
                Round(
                    coef=coefs[k],
                    objective=objective,
                    gap=gap,
                    estimate=min(gap, float(estimates[k])),
                    passes=self.passes,
                    steps=int(self.steps[k]),
                    batch_size=size,
                    status=status,
                )
            )
        return rounds
