"""Setting a fit up on the workers: checked chunks, the shared metric, local batches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_X_y
from sklearn.utils.multiclass import check_classification_targets

from .. import _validation as check
from .._metric.columns import widest_full_metric
from .._metric.geometry import Geometry
from .._rows.design import Design, prepare, working_memory
from .._solvers.problem import Settings
from .._targets import Encoding, as_columns, weighted_means
from .._threads import SERIAL, Workers
from .._types import Floats, Matrix
from . import chunks, moments, shard
from .chunks import Delayed

#: The tether of a loss that is not quadratic, as a multiple of its natural dual step.
_TETHER = 0.03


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


def _digest(rows: tuple[Matrix, Any, Floats], *, labels: bool) -> tuple[NDArray[Any], Floats]:
    """Return a few weighted values of y that lead to the same encoding as all of them."""
    _, y, weight = rows
    if not labels:
        mean = weighted_means(as_columns(y, weight), weight)
        return mean.reshape(1, *y.shape[1:]), weight.sum(keepdims=True)
    check_classification_targets(y)
    classes, codes = np.unique(y, return_inverse=True)
    return classes, np.bincount(codes, weight).astype(np.float64)


@dataclass(frozen=True)
class _Prepared:
    design: Design
    codes: NDArray[Any]

    def __sizeof__(self) -> int:
        return shard.bytes_of(self.design)


def _prepare(
    rows: tuple[Matrix, Any, Floats], *, encoding: Encoding, fit_intercept: bool
) -> _Prepared:
    codes, weight = encoding.encode(*rows[1:])
    return _Prepared(prepare(rows[0], weight, fit_intercept, SERIAL), codes)


def _moments(prepared: _Prepared, number: int, *, encoding: Encoding, seed: int) -> moments.Moments:
    weight = prepared.design.weight
    losses = (encoding.loss(k, prepared.codes, weight) for k in range(len(encoding.offsets)))
    return moments.of_design(prepared.design, losses, np.random.default_rng([seed, 3, number]))


def _plan(prepared: _Prepared, number: int, **shared: Any) -> shard.Shard:
    return shard.plan(prepared.design, prepared.codes, number, **shared)


class Cluster:
    """The chunks of a fit, on their workers, and what the client knows of them."""

    def __init__(
        self,
        X: Any,
        y: Any,
        weight: Any,
        target_checks: dict[str, Any],
        labels: bool,
        encoding_of: Callable[[Any, Floats], Encoding],
    ) -> None:
        """Check the data, and find the encoding of y."""
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        checked = partial(_checked, target_checks=target_checks)
        self._chunks = chunks.keep_aligned(checked, X, y=y, sample_weight=weight)
        digests = chunks.fetch(chunks.each(_digest, self._chunks, labels=labels))
        values, weights = map(np.concatenate, zip(*digests, strict=True))
        check.require_some_weight(weights)
        self.encoding = encoding_of(values, weights)
        counted = [self.encoding.encode(*digest)[1].any() for digest in digests]
        self._chunks = [
            chunk for chunk, counts in zip(self._chunks, counted, strict=True) if counts
        ]

    def plan(
        self, settings: Settings, fit_intercept: bool, penalty: float, seed: int, workers: Workers
    ) -> None:
        """Measure the columns, share their metric, and have each chunk plan its batches."""
        self.settings, self.penalty, self.seed = settings, penalty, seed
        numbers = range(len(self._chunks))
        shared: dict[str, Any] = {"encoding": self.encoding}
        prepared = chunks.keep(
            chunks.each(_prepare, self._chunks, fit_intercept=fit_intercept, **shared)
        )
        self.moments = chunks.reduce(
            moments.merge, chunks.each(_moments, prepared, numbers, seed=seed, **shared)
        )
        del self._chunks
        #: A few rows that stand for all. Its coordinates are the shared ones.
        self.design = design = moments.stand_in(self.moments, fit_intercept, workers)
        sizes = np.sqrt(self.moments.squares / self.moments.mass)
        #: For each class or target, the loss of the stand-in rows, whose targets have its size.
        self.losses = [self.encoding.loss_like(size, design.weight) for size in sizes]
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
