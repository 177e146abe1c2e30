"""The problem that a fit solves, and points at which it has been evaluated.

    minimise  Σ weight · loss(target - A w) + penalty(w)

A problem holds one target for each of several classes, which share their passes over A.
Every array has one row, and every number one entry, for each of them. Under a joint loss the
classes have one objective, and each entry is an equal share of it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._costs import NEAR_BLOCK, ROW_ARITHMETIC
from .._linalg.vectors import dots
from .._losses import loops
from .._losses.base import Loss
from .._losses.loops import NO_ANCHOR
from .._penalties.columns import ColumnRules
from .._penalties.penalty import Penalty
from .._preconditioners.columns import widest_block
from .._preconditioners.some_columns import basis_of
from .._rows.base import Chunk, InMemory, PerChunk
from .._rows.design import Design, as_chunk, measure
from .._rows.table import stacked
from .._runtime.threads import add_up, parallel_map, pieces, split
from .._types import Codes, Floats, Indices, Matrix

#: A loss is smoothed only if that lowers its curvature by this factor.
WORTH_SMOOTHING = 3
#: What the exponentials and logarithms of a smooth loss cost for one row.
_EXPONENTIALS = 64


class RowValues(NamedTuple):
    """The part of a point that stays with a chunk."""

    residual: Floats
    dual: Floats


class Point(NamedTuple):
    """Coefficients w and dual values a, with all that one evaluation tells about them."""

    coef: Floats
    #: The `RowValues` of each chunk. A point that is sure to end its fit may have None.
    values: PerChunk
    #: The dual residual Aᵀ S a - ∇penalty(w), for row weights S. It is zero at the optimum,
    #: and where the dual values are the slopes it is minus the gradient.
    dual_residual: Floats
    objective: Floats
    #: The Fenchel-Young gap, which is zero where the dual values are the slopes.
    fenchel_gap: Floats
    #: How many rows are on a curved part of the loss, so that their dual values can move.
    n_curved: Floats
    #: The width by which the loss was smoothed to give the dual values, if they are its slopes.
    width: Floats


@dataclass(frozen=True)
class Problem:
    design: Design
    #: The targets of each chunk, less the offsets, and what gives them from its codes with those.
    targets: PerChunk
    given_targets: Callable[[Codes], Floats]
    offsets: Floats
    loss: Loss
    penalty: Penalty
    #: The weighted sums of the sizes of the positive and of the negative targets.
    positive: Floats
    negative: Floats
    #: The root mean square of the targets. That of logarithms is at least 1, since the last digit
    #: of y is a rounding error of that size in them.
    size: Floats
    #: The objective at the `origin`.
    origin_objective: Floats

    @classmethod
    def of(
        cls,
        design: Design,
        targets_of: Callable[[Codes], Floats],
        loss: Loss,
        penalty: Penalty,
        offsets: Floats | float = 0.0,
    ) -> "Problem":
        """Return the problem whose targets come from the codes of each chunk."""
        targets, totals = design.rows.update(
            _targets, targets_of=targets_of, offsets=offsets, loss=loss
        )
        positive, negative, squares, objective = totals
        size = np.sqrt(squares / design.mass + loss.takes_logs)
        problem = cls(
            design=design,
            targets=targets,
            given_targets=targets_of,
            offsets=offsets + np.zeros(len(size)),
            loss=loss,
            penalty=penalty,
            positive=positive,
            negative=negative,
            size=size,
            origin_objective=objective,
        )
        if not penalty.origin.any():
            return problem
        point = problem.evaluated_origin
        problem = replace(problem, origin_objective=point.objective)
        vars(problem).update(evaluated_origin=point)  # so that X is not read again
        return problem

    def to_user(self, coef: Floats) -> Floats:
        """Return the model for the user's X and y. A joint loss's intercepts add up to zero."""
        model = self.design.to_user(coef)
        model[:, -1] += -model[:, -1].mean() if self.loss.is_joint else self.offsets
        return model

    def from_user(self, model: Floats) -> Floats:
        """Invert `to_user`."""
        coef = self.design.from_user(model)
        coef[:, -1] -= self.offsets
        return coef

    @property
    def count(self) -> int:
        """The number of classes or targets."""
        return len(self.size)

    @property
    def spread(self) -> Floats:
        """The weighted mean of the targets' sizes."""
        return (self.positive + self.negative) / self.design.mass

    @cached_property
    def natural_step(self) -> Floats:
        """The curvature that turns a typical residual into a typical dual value."""
        width = np.where(self.spread > 0, self.spread, 1.0) / self.loss.steepest
        return 1 / np.maximum(width, self.loss.smoothing)

    @property
    def has_breaks(self) -> bool:
        """Whether the loss has several pieces, between which its curvature jumps."""
        return self.loss.is_piecewise and not self.loss.constant_curvature

    @cached_property
    def has_kink(self) -> bool:
        """Whether the loss bends over much less than a typical residual."""
        sharpness = WORTH_SMOOTHING * self.loss.smoothing * self.natural_step.min()
        return bool(self.loss.is_piecewise and sharpness < 1)

    @cached_property
    def may_diverge(self) -> bool:
        """Whether the objective may keep falling as the coefficients grow for ever."""
        return bool(self.loss.separating_loss) and not self.penalty.is_coercive

    @cached_property
    def separating_objective(self) -> float:
        """The objective that shows every row below `Loss.separating_loss`, if it `may_diverge`."""
        sharers = self.count if self.loss.is_joint else 1
        return self.may_diverge * self.loss.separating_loss * self.design.least_weight / sharers

    def is_separated(self, point: Point) -> bool:
        """Whether the free coefficients of a point take every row that low. No optimum exists."""
        if not (point.objective < self.separating_objective).all():
            return False
        alone = self.unpenalised().evaluate(self.penalty.free_part(point.coef))
        return bool((alone.objective < self.separating_objective).all())

    def unpenalised(self) -> "Problem":
        """Return the problem of the loss alone, in which every coefficient is free."""
        rules = ColumnRules.plain(self.design.n_columns)
        return replace(self, penalty=rules.penalty(0.0, fit_intercept=True))

    def feasible(self, coef: Floats) -> Floats:
        """Return coefficients within the bounds, and without parts that change no objective."""
        coef = self.penalty.clipped(coef)
        if self.penalty.has_kinks:  # otherwise the preconditioners keep steps clear of such parts
            coef = self._shortest(coef)
        return self.penalty.without_common_part(coef) if self.loss.is_joint else coef

    def _shortest(self, coef: Floats) -> Floats:
        """Return the smallest coefficients that predict alike, if free columns repeat others."""
        penalty = self.penalty
        chosen = np.flatnonzero(penalty.is_free[:-1])
        if not 0 < len(chosen) <= min(widest_block(), self.design.n_rows):
            return coef
        find = partial(basis_of, self.design, chosen, penalty.l2, penalty.is_held)
        basis = self.design.memo.get(("free basis", chosen.tobytes()), find)
        used, coef = np.append(chosen, -1), coef.copy()
        if penalty.is_kinked[chosen].any():
            bounds = penalty.lower[used], penalty.upper[used]
            coef[:, used] = [basis.shorter(own, *bounds) for own in coef[:, used]]
        else:
            coef[:, used] = basis.shortest(coef[:, used])
        return coef

    def shared(self, numbers: Floats) -> Floats:
        """Return numbers of each class as they count in its objective."""
        return np.full(self.count, numbers.sum() / self.count) if self.loss.is_joint else numbers

    def dots(self, left: Floats, right: Floats) -> Floats:
        """Return the products of coefficients and gradients, `shared` in that way."""
        return self.shared(dots(left, right))

    def take(self, chosen: Indices) -> "Problem":
        """Return the problem of some classes."""
        numbers = {name: value[chosen] for name, value in vars(self).items() if name in _NUMBERS}
        targets = self.design.rows.keep(take_rows, self.targets, chosen=chosen)
        given = partial(_some_targets, self.given_targets, chosen)
        return replace(self, targets=targets, given_targets=given, **numbers)

    def on_rows(self, blocks: list[Matrix], weight: Floats, targets: Floats) -> "Problem":
        """Return the same problem on other rows, which are in this design's coordinates."""
        design = measure(InMemory(as_chunk(stacked(blocks), weight, targets)), False)
        design = replace(design, fit_intercept=self.design.fit_intercept)
        return Problem.of(design, np.asarray, self.loss, self.penalty)

    def take_point(self, point: Point, chosen: Indices) -> Point:
        """Return a point for some classes."""
        values = self.design.rows.keep(_take_values, point.values, chosen=chosen)
        return Point(point.coef[chosen], values, *(array[chosen] for array in point[2:]))

    @property
    def origin_coef(self) -> Floats:
        return np.repeat(self.penalty.origin[None], self.count, axis=0)

    @cached_property
    def evaluated_origin(self) -> Point:
        """The point of the least penalty, with the slopes as its dual values."""
        return self.evaluate(self.origin_coef)

    @property
    def origin_residuals(self) -> PerChunk:
        if not self.penalty.origin.any():
            return self.targets
        return self.design.rows.defer(residuals_of, self.evaluated_origin.values)

    @property
    def origin_slopes(self) -> PerChunk:
        """The slope of each row's loss at the `origin`."""
        return self.design.rows.defer(_slopes, self.targets, self.origin_residuals, loss=self.loss)

    def origin(self) -> Point:
        """Return the point of the least penalty, with dual values of zero."""
        coef, rows = self.origin_coef, self.design.rows
        is_curved = self.loss.has_tails or self.loss.room(1.0, 1.0, 0.0) > 0
        return Point(
            coef=coef,
            values=rows.defer(_origin, self.origin_residuals),
            dual_residual=self.dual_residual(coef, image=0.0),
            objective=self.origin_objective,
            fenchel_gap=self.origin_objective - self.shared(self.penalty.value(coef)),
            n_curved=np.full(self.count, self.design.n_rows * is_curved, float),
            width=np.zeros(self.count),
        )

    def evaluate(
        self,
        coef: Floats,
        residual: PerChunk = None,
        anchor: PerChunk = None,
        width: Floats | float = 0.0,
    ) -> Point:
        """Return the point whose dual values are a `dual_step` of some width from an anchor.

        By default they are the slopes, and at infinite width they are the anchor. Known
        residuals save half of the work. A coefficient that rounding has pushed over a bound is put
        back on it.
        """
        coef, width = self.penalty.clipped(coef), np.full(len(coef), width, float)
        rows, states = self.design.rows, (self.targets, residual, anchor)
        values, (totals, image) = rows.update(
            _evaluate, *states, loss=self.loss, coef=coef, width=width
        )
        if rows.recomputes:  # the image is not needed again
            pair = rows.defer(_values, *states, loss=self.loss, coef=coef, width=width)
            values = rows.defer(_first, pair)
        width = width if anchor is None else np.zeros(len(coef))
        return self._point(coef, values, totals, image, width)

    def paired(self, coef: Floats, duals: PerChunk, image: Floats) -> Point:
        """Return the point of some dual values whose image Aᵀ S a is known already."""
        width = np.full(len(coef), np.inf)
        values, totals = self.design.rows.update(
            _values, self.targets, None, duals, loss=self.loss, coef=coef, width=width
        )
        return self._point(coef, values, totals, image, width=np.zeros(len(coef)))

    def _point(
        self, coef: Floats, values: PerChunk, totals: Floats, image: Floats, width: Floats
    ) -> Point:
        return Point(  # the objective comes first, so that its temporary array is gone in time
            coef=coef,
            values=values,
            objective=totals[0] + self.shared(self.penalty.value(coef)),
            dual_residual=self.dual_residual(coef, image),
            fenchel_gap=totals[1],
            n_curved=totals[2],
            width=width,
        )

    def revisited(
        self, point: Point, anchor: PerChunk = None, width: Floats | float = 0.0
    ) -> Point:
        """Return what `evaluate` does at a point whose residuals are known."""
        residuals = self.design.rows.defer(residuals_of, point.values)
        return self.evaluate(point.coef, residuals, anchor, width)

    def repriced(self, point: Point, before: Penalty) -> Point:
        """Return a point of the problem that had another penalty, for this one. X is not read."""
        losses = self.fenchel_gap(point, np.zeros((self.count, 1)))
        residual = self.dual_residual(point.coef, point.dual_residual + before.gradient(point.coef))
        objective = losses + self.shared(self.penalty.value(point.coef))
        return point._replace(objective=objective, dual_residual=residual)

    def fenchel_gap(self, point: Point, factor: Floats) -> Floats:
        """Return the Fenchel-Young gap of a point's dual values times a factor. X is not read."""
        return self.design.rows.total(
            _scaled_gap, self.targets, point.values, loss=self.loss, factor=factor
        )

    def usable_curvatures(self, point: Point, most: Floats, spare: Floats) -> PerChunk:
        """Return what `loops.usable_curvatures` does, for all chunks."""
        return self.design.rows.defer(
            _usable_curvatures, self.targets, point.values, loss=self.loss, most=most, spare=spare
        )

    def dual_residual(self, coef: Floats, image: Floats | float) -> Floats:
        """Return the dual residual, given the dual image Aᵀ S a. A held coefficient has none."""
        out = self.penalty.gradient(coef)
        np.subtract(image, out, out=out)
        np.copyto(out, 0.0, where=self.penalty.is_held)
        return out


_NUMBERS = "offsets", "positive", "negative", "size", "origin_objective"


def over_rows(kernel: Callable[..., None], loss: Loss, target: Floats, *arrays: Any) -> Floats:
    """Return the totals of a loss's kernel over pieces of a chunk, which threads share."""
    row_cost = ROW_ARITHMETIC if loss.is_piecewise else _EXPONENTIALS
    parts = pieces(target.shape[1], target.size * row_cost)
    return add_up(parallel_map(lambda part: _totals(kernel, part, loss, target, *arrays), parts))


def _totals(kernel: Callable[..., None], part: slice, loss: Loss, *arrays: Any) -> Floats:
    totals = np.zeros((loops.MOST_TOTALS, len(arrays[0])))
    kernel(loss, *arrays, part.start, part.stop, totals)
    return totals


def take_rows(_: Chunk, array: Floats, *, chosen: Sequence[int]) -> Floats:
    return array[chosen]


def residuals_of(_: Chunk, values: RowValues) -> Floats:
    return values.residual


def duals_of(_: Chunk, values: RowValues) -> Floats:
    return values.dual


def _take_values(_: Chunk, values: RowValues, *, chosen: Indices) -> RowValues:
    return RowValues(values.residual[chosen], values.dual[chosen])


def _some_targets(targets_of: Callable[[Codes], Floats], chosen: Indices, codes: Codes) -> Floats:
    return targets_of(codes)[chosen]


def _targets(
    chunk: Chunk, *, targets_of: Callable[[Codes], Floats], offsets: Floats | float, loss: Loss
) -> tuple[Floats, Floats]:
    given, offsets = targets_of(chunk.codes), np.reshape(offsets, (-1, 1))
    target = np.empty(given.shape)
    for part in split(given.shape[1], given.size // NEAR_BLOCK):  # y may be stored row by row
        np.subtract(given[:, part], offsets, out=target[:, part])
    return target, over_rows(loops.target_sizes, loss, target, chunk.weight)


def _usable_curvatures(
    chunk: Chunk, target: Floats, values: RowValues, *, loss: Loss, most: Floats, spare: Floats
) -> Floats:
    out = np.empty(target.shape)
    loops.usable_curvatures(loss, target, chunk.weight, *values, most, spare, out)
    return out


def _scaled_gap(
    chunk: Chunk, target: Floats, values: RowValues, *, loss: Loss, factor: Floats
) -> Floats:
    width = np.full(len(target), np.inf)
    return _survey(chunk, target, values.residual, factor * values.dual, loss, width).totals[1]


def _slopes(chunk: Chunk, target: Floats, residual: Floats, *, loss: Loss) -> Floats:
    return _survey(chunk, target, residual, None, loss, np.zeros(len(target))).values.dual


def _origin(_: Chunk, residual: Floats) -> RowValues:
    return RowValues(residual, np.zeros(residual.shape))


class _Survey(NamedTuple):
    """What `loops.survey` finds."""

    values: RowValues
    #: The dual values times the rows' weights.
    weighted: Floats
    totals: Floats


def _survey(
    chunk: Chunk, target: Floats, residual: Floats, anchor: Floats | None, loss: Loss, width: Floats
) -> _Survey:
    """Take a dual step of some width from an anchor, at known residuals."""
    dual, weighted = np.empty(target.shape), np.empty(target.shape)
    arrays = chunk.weight, residual, NO_ANCHOR if anchor is None else anchor, width, dual, weighted
    totals = over_rows(loops.survey, loss, target, *arrays)
    return _Survey(RowValues(residual, dual), weighted, totals)


def _values(
    chunk: Chunk,
    target: Floats,
    residual: Floats | None,
    anchor: Floats | None,
    *,
    loss: Loss,
    coef: Floats,
    width: Floats,
) -> tuple[RowValues, Floats]:
    """Return what `_evaluate` does, but for the image."""
    residual = target - chunk.table.times(coef) if residual is None else residual
    values, _, totals = _survey(chunk, target, residual, anchor, loss, width)
    return values, totals


def _first(_: Chunk, pair: tuple[RowValues, Floats]) -> RowValues:
    return pair[0]


def _evaluate(
    chunk: Chunk,
    target: Floats,
    residual: Floats | None,
    anchor: Floats | None,
    *,
    loss: Loss,
    coef: Floats,
    width: Floats,
) -> tuple[RowValues, tuple[Floats, Floats]]:
    if residual is not None:
        values, weighted, totals = _survey(chunk, target, residual, anchor, loss, width)
        return values, (totals, chunk.table.transposed_times(weighted))
    # Each stretch of rows is surveyed between its two products, while it is in the cache.
    values = RowValues(np.empty(target.shape), np.empty(target.shape))
    anchor, weighted = NO_ANCHOR if anchor is None else anchor, np.empty(target.shape)
    arrays = target, chunk.weight, values.residual, anchor, width, values.dual, weighted

    def survey(part: slice) -> Floats:
        np.subtract(target[:, part], values.residual[:, part], out=values.residual[:, part])
        return _totals(loops.survey, part, loss, *arrays)

    return values, chunk.table.there_and_back(coef, values.residual, survey, weighted)
