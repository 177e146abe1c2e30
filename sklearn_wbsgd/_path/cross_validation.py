"""The set-up that the folds of a search share, and running them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from joblib import cpu_count, effective_n_jobs
from sklearn.base import clone, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.parallel import Parallel, delayed

from .._estimator.progress import Tally
from .._input import validation as check
from .._runtime.threads import threads
from .._types import Indices
from . import folds, grid
from .chain import Chain, Head
from .moments import SharedMoments
from .scoring import Scoring
from .walk import Data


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
        data = Data(model, lambda: self._whole[1])
        loaded = None if chain.place else data.loaded  # other steps may yet mend the data
        splitter = check_cv(request.cv, y, classifier=is_classifier(model))
        self.splits = _checked(splitter.split(X, y, **request.split_params), len(y))

        given = grid.resolved(data, request.values)
        #: The place of each value among those given.
        self.order = grid.strongest_first(model, given)
        self.values, self._shared = [given[place] for place in self.order], None
        if loaded and data.suits_moments(len(given) * len(self.splits)):
            with threads(model.n_jobs):
                self._shared = SharedMoments.of(*loaded, len(y), [own for own, _ in self.splits])

    @cached_property
    def _whole(self) -> tuple[Head, tuple[Any, Any, Any]]:
        X, y = self._given
        if self._chain.place:  # a step may work in place, and the folds need the rows as they are
            X = _safe_indexing(X, np.arange(len(y)))
        return self._chain.feed(X, y, self._request.fit_params)

    def outcomes(self, n_jobs: int | None, tally: Tally) -> Iterator[folds.Outcome]:
        """Run the folds. Our kernels release the GIL, but the other steps of a pipeline may not."""
        model, request, shared = self._model, self._request, self._shared
        workers = min(effective_n_jobs(n_jobs), len(self.splits))
        if workers > 1 and model.n_jobs is None:
            model.n_jobs = max(1, cpu_count() // workers)
        classes = np.unique(self._given[1]) if is_classifier(model) else None
        job = folds.Job(
            self._chain,
            model,
            self.values,
            *self._given,
            request.fit_params,
            request.scoring,
            classes,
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
        labels, params = np.ravel(self._given[1]), next(iter(self._request.scoring.params.values()))
        weight = np.asarray(params.get("sample_weight", np.ones(len(labels))))
        codes = np.unique(labels, return_inverse=True)[1]
        hits = weight * (codes == np.bincount(codes, weight).argmax())
        return float(
            np.mean([hits[test].sum() / (weight[test].sum() or 1) for _, test in self.splits])
        )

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
