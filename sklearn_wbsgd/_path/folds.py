"""The path on the training rows of one fold, and its scores on the others."""

import time
from collections.abc import Mapping, Sized
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import _safe_indexing, get_tags

from .._estimator.base import WeightedBatchModel
from .._estimator.outcome import ABSENT_SCORE
from .._estimator.progress import Tally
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

    def rows(self, index: Indices, train: Indices) -> tuple[Any, Any]:
        """Return a copy of some rows. A matrix of pairs keeps the columns of the training rows."""
        X = _safe_indexing(self.X, index)
        if get_tags(self.chain.estimator).input_tags.pairwise:
            X = _safe_indexing(X, train, axis=1)
        return X, _safe_indexing(self.y, index)

    def cut(self, params: Mapping[str, Any], index: Indices) -> dict[str, Any]:
        """Take some rows of each argument that has an entry for every row."""
        return {
            name: _some(value, index) if _length(value) == len(self.y) else value
            for name, value in params.items()
        }


def _some(values: Any, index: Indices) -> Any:
    is_indexable = hasattr(values, "shape") or isinstance(values, list | tuple)
    return _safe_indexing(values if is_indexable else np.asarray(values), index)


def _length(value: Any) -> int | None:
    if hasattr(value, "shape"):
        return next(iter(value.shape), None)
    return len(value) if isinstance(value, Sized) and not isinstance(value, str | Mapping) else None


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
    scores, notes = _scored(job, head, models, train, test, tally)
    seconds = (time.perf_counter() - middle) / len(models)
    failures, is_empty = [stop.failure for stop in stops], [not each.coef_.any() for each in models]
    return Outcome(
        scores=scores,
        fit_times=times.tolist(),
        score_time=seconds,
        failures=failures,
        is_empty=is_empty,
        notes=notes,
    )


def _scored(
    job: Job,
    head: Head,
    models: list[WeightedBatchModel],
    train: Indices,
    test: Indices,
    tally: Tally,
) -> tuple[list[Scores], list[str]]:
    """Return the scores of each model, and any warnings."""

    def results_on(index: Indices, scoring: Scoring) -> list[dict[str | None, Any]]:
        results = []
        for each in scoring.along(head, models, partial(job.rows, index, train)):
            tally.heed()
            results.append(each)
        return results

    params = {name: job.cut(own, test) for name, own in job.scoring.params.items()}
    results = results_on(test, scoring := replace(job.scoring, params=params, notes=[]))
    failed = {name for each in results for name in each if isinstance(each[name], Exception)}
    if failed and len(padded := np.append(test, _of_other_classes(job, test))) > len(test):
        # Scorers of probabilities insist on a row of every class. One of weight 0 changes nothing.
        params = {name: job.cut(job.scoring.params[name], padded) for name in failed}
        for own in params.values():
            is_real = np.arange(len(padded)) < len(test)
            own["sample_weight"] = np.asarray(own.get("sample_weight", 1.0)) * is_real
        scorers = {name: scoring.scorers[name] for name in failed}
        again = replace(scoring, scorers=scorers, params=params, is_padded=True)
        for first, second in zip(results, results_on(padded, again), strict=True):
            first.update(pair for pair in second.items() if not isinstance(pair[1], Exception))
    return list(map(scoring.tabulated, results)), scoring.notes


def _of_other_classes(job: Job, index: Indices) -> Indices:
    """Return one row of each class that some rows lack."""
    if job.classes is None:
        return index[:0]
    labels = np.ravel(job.y)
    firsts = np.unique(labels, return_index=True)[1]
    return firsts[~np.isin(labels[firsts], labels[index])]


def _fitted(
    job: Job, train: Indices, known: Moments | None, tally: Tally
) -> tuple[Head, list[Stop]]:
    model = twin(job.model)

    def feed() -> tuple[Head, tuple[Any, Any, Any]]:
        return job.chain.feed(*job.rows(train, train), job.cut(job.params, train))

    if known is not None:  # the rows are not even copied, unless their moments fail
        return Head(), walk(Data(model, lambda: feed()[1]), job.values, tally, known)
    head, rows = feed()
    if job.classes is None:
        return head, walk(Data(model, lambda: rows), job.values, tally)
    if isinstance(model.class_weight, Mapping):  # a weight for a class without rows is an error
        lacking = np.setdiff1d(job.classes, rows[1]).tolist()
        model.class_weight = {k: own for k, own in model.class_weight.items() if k not in lacking}
    if len(seen := np.unique(rows[1])) > 1 or len(job.classes) < 2:
        return head, walk(Data(model, lambda: rows), job.values, tally)
    model._check_data(*rows, reset=True)
    model.classes_, model.coef_, model.intercept_ = seen, np.zeros((1, model.n_features_in_)), 0.0
    return head, [Stop(twin(model, value), None, [], 0.0) for value in job.values]


def _widened(model: WeightedBatchModel, classes: NDArray[Any]) -> WeightedBatchModel:
    """Give a classifier a very low constant score for each class that its fold lacked."""
    own, classes = model.classes_, np.union1d(classes, model.classes_)
    if len(own) < len(classes):
        coef = np.zeros((len(classes), model.n_features_in_ + 1))
        coef[:, -1] = ABSENT_SCORE
        halves = np.array([[-0.5], [0.5]]) if len(own) == 2 else 1.0
        coef[np.searchsorted(classes, own)] = halves * model._current_coef()
        coef = coef[1:] - coef[:1] if len(classes) == 2 else coef
        model.classes_, model.coef_, model.intercept_ = classes, coef[:, :-1], coef[:, -1]
    return model
