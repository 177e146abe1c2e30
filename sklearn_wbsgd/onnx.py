"""Export to ONNX through skl2onnx. It needs the ``onnx`` extra."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from ._path.chain import Chain
from ._types import Floats
from .logistic import WeightedBatchLogisticRegression
from .regressor import WeightedBatchRegressor
from .search import PathSearchCV
from .svc import WeightedBatchSVC

__all__ = ["register"]

_OPTIONS = {"zipmap": [True, False, "columns"], "nocl": [True, False], "raw_scores": [True, False]}
_RELABEL = "Fit on the labels 0, 1, 2 and so on, as sklearn.preprocessing.LabelEncoder makes them."


def register() -> None:
    """Let skl2onnx convert the three estimators and a fitted `PathSearchCV`.

    They may stand alone or end a ``Pipeline``. The regressor gives a column for each target or
    quantile. Classifiers give labels, and then a column for each class: probabilities for logistic
    regression, and for the SVC the scores of ``decision_function``. Of two classes, the first
    has the negative of the second's score. In float32, probabilities come as a dictionary for each
    row unless ``options={"zipmap": False}``. In float64 they are always an array. Labels are
    strings or int64, and one that the graph would change is refused.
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


def _add_node(scope: Any, container: Any, kind: str, *ends: Any, **attributes: Any) -> None:
    """Add one step to the graph. ``ends`` are the names of its inputs, and of its outputs."""
    container.add_node(kind, *ends, name=scope.get_unique_operator_name(kind), **attributes)


def _constant(scope: Any, container: Any, name: str, values: NDArray[Any]) -> str:
    """Store integers or strings in the graph, and return their name there."""
    from onnx.helper import np_dtype_to_tensor_dtype

    name, kind = scope.get_unique_variable_name(name), np_dtype_to_tensor_dtype(values.dtype)
    container.add_initializer(name, kind, values.shape, values.tolist())
    return name


def _outputs_of(scope: Any, operator: Any, model: Any) -> list[str]:
    """Let skl2onnx convert a model on an operator's inputs, and return the names of its outputs."""
    from skl2onnx import get_model_alias

    inner = scope.declare_local_operator(get_model_alias(type(model)), model)
    inner.inputs = operator.inputs
    for output in operator.outputs:
        inner.outputs.append(scope.declare_local_variable(output.onnx_name, type(output.type)()))
    return [output.onnx_name for output in inner.outputs]


def _with_coefficients(twin: Any, model: Any) -> Any:
    """Return scikit-learn's like of our model, since skl2onnx's converters go by type."""
    check_is_fitted(model, "coef_")
    twin.coef_, twin.intercept_ = model.coef_, np.atleast_1d(model.intercept_)
    return twin


def _convert_regressor(scope: Any, operator: Any, container: Any) -> None:
    from sklearn.linear_model import LinearRegression

    model, predictions = operator.raw_operator, operator.outputs[0].onnx_name
    (scores,) = _outputs_of(scope, operator, _with_coefficients(LinearRegression(), model))
    if model._fitted_levels is not None:
        _sort_by_level(scope, container, scores, predictions, model._fitted_levels)
    else:
        inverse_link = "Identity" if model._fitted_power is None else "Exp"
        _add_node(scope, container, inverse_link, scores, predictions)


def _sort_by_level(scope: Any, container: Any, scores: str, output: str, levels: Floats) -> None:
    """Give the k-th smallest score of each row to the column of the k-th smallest level."""
    count = _constant(scope, container, "n_levels", np.array([len(levels)], np.int64))
    descending, unused = map(scope.get_unique_variable_name, ("descending", "columns"))
    _add_node(scope, container, "TopK", [scores, count], [descending, unused], axis=1)
    ranks = levels.argsort(kind="stable").argsort().astype(np.int64)
    places = _constant(scope, container, "places", len(levels) - 1 - ranks)
    _add_node(scope, container, "Gather", [descending, places], output, axis=1)


def _convert_classifier(scope: Any, operator: Any, container: Any) -> None:
    """Find the position of each row's class, and look up its label, which skl2onnx might round."""
    from sklearn.linear_model import LogisticRegression

    model, (labels, columns) = operator.raw_operator, operator.outputs
    for other in scope.operators.values():
        _check_ensemble(other.raw_operator, columns.type)
    twin = _with_coefficients(LogisticRegression(), model)
    twin.classes_ = np.arange(len(model.classes_), dtype=np.int64)
    # The options that a search hands on reach only the scope.
    options = scope.get_options(model) | container.get_options(model)
    is_raw = options.get("raw_scores", False) or isinstance(model, WeightedBatchSVC)
    container.add_options(id(twin), {"raw_scores": is_raw})
    positions, own_columns = _outputs_of(scope, operator, twin)
    classes = twin.classes_ if options.get("nocl") else _exact_labels(model.classes_)
    table = _constant(scope, container, "classes", classes)
    _add_node(scope, container, "Gather", [table, positions], labels.onnx_name)
    _add_node(scope, container, "Identity", own_columns, columns.onnx_name)


def _exact_labels(classes: NDArray[Any]) -> NDArray[Any]:
    """Return labels as strings or as int64, which are all that ONNX has for them."""
    labels = classes.tolist()
    if isinstance(labels[0], str):
        return np.array(labels, object)
    for label in labels:
        if not -(2**63) <= label < 2**63:
            raise ValueError(f"ONNX has no integer for the class label {label}. {_RELABEL}")
    return np.array(labels, np.int64)


def _check_ensemble(model: Any, precision: Any) -> None:
    """Refuse an ensemble of scikit-learn's whose labels skl2onnx would change."""
    from skl2onnx.common.data_types import DoubleTensorType
    from sklearn import calibration, ensemble, multiclass

    through_floats = ensemble.VotingClassifier | multiclass.OneVsRestClassifier
    through_int32 = (
        ensemble.StackingClassifier
        | ensemble.BaggingClassifier
        | ensemble.AdaBoostClassifier
        | calibration.CalibratedClassifierCV
    )
    if isinstance(model, multiclass.OneVsOneClassifier):  # it gives positions for labels
        changed = [label for k, label in enumerate(model.classes_.tolist()) if label != k]
    elif isinstance(model, through_floats | through_int32) and model.classes_.dtype.kind in "if":
        is_rounded = isinstance(model, through_floats) and type(precision) is not DoubleTensorType
        labels = model.classes_.astype(np.float64)
        kept = labels.clip(-(2**31), 2**31 - 1).astype(np.float32 if is_rounded else np.float64)
        changed = model.classes_[kept != labels]
    else:
        return
    if len(changed):
        raise ValueError(
            f"The ONNX graph of a {type(model).__name__} would change the class label "
            f"{changed[0]}. {_RELABEL}"
        )


def _shape_search(operator: Any) -> None:
    """A search within an ensemble has the outputs that the ensemble declared for it."""
    for output in operator.outputs:
        output.type.shape = output.type.shape or [None, None]


def _convert_search(scope: Any, operator: Any, container: Any) -> None:
    """Hand over to the best estimator. Ensembles come here, as they parse none of their members."""
    search = operator.raw_operator
    best, last = search.best_estimator_, Chain(search.best_estimator_).model
    if is_classifier(last):
        container.add_options(id(last), scope.get_options(search) | container.get_options(search))
    for own, output in zip(_outputs_of(scope, operator, best), operator.outputs, strict=True):
        _add_node(scope, container, "Identity", own, output.onnx_name)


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
