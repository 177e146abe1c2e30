"""The set-up that the folds of a search share, and running them."""

import math
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from joblib import cpu_count, effective_n_jobs
from sklearn.base import clone, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.parallel import Parallel, delayed

from .._estimator.progress import Tally
from .._input import limits
from .._input import validation as check
from .._runtime.threads import threads
from .._types import Floats, Indices
from . import folds, grid, leave_one_out
from .chain import Chain, Head
from .default_scores import default_scoring
from .moments import SharedMoments
from .results import Scored
from .scoring import Scoring, has_our_methods
from .walk import Data, twin


class Request(NamedTuple):
    """The parameters of a search, and the arguments for each part of it."""

    values: Any
    cv: Any
    scoring: Scoring
    fit_params: dict[str, Any]
    split_params: dict[str, Any]


class CrossValidation:
    """Checks the data and the folds, and settles the values, before any fit."""

    def __init__(self, chain: Chain, X: Any, y: Any, request: Request) -> None:
        self._chain, self._given, self._request = chain, (X, y), request
        self._model = model = clone(chain.model)
        model.random_state = check.draw_seed(model.random_state)
        self._data = Data(model, lambda: self._whole[1])
        self._loaded = None if chain.place else self._data.loaded  # other steps may mend the data
        self._classes = np.unique(y) if is_classifier(model) else None
        limits.check_classes(0 if self._classes is None else len(self._classes))
        self._splitter = check_cv(request.cv, y, classifier=is_classifier(model))
        self._leaves_one_out = leave_one_out.leaves_one_out(self._splitter, len(y))
        self.n_splits = len(y) if self._leaves_one_out else len(self.splits)
        self.scoring, is_default = request.scoring, request.scoring.given == {None: None}
        needs_loss = is_default and self._lacks_comparisons()
        if is_default:
            chosen = default_scoring(chain, needs_loss)
            self.scoring = Scoring.of(chain.estimator, chosen, self.scoring.params[None])
        #: What multiplies each fold's scores, so that their plain mean is the right one.
        self._shares = np.ones(self.n_splits)
        if needs_loss or self._leaves_one_out or all(len(test) == 1 for _, test in self.splits):
            self._shares = self._relative_weights()

        given = grid.resolved(self._data, request.values)
        #: The place of each value among those given.
        self.order = grid.strongest_first(model, given)
        self.values = [given[place] for place in self.order]

    @cached_property
    def splits(self) -> list[tuple[Indices, Indices]]:
        X, y = self._given
        return _checked(self._splitter.split(X, y, **self._request.split_params), len(y))

    def _lacks_comparisons(self) -> bool:
        """Whether some fold tests only one row, or no fold tests two that differ in y."""
        if self._leaves_one_out or any(len(test) == 1 for _, test in self.splits):
            return True
        y = np.asarray(self._given[1])
        return all((y[test] == y[test[0]]).all() for _, test in self.splits)

    def _relative_weights(self) -> Floats:
        """Return the weight of each fold's test rows, over the mean of those weights."""
        weight = check.check_weights(self.scoring.weight, len(self._given[1]))
        if not self._leaves_one_out:
            weight = np.array([weight[test].sum() for _, test in self.splits])
        check.require_some_weight(weight)
        return weight / weight.mean()

    @cached_property
    def _whole(self) -> tuple[Head, tuple[Any, Any, Any]]:
        X, y = self._given
        if self._chain.place:  # a step may work in place, and the folds need the rows as they are
            X = _safe_indexing(X, np.arange(len(y)))
        return self._chain.feed(X, y, self._request.fit_params)

    def scored(self, n_jobs: int | None, tally: Tally, on_fold: Callable[[], None]) -> Scored:
        """Score every value on every fold."""
        if scored := self._in_closed_form():
            tally.count(self.n_splits * len(self.values))
            for _ in range(self.n_splits):
                on_fold()
            return scored.times(self._shares)
        outcomes = []
        for outcome, share in zip(self._outcomes(n_jobs, tally), self._shares, strict=True):
            outcomes.append(outcome if share else outcome._replace(notes=[]))
            on_fold()
        return Scored.of(outcomes).times(self._shares)

    def _in_closed_form(self) -> Scored | None:
        """Return the scores of all folds at once, if `leave_one_out` can give them."""
        model, scoring, start = self._model, self.scoring, time.perf_counter()
        if not (self._leaves_one_out and self._loaded and has_our_methods(model)):
            return None
        design, encoding = self._loaded
        every_row_counts = design.n_rows == self.n_splits
        names = list(scoring.given.values())
        is_known = all(isinstance(name, str) and name in leave_one_out.ROW_SCORES for name in names)
        if not (every_row_counts and is_known):
            return None
        penalties = [twin(model, value)._penalty()[0] for value in self.values]
        with threads(model.n_jobs):
            tables = leave_one_out.scores(model._training(design), encoding, penalties, names)
        if tables is None:
            return None
        shape = self.n_splits, len(self.values)
        return Scored(
            scores=dict(zip(scoring.given, tables, strict=True)),
            fit_times=np.full(shape, (time.perf_counter() - start) / math.prod(shape)),
            score_times=np.zeros(shape),
            is_empty=np.zeros(shape, bool),
            failures=[],
            notes=[],
        )

    def _outcomes(self, n_jobs: int | None, tally: Tally) -> Iterator[folds.Outcome]:
        """Run the folds. Our kernels release the GIL, but the other steps of a pipeline may not."""
        model, request, shared = self._model, self._request, None
        if self._loaded and self._data.suits_moments(len(self.values) * self.n_splits):
            with threads(model.n_jobs):
                trained = [own for own, _ in self.splits]
                shared = SharedMoments.of(*self._loaded, len(self._given[1]), trained)
        workers = min(effective_n_jobs(n_jobs), len(self.splits))
        if workers > 1 and model.n_jobs is None:
            model.n_jobs = max(1, cpu_count() // workers)
        job = folds.Job(
            self._chain,
            model,
            self.values,
            *self._given,
            request.fit_params,
            self.scoring,
            self._classes,
        )
        tasks = (
            delayed(folds.run)(job, *split, shared and shared.of_fold(number), tally)
            for number, split in enumerate(self.splits)
        )
        prefer = None if self._chain.place else "threads"
        try:
            parallel = Parallel(workers, return_as="generator", prefer=prefer)
        except ValueError:  # this backend gives its results only at the end
            parallel = Parallel(workers, prefer=prefer)
        for number, outcome in enumerate(parallel(tasks), 1):
            tally.count(0, least=number * len(self.values))
            yield outcome

    def constant_accuracy(self) -> float:
        """Return the mean accuracy over the folds of always predicting the commonest class."""
        labels = np.ravel(self._given[1])
        weight = check.check_weights(self.scoring.weight, len(labels))
        codes = np.unique(labels, return_inverse=True)[1]
        hits = weight * (codes == np.bincount(codes, weight).argmax())
        accuracies = [hits[test].sum() / (weight[test].sum() or 1) for _, test in self.splits]
        return float(np.mean(self._shares * accuracies))

    def refitted(self, value: float) -> Any:
        """Return the estimator fitted to all rows."""
        head, (X, y, weight) = self._whole
        model = clone(self._chain.model).set_params(**{self._model._strength: value})
        return head.ending_in(model.fit(X, y, sample_weight=weight))


def _checked(splits: Any, n_rows: int) -> list[tuple[Indices, Indices]]:
    """Return the numbers of each fold's rows, which a splitter may also give as masks."""
    numbers, checked = np.arange(n_rows), []
    for train, test in splits:
        if not (len(train) and len(test)):
            raise ValueError("cv gave a fold without training rows or without test rows.")
        checked.append((numbers[train], numbers[test]))
    if not checked:
        raise ValueError("cv gave no folds. If it is a generator, it can be used only once.")
    return checked
