"""Export to ONNX through skl2onnx. It needs the ``onnx`` extra."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from ._path.chain import Chain
from .logistic import WeightedBatchLogisticRegression
from .regressor import WeightedBatchRegressor
from .search import PathSearchCV
from .svc import WeightedBatchSVC

__all__ = ["register"]

_OPTIONS = {"zipmap": [True, False, "columns"], "nocl": [True, False], "raw_scores": [True, False]}


def register() -> None:
    """Let skl2onnx convert the three estimators and a fitted `PathSearchCV`.

    They may stand alone or end a ``Pipeline``. The regressor gives a column for each target or
    quantile. Classifiers give labels, and then a column for each class: probabilities for logistic
    regression, and for the SVC the scores of ``decision_function``. Of two classes, the first
    has the negative of the second's score. In float32, probabilities come as a dictionary for each
    row unless ``options={"zipmap": False}``. In float64 they are always an array.
    """
    try:
        from skl2onnx import update_registered_converter
        from skl2onnx.common import shape_calculator as shapes
    except ImportError as error:
        raise ImportError(
            "Export to ONNX needs skl2onnx, and a scikit-learn that it supports. The onnx extra "
            f"installs both. The import failed with: {error}"
        ) from error

    of_classes = shapes.calculate_linear_classifier_output_shapes
    of_targets = shapes.calculate_linear_regressor_output_shapes
    labelled = _OPTIONS | {"output_class_labels": [False, True]}
    for kind, shape, convert, options, parser in (
        (WeightedBatchRegressor, of_targets, _convert_regressor, None, None),
        (
            WeightedBatchLogisticRegression,
            of_classes,
            _convert_classifier,
            labelled,
            _parse_logistic,
        ),
        (WeightedBatchSVC, of_classes, _convert_classifier, _OPTIONS, _parse_svc),
        (PathSearchCV, _shape_search, _convert_search, labelled, _parse_search),
    ):
        update_registered_converter(
            kind, f"Wbsgd{kind.__name__}", shape, convert, options=options, parser=parser
        )


def _stand_in(operator: Any, twin: Any) -> Any:
    """Put scikit-learn's like of our model in its place, since skl2onnx's converters go by type."""
    model = operator.raw_operator
    check_is_fitted(model, "coef_")
    twin.coef_, twin.intercept_ = model.coef_, np.atleast_1d(model.intercept_)
    twin.classes_, operator.raw_operator = getattr(model, "classes_", None), twin
    return model


def _convert_regressor(scope: Any, operator: Any, container: Any) -> None:
    from skl2onnx import get_model_alias
    from skl2onnx.operator_converters.linear_regressor import convert_sklearn_linear_regressor
    from sklearn.linear_model import LinearRegression

    if _stand_in(operator, LinearRegression())._fitted_power is None:
        convert_sklearn_linear_regressor(scope, operator, container)
        return
    means = operator.outputs[0]
    scores = scope.declare_local_variable("scores", means.type)
    linear = scope.declare_local_operator(get_model_alias(LinearRegression), operator.raw_operator)
    linear.inputs, linear.outputs = operator.inputs, [scores]
    name = scope.get_unique_operator_name("Exp")
    container.add_node("Exp", scores.onnx_name, means.onnx_name, name=name)


def _convert_classifier(scope: Any, operator: Any, container: Any) -> None:
    from skl2onnx.operator_converters.linear_classifier import convert_sklearn_linear_classifier
    from sklearn.linear_model import LogisticRegression

    model = _stand_in(operator, LogisticRegression())
    # The options that a search hands on reach only the scope.
    options = scope.get_options(model) | container.get_options(model)
    is_raw = options.get("raw_scores", False) or isinstance(model, WeightedBatchSVC)
    container.add_options(id(operator.raw_operator), {"raw_scores": is_raw})
    convert_sklearn_linear_classifier(scope, operator, container)


def _shape_search(operator: Any) -> None:
    """A search within an ensemble has the outputs that the ensemble declared for it."""
    for output in operator.outputs:
        output.type.shape = output.type.shape or [None, None]


def _convert_search(scope: Any, operator: Any, container: Any) -> None:
    """Hand over to the best estimator. Ensembles come here, as they parse none of their members."""
    from skl2onnx import get_model_alias

    search = operator.raw_operator
    best, last = search.best_estimator_, Chain(search.best_estimator_).model
    if is_classifier(last):
        container.add_options(id(last), scope.get_options(search) | container.get_options(search))
    inner = scope.declare_local_operator(get_model_alias(type(best)), best)
    inner.inputs = operator.inputs
    for output in operator.outputs:
        own = scope.declare_local_variable(output.onnx_name, type(output.type)())
        inner.outputs.append(own)
        name = scope.get_unique_operator_name("Identity")
        container.add_node("Identity", own.onnx_name, output.onnx_name, name=name)


def _parse_part(scope: Any, model: Any, inputs: list[Any], custom_parsers: Any = None) -> Any:
    """Declare a model's outputs, and leave it to the caller whether they are the graph's too."""
    from skl2onnx._parse import parse_sklearn  # its manual lists this as public

    outputs = parse_sklearn(scope, model, inputs, custom_parsers=custom_parsers)
    for output in outputs:
        output.init_status(is_leaf=False)
    return outputs


def _parse_logistic(scope: Any, model: Any, inputs: list[Any], custom_parsers: Any = None) -> Any:
    """Declare the outputs of scikit-learn's like, but no dictionaries of float64: ONNX has none."""
    from skl2onnx import get_model_alias
    from skl2onnx.common.data_types import DoubleTensorType
    from sklearn.linear_model import LogisticRegression

    check_is_fitted(model, "coef_")
    twin, options = LogisticRegression(), scope.get_options(model, {"zipmap": True})
    if options["zipmap"] is True and isinstance(inputs[0].type, DoubleTensorType):
        options["zipmap"] = False
    twin.classes_ = model.classes_
    scope.add_options(id(twin), options)
    outputs = _parse_part(scope, twin, inputs)
    scope.replace_raw_operator(twin, model, get_model_alias(type(model)))
    del scope.options[id(twin)]  # another object may get that id
    return outputs


def _parse_svc(scope: Any, model: Any, inputs: list[Any], custom_parsers: Any = None) -> Any:
    """Declare labels and scores. The default would pass the scores off as probabilities."""
    from skl2onnx import get_model_alias
    from skl2onnx.common.data_types import Int64TensorType, guess_tensor_type

    operator = scope.declare_local_operator(get_model_alias(type(model)), model)
    operator.inputs = inputs
    for name, kind in ("label", Int64TensorType()), ("scores", guess_tensor_type(inputs[0].type)):
        operator.outputs.append(scope.declare_local_variable(name, kind))
    return operator.outputs


def _parse_search(scope: Any, search: Any, inputs: list[Any], custom_parsers: Any = None) -> Any:
    """Put the best estimator in the search's place, with the search's options."""
    check_is_fitted(
        search, "best_estimator_", msg="Only a %(name)s fitted with refit can be exported."
    )
    best = search.best_estimator_
    if is_classifier(last := Chain(best).model):
        scope.add_options(id(last), scope.get_options(search) | scope.get_options(last))
    return _parse_part(scope, best, inputs, custom_parsers)
