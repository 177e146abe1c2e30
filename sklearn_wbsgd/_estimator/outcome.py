"""What the rounds of a fit mean to its user: the attributes that tell of it, and its warning."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._settings import Settings
from .._solver.report import Round, Status

#: The constant score of a class without rows. The other scores have no lower limit, since only
#: their differences count, so this is about the lowest that survives an export in float32.
ABSENT_SCORE = -1e38


class Stage(NamedTuple):
    """All classes or targets at the end of a round."""

    #: The most passes and the total objective.
    passes: float
    objective: float
    #: The worst bound on the gap, and the worst estimate of it.
    gap: float
    estimate: float

    @classmethod
    def of(cls, rounds: list[Round], factor: float) -> "Stage":
        """``factor`` turns the solver's objective into the estimator's."""
        worst = [max(getattr(each, name) for each in rounds) for name in ("gap", "estimate")]
        objective = factor * sum(each.objective for each in rounds)
        return cls(float(max(each.passes for each in rounds)), float(objective), *worst)


def fitted_attributes(rounds: list[Round], history: list[Stage]) -> dict[str, Any]:
    """Return every fitted attribute but the model itself."""
    passes, objectives, _, gaps = map(np.array, zip(*history, strict=True))
    gaps[-1] = history[-1].gap
    return {
        "converged_": all(each.status is Status.CONVERGED for each in rounds),
        "objective_": history[-1].objective,
        "gap_": history[-1].gap,
        "n_iter_": max(1, math.ceil(history[-1].passes - 1e-9)),
        "n_steps_": sum(each.steps for each in rounds),
        "batch_size_": rounds[0].batch_size,
        "history_": {"passes": passes, "objective": objectives, "gap": gaps},
        "_is_streamed": False,
    }


def failure(
    name: str,
    settings: Settings,
    rounds: list[Round],
    suspects: Callable[[], list[str]],
    lacking_memory: Callable[[], str],
    no_optimum: str,
) -> str | None:
    """Return why a fit did not converge and what to do about it, or None if it did.

    ``suspects`` gives the traits of the data that may be the cause, and ``lacking_memory`` what
    more memory might do. ``no_optimum`` is the cause to give if the optimum is at infinity.
    """
    statuses = {each.status for each in rounds}
    if Status.SEPARABLE in statuses:
        return f"{name} did not converge: {no_optimum}"
    if Status.STOPPED in statuses:
        cause, advice = "a callback stopped it", "Let it run on to reach tol"
    elif Status.MAX_ITER in statuses:
        cause, advice = f"it reached max_iter={settings.max_iter}", "Raise max_iter or tol"
        if settings.solver == "sgd":
            advice += ", give tol=None to just make those passes, or use solver='primal_dual'"
        elif settings.precondition in ("diagonal", "none"):
            advice += ", or use precondition='auto'"
    elif Status.DROPPED in statuses:
        cause = "some columns are so nearly collinear that float64 had to drop a direction"
        advice = "Centre the inputs before taking their powers or products, or add a penalty"
    elif Status.PRECISION in statuses:
        cause = "float64 cannot resolve or verify the optimum so closely"
        advice = "Raise tol, strengthen the penalty, or drop nearly collinear columns"
    else:
        return None
    advice += "."
    if not settings.tol:
        advice = "No fit can prove that, so give a tol above 0."
    elif Status.STOPPED not in statuses and (found := suspects()):
        if statuses & {Status.MAX_ITER, Status.DROPPED}:
            found.append(advice)
        else:
            cause = "the data leaves float64 too few digits"
        advice = " ".join(found)
    has_choice = settings.solver != "sgd" and settings.precondition == "auto"
    if has_choice and settings.tol and Status.STOPPED not in statuses:
        advice += lacking_memory()
    gap = max(each.gap for each in rounds)
    known = "There is no bound on the objective's relative gap to its optimum"
    if gap < np.inf:
        known = f"The objective's relative gap to its optimum is at most {_rounded_up(gap):.1e}"
    return f"{name} did not converge: {cause}. {known}, and tol={settings.tol:g}. {advice}"


def _rounded_up(value: float) -> float:
    """Return the least number of two digits that is no smaller."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 1e-300 else 1e-300
    return math.ceil(value / unit) * unit
