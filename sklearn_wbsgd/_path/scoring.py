"""Scoring all models of a path on the same rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring, get_scorer
from sklearn.utils.metadata_routing import process_routing

from .._base import WeightedBatchModel
from .._rows.design import working_memory
from .._threads import split
from .._tuning import TUNING
from .._types import Floats
from .chain import Head
from .walk import twin

#: The results of one model. Their key is None unless the scoring gives several.
Scores = dict[str | None, float]


@dataclass(frozen=True)
class Scoring:
    scorers: dict[str | None, Callable[..., Any]]
    #: The arguments of each scorer, for all rows.
    params: dict[str | None, dict[str, Any]]
    #: Whether every scorer is known to ask the model for nothing but predictions of X.
    only_predicts: bool
    #: Whether the only scorer is the model's own ``score``.
    is_default: bool

    @classmethod
    def of(cls, estimator: Any, scoring: Any, params: dict[str, Any]) -> "Scoring":
        whole = check_scoring(estimator, scoring)
        given: dict[str | None, Any] = {None: scoring}
        routed = {}
        if isinstance(scoring, list | tuple | set | dict):
            given = scoring if isinstance(scoring, dict) else {name: name for name in scoring}
            if params and get_config()["enable_metadata_routing"]:
                routed = process_routing(whole, "score", **params)
        scorers = {name: check_scoring(estimator, each) for name, each in given.items()}
        own = {name: dict(routed[name].score) if routed else params for name in given}
        plain = (
            own[name].keys() <= {"sample_weight"}
            if each is None
            else isinstance(scorers[name], type(get_scorer("r2")))
            for name, each in given.items()
        )
        return cls(scorers, own, all(plain), scoring is None)

    def along(
        self, head: Head, models: Sequence[WeightedBatchModel], X: Any, y: Any, notes: list[str]
    ) -> Iterator[Scores]:
        """Score each model. What fails counts as NaN, and gets a note."""
        scorers = self.scorers
        pairs: Iterator[tuple[Any, Any]] = ((head.ending_in(model), X) for model in models)
        if self.only_predicts and _has_our_methods(models[0]):
            pairs = _stand_ins(head, models, X, len(y))
            if self.is_default and is_classifier(models[0]):
                scorers = {None: _accuracy}
        for _ in models:
            scores: Scores = {}
            try:
                model, rows = next(pairs)
            except StopIteration:
                pass
            except Exception as error:
                notes.append(_failed(error))
            else:
                for name, scorer in scorers.items():
                    score = _score(scorer, self.params[name], (model, rows, y), notes)
                    scores |= score if isinstance(score, dict) else {name: score}
            yield scores


def _score(
    scorer: Callable[..., Any], params: dict[str, Any], given: tuple[Any, ...], notes: list[str]
) -> Any:
    try:
        try:
            return scorer(*given, **params)
        except TypeError as error:
            if "sample_weight" not in params or "'sample_weight'" not in str(error):
                raise
        notes.append(f"The scorer {scorer} takes no sample_weight, so its scores ignore it.")
        return scorer(*given)
    except Exception as error:
        notes.append(_failed(error))
        return {}


def _accuracy(model: Any, X: Floats, y: Any, sample_weight: Any = None) -> float:
    """Return a classifier's ``score``, without checking the same labels for every value."""
    return float(np.average(model.predict(X) == np.ravel(y), weights=sample_weight))


def _failed(error: Exception) -> str:
    return f"Scoring failed on a fold, whose scores are NaN. {type(error).__name__}: {error}"


def _has_our_methods(model: WeightedBatchModel) -> bool:
    """A user's subclass may predict or score in its own way."""
    return type(model).__module__.startswith(__name__.partition(".")[0] + ".")


def _stand_ins(
    head: Head, models: Sequence[WeightedBatchModel], X: Any, n_rows: int
) -> Iterator[tuple[WeightedBatchModel, Floats]]:
    """Yield each model's scores, and a model that takes them for X and predicts the same.

    So the other steps transform X once, and one matrix product serves many models.
    """
    X, first = head.transform(X), models[0]
    count, width = np.atleast_2d(first.coef_).shape
    size = 8 * TUNING.matrices_held * len(models) * count * (n_rows + width)
    reader, stand_in = twin(first), twin(first)
    stand_in.__dict__.pop("feature_names_in_", None)
    stand_in.n_features_in_, stand_in.intercept_ = count, 0.0
    stand_in.coef_ = np.eye(count) if first.coef_.ndim == 2 else np.ones(1)
    for part in split(len(models), 1 + size // working_memory()):
        coef = np.vstack([model._current_coef() for model in models[part]])
        reader.coef_, reader.intercept_ = coef[:, :-1], coef[:, -1]
        scores = np.ascontiguousarray(reader._predict(X).T)
        for start in range(0, len(scores), count):
            yield stand_in, scores[start : start + count].T
