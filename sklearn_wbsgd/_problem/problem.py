"""The problem that a fit solves, and points at which it has been evaluated.

    minimise  Σ weight · loss(y, A w) + penalty(w)

A problem may hold several targets of the squared error, which share their passes over A, or all
classes of a joint loss. Every array has one row, and every number one entry, for each of them.
Under a joint loss the classes have one objective, and each entry is an equal share of it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._linalg.vectors import dots
from .._losses.base import Loss
from .._losses.piecewise import PiecewiseQuadratic
from .._penalties.columns import ColumnRules
from .._penalties.penalty import Penalty
from .._preconditioners.columns import widest_block
from .._preconditioners.some_columns import basis_of
from .._rows.base import InMemory, stored
from .._rows.blocks import Deferred, PerChunk
from .._rows.chunk import Chunk
from .._rows.design import Design, as_chunk, measure
from .._rows.sparse import stacked
from .._types import Array, Codes, Floats, Indices
from .point import (
    Point,
    evaluated,
    residuals_of,
    scaled,
    scored_and_evaluated,
    scores_of,
    sizes_of_targets,
    slopes_of,
    targets_of,
    total_gap,
    total_loss,
    zeros_like,
)

#: A loss is smoothed only if that lowers its curvature by this factor.
WORTH_SMOOTHING = 3


class Gathered(NamedTuple):
    """Some rows of X - shift, with their weights and targets."""

    X: Array
    weight: Floats
    y: Floats

    @classmethod
    def of(cls, chunk: Chunk, y: Floats, index: Indices, weight: Floats) -> "Gathered":
        return cls(chunk.matrix.copy_of(index), weight[index], y[:, index])


@dataclass(frozen=True)
class Problem:
    design: Design
    #: y, less the offsets if the loss allows that, and what gives y itself from a chunk's codes.
    targets: PerChunk
    given_targets: Callable[[Codes], Floats]
    #: What the user's model adds to each score.
    offsets: Floats
    loss: Loss
    penalty: Penalty
    #: The mean of the targets, and the mean and the root mean square of their `Loss.magnitude`.
    mean: Floats
    spread: Floats
    size: Floats
    #: The loss at the `origin`.
    origin_loss: Floats

    @classmethod
    def of(
        cls,
        design: Design,
        given: Callable[[Codes], Floats],
        loss: Loss,
        penalty: Penalty,
        offsets: Floats,
    ) -> "Problem":
        """Return the problem whose y is ``given`` by the codes of each chunk."""
        rows, mass, centres = design.rows, design.mass, offsets * loss.is_additive
        targets = rows.defer(targets_of, height=len(offsets), given=given, centres=centres)
        if design.has_room_for(len(offsets)):
            targets = stored(rows, targets)
        sums, sizes, squares, at_zero = rows.total(sizes_of_targets, targets, loss=loss)
        problem = cls(
            design=design,
            targets=targets,
            given_targets=given,
            offsets=offsets,
            loss=loss,
            penalty=penalty,
            mean=sums / mass,
            spread=sizes / mass,
            size=np.sqrt(squares / mass),
            origin_loss=at_zero,
        )
        if not penalty.origin.any():
            return problem
        at_origin = rows.total(total_loss, targets, problem.origin_scores, loss=loss)
        return replace(problem, origin_loss=at_origin)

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

    def on_rows(self, parts: Sequence[Gathered]) -> "Problem":
        """Return the same problem on other rows, which are in this design's coordinates."""
        X, weight, y = zip(*parts, strict=True)
        chunk = as_chunk(stacked(list(X)), np.concatenate(weight), codes=np.hstack(y).T)
        design = replace(measure(InMemory(chunk), False), fit_intercept=self.design.fit_intercept)
        return Problem.of(design, np.transpose, self.loss, self.penalty, np.zeros(self.count))

    @property
    def origin_coef(self) -> Floats:
        return self.penalty.origin[None].repeat(self.count, axis=0)

    @cached_property
    def origin_objective(self) -> Floats:
        return self.shared(self.origin_loss) + self.penalty.value(self.penalty.origin[None])

    @property
    def origin_scores(self) -> PerChunk:
        return self.scores(self.origin_coef)

    @property
    def origin_residuals(self) -> PerChunk:
        return self.design.rows.defer(residuals_of, self.targets, self.origin_scores)

    def origin(self) -> Point:
        """Return the point of the least penalty, with dual values of zero."""
        coef, loss = self.origin_coef, self.loss
        is_flat = isinstance(loss, PiecewiseQuadratic) and (loss.is_margin or loss.tube)
        return Point(
            coef=coef,
            y=self.targets,
            scores=self.scores(coef),
            duals=self.design.rows.defer(zeros_like, self.targets),
            dual_residual=self.dual_residual(coef, image=0.0),
            objective=self.origin_objective,
            fenchel_gap=self.shared(self.origin_loss),
            n_curved=0.0 if is_flat else self.design.n_rows,
        )

    def scores(self, coef: Floats) -> PerChunk:
        """Return A times each row of coefficients."""
        if not coef.any():
            return self.design.rows.defer(zeros_like, self.targets)
        return self.design.rows.defer(scores_of, height=len(coef), coef=coef)

    def evaluate(self, coef: Floats, width: float = 0.0) -> Point:
        """Return the point whose dual values are the slopes of the loss, smoothed by some width.

        A coefficient that rounding has pushed over a bound is put back on it.
        """
        coef = self.penalty.clipped(coef)
        return self.point(coef, self.targets, self.scores(coef), width=width)

    def paired(self, coef: Floats, duals: PerChunk) -> Point:
        """Return the point of some dual values."""
        coef = self.penalty.clipped(coef)
        return self.point(coef, self.targets, self.scores(coef), duals)

    def revisited(self, point: Point, duals: PerChunk = None, width: float = 0.0) -> Point:
        """Return a point with other dual values, which by default are the slopes."""
        return self.point(point.coef, point.y, point.scores, duals, width)

    def point(
        self,
        coef: Floats,
        y: PerChunk,
        scores: PerChunk,
        duals: PerChunk = None,
        width: float = 0.0,
    ) -> Point:
        """Evaluate a model whose scores are given, in one pass."""
        rows = self.design.rows
        slopes = partial(rows.defer, slopes_of, y, loss=self.loss, width=width)
        own = slopes(scores) if duals is None else duals
        options = {"loss": self.loss, "are_slopes": duals is None and not width}
        if isinstance(scores, Deferred) and self.design.has_room_for(self.count):
            scores, totals = rows.update(scored_and_evaluated, y, scores, own, **options)
            own = slopes(scores) if duals is None else duals
        else:
            totals = rows.total(evaluated, y, scores, own, **options)
        value, gap, n_curved, image = totals
        return Point(
            coef=coef,
            y=y,
            scores=scores,
            duals=own,
            objective=self.shared(value) + self.shared(self.penalty.value(coef)),
            dual_residual=self.dual_residual(coef, image),
            fenchel_gap=self.shared(gap),
            n_curved=float(n_curved),
            width=width,
        )

    def repriced(self, point: Point, before: Penalty) -> Point:
        """Return a point of the problem that had another penalty, for this one."""
        value = self.design.rows.total(total_loss, point.y, point.scores, loss=self.loss)
        residual = self.dual_residual(point.coef, point.dual_residual + before.gradient(point.coef))
        objective = self.shared(value) + self.shared(self.penalty.value(point.coef))
        return point._replace(objective=objective, dual_residual=residual)

    def fenchel_gap(self, point: Point, factors: Floats) -> Floats:
        """Return the Fenchel-Young gap of a point's dual values times a column of factors."""
        rows = self.design.rows
        duals = rows.defer(scaled, point.duals, factors=factors)
        return self.shared(rows.total(total_gap, point.y, point.scores, duals, loss=self.loss))

    def dual_residual(self, coef: Floats, image: Floats | float) -> Floats:
        """Return the dual residual, given the dual image Aᵀ S a. A held coefficient has none."""
        out = self.penalty.gradient(coef)
        np.subtract(image, out, out=out)
        np.copyto(out, 0.0, where=self.penalty.is_held)
        return out
