"""What ``scoring=None`` means to a search: the loss that was fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.utils import assert_all_finite, check_consistent_length

from .._input.amounts import POWERS
from .._input.validation import check_weights, require_some_weight
from .._losses.base import Loss
from .._losses.catalogue import named
from .._losses.deviance import Deviance
from .._losses.piecewise import PiecewiseQuadratic
from .._types import EPS, Flags, Floats
from .chain import Chain

#: No row of a classifier costs more than this, as in scikit-learn's log loss. A fold that lacks
#: a class would otherwise outweigh all others.
_GREATEST_LOSS = -np.log(EPS)


def default_scoring(chain: Chain, needs_loss: bool) -> Any:
    """Return a scorer or its name, or None for the estimator's ``score``.

    R², D² and the area under the ROC curve compare the rows of a fold with each other. Where folds
    do not allow that, a search ``needs_loss`` instead.
    """
    model = chain.model
    if any(map(_has_own_score, chain.links)):
        return None
    if is_classifier(model):
        is_ranked = model._loss_name != "log_loss" and not needs_loss
        return DefaultScorer("roc_auc" if is_ranked else model._loss_name)
    is_transformed = any(isinstance(each, TransformedTargetRegressor) for each in chain.links)
    if model.loss == "squared_error" or (model._has_log_link and is_transformed):
        return "neg_mean_squared_error" if needs_loss else None
    if model._has_log_link:
        return DefaultScorer("deviance", POWERS[model.loss] or model.power) if needs_loss else None
    if model.loss == "quantile":
        is_own = model._has_quantiles and not (needs_loss or is_transformed)
        return None if is_own else DefaultScorer("quantile", np.array(model.quantile).tolist())
    # A threshold that differs from fit to fit, or is for another y, gives no common measure.
    if model._finds_threshold or is_transformed:
        return DefaultScorer("absolute_error")
    return DefaultScorer(model.loss, 0.0 if model.epsilon == "auto" else float(model.epsilon))


def _has_own_score(estimator: Any) -> bool:
    """Whether a user's subclass has replaced ``score``."""
    owner = next(kind for kind in type(estimator).__mro__ if "score" in vars(kind))
    return owner.__module__.partition(".")[0] not in ("sklearn", "sklearn_wbsgd")


def _weights(sample_weight: Any, n_rows: int) -> Floats:
    require_some_weight(weight := check_weights(sample_weight, n_rows))
    return weight / weight.sum()


@dataclass(frozen=True)
class DefaultScorer:
    """Minus a model's mean loss, or for "roc_auc" the mean area under each class's ROC curve."""

    name: str
    #: The quantiles, the threshold or the power.
    number: Any = 0.0

    @np.errstate(all="ignore")
    def __call__(self, model: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        score = self._of_classes if is_classifier(model) else self._of_numbers
        return score(model, X, y, sample_weight)

    def _of_numbers(self, model: Any, X: Any, y: Any, sample_weight: Any) -> float:
        predicted, y = np.asarray(model.predict(X)), np.asarray(y, np.float64)
        check_consistent_length(predicted, y)
        assert_all_finite(y, input_name="y")
        predicted, y = predicted.reshape(len(y), -1), y.reshape(len(y), -1)
        weight = _weights(sample_weight, len(y))
        if self.name == "quantile":
            levels = np.array(self.number)
            loss: Loss = PiecewiseQuadratic(levels - 1, levels, 0.0)
        elif self.name == "deviance":
            loss, predicted = Deviance(self.number), np.log(predicted)
        else:
            loss = named(self.name, epsilon=self.number)
        return -float((weight[weight > 0] @ loss.value(y, predicted)[weight > 0]).mean())

    def _of_classes(self, model: Any, X: Any, y: Any, sample_weight: Any) -> float:
        is_own = np.asarray(y).reshape(-1, 1) == model.classes_
        weight = _weights(sample_weight, len(is_own))
        respond = model.predict_log_proba if self.name == "log_loss" else model.decision_function
        check_consistent_length(scores := np.asarray(respond(X)), is_own)
        scores = scores.reshape(len(is_own), -1)
        if self.name == "log_loss":
            return float(weight @ scores.max(axis=1, where=is_own, initial=-_GREATEST_LOSS))
        is_own = is_own[:, -scores.shape[1] :]  # two classes have one score
        if self.name == "roc_auc":
            return _mean_area(scores, is_own, weight)
        margins = np.maximum(np.where(is_own, scores, -scores), 1 - _GREATEST_LOSS)
        return -float(weight @ named(self.name).value(np.ones(margins.shape), margins).sum(axis=1))


def _mean_area(scores: Floats, is_own: Flags, weight: Floats) -> float:
    """A class without rows on both sides is left out. If all are, no model beats chance."""
    areas = []
    for score, own in zip(scores.T, is_own.T, strict=True):
        ranks = np.unique(score, return_inverse=True)[1]
        positive, negative = np.bincount(ranks, weight * own), np.bincount(ranks, weight * ~own)
        if pairs := positive.sum() * negative.sum():
            areas.append(positive @ (np.cumsum(negative) - negative / 2) / pairs)
    return float(np.mean(areas or 0.5))
