"""The values of ``alpha`` or ``C`` along a path.

An automatic grid rests on weighted sums alone, so a weight of 2 gives the grid of a repeated row.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .._estimator.base import WeightedBatchModel
from .._estimator.training import ADVICE_TOL, Objective, Training
from .._input import validation as check
from .._losses.base import Loss
from .._problem.point import zeros_like
from .._problem.problem import Problem
from .._proof.margins import NOISE_MARGIN
from .._rows.blocks import rowwise
from .._rows.chunk import Chunk
from .._rows.design import LEAST_SPREAD, Design
from .._runtime.threads import threads
from .._settings import Settings
from .._solver.loop import Fit
from .._types import EPS, Array, Floats
from .walk import Data, twin

#: The tolerance of the fit of the free columns alone, which tells where an L1 grid starts.
_EMPTY_TOL = 1e-12
#: On a kink the grid starts this much higher, since at that penalty itself many models are optimal.
_KINK_MARGIN = 0.01
#: A grid has so many values for each power of ten of an L2 penalty.
_L2_DENSITY = 3
#: The same under an L1 penalty.
_L1_DENSITY = 10
#: It has at least so many values.
_FEWEST_VALUES = 20
#: It has at most so many.
_MOST_VALUES = 50
#: An L2 grid starts at this many times the trace of the Hessian.
_STRONGEST_L2 = 10
#: An L1 grid starts this share above the least penalty that empties the model.
_EMPTY_MARGIN = 1e-9
#: Where a kink hides that penalty, a bound on it is halved at most so often.
_MOST_HALVINGS = 10
#: A grid ends at this share of the penalty that the shortest useful column begins to feel.
_WEAKEST_SHARE = 1e-3
#: The data is taken to support one column for so many rows.
_ROWS_PER_USEFUL_COLUMN = 10
#: It is taken to support at least so many columns.
_FEWEST_USEFUL_COLUMNS = 100


def check_values(owner: str, model: WeightedBatchModel, values: Any) -> None:
    """Refuse what is neither None, a count, nor a list of valid strengths."""
    each = model._rules["C"] if model._strength == "C" else check.NON_NEGATIVE
    listed = check.list_of(each)._replace(
        description=f"a list of values of {model._strength}, each {each.description}"
    )
    rule = check.one_of(None) | check.COUNT | listed
    check.check_parameters(owner, {"values": values}, {"values": rule})


def resolved(data: Data, values: Any) -> list[float]:
    """Return checked values as a list. Only a count or None needs the data."""
    return _automatic(data, values) if not np.ndim(values) else list(values)


def strongest_first(model: WeightedBatchModel, values: Any) -> list[int]:
    """Return the places of some values, from the strongest penalty to the weakest."""
    sign = 1 if model._strength == "C" else -1
    return np.argsort(sign * np.array(values, float), kind="stable").tolist()


def _automatic(data: Data, count: int | None) -> list[float]:
    """Return values from an empty or nearly constant model to a nearly unpenalised one."""
    (design, encoding), model = data.loaded, data.model
    with threads(model.n_jobs):
        training = model._training(design)
        ratio = training.columns.l1_ratio
        encoding = twin(model, np.inf)._tuned(lambda: training, encoding)
        objective, numbers = Objective(encoding, 0.0), model._to_fit(encoding)
        problems = training.problems(objective, numbers)
        curvature = float(np.concatenate([problem.natural_step for problem in problems]).max())
        top, bottom = _l2_range(training, curvature)
        if ratio and (found := _l1_range(training, objective, numbers, problems)):
            ridge = (
                _WEAKEST_SHARE * curvature * _useful_norm(design, _norms(training, power=0.5)) ** 2
            )
            top, bottom = found
            bottom = min(bottom, ridge / (1 - ratio)) if ratio < 1 else bottom
    if count is None:
        wanted = (_L1_DENSITY if ratio else _L2_DENSITY) * np.log10(top / bottom)
        count = round(np.clip(wanted, _FEWEST_VALUES, _MOST_VALUES))
    penalties = np.geomspace(top, bottom, count)
    if model._strength == "C":
        return (1 / penalties).tolist()
    return (penalties / twin(model, 1.0)._penalty()[0]).tolist()


def _norms(training: Training, power: float) -> Floats:
    """Return the norm of each penalised column over a power of its factor, or else zero.

    A column that is constant beside an intercept also gets zero.
    """
    design, columns, norms = training.design, training.columns, training.design.norms[:-1]
    counts = columns.is_penalised & (norms**2 > 2 * LEAST_SPREAD * design.squares[:-1])
    return np.where(counts, norms / columns.factor**power, 0.0)


def _useful_norm(design: Design, norms: Floats) -> float:
    """Return the norm of the shortest among as many long columns as the rows can support."""
    norms = np.sort(norms)[::-1]
    most = max(design.mass / _ROWS_PER_USEFUL_COLUMN, _FEWEST_USEFUL_COLUMNS)
    count = min(int(most), int(np.count_nonzero(norms)))
    return float(norms[count - 1]) if count else 1.0


def _l2_range(training: Training, curvature: float) -> tuple[float, float]:
    """If all columns explain half of y's variance, the best penalty is about a row's curvature."""
    design, norms = training.design, _norms(training, power=0.5)
    useful = _useful_norm(design, norms)
    trace, modest = (float(each @ each) or 1.0 for each in (norms, np.minimum(norms, useful)))
    bottom = _WEAKEST_SHARE * min(modest / design.mass, useful**2)
    return curvature * _STRONGEST_L2 * trace, curvature * bottom


def _l1_range(
    training: Training, objective: Objective, numbers: list[int], problems: list[Problem]
) -> tuple[float, float] | None:
    """Return None if no penalty is too weak to empty the model."""
    columns, norms = training.columns, _norms(training, power=1.0)
    empty = columns.holding_penalised()
    if empty.lower.any() or empty.upper.any():
        images = _images_at_optimum(replace(training, columns=empty), objective, numbers)[:, :-1]
    else:
        images = np.vstack([_image_at_constant(problem) for problem in problems])[:, :-1]
    pulls = np.maximum(images * (columns.upper > 0), -images * (columns.lower < 0)).max(
        axis=0, initial=0.0
    )
    pulls = (pulls / (columns.l1_ratio * columns.factor))[norms > 0]
    if not pulls.any():
        return None
    top = float(pulls.max()) * (1 + _EMPTY_MARGIN)
    depth = float((pulls / norms[norms > 0]).max()) * _useful_norm(training.design, norms) / top
    # Rows on a kink leave a choice of dual values, and ours need not have the least image.
    for _ in range(0 if problems[0].loss.smoothing else _MOST_HALVINGS):
        half = Objective(objective.encoding, top / 2)
        fits = training.solve(half, numbers, None, ADVICE_TOL).values()
        coef = training.design.from_user(np.array([fit.coef for fit in fits]))[:, :-1]
        if (coef != empty.lower)[:, columns.is_penalised].any():
            break
        top /= 2
    return top, _WEAKEST_SHARE * min(depth, 1.0) * top


def _images_at_optimum(training: Training, objective: Objective, numbers: list[int]) -> Floats:
    """Return the dual image of each class's optimum, at its held coefficients too."""
    images = []

    def on_end(fit: Fit) -> None:
        problem, point = fit.problem.unpenalised(), fit.point
        if problem.loss.smoothing:
            point = problem.evaluate(point.coef)
        else:  # on a kink, the slopes do not tell the dual values
            point = problem.revisited(point, point.duals)
        images.append(point.dual_residual * (1 if problem.loss.smoothing else 1 + _KINK_MARGIN))

    settings = Settings(tol=_EMPTY_TOL, max_iter=training.settings.max_iter)
    replace(training, settings=settings).start(objective, numbers, None, on_end).finish()
    return np.vstack(images)


def _image_at_constant(problem: Problem) -> Floats:
    """Return the dual image of the best model without coefficients."""
    coef = np.zeros((problem.count, problem.design.n_columns + 1))
    if not problem.design.fit_intercept:
        return problem.evaluate(coef).dual_residual
    if problem.loss.is_joint:
        coef[:, -1] = np.log(problem.mean)
        return problem.evaluate(coef).dual_residual
    # At a kink the slopes jump. Those of the two sides are mixed so that they add up to zero.
    sides = np.array([_bracket(problem, number) for number in range(problem.count)]).T
    below, above = (
        problem.evaluate(np.column_stack([coef[:, :-1], side])).dual_residual for side in sides
    )
    jump = below[:, -1:] - above[:, -1:]
    return below + np.where(jump > 0, np.clip(below[:, -1:] / jump, 0, 1), 0.5) * (above - below)


def _bracket(problem: Problem, number: int) -> tuple[float, float]:
    """Return two close intercepts on either side of the best."""

    def slope(intercept: float) -> float:
        return problem.design.rows.total(
            _slope, problem.targets, loss=problem.loss, number=number, intercept=intercept
        )

    size = reach = float(problem.size[number]) or 1.0
    while slope(-reach) < 0 or slope(reach) > 0:
        reach *= 4
    error = NOISE_MARGIN * EPS * size
    best = brentq(slope, -reach, reach, xtol=error, disp=False)
    error = 2 * error + NOISE_MARGIN * EPS * abs(best)
    return best - error, best + error


@rowwise
def _slope(chunk: Chunk, y: Array, *, loss: Loss, number: int, intercept: float) -> float:
    own = y[number, :]
    return float(loss.slope(own, zeros_like(chunk, own) + intercept) @ chunk.weight)
