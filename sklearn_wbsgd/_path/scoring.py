"""Scoring all models of a path on the same rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.metrics import check_scoring, get_scorer
from sklearn.utils.metadata_routing import process_routing

from .._estimator.base import WeightedBatchModel
from .chain import Head
from .default_scores import DefaultScorer

#: The results of one model. Their key is None unless the scoring gives several.
Scores = dict[str | None, float]


@dataclass(frozen=True)
class Scoring:
    scorers: dict[str | None, Callable[..., Any]]
    #: The arguments of each scorer, for all rows.
    params: dict[str | None, dict[str, Any]]
    #: Whether every scorer is known to ask the model for nothing but predictions of X.
    only_predicts: bool
    #: What was given for each scorer: a name, a function or None.
    given: dict[str | None, Any]
    #: Whether rows of weight 0 have been added, so that a scorer must not ignore the weights.
    is_padded: bool = False
    #: The warnings so far.
    notes: list[str] = field(default_factory=list)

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
            else isinstance(scorers[name], (type(get_scorer("r2")), DefaultScorer))
            for name, each in given.items()
        )
        return cls(scorers, own, only_predicts=all(plain), given=given)

    @property
    def weight(self) -> Any:
        """The weights of all rows, if a scorer gets any."""
        found = (own.get("sample_weight") for own in self.params.values())
        return next((each for each in found if each is not None), None)

    def along(
        self, head: Head, models: Sequence[WeightedBatchModel], rows: Callable[[], tuple[Any, Any]]
    ) -> Iterator[dict[str | None, Any]]:
        """Yield what each scorer gives for each model: a number, a dict of them, or an error.

        ``rows`` gives a new copy of X and y, since a step or a scorer may change them in place.
        """
        scorers, given = self.scorers, [partial(_whole, head, model, rows) for model in models]
        if self.only_predicts and head.is_plain and has_our_methods(models[0]):
            transformed = cache(partial(_transformed, head, rows))  # once for all models
            given = [partial(_whole, head.without_steps(), model, transformed) for model in models]
        failure = None
        for arguments in given:
            try:
                shared = arguments()
            except Exception as error:
                failure = failure or error
                yield dict.fromkeys(scorers, failure)
            else:
                yield {name: self._score(name, own, shared) for name, own in scorers.items()}

    def _score(self, name: str | None, scorer: Callable[..., Any], given: tuple[Any, ...]) -> Any:
        params = self.params[name]
        try:
            try:
                return scorer(*given, **params)
            except TypeError as error:
                refuses = "sample_weight" in params and "'sample_weight'" in str(error)
                if self.is_padded or not refuses:
                    raise
            self.notes.append(
                f"The scorer {scorer} takes no sample_weight, so its scores ignore it."
            )
            return scorer(*given)
        except Exception as error:
            return error

    def tabulated(self, results: dict[str | None, Any]) -> Scores:
        """Return the scores of one model. What failed counts as NaN, and gets a note."""
        scores: Scores = {}
        for name, result in results.items():
            if isinstance(result, Exception):
                self.notes.append(
                    f"Scoring{f' by {name!r}' if name else ''} failed on a fold, whose scores are "
                    f"NaN. {type(result).__name__}: {result}"
                )
                result = np.nan if name else {}
            scores |= result if isinstance(result, dict) else {name: result}
        return scores


def _whole(
    head: Head, model: WeightedBatchModel, rows: Callable[[], tuple[Any, Any]]
) -> tuple[Any, ...]:
    return head.ending_in(model), *rows()


def has_our_methods(model: WeightedBatchModel) -> bool:
    """A user's subclass may predict or score in its own way."""
    return type(model).__module__.startswith(__name__.partition(".")[0] + ".")


def _transformed(head: Head, rows: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
    X, y = rows()
    return head.transform(X), y
