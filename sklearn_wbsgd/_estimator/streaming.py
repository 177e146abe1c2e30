"""The course of ``partial_fit``, and withholding it where the parameters rule it out."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from .._input import limits
from .._input import validation as check
from .._input.targets import Encoding
from .._rows.design import prepare
from .._runtime.threads import threads
from .._settings import Settings
from .._streams import storage
from .._streams.update import Request
from .._types import Floats
from .base import WeightedBatchModel
from .outcome import Stage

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


class StreamingModel(WeightedBatchModel):
    """A model that can also take its rows in chunks."""

    def _partial_fit(
        self, X: Any, y: Any, sample_weight: Any, encoding_of: Callable[[Any, Floats], Encoding]
    ) -> str | None:
        """Take in a chunk, and return why its own fit did not converge, if it did not."""
        self._check_parameters()
        X, y, sample_weight = map(check.unwrapped, (X, y, sample_weight))
        if hasattr(self, "coef_") and not hasattr(self, "_streams"):
            raise ValueError(
                "partial_fit cannot continue without a summary of the earlier rows. A pickle of a "
                "model from fit has one only with keep_summary=True. There is none after "
                "drop_summary, nor after a fit with l1_ratio, positive, penalty_factor, bounds, "
                "offset_column or a log link. Call fit instead."
            )
        if check.is_lazy(X):
            raise TypeError("partial_fit takes one chunk in memory. Give a Dask collection to fit.")
        if not (first := not hasattr(self, "coef_")):
            self._check_same_objective()
        with (
            check.unchanged_on_error(self) as undo,
            self._display() as display,
            threads(self.n_jobs),
        ):
            X, y, weight = self._check_data(X, y, sample_weight, reset=first)
            encoding, intercept = encoding_of(y, weight), bool(self.fit_intercept)
            limits.STREAM.check(X.shape[1], len(encoding.offsets))
            codes, weight = encoding.encode(y, weight)
            if not weight.any():
                undo()
                return None
            if first:
                design = partial(prepare, X, weight, codes, intercept)
                encoding = self._tuned(lambda: self._training(design()), encoding)
                coef = np.zeros((len(encoding.offsets), X.shape[1] + 1))
                coef[:, -1] = encoding.offsets
                stored = storage.blank(len(coef), X.shape[1], self._penalty()[0])
            else:
                coef, stored = self._starting_coef(), self._streams
            full, seed = storage.keeps_matrix(stored, X), check.draw_seed(self.random_state)
            (penalty, factor), settings = self._penalty(), self._stream_settings()
            penalties = np.broadcast_to(penalty, len(coef)).tolist()
            requests = [Request(each, intercept, full, settings, seed) for each in penalties]
            rounds, self._streams = storage.absorb_chunk(
                (X, codes, weight), encoding, coef, stored, requests
            )
            self._streamed_loss = self._loss_parameters()
            stage = Stage.of(rounds, factor)
            display.show(stage)
            # Rows that are gone cannot be checked, so a stream claims no gap.
            attributes = self._attributes(rounds, [stage])
            self.__dict__.update(attributes, converged_=False, _is_streamed=True)
        return self._failure(rounds, None)

    def _check_same_objective(self) -> None:
        """Refuse to add rows under other parameters than those that the summary is of.

        Only a summary of the squared error holds far from the model, and so for any penalty.
        """
        before, now = self._streamed_loss, self._loss_parameters()
        changed = [
            name
            for name, value in now.items()
            if value != before.get(name)
            and not np.array_equal(value, getattr(self, f"{name}_", np.nan))
        ]
        penalty, earlier = self._penalty()[0], self._streams["penalty"]
        if not changed and now["loss"] != "squared_error":
            changed = [] if np.allclose(penalty, earlier, atol=0) else [self._strength]
        if changed:
            raise ValueError(
                f"partial_fit cannot continue, because {changed[0]} has changed since the earlier "
                "rows, and those are gone. Set it back, or start afresh with fit or a clone."
            )

    def _stream_settings(self) -> Settings:
        """Every chunk goes to the default solver, which needs a tolerance."""
        return replace(self._settings(), tol=Settings.tol) if self.tol is None else self._settings()
