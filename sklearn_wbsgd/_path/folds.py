"""The path on the training rows of one fold, and its scores on the others."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import _safe_indexing

from .._base import WeightedBatchModel
from .._progress import Tally
from .._tuning import TUNING
from .._types import Indices
from .chain import Chain, Head
from .moments import Moments
from .scoring import Scores, Scoring
from .walk import Data, Stop, twin, walk


class Job(NamedTuple):
    """What all folds have in common."""

    chain: Chain
    #: The chain's model, which has seen all rows if there are no other steps.
    model: WeightedBatchModel
    values: list[float]
    X: Any
    y: Any
    params: dict[str, Any]
    scoring: Scoring
    classes: NDArray[Any] | None

    def rows(self, index: Indices) -> tuple[Any, Any]:
        return _safe_indexing(self.X, index), _safe_indexing(self.y, index)

    def cut(self, params: Mapping[str, Any], index: Indices) -> dict[str, Any]:
        """Take some rows of each argument that has an entry for every row."""
        return {
            name: _safe_indexing(value, index) if _length(value) == len(self.y) else value
            for name, value in params.items()
        }


def _length(value: Any) -> int | None:
    if isinstance(value, list | tuple):
        return len(value)
    return next(iter(getattr(value, "shape", ())), None)


class Outcome(NamedTuple):
    """One fold. The lists have an entry for each value, but for the warnings in ``notes``."""

    scores: list[Scores]
    fit_times: list[float]
    score_time: float
    failures: list[str | None]
    is_empty: list[bool]
    notes: list[str]


def run(job: Job, train: Indices, test: Indices, known: Moments | None, tally: Tally) -> Outcome:
    start = time.perf_counter()
    head, stops = _fitted(job, train, known, tally)
    models, times = [stop.model for stop in stops], np.array([stop.seconds for stop in stops])
    middle = time.perf_counter()
    times += (middle - start - times.sum()) / len(times)
    if job.classes is not None:
        models = [_widened(model, job.classes) for model in models]
    params = {name: job.cut(own, test) for name, own in job.scoring.params.items()}
    scores, notes = [], list[str]()
    for each in replace(job.scoring, params=params).along(head, models, *job.rows(test), notes):
        tally.heed()
        scores.append(each)
    seconds = (time.perf_counter() - middle) / len(models)
    failures, is_empty = [stop.failure for stop in stops], [not each.coef_.any() for each in models]
    return Outcome(scores, times.tolist(), seconds, failures, is_empty, notes)


def _fitted(
    job: Job, train: Indices, known: Moments | None, tally: Tally
) -> tuple[Head, list[Stop]]:
    model = twin(job.model)

    def feed() -> tuple[Head, tuple[Any, Any, Any]]:
        return job.chain.feed(*job.rows(train), job.cut(job.params, train))

    if known is not None:  # the rows are not even copied, unless their moments fail
        return Head(None, ""), walk(Data(model, lambda: feed()[1]), job.values, tally, known)
    head, rows = feed()
    if job.classes is None or len(seen := np.unique(rows[1])) > 1 or len(job.classes) < 2:
        return head, walk(Data(model, lambda: rows), job.values, tally)
    model._check_data(*rows, reset=True)
    model.classes_, model.coef_, model.intercept_ = seen, np.zeros((1, model.n_features_in_)), 0.0
    return head, [Stop(twin(model, value), None, [], 0.0) for value in job.values]


def _widened(model: WeightedBatchModel, classes: NDArray[Any]) -> WeightedBatchModel:
    """Give a classifier a very low constant score for each class that its fold lacked."""
    own, classes = model.classes_, np.union1d(classes, model.classes_)
    if len(own) < len(classes):
        coef = np.zeros((len(classes), model.n_features_in_ + 1))
        coef[:, -1] = TUNING.absent_score
        halves = np.array([[-0.5], [0.5]]) if len(own) == 2 else 1.0
        coef[np.searchsorted(classes, own)] = halves * model._current_coef()
        coef = coef[1:] - coef[:1] if len(classes) == 2 else coef
        model.classes_, model.coef_, model.intercept_ = classes, coef[:, :-1], coef[:, -1]
    return model
