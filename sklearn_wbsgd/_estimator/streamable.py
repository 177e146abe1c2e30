"""Withholding ``partial_fit`` from a model whose parameters rule it out."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


class _NotStreamable(AttributeError, ValueError):
    """An error of the parameters, which also tells ``hasattr`` that there is no such method."""


class _Streaming:
    """Like scikit-learn's ``available_if``, but with an error that names the alternative."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, model: Any, owner: type) -> Callable[..., Any]:
        if model is not None and (given := model._unstreamable()):
            raise _NotStreamable(
                f"partial_fit does not support {given}. Use fit, which takes a memory map or a "
                "Dask collection for data that is larger than memory."
            )
        return self.method.__get__(model, owner)


def only_if_streamable(method: Method) -> Method:
    """Withhold ``partial_fit`` from a model with parameters that it does not support."""
    return cast("Method", _Streaming(method))
