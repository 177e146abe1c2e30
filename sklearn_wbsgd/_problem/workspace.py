"""The set-up that the classes or targets of a fit share. Each part is built when first needed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._batching.metric import Metric
from .._batching.planning import REPLAN_DRIFT
from .._costs import ROUND_COST
from .._penalties.penalty import Penalty
from .._preconditioners.base import Preconditioner
from .._preconditioners.block import WORTH_ESTIMATING, Block
from .._preconditioners.columns import check_full_block, small_block, stands_out, widest_block
from .._preconditioners.joint import JointBlock
from .._preconditioners.low_rank import LowRank, affordable_rank
from .._preconditioners.row_span import RowSpan, dominant_columns
from .._rows.base import InMemory
from .._runtime.threads import Memo
from .._settings import Settings
from .._types import Floats
from .problem import Problem

#: A table of so few values is solved to every digit.
_POLISHED_VALUES = 4000
#: The Hessian of a sample of the rows may cost this many passes.
SAMPLE_PASSES = 3
#: Such a sample has at least so many rows for each column.
_FEWEST_SAMPLES = 5
#: It has at most so many.
_MOST_SAMPLES = 100
#: A sample of more than this share of the rows saves less than its errors cost.
_MOST_SAMPLED = 0.5
#: Along a path the limit is lower, since one matrix of all rows serves the steps and the proof.
_MOST_SAMPLED_ON_PATH = 0.25
#: A proof takes a matrix of all columns if that costs no more than so many passes.
_PROOF_PASSES = 10
#: The matrices of this many coupled classes take as much memory as a fit of one.
_JOINT_MATRICES = 2

T = TypeVar("T")


class Workspace:
    """Preconditioners and batches for problems of one design and penalty."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        seed: int,
        n_classes: int = 1,
        earlier: "Workspace | None" = None,
    ) -> None:
        """``earlier`` is the workspace of the last penalty along a path."""

        self._most_sampled = _MOST_SAMPLED_ON_PATH if earlier else _MOST_SAMPLED
        #: Batches of all rows, each with the L2 weights in whose metric they were measured.
        self._plans: dict[str, tuple[Floats, Any]] = dict(earlier._plans) if earlier else {}
        self.design, self.settings, self.seed = problem.design, settings, seed
        self.n_classes, self.memo, self.widest = n_classes, Memo(), widest_block()
        self.loss, self.penalty = problem.loss, problem.penalty
        self.step = float(problem.natural_step.max())
        if self.loss.is_joint:  # the matrices of all classes are held at once
            self.widest = int(self.widest / max(1, n_classes / _JOINT_MATRICES) ** 0.5)
        #: Beside a ridge, every block takes in the free columns. The ridge then covers the rest.
        self._n_free = int(np.count_nonzero(self.penalty.is_free[:-1]))
        if self._n_free > self.widest or self.penalty.has_kinks or not self.penalty.has_ridge:
            self._n_free = 0
        #: How many classes or targets one Hessian serves.
        self._sharing = n_classes if problem.loss.constant_curvature else 1
        if settings.precondition == "full":
            check_full_block(self.design.n_columns)

    @cached_property
    def polishes(self) -> bool:
        """Whether fits go on to every digit, by exact steps, since those cost next to nothing."""
        is_tiny = self.design.n_rows * self.design.n_columns <= _POLISHED_VALUES
        return is_tiny and self.settings.allows_exact_steps and bool(self.exact)

    def plan(self, name: str, build: Callable[[], T]) -> T:
        """Return a phase's batches of all rows. Those of a slightly stronger penalty will do."""

        def find() -> Any:
            l2, (earlier, plan) = self.penalty.l2, self._plans.get(name, (-1.0, None))
            is_near = (earlier <= REPLAN_DRIFT * l2).all()
            if (earlier < l2).any() or not (is_near or self.settings.precondition == "none"):
                self._plans[name] = l2, (plan := build())
            return plan

        return self.memo.get((name, "plan"), find)

    def _block(self, name: str, n_heavy: int, kind: type[Block] = Block, **options: Any) -> Block:
        return kind(
            name=name,
            design=self.design,
            n_heavy=n_heavy + self._n_free,
            penalty=self.penalty,
            step=self.step,
            seed=self.seed,
            memo=self.memo,
            **options,
        )

    @cached_property
    def diagonal(self) -> Block:
        return self._block("diagonal", 0)

    @cached_property
    def full(self) -> Block | None:
        """The exact Hessian, if it fits in memory."""
        width = self.design.n_columns
        return self._block("full", width) if width <= self.widest else None

    @cached_property
    def estimated(self) -> Block | None:
        """The Hessian of a sample of rows, or in single precision, if that saves much."""
        is_needed = self.design.gram is None
        cost = self.full.build_cost(self.design.n_rows) if self.full and is_needed else 0.0
        return self.sketch if cost > WORTH_ESTIMATING * self.design.pass_cost() else None

    @cached_property
    def sketch(self) -> Block:
        """The block of every column, from as many rows as a few passes pay for."""
        design, width = self.design, self.design.n_columns + 1
        cost = self._block("full", width).build_cost(design.n_rows)
        size = SAMPLE_PASSES * design.pass_cost(self._sharing) / cost * design.n_rows
        size = min(max(size, _FEWEST_SAMPLES * width), _MOST_SAMPLES * width * self._sharing)
        size = max(size, ROUND_COST / cost * design.n_rows)
        size = size if size < self._most_sampled * design.n_rows else float("inf")
        return self._block("estimated", design.n_columns, sample_size=size, allows_single=True)

    @cached_property
    def joint_blocks(self) -> list[Block]:
        """The Hessians of all columns and classes of a joint loss, the exact one last."""
        width, count = self.design.n_columns, self.n_classes
        if not self.loss.is_joint or self.complete is None or count * width > widest_block():
            return []
        names = {self.complete.sample_size: "sampled joint", np.inf: "joint"}
        return [
            self._block(name, width, kind=JointBlock, sample_size=size, count=count)
            for size, name in names.items()
        ]

    @cached_property
    def shared(self) -> Block | None:
        """One exact matrix for all classes of a joint loss, if it is no larger than X."""
        width = self.design.n_columns
        is_small = width <= widest_block() and width**2 <= self.design.n_rows * self.design.row_cost
        is_allowed = self.settings.precondition == "auto"
        return self._block("shared", width) if is_allowed and is_small else None

    def known_gram(self) -> Floats:
        """Return the Gram matrix that the fit has used, or else an estimate."""
        for block in self.full, self.estimated:
            if block is not None and block.built is not None:
                return block.built.plain
        return self.sketch.gram(None, np.array([self.design.n_rows]), None, False).matrices[0]

    def determined(self, problem: Problem, coef: Floats) -> Floats:
        """Return a feasible start without the directions that no step would ever correct."""
        coef = problem.feasible(coef * (self.design.squares > 0))
        if self.penalty.has_kinks or self.penalty.has_ridge or self.complete is None:
            return coef
        return self.complete.reference.basis.shortest(coef)

    @cached_property
    def partial_blocks(self) -> list[Block]:
        """A block of a few columns, if they stand out from the others."""
        size = small_block(self.design)
        if size + self._n_free > min(self.widest, self.design.n_columns // 2):
            return []
        block = self._block("small block", size)
        return [block] if stands_out(self.design, block.heavy[:-1]) else []

    @cached_property
    def row_span(self) -> RowSpan | None:
        design = self.design
        if not isinstance(design.rows, InMemory) or design.n_rows > min(
            self.widest, design.n_columns
        ):
            return None
        n_heavy = min(
            dominant_columns(design, self.penalty),
            min(self.widest, design.n_columns - 1) - self._n_free,
        )
        return RowSpan(design.rows.chunk, self._block("beside the span", n_heavy))

    def span_under(self, penalty: Penalty) -> RowSpan:
        """Return the `row_span` for L2 weights that serve once, and may differ by any factor.

        The rows can determine only as many coefficients as they are. So that many columns of the
        least penalty are heavy, and no product of the others is drowned.
        """
        assert self.row_span is not None
        design = replace(self.design)  # with a memo of its own, which is dropped with it
        n_heavy = min(design.n_rows + int(np.count_nonzero(penalty.is_free)), design.n_columns - 1)
        block = Block("beside the span", design, n_heavy, penalty, self.step, self.seed, Memo())
        return RowSpan(self.row_span.chunk, block)

    @cached_property
    def low_ranks(self) -> list[Block]:
        """Nyström's preconditioner, if nothing exact fits in memory and the settings allow it.

        Under a joint loss, a matrix for each class costs more than the iterations that it saves.
        """
        rank = affordable_rank(self.design)
        if self.exact or self.loss.is_joint or rank < 2 or self.settings.precondition != "auto":
            return []
        size = _FEWEST_SAMPLES * (self.design.n_columns + 1)
        return [self._block("low rank", 0, kind=LowRank, rank=rank, sample_size=size)]

    @cached_property
    def exact(self) -> list[Preconditioner]:
        """The preconditioners that invert the Hessian to rounding level."""
        return [each for each in (self.full, self.row_span) if each is not None]

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks that the settings allow steps to use, from the smallest on."""
        choice = self.settings.precondition
        complete = [each for each in (self.estimated, self.full) if each is not None]
        if choice == "full" or (complete and self.polishes):
            return complete
        return (
            [self.diagonal, *self.partial_blocks, *complete]
            if choice == "auto"
            else [self.diagonal]
        )

    @property
    def incomplete_blocks(self) -> list[Block]:
        """Those of the `blocks` that leave some columns light."""
        return [block for block in self.blocks if not block.is_complete]

    @property
    def complete_blocks(self) -> list[Block]:
        """The others, of which the exact one is the last."""
        return [block for block in self.blocks if block.is_complete]

    @property
    def spans(self) -> list[RowSpan]:
        """The span of the rows, if there is one and the settings allow steps to use it."""
        return [self.row_span] if self.settings.precondition == "auto" and self.row_span else []

    @cached_property
    def complete(self) -> Block | None:
        """The cheapest block that covers every column."""
        return self.estimated or self.full

    @cached_property
    def euclidean(self) -> Metric:
        """The paper's metric, on centred columns if there is an intercept."""
        design = self.design
        metric = Metric.euclidean(design.n_columns, design.fit_intercept)
        metric = metric._replace(light=np.where(self.penalty.is_held[:-1], 0.0, 1.0))
        if design.fit_intercept and design.counts is not None:
            metric = metric._replace(center=design.sums[:-1] / design.mass)
        return metric

    def complete_within(self, cost: float) -> Block | None:
        """Return the `complete` block, if it costs no more than this and a round's overhead."""
        block = self.complete
        return block if block and block.setup_cost < cost + ROUND_COST else None

    def prover(self, used: Preconditioner) -> Preconditioner:
        """Return the preconditioner with which to prove the result of steps in another."""
        penalty, used = self.penalty, self.diagonal if isinstance(used, LowRank) else used
        if isinstance(used, RowSpan) and not used.ridge:  # it magnifies rounding errors
            used = used.block
        if (
            used.is_complete
            or (self.loss.is_joint and used.can_prove and penalty.has_ridge)
            or penalty.has_kinks
        ):
            return used
        if self.complete is not None:
            is_cheap = self.complete_within(_PROOF_PASSES * self.design.pass_cost())
            return self.complete if is_cheap or not used.can_prove else used
        # Repairs of the dual values are quicker with a block for the heaviest columns.
        needs_repairs = used is self.diagonal and not self.diagonal.is_ridged
        return self.partial_blocks[0] if needs_repairs and self.partial_blocks else used
