"""An estimator's fits to one set of rows, from the strongest penalty to the weakest."""

import time
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from .._estimator.base import WeightedBatchModel
from .._estimator.outcome import Stage
from .._estimator.progress import Tally
from .._estimator.training import Objective
from .._input import limits
from .._input.targets import Encoding
from .._rows.design import Design
from .._runtime.threads import threads
from .._solver.report import Round, Status
from .._types import Strength
from . import moments
from .compression import Compressed
from .course import Course
from .moments import Moments


class Stop(NamedTuple):
    """The fit at one value."""

    model: WeightedBatchModel
    #: Why it has no proof, if it has none, and the ways in which it is useless.
    failure: str | None
    advice: list[str]
    seconds: float


class Data:
    """Rows that are checked when first needed. That also tells the model about X and y."""

    def __init__(self, model: WeightedBatchModel, rows: Callable[[], tuple[Any, Any, Any]]) -> None:
        """``rows`` gives X, y and the weights."""
        self.model, self._rows = model, rows
        self._loaded: tuple[Design, Encoding] | None = None

    @property
    def loaded(self) -> tuple[Design, Encoding]:
        if self._loaded is None:
            rows = self._rows()
            with threads(self.model.n_jobs):
                self._loaded = self.model._load(*rows, sizes=limits.PATH)[:2]
        return self._loaded

    def suits_moments(self, n_fits: int) -> bool:
        return moments.are_worthwhile(*self.loaded, self.model._settings(), n_fits)


def twin(model: WeightedBatchModel, strength: float | None = None) -> WeightedBatchModel:
    """Return a shallow copy of a model, with another ``alpha`` or ``C`` if one is given."""
    other = copy(model)
    if strength is not None:
        setattr(other, model._strength, strength)
    return other


class _Walk:
    def __init__(self, data: Data, known: Moments | None, tally: Tally) -> None:
        self._data, self._tally, self._table = data, tally, None
        self._begun: Course | None = None
        if known is not None and (table := Compressed(data.model, known, tally)).is_sound:
            self._table = table

    def _course(self) -> Course:
        if self._begun is None:
            self._begun = Course(self._data.model._training(self._data.loaded[0]), self._tally)
        return self._begun

    def stop_at(self, value: float, start: float) -> Stop:
        model, advice = twin(self._data.model, value), list[str]()
        (penalty, factor), rounds = model._penalty(), None
        if self._table is not None:
            model._tuned(lambda: self._course().training, self._table.moments.encoding)
            rounds = self._table.solve(penalty)
        if rounds is None or any(each.status is not Status.CONVERGED for each in rounds):
            rounds, advice = self._on_rows(model, penalty)
        model.__dict__.update(model._attributes(rounds, [Stage.of(rounds, factor)]))
        cause = model._failure(rounds, lambda: self._data.loaded[0])
        return Stop(model, cause, advice, time.perf_counter() - start)

    def _on_rows(
        self, model: WeightedBatchModel, penalty: Strength
    ) -> tuple[list[Round], list[str]]:
        training = self._course().training
        encoding = model._tuned(lambda: training, self._data.loaded[1])
        rounds = self._course().solve(Objective(encoding, penalty), model._to_fit(encoding))
        return model._reviewed(training, encoding, rounds)


def walk(
    data: Data, values: Sequence[float], tally: Tally, known: Moments | None = None
) -> list[Stop]:
    """Fit at each value. With the rows' moments ``known``, the rows are only a last resort."""
    stops, start = [], time.perf_counter()
    with threads(data.model.n_jobs):
        if known is None:
            design, encoding = data.loaded
            limits.PATH.check(design.n_features, len(encoding.offsets) * len(values))
        if known is None and data.suits_moments(len(values)):
            known = moments.measure(*data.loaded)
        fits = _Walk(data, known, tally)
        for value in values:
            stops.append(fits.stop_at(value, start))
            start = time.perf_counter()
            tally.count()
    return stops


def unproved(
    name: str, values: Sequence[float], failures: Sequence[Sequence[str | None]]
) -> str | None:
    """Return one warning for all fits without a proof. ``failures`` has a row for each fold."""
    failed = np.array([[cause is not None for cause in fold] for fold in failures])
    if not failed.any():
        return None
    places = np.flatnonzero(failed.any(axis=0)).tolist()
    listed = ", ".join(f"{values[place]:g}" for place in places)
    example = failures[int(failed[:, places[0]].argmax())][places[0]]
    return (
        f"{failed.sum()} of {failed.size} fits have no proof of their optimum, at {name} = "
        f"{listed}. At the first of those, {example}"
    )
