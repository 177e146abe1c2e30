"""Newton's method in one compiled call, for tables so small that Python would be most of a step.

It has the same loops over the rows, the same line search and the same smoothing as `method`. Its
direction always comes from a Cholesky factor, with the least damping. It knows nothing else of
collinearity, so another phase takes over if the proof fails.

It takes long to compile, so it works on a dense copy of the table, whatever the type of X.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._costs import ROUND_COST, ROW_OVERHEAD
from ..._linalg.cholesky import solve_in_place
from ..._losses import loops
from ..._losses.base import Losses
from ..._preconditioners.base import Preconditioner
from ..._problem.problem import Problem
from ..._problem.workspace import Workspace
from ..._rows.base import Chunk, InMemory
from ..._runtime.compile import borrowed, device, kernel
from ..._runtime.threads import LONGEST_CALL
from ..._types import EPS, Flags, Floats
from ..base import Phase, Result, State
from .direction import USUAL_STEPS
from .line_search import MOST_TRIALS, advance, begin, follows_tails
from .smoothing import least_width, narrower, narrowing_if_settled, starting_width

#: What the loss's arithmetic on one row costs in a step.
_ROW_ARITHMETIC = 60
#: The expected steps on a loss with a kink.
_KINKED_STEPS = 50
#: A round has at most so many steps.
_MOST_STEPS = 300
#: This share of the Hessian's diagonal is added to it.
_DAMPING = 1e-13
#: It cannot learn from a failed proof, so it seeks this share of the aim.
_AIM_SHARE = 0.05


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    is_in_memory = isinstance(problem.design.rows, InMemory)
    if problem.penalty.has_kinks or not (is_in_memory and workspace.complete_blocks):
        return []
    blocks = workspace.joint_blocks if problem.loss.is_joint else workspace.complete_blocks
    return [CompiledNewton(block) for block in blocks[-1:]]


class _Request(NamedTuple):
    """What the kernel needs to know of the problem, beside its rows."""

    #: For each coordinate, its L2 weight and whether it is held.
    ridge: Floats
    is_held: Flags
    #: What is added to the Hessian's diagonal, for each unit of a row's curvature.
    floor: Floats
    most_steps: int
    #: The total objective below which there is no optimum to seek.
    separating: float
    follows_tails: bool
    least_width: float
    #: The gap to seek, as a share of the objective.
    aim: float


class _Work(NamedTuple):
    """The kernel's arrays, of which most have a row for each of the classes that it couples."""

    #: The residuals, their change along a step, the dual values, and those times the weights.
    lines: Floats
    #: The dual residual, and the step.
    columns: Floats
    gram: Floats
    hessian: Floats
    #: The width and the length, and what the loops over the rows add up.
    numbers: Floats
    totals: Floats

    @classmethod
    def of(cls, count: int, n_rows: int, size: int) -> "_Work":
        return cls(
            lines=np.empty((4, count, n_rows)),
            columns=np.empty((2, count, size)),
            gram=np.empty((size, size)),
            hessian=np.empty((count * size, count * size)),
            numbers=np.empty((2, count)),
            totals=np.empty((loops.MOST_TOTALS, count)),
        )


@dataclass(frozen=True)
class CompiledNewton(Phase):
    #: What proves the result.
    preconditioner: Preconditioner
    #: Whether it ignores the best point so far, from which rounding can keep steps from settling.
    starts_over: bool = False
    name = "compiled newton"
    has_pace = False

    def price(self, state: State) -> float:
        steps = _expected_steps(state.problem)
        cost = state.problem.count * steps * _step_cost(state.problem)
        is_possible = state.passes_left >= 2 * steps and cost < LONGEST_CALL
        return cost + ROUND_COST if is_possible else np.inf

    def run(self, state: State) -> Result:
        problem, design, count = state.problem, state.problem.design, _coupled(state.problem)
        request = _Request(
            ridge=problem.penalty.l2,
            is_held=problem.penalty.is_held,
            floor=_DAMPING * design.bulk_squares * (not follows_tails(problem)),
            most_steps=int(min(state.passes_left, _MOST_STEPS)),
            separating=float(count * problem.separating_objective),
            follows_tails=follows_tails(problem),
            least_width=float(least_width(problem).min()),
            aim=max(_AIM_SHARE * float(np.min(state.aim / state.point.objective)), EPS / 100),
        )
        if self.starts_over:
            state = state._replace(point=problem.origin(), estimate=problem.origin_objective)
        coef, widths = state.point.coef.copy(), starting_width(state)
        estimate, steps = np.empty(problem.count), np.empty(problem.count)

        def solve(chunk: Chunk, targets: Floats) -> None:
            n_rows = chunk.table.n_rows
            rows = chunk.table.block_of()
            work = _Work.of(count, n_rows, size=coef.shape[1])
            for first in range(0, problem.count, count):
                own = slice(first, first + count)
                losses = Losses(problem.loss, targets[own], chunk.weight)
                steps[own], widths[own], estimate[own] = _minimise(
                    rows, losses, request, coef[own], widths[first], work
                )

        design.rows.keep(solve, problem.targets)
        point = problem.evaluate(state.workspace.determined(problem, coef), width=widths)
        is_short = not (estimate / count <= state.workspace.settings.tol * point.objective).all()
        was_warm = (state.point.coef != problem.origin_coef).any()
        return Result(
            point=point,
            estimate=estimate / count,
            preconditioner=self.preconditioner,
            cost=steps.sum() * _step_cost(problem),
            passes=max(1.0, float(steps.max())),
            steps=steps,
            successor=replace(self, starts_over=True) if is_short and was_warm else None,
        )


def _coupled(problem: Problem) -> int:
    """Return how many classes are solved together."""
    return problem.count if problem.loss.is_joint else 1


def _expected_steps(problem: Problem) -> int:
    if problem.loss.constant_curvature:
        return 1
    return _KINKED_STEPS if problem.has_kink else USUAL_STEPS


def _step_cost(problem: Problem) -> float:
    """Return each class's share of the cost of a step."""
    design, count = problem.design, _coupled(problem)
    curved = 1.0 if problem.loss.constant_curvature else 0.1 if problem.has_kink else 0.5
    width = ROW_OVERHEAD + design.n_columns
    row = 4 * width + _ROW_ARITHMETIC + curved * max(count - 1, 1) * design.row_cost * width
    return design.n_rows * row + count**2 * design.n_columns**3 / 2


@kernel
def _minimise(
    rows: Floats, losses: Losses, request: _Request, coef: Floats, width: float, work: _Work
) -> tuple[int, float, float]:
    """Move the coefficients. Return the steps taken, the last width, and an estimate of the gap."""
    rows, losses, request, coef, work = borrowed((rows, losses, request, coef, work))
    (loss, target, weight), (lines, columns, _, hessian, numbers, totals) = losses, work
    residual, change, dual, weighted = lines[0], lines[1], lines[2], lines[3]
    gradient, step, widths, lengths = columns[0], columns[1], numbers[0], numbers[1]
    (count, size), n_rows, no_anchor = coef.shape, len(weight), hessian[:0]
    earlier, before = width, np.inf

    for steps in range(request.most_steps):
        _multiply(rows, coef, residual)
        for k in range(count):
            for i in range(n_rows):
                residual[k, i] = target[k, i] - residual[k, i]
        widths.fill(earlier)
        loops.survey(
            loss, target, weight, residual, no_anchor, widths, dual, weighted, 0, n_rows, totals
        )
        objective = count * totals[0, 0] + _product(request.ridge, coef, coef) / 2
        aim, fenchel_gap = request.aim * objective, count * totals[1, 0]
        _linearise(rows, losses, request, coef, earlier, width, work)
        solve_in_place(hessian, gradient.reshape(-1), step.reshape(-1))
        decrement = 0.0
        for k in range(count):
            for j in range(size):
                decrement += gradient[k, j] * step[k, j]
        is_foreseen, earlier = width != earlier, width
        if not is_foreseen:
            factor = narrowing_if_settled(decrement, fenchel_gap)
            width = narrower(width, factor, fenchel_gap / aim, request.least_width, loss.smoothing)
        is_stuck, before = objective >= before and width <= request.least_width, objective
        has_arrived = (decrement <= aim or is_stuck) and width == earlier and not is_foreseen
        is_over = steps + 1 == request.most_steps or objective < request.separating
        if is_over or (has_arrived and width > 0.0):
            break

        # The objective has all its digits when the coefficients have only half of theirs. So the
        # last step is taken too. Such a slight step needs no search, and nor does a foreseen one.
        length = 1.0
        if not (has_arrived or is_foreseen):
            _multiply(rows, step, change)
            ridge_slope = _product(request.ridge, coef, step)
            ridge_curvature = _product(request.ridge, step, step)
            search = begin(-decrement, np.inf, request.follows_tails)
            for trial in range(MOST_TRIALS):
                lengths.fill(search.length)
                loops.along_line(
                    loss, target, weight, residual, change, widths, lengths, 0, n_rows, totals
                )
                slope = count * totals[0, 0] + ridge_slope + search.length * ridge_curvature
                search = advance(search, slope, count * totals[1, 0] + ridge_curvature, trial)
                if search.is_done:
                    break
            length = search.length
        for k in range(count):
            for j in range(size):
                coef[k, j] += length * step[k, j]
        if has_arrived or not length > 0.0:
            break
    return steps, earlier, fenchel_gap + decrement / 2


@device
def _multiply(rows: Floats, vectors: Floats, out: Floats) -> None:
    for k in range(len(vectors)):
        for i in range(len(rows)):
            total = 0.0
            for j in range(rows.shape[1]):
                total += rows[i, j] * vectors[k, j]
            out[k, i] = total


@device
def _product(ridge: Floats, left: Floats, right: Floats) -> float:
    total = 0.0
    for k in range(len(left)):
        for j in range(len(ridge)):
            total += ridge[j] * left[k, j] * right[k, j]
    return total


@device
def _linearise(
    rows: Floats,
    losses: Losses,
    request: _Request,
    coef: Floats,
    earlier: float,
    width: float,
    work: _Work,
) -> None:
    """Set the dual residual and the Hessian's lower triangle. A held coefficient gets no pivot.

    The dual values are those of an ``earlier`` width. Curved rows are `foreseen` to stay so.
    """
    (loss, target, weight), (count, size) = losses, coef.shape
    residual, dual, weighted = work.lines[0], work.lines[2], work.lines[3]
    gradient, gram, hessian = work.columns[0], work.gram, work.hessian
    unit = 1.0 / (loss.smoothing + width)
    steeper = (loss.smoothing + earlier) * unit
    hessian.fill(0.0)
    for k in range(count):
        for j in range(size):
            gradient[k, j] = -request.ridge[j] * coef[k, j]
        for i in range(len(weight)):
            if earlier != width and loops.coupling(loss, target, residual, dual, i, k, k) > 0.0:
                weighted[k, i] *= steeper
            _add_row(rows, i, weighted[k, i], gradient, k)
        for m in range(k + 1):
            gram.fill(0.0)
            for i in range(len(weight)):
                curvature = unit * weight[i] * loops.coupling(loss, target, residual, dual, i, k, m)
                if curvature > 0.0:
                    for j in range(size):
                        _add_row(rows, i, curvature * rows[i, j], gram, j)
            for j in range(size):
                for n in range(size):
                    value = gram[max(j, n), min(j, n)]
                    hessian[k * size + j, k * size + n] += value
                    if m < k:
                        hessian[m * size + j, m * size + n] += value
                        hessian[k * size + j, m * size + n] = -value
    for place in range(count * size):
        j = place % size
        own = (1.0 + _DAMPING) * hessian[place, place] + unit * request.floor[j] + request.ridge[j]
        is_redundant = (
            count > 1 and place == j and request.ridge[j] == 0.0
        )  # only differences count
        hessian[place, place] = 0.0 if request.is_held[j] or is_redundant else own


@device
def _add_row(rows: Floats, i: int, factor: float, out: Floats, place: int) -> None:
    if factor != 0.0:
        for j in range(rows.shape[1]):
            out[place, j] += factor * rows[i, j]
