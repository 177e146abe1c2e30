"""One of our estimators, alone or inside pipelines and transforms of the target."""

from copy import copy
from typing import Any, NamedTuple, Self

from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from .._estimator.base import WeightedBatchModel


def check_model(owner: str, model: Any, alternative: str) -> None:
    """Refuse what has no path, or has bad parameters."""
    if not isinstance(model, WeightedBatchModel):
        raise TypeError(
            f"{owner} needs a WeightedBatchRegressor, WeightedBatchSVC or "
            f"WeightedBatchLogisticRegression, but got {model!r}. {alternative}"
        )
    if type(model).fit is not WeightedBatchModel.fit:
        raise TypeError(
            f"{type(model).__name__} has its own fit method, which {owner} would bypass. "
            "Use sklearn.model_selection.GridSearchCV."
        )
    model._check_parameters()


class _Tap(BaseEstimator):
    """Takes the model's place in a pipeline, to catch what reaches it."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        self.caught_, self.is_fitted_ = (X, y, sample_weight), True
        return self

    def predict(self, X: Any) -> Any:
        return X

    def get_metadata_routing(self) -> Any:
        return self.model.get_metadata_routing()


def _links(fitted: Any) -> list[Any]:
    """Return the fitted pipelines and transforms of the target, outermost first, and their end."""
    if isinstance(fitted, Pipeline):
        return [fitted, *_links(fitted.steps[-1][1])]
    if isinstance(fitted, TransformedTargetRegressor):
        return [fitted, *_links(fitted.regressor_)]
    return [fitted]


def fitted_model(estimator: Any) -> WeightedBatchModel:
    """Return the model in which a fitted estimator ends."""
    return _links(estimator)[-1]


class Head(NamedTuple):
    """The fitted pipelines and transforms of the target around the model, outermost first."""

    wrappers: tuple[Any, ...] = ()

    @property
    def is_plain(self) -> bool:
        """False if a subclass of those may predict or score in its own way."""
        return all(type(each) in (Pipeline, TransformedTargetRegressor) for each in self.wrappers)

    def transform(self, X: Any) -> Any:
        """Return what the model would be given."""
        pipelines = [each for each in self.wrappers if isinstance(each, Pipeline)]
        return Head(tuple(pipelines)).ending_in(_Tap(None).fit(None, None)).predict(X)

    def without_steps(self) -> "Head":
        """Return what is left to do once X has been transformed."""
        return Head(tuple(each for each in self.wrappers if not isinstance(each, Pipeline)))

    def ending_in(self, model: Any) -> Any:
        """Return shallow copies of the wrappers, around a fitted model."""
        for wrapper in map(copy, reversed(self.wrappers)):
            if isinstance(wrapper, Pipeline):
                wrapper.steps = [*wrapper.steps[:-1], (wrapper.steps[-1][0], model)]
            else:
                wrapper.regressor, wrapper.regressor_ = clone(model), model
                if hasattr(model, "feature_names_in_"):
                    wrapper.feature_names_in_ = model.feature_names_in_
            model = wrapper
        return model


class Chain:
    def __init__(self, estimator: Any) -> None:
        self.estimator, self.model, names = estimator, estimator, []
        #: The pipelines and transforms of the target, outermost first, and then the model.
        self.links = [estimator]
        #: What comes before the arguments of the model's ``fit``.
        self._fit_prefix = ""
        while True:
            if isinstance(self.model, Pipeline) and self.model.steps:
                name, self.model = self.model.steps[-1]
                self._fit_prefix += f"{name}__"
            elif isinstance(self.model, TransformedTargetRegressor):
                name, self.model = "regressor", self.model.regressor
            else:
                break
            names.append(name)
            self.links.append(self.model)
        #: The model's name in the estimator, and what comes before those of its parameters.
        self.place, self.prefix = "__".join(names), "".join(f"{name}__" for name in names)

    def fit_params(self, params: dict[str, Any]) -> dict[str, Any]:
        """Check the arguments of ``fit``. Without routing, plain weights are the model's."""
        if get_config()["enable_metadata_routing"]:
            return params
        weight, params = f"{self._fit_prefix}sample_weight", dict(params)
        if "sample_weight" in params:
            params.setdefault(weight, params.pop("sample_weight"))
        for name in params:
            if name != weight and (name.startswith(self._fit_prefix) or "__" not in name):
                raise TypeError(f"fit got {name!r}, which neither the model nor a step takes.")
        return params

    def feed(self, X: Any, y: Any, params: dict[str, Any]) -> tuple[Head, tuple[Any, Any, Any]]:
        """Fit the steps before the model. Return also the X, y and weights that reach it."""
        if not self.place:
            return Head(), (X, y, params.get("sample_weight"))
        tapped = clone(self.estimator).set_params(**{self.place: _Tap(self.model)})
        *wrappers, tap = _links(tapped.fit(X, y, **params))
        return Head(tuple(wrappers)), tap.__dict__.pop("caught_")
