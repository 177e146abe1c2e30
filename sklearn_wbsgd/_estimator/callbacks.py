"""Reporting a fit to scikit-learn's callbacks.

Their interface still changes between releases. So a fit that has no callback calls nothing of it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRouter, process_routing

try:
    from sklearn.callback import CallbackSupportMixin
except ImportError:  # scikit-learn before 1.9

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Stands in for the mixin, so that estimators simply lack ``set_callbacks``."""


__all__ = ["CallbackSupportMixin", "Callbacks", "check_metadata", "with_callbacks"]

Method = TypeVar("Method", bound=Callable[..., Any])
_HOOKS = "on_fit_task_begin", "on_fit_task_end"


def _has_callbacks(estimator: Any) -> bool:
    """``set_callbacks``, ``clone`` and meta-estimators all set this, and nothing public tells."""
    return bool(getattr(estimator, "_skl_callbacks", None))


def with_callbacks(method: Method) -> Method:
    """Tear the estimator's callbacks down when a method ends, if it has any."""

    @functools.wraps(method)
    def call(estimator: Any, *arguments: Any, **keywords: Any) -> Any:
        if not _has_callbacks(estimator):
            return method(estimator, *arguments, **keywords)
        from sklearn import callback

        return callback.with_callbacks(method)(estimator, *arguments, **keywords)

    return cast("Method", call)


def _routes_to_callbacks(estimator: Any) -> bool:
    """Whether callbacks request their metadata, as they can from scikit-learn 1.10 on."""
    if not (_has_callbacks(estimator) and get_config()["enable_metadata_routing"]):
        return False
    router = estimator.get_metadata_routing()
    return isinstance(router, MetadataRouter) and "callback" in dict(router)


def check_metadata(estimator: Any, metadata: dict[str, Any]) -> None:
    """Refuse further arguments of ``fit`` that cannot be meant for a callback."""
    if metadata and not _routes_to_callbacks(estimator):
        raise TypeError(
            f"{type(estimator).__name__}.fit() got an unexpected keyword argument "
            f"{next(iter(metadata))!r}. Only callbacks take further arguments, with metadata "
            "routing enabled."
        )


class Callbacks:
    """Reports a fit, and each of its rounds, to the callbacks of an estimator."""

    def __init__(
        self, estimator: Any, data: Callable[[], tuple[Any, Any, Any]], metadata: dict[str, Any]
    ) -> None:
        """``data`` gives X, y and the sample weights. ``metadata`` are fit's other arguments."""
        self._fit: Any = None
        self._round: Any = None
        if not _has_callbacks(estimator):
            return
        X, y, weight = data()
        weights = {} if weight is None else {"sample_weight": weight}
        routed = dict.fromkeys(_HOOKS, weights)
        if _routes_to_callbacks(estimator):
            routed = process_routing(estimator, "fit", **metadata | weights).callback
        self._at_begin, self._at_end = (
            {"estimator": estimator, "X": X, "y": y, "metadata": routed[hook]} for hook in _HOOKS
        )
        self._fit = estimator._init_callback_context(max_subtasks=None)
        self._fit.call_on_fit_task_begin(**self._at_begin)

    def begin_round(self, name: str = "round") -> None:
        if self._fit is not None:
            self._round = self._fit.subcontext(task_name=name)
            self._round.call_on_fit_task_begin(**self._at_begin)

    def end_round(self, attributes: Callable[[], dict[str, Any]] | None) -> bool:
        """Offer the model so far, and return whether a callback asks to stop."""
        return self._round is not None and bool(
            self._round.call_on_fit_task_end(**self._at_end, reconstruction_attributes=attributes)
        )

    def end_fit(self) -> None:
        if self._fit is not None:
            self._fit.call_on_fit_task_end(**self._at_end, reconstruction_attributes={})
