"""Setting a fit up on the workers: checked chunks, the shared metric, local batches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_X_y

from .. import _validation as check
from .._metric.columns import widest_full_metric
from .._metric.geometry import Geometry
from .._rows.design import prepare, working_memory
from .._solvers.problem import Settings, Solver
from .._targets import Encoding, as_columns, weighted_means
from .._threads import SERIAL, Workers
from .._training import InMemory, Objective
from .._types import Floats, Matrix
from . import chunks, moments, shard
from .alignment import keep_aligned
from .chunks import Delayed

#: The tether of a loss that is not quadratic, as a multiple of its natural dual step.
_TETHER = 0.03
#: How many quantiles stand for the residuals of a chunk.
_QUANTILES = 4096


def check_settings(settings: Settings, n_features: int) -> None:
    """Refuse what a fit on Dask cannot do."""
    if settings.solver != "primal_dual" or settings.precondition not in ("auto", "full"):
        raise ValueError("A Dask X needs solver='primal_dual' and precondition='auto' or 'full'.")
    if n_features > widest_full_metric():
        raise ValueError(
            f"A fit on Dask shares a full metric, and scikit-learn's working_memory has room for "
            f"one of {widest_full_metric():,} columns, not {n_features:,}. Raise it with "
            "sklearn.set_config, or pass the chunks to partial_fit."
        )


def _checked(
    X: Any, y: Any, weight: Any, *, target_checks: dict[str, Any]
) -> tuple[Matrix, Any, Floats]:
    X, y = check_X_y(chunks.as_matrix(X), y, **check.ARRAY_CHECKS, **target_checks)
    return X, y, check.check_weights(weight, X.shape[0])


def _digest(rows: tuple[Matrix, Any, Floats], *, labels: bool) -> tuple[NDArray[Any], Floats, int]:
    """Return a few weighted values of y that lead to the same encoding, and the row count."""
    _, y, weight = rows
    if not labels:
        mean = weighted_means(as_columns(y, weight), weight)
        return mean.reshape(1, *y.shape[1:]), weight.sum(keepdims=True), len(y)
    classes, codes = np.unique(y, return_inverse=True)
    return classes, np.bincount(codes, weight).astype(np.float64), len(y)


@dataclass(frozen=True)
class _Prepared(InMemory):
    def __sizeof__(self) -> int:
        return shard.bytes_of(self.design)


def _prepare(
    rows: tuple[Matrix, Any, Floats], *, encoding: Encoding, fit_intercept: bool
) -> _Prepared:
    codes, weight = encoding.encode(*rows[1:])
    return _Prepared(prepare(rows[0], weight, fit_intercept, SERIAL), codes)


def _loss(prepared: _Prepared, **model: Any) -> float:
    return prepared.loss(**model, workers=SERIAL)


def _quantiles(prepared: _Prepared, **model: Any) -> tuple[Floats, Floats]:
    residual, weight = prepared.residuals(**model, workers=SERIAL)
    if len(residual) <= _QUANTILES:
        return residual, weight
    order = np.argsort(residual)
    below = np.cumsum(weight[order])
    middles = np.searchsorted(below, (np.arange(_QUANTILES) + 0.5) / _QUANTILES * below[-1])
    return residual[order[middles]], np.full(_QUANTILES, below[-1] / _QUANTILES)


def _moments(prepared: _Prepared, number: int, *, encoding: Encoding, seed: int) -> moments.Moments:
    weight = prepared.design.weight
    losses = (encoding.loss(k, prepared.codes, weight) for k in range(len(encoding.offsets)))
    return moments.of_design(prepared.design, losses, np.random.default_rng([seed, 3, number]))


def _plan(prepared: _Prepared, number: int, **shared: Any) -> shard.Shard:
    return shard.plan(prepared.design, prepared.codes, number, **shared)


class OnDask:
    """The checked chunks of a fit, on their workers."""

    def __init__(
        self,
        X: Any,
        y: Any,
        weight: Any,
        target_checks: dict[str, Any],
        labels: bool,
        encoding_of: Callable[[Any, Floats], Encoding],
        fit_intercept: bool,
        seed: int,
        workers: Workers,
    ) -> None:
        """Check the data, find the encoding of y, and measure the columns."""
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        self._X, self._weighted = X, weight is not None
        checked = partial(_checked, target_checks=target_checks)
        self._chunks = keep_aligned(checked, X, y=y, sample_weight=weight)
        digests = chunks.fetch(chunks.each(_digest, self._chunks, labels=labels))
        *summaries, self._lengths = zip(*digests, strict=True)
        values, weights = map(np.concatenate, summaries)
        check.require_some_weight(weights)
        self._y = values[:0]
        # scikit-learn warns of labels that seldom repeat, so they repeat here as they do in y.
        count = min(sum(self._lengths), 2 * len(values) + 1)
        values = np.resize(values, (count, *values.shape[1:]))
        self.encoding = encoding_of(values, np.pad(weights, (0, count - len(weights))))
        counted = [
            chunk
            for chunk, digest in zip(self._chunks, digests, strict=True)
            if self.encoding.encode(*digest[:2])[1].any()
        ]
        self.prepared = chunks.keep(
            chunks.each(_prepare, counted, fit_intercept=fit_intercept, encoding=self.encoding)
        )
        self._measured = self.encoding, self._measure(self.encoding, seed)
        self.design = moments.stand_in(self._measured[1], fit_intercept, workers)

    def _measure(self, encoding: Encoding, seed: int) -> moments.Moments:
        numbers = range(len(self.prepared))
        tasks = chunks.each(_moments, self.prepared, numbers, seed=seed, encoding=encoding)
        return chunks.reduce(moments.merge, tasks)

    def aligned(self) -> tuple[Any, Any, Any]:
        """Return X, y and the weights as Dask collections of known length whose rows match."""
        X, y, weight = (chunks.each(itemgetter(k), self._chunks) for k in range(3))
        return (
            chunks.as_frame(X, self._lengths, self._X.columns)
            if hasattr(self._X, "columns")
            else chunks.as_array(X, self._lengths, chunks.empty_like(self._X)),
            chunks.as_array(y, self._lengths, self._y),
            chunks.as_array(weight, self._lengths, np.empty(0)) if self._weighted else None,
        )

    def loss(self, encoding: Encoding, number: int, coef: Floats, workers: Workers) -> float:
        tasks = chunks.each(_loss, self.prepared, encoding=encoding, number=number, coef=coef)
        return float(sum(chunks.fetch(tasks)))

    def residuals(
        self, encoding: Encoding, number: int, coef: Floats, workers: Workers
    ) -> tuple[Floats, Floats]:
        tasks = chunks.each(_quantiles, self.prepared, encoding=encoding, number=number, coef=coef)
        residual, weight = map(np.concatenate, zip(*chunks.fetch(tasks), strict=True))
        return residual, weight

    def solvers(
        self,
        objective: Objective,
        starts: Sequence[Floats | None],
        settings: Settings,
        seed: int,
        workers: Workers,
    ) -> Callable[[int], Solver]:
        from .solver import Distributed

        encoding, measured = self._measured
        if objective.encoding is not encoding:
            measured = self._measure(objective.encoding, seed)
        cluster = Cluster(self, measured, objective, settings, seed, workers)
        return lambda number: Distributed(cluster, number, starts[number])


class Cluster:
    """What the solvers of one objective share: the metric, and each chunk's batches."""

    def __init__(
        self,
        data: OnDask,
        measured: moments.Moments,
        objective: Objective,
        settings: Settings,
        seed: int,
        workers: Workers,
    ) -> None:
        self.settings, self.seed, self.moments = settings, seed, measured
        self.encoding, self.penalty = objective.encoding, objective.penalty
        prepared, numbers, penalty = data.prepared, range(len(data.prepared)), self.penalty
        shared: dict[str, Any] = {"encoding": self.encoding}
        #: A few rows that stand for all. Its coordinates are the shared ones.
        self.design = design = data.design
        sizes = np.sqrt(self.moments.squares / self.moments.mass)
        #: For each class or target, the loss of the stand-in rows, whose targets have its size.
        self.losses = [self.encoding.loss_like(*each, design.weight) for each in enumerate(sizes)]
        #: How stiffly local models are tied to the shared one, for each class or target.
        self.tethers = [
            loss.natural_step() * (1.0 if loss.is_quadratic else _TETHER) for loss in self.losses
        ]
        heavy, rng = np.arange(design.n_features), np.random.default_rng(seed)
        self.geometry = Geometry(design, heavy, penalty / min(self.tethers), rng, workers)
        shared |= {"centre": design.shift, "metric": self.geometry.metric, "settings": settings}
        self.shards: list[Delayed] = chunks.keep(
            chunks.each(_plan, prepared, numbers, seed=seed, **shared)
        )
        #: The most rows that may be gathered: a share of all, and what memory allows.
        self.most_gathered = min(
            max(self.moments.n_rows // 4, 20 * design.n_features, 200),
            working_memory() // (32 * design.n_features),
        )
