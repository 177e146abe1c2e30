"""One of our estimators, alone or at the end of a pipeline."""

from typing import Any, NamedTuple, Self

from sklearn import get_config
from sklearn.base import BaseEstimator, clone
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

    def __init__(self, model: WeightedBatchModel) -> None:
        self.model = model

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        self.caught_, self.is_fitted_ = (X, y, sample_weight), True
        return self

    def predict(self, X: Any) -> Any:
        return X

    def get_metadata_routing(self) -> Any:
        return self.model.get_metadata_routing()


class Head(NamedTuple):
    """The fitted steps before the model, if there are any."""

    pipeline: Pipeline | None
    place: str

    @property
    def is_plain(self) -> bool:
        """False if a subclass of ``Pipeline`` may predict or score in its own way."""
        step: Any = self.pipeline
        while type(step) is Pipeline:
            step = step.steps[-1][1]
        return not isinstance(step, Pipeline)

    def transform(self, X: Any) -> Any:
        """Return what the model would be given. This must come before `ending_in`."""
        return X if self.pipeline is None else self.pipeline.predict(X)

    def ending_in(self, model: WeightedBatchModel) -> Any:
        return model if self.pipeline is None else self.pipeline.set_params(**{self.place: model})


class Chain:
    def __init__(self, estimator: Any) -> None:
        self.estimator, self.model, names = estimator, estimator, []
        while isinstance(self.model, Pipeline) and self.model.steps:
            name, self.model = self.model.steps[-1]
            names.append(name)
        #: The model's name in the pipeline, and what comes before those of its parameters.
        self.place, self.prefix = "__".join(names), "".join(f"{name}__" for name in names)

    def fit_params(self, params: dict[str, Any]) -> dict[str, Any]:
        """Check the arguments of ``fit``. Without routing, plain weights are the model's."""
        if get_config()["enable_metadata_routing"]:
            return params
        weight, params = f"{self.prefix}sample_weight", dict(params)
        if "sample_weight" in params:
            params.setdefault(weight, params.pop("sample_weight"))
        for name in params:
            if name != weight and (name.startswith(self.prefix) or "__" not in name):
                raise TypeError(f"fit got {name!r}, which neither the model nor a step takes.")
        return params

    def feed(self, X: Any, y: Any, params: dict[str, Any]) -> tuple[Head, tuple[Any, Any, Any]]:
        """Fit the steps before the model. Return also the X, y and weights that reach it."""
        if not self.place:
            return Head(None, ""), (X, y, params.get("sample_weight"))
        pipeline, tap = clone(self.estimator), _Tap(self.model)
        pipeline.set_params(**{self.place: tap}).fit(X, y, **params)
        return Head(pipeline, self.place), tap.__dict__.pop("caught_")
