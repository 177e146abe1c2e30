"""What the estimators share: their parameters, and the course of a fit."""

import copy
import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cache, partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._batching.lipschitz import ESTIMATORS
from .._batching.partition import PARTITIONS
from .._batching.sampling import SAMPLINGS
from .._input import columns, limits
from .._input import validation as check
from .._input.targets import Digest, Encoding
from .._penalties.columns import ColumnRules
from .._rows.design import Design, prepare
from .._runtime.threads import threads
from .._settings import Settings
from .._solver.report import Round, Status
from .._streams import storage
from .._types import Array, Floats, Indices, Strength
from .advice.suspects import lacking_memory, suspects
from .callbacks import Callbacks, CallbackSupportMixin, check_metadata, with_callbacks
from .docstrings import WithTooltips
from .outcome import Stage, failure, fitted_attributes
from .prediction import Predictor, check_order
from .progress import Display
from .training import Objective, Training

#: Checked rows, the encoding of their y, and what gives callbacks X, y and the weights.
Loaded = tuple[Design, Encoding, Callable[[], tuple[Any, Any, Any]]]


def _defaults(estimator: object) -> dict[str, Any]:
    return _default_arguments(type(estimator).__init__)


@cache
def _default_arguments(function: Callable[..., None]) -> dict[str, Any]:
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


class WeightedBatchModel(WithTooltips, CallbackSupportMixin, Predictor):
    """A linear model fitted on weighted batches. Subclasses give y its meaning."""

    _rules: ClassVar[dict[str, check.Rule]] = {
        "l1_ratio": check.SHARE,
        "positive": check.FLAG,
        **columns.RULES,
        "batch_size": check.one_of("auto") | check.COUNT,
        "partition": check.one_of(*PARTITIONS),
        "lipschitz": check.one_of(*ESTIMATORS),
        "sampling": check.one_of(*SAMPLINGS),
        "solver": check.one_of("primal_dual", "sgd"),
        "precondition": check.one_of("auto", "full", "diagonal", "none"),
        "step_size": check.one_of("auto", "published") | check.POSITIVE,
        "average": check.SHARE,
        "tol": check.one_of(None) | check.NON_NEGATIVE,
        "max_iter": check.COUNT,
        "n_jobs": check.JOBS,
        "fit_intercept": check.FLAG,
        "warm_start": check.FLAG,
        "keep_summary": check.FLAG,
        "random_state": check.SEED,
        "verbose": check.FLAG | check.NON_NEGATIVE,
    }
    #: Arguments of `validate_data` for y.
    _target_checks: ClassVar[dict[str, Any]] = {}

    @property
    def _strength(self) -> str:
        """The parameter that sets the strength of the penalty: "alpha" or "C"."""
        raise NotImplementedError

    def _encoding(self, y: Any, weight: Floats) -> Encoding:
        """Check y, set the attributes that describe it, and say how it becomes losses."""
        raise NotImplementedError

    @property
    def _digest(self) -> Digest:
        """What gives a few weighted values that can stand for a chunk's y in `_encoding`."""
        raise NotImplementedError

    def _penalty(self) -> tuple[Strength, float]:
        """Return the solvers' penalty, and the factor from their objective to ours."""
        raise NotImplementedError

    def _tuned(self, training: Callable[[], Training], encoding: Any) -> Encoding:
        """Return the encoding with whatever in it must be found from the data."""
        return encoding

    def _to_fit(self, encoding: Any) -> list[int]:
        """Return the classes or targets to solve for. Any other is never to be predicted."""
        return list(range(len(encoding.offsets)))

    def _reviewed(
        self, training: Training, encoding: Any, rounds: list[Round]
    ) -> tuple[list[Round], list[str]]:
        """Return the final rounds, and a warning for each way in which they are useless."""
        raise NotImplementedError

    def _ignored(self) -> dict[str, str]:
        """Return the parameters that have no effect now, each with what would give it one."""
        if self.solver == "sgd":
            return {}
        ignored = dict.fromkeys(("step_size", "average"), "solver='sgd'")
        if (names := self._settings().for_batches) and self._column_rules().has_kinks:
            ignored |= dict.fromkeys(names, "there is no L1 penalty and no bound")
        return ignored

    def _has_default_strength(self) -> bool:
        """Whether ``alpha`` or ``C`` is a value that nobody is likely to have chosen."""
        raise NotImplementedError

    def _loss_parameters(self) -> dict[str, Any]:
        """Return the parameters that give a summary of rows its meaning, as plain values."""
        return {"fit_intercept": bool(self.fit_intercept)}

    def _shaped(self, coef: list[Floats]) -> dict[str, Any]:
        """Return ``coef_`` and ``intercept_``, from one row for each class or target."""
        return {
            "coef_": np.array([row[:-1] for row in coef]),
            "intercept_": np.array([row[-1] for row in coef]),
        }

    def _unstreamable(self) -> str:
        """Name the given parameters that neither a stream nor the paper's method supports."""
        given = {
            "l1_ratio above 0": np.any(self.l1_ratio),
            "positive=True": np.any(self.positive),
            **{name: getattr(self, name) is not None for name in columns.RULES},
        }
        return " or ".join(name for name, is_given in given.items() if is_given)

    def _column_rules(self) -> ColumnRules:
        return columns.column_rules(
            self.n_features_in_,
            getattr(self, "feature_names_in_", None),
            l1_ratio=float(self.l1_ratio),
            positive=bool(self.positive),
            penalty_factor=self.penalty_factor,
            bounds=self.bounds,
            offset_column=self.offset_column,
        )

    @property
    def penalty(self) -> str:
        """The kind of penalty, "l2", "elasticnet" or "l1", which ``SelectFromModel`` reads."""
        return {0: "l2", 1: "l1"}.get(self.l1_ratio, "elasticnet")

    def _check_parameters(self) -> None:
        check.check_parameters(type(self).__name__, vars(self), self._rules)
        if self.tol is None and self.solver != "sgd":
            raise ValueError(
                "tol=None is for solver='sgd', which then makes max_iter passes. The default "
                "solver stops when it has proved its optimum, so give it a number."
            )
        if self.solver == "sgd" and (given := self._unstreamable()):
            raise ValueError(
                "solver='sgd' is the published method, which needs a loss of bounded curvature, "
                f"the same ridge on every column and no constraint. For {given}, use "
                "solver='primal_dual'."
            )

    def _check_data(
        self, X: Any, y: Any, sample_weight: Any, reset: bool
    ) -> tuple[Array, Any, Floats]:
        check_order(X, y=y, sample_weight=sample_weight)
        known, X = getattr(self, "n_features_in_", None), check.safe_sparse(X)
        plain = check.are_plain(X, y, is_regression="y_numeric" in self._target_checks)
        plain = plain and not hasattr(self, "feature_names_in_")
        if plain and (reset or X.shape[1] == known):  # scikit-learn's checks outlast a small fit
            self.n_features_in_ = X.shape[1]
            return X, y, check.check_weights(sample_weight, len(y))
        if is_classifier(self):
            check.check_one_label(y)
        checks = check.ARRAY_CHECKS | self._target_checks
        X, y = validate_data(self, X, y, reset=reset, **checks)
        return X, y, check.check_weights(sample_weight, X.shape[0])

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **metadata: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training rows, on any scale. X is never changed. It may also be a memory map,
            or a Dask array or data frame.
        y : array-like of shape (n_samples,)
            Targets or labels. The regressor also takes (n_samples, n_targets).
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights. A weight of 2 equals repeating the row.
        **metadata
            What callbacks request, such as ``X_val`` and ``y_val``. This needs metadata routing
            and scikit-learn 1.10 or later.

        Returns
        -------
        self : object
            The fitted estimator. After an error it is left as it was.
        """
        self._check_parameters()
        check_metadata(self, metadata)
        with check.unchanged_on_error(self):
            X, y, sample_weight = map(check.unwrapped, (X, y, sample_weight))
            advice, cause = self._fit(X, y, sample_weight, metadata)
        self._warn(advice, cause)
        return self

    @with_callbacks
    def _fit(
        self, X: Any, y: Any, sample_weight: Any, metadata: dict[str, Any]
    ) -> tuple[list[str], str | None]:
        """Return the ways in which the model is useless, and why it has no proof."""
        previous = self._starting_coef() if self.warm_start and hasattr(self, "coef_") else None
        history = []
        with self._display() as display, threads(self.n_jobs):
            design, encoding, watched = self._load(X, y, sample_weight)
            training, count = self._training(design), len(encoding.offsets)
            starts = self._starts(previous, count)
            encoding = self._tuned(lambda: training, encoding)
            callbacks = Callbacks(self, watched, metadata)
            penalty, factor = self._penalty()
            objective = Objective(encoding, penalty)
            streams = None if self._unstreamable() else storage.Recorder(count, penalty)
            on_end = streams.record if streams else lambda _: None
            fits = training.start(objective, self._to_fit(encoding), starts, on_end)
            advice: list[str] = []
            while fits.unfinished:
                callbacks.begin_round()
                fits.advance()
                rounds = training.completed(objective, fits.rounds)
                if not fits.unfinished:
                    rounds, advice = self._reviewed(training, encoding, rounds)
                history.append(Stage.of(rounds, factor))
                display.show(history[-1])
                stops = callbacks.end_round(partial(self._attributes, rounds, history))
                if stops and fits.unfinished:
                    fits.stop()
                    rounds = training.completed(objective, fits.rounds)
                    history[-1] = Stage.of(rounds, factor)
            cause = self._failure(rounds, lambda: design)
        self.__dict__.update(self._attributes(rounds, history))
        self.__dict__.pop("_streams", None)
        if streams:
            self._streams, self._streamed_loss = streams.stored(rounds), self._loss_parameters()
        callbacks.end_fit()
        return advice or self._emptied(), cause

    def _failure(self, rounds: list[Round], design: Callable[[], Design] | None) -> str | None:
        """Return why a fit did not converge, if it did not. A stream has no design to blame."""
        if self.tol is None:  # the passes that were asked for have been made
            rounds = [each for each in rounds if each.status is not Status.MAX_ITER]
        return failure(
            type(self).__name__,
            self._settings(),
            rounds,
            suspects=lambda: self._suspects(design()) if design else [],
            lacking_memory=lambda: lacking_memory(design()) if design else "",
            no_optimum=self._no_optimum(),
        )

    def _suspects(self, design: Design) -> list[str]:
        """Return a sentence for each trait of the data that may have kept a fit from its proof."""
        return suspects(design, getattr(self, "feature_names_in_", None))

    def _no_optimum(self) -> str:
        """Say why the objective has no optimum, and what would give it one."""
        raise NotImplementedError

    def _emptied(self) -> list[str]:
        """Return a warning if an L1 penalty that nobody chose has left no coefficient."""
        if not (self.l1_ratio and self.converged_ and self._has_default_strength()):
            return []
        is_penalised = self._column_rules().is_penalised
        if self.coef_[..., is_penalised].any() or not is_penalised.any():
            return []
        which = "coefficient" if is_penalised.all() else "penalised coefficient"
        remedy = "a larger C" if self._strength == "C" else "a smaller alpha"
        return [f"Every {which} is zero under the default L1 penalty. Try {remedy}."]

    def _load(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        groups: Any = None,
        sizes: limits.Limits = limits.FIT,
    ) -> Loaded:
        columns.check_labels(X, **{name: getattr(self, name) for name in columns.RULES})
        if check.is_lazy(X):
            return self._load_on_dask(X, y, sample_weight, groups, sizes)
        check_order(X, groups=groups)
        rows, values, weight = self._check_data(X, y, sample_weight, reset=True)
        check.require_some_weight(weight)
        encoding = self._encoding(values, weight)
        sizes.check(self.n_features_in_, len(encoding.offsets))
        rules = self._column_rules()
        codes, weight = encoding.encode(values, weight)
        groups = check.check_groups(groups, len(weight))
        design = prepare(rows, weight, codes, bool(self.fit_intercept), rules.excludes_zero, groups)
        return design, encoding, lambda: (X, y, sample_weight)

    def _load_on_dask(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, sizes: limits.Limits
    ) -> Loaded:
        from .._dask.chunks import empty_like
        from .._dask.loading import Checked, check_request

        validate_data(self, empty_like(X), np.empty(0), skip_check_array=True)
        sizes.check(self.n_features_in_)
        loss = getattr(self, "loss", "log_loss")
        rules = self._column_rules()
        check_request(self.solver, loss, rules.has_kinks, self.n_features_in_)
        if is_classifier(self):
            check.check_one_label(y)
        checked = Checked(X, y, sample_weight, groups, self._target_checks)
        prepared = checked.prepare(
            self._digest,
            self._encoding,
            bool(self.fit_intercept),
            needed=rules.excludes_zero,
        )
        sizes.check(self.n_features_in_, len(prepared[1].offsets))
        return *prepared, checked.collections

    def _training(self, design: Design, kept: Indices | None = None) -> Training:
        """``kept`` gives the column of X behind each of the design's, if that does not know."""
        rules = self._column_rules().take(design.kept if kept is None else kept)
        return Training(design, self._settings(), check.draw_seed(self.random_state), rules)

    def _starting_coef(self) -> Floats:
        """Return the model from which a warm start or the next chunk of a stream goes on."""
        return self._current_coef()

    def _starts(self, previous: Floats | None, count: int) -> Floats | None:
        if previous is None:
            return None
        if previous.shape != (count, self.n_features_in_ + 1):
            raise ValueError(
                f"warm_start=True needs data shaped as in the last fit, which had "
                f"{previous.shape[1] - 1} features and {len(previous)} coefficient vector(s). This "
                f"data has {self.n_features_in_} features and needs {count}. "
                "Set warm_start=False to start afresh."
            )
        return previous

    def _settings(self) -> Settings:
        values = {field.name: getattr(self, field.name) for field in fields(Settings)}
        values.update(tol=float(self.tol or 0), max_iter=int(self.max_iter))
        return Settings(**values)

    def _display(self) -> Display:
        return Display(self.verbose, type(self).__name__, self.tol or 0, self.max_iter)

    def _attributes(self, rounds: list[Round], history: list[Stage]) -> dict[str, Any]:
        """Return the fitted attributes of the model as it stands."""
        return self._shaped([each.coef for each in rounds]) | fitted_attributes(rounds, history)

    def _warn(self, advice: Sequence[str], cause: str | None) -> None:
        name, defaults = type(self).__name__, _defaults(self)
        for parameter, remedy in self._ignored().items():
            value = getattr(self, parameter)
            if np.ndim(value) or value != defaults.get(parameter, value):
                message = f"{name} ignores {parameter}={value!r} unless {remedy}."
                warnings.warn(message, UserWarning, stacklevel=3)
        for message in advice:
            warnings.warn(message, UserWarning, stacklevel=3)
        if cause:
            warnings.warn(cause, ConvergenceWarning, stacklevel=3)

    def drop_summary(self) -> Self:
        """Remove the summary of the training data that is kept for ``partial_fit``.

        It holds the means of the columns and often their covariances, which can reveal rows.
        Drop it before you share a model from ``partial_fit``. Predictions do not change, but
        ``partial_fit`` cannot continue afterwards.

        Returns
        -------
        self : object
            The estimator.
        """
        check_is_fitted(self, "coef_")
        self.__dict__.pop("_streams", None)
        return self

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy in memory always has the summary."""
        other = object.__new__(type(self))
        other.__dict__.update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = copy.copy(self)
        other.__dict__.update(copy.deepcopy(vars(self), memo))
        return other

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        streams = state.pop("_streams", None)
        if streams is not None and (self.keep_summary or self._is_streamed):
            state["_streams"] = storage.compacted(streams)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {"l1_ratio": 0.0, "positive": False, "keep_summary": False}
        state = defaults | dict.fromkeys(columns.RULES) | state
        if "_streams" in state:
            state["_streams"] = storage.expanded(state["_streams"])
        if "gap_" in state:  # older pickles do not say, and every stream has an infinite gap
            state.setdefault("_is_streamed", state["gap_"] == np.inf)
        state.pop("_default_strength", None)  # stored by 0.2.0
        super().__setstate__(state)
        if "_streams" in state and "_streamed_loss" not in state:
            self._streamed_loss = self._loss_parameters()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
