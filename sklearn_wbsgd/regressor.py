"""Linear regression on weighted batches."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._estimator import automatic
from ._estimator.advice import log_link
from ._estimator.advice.outliers import unswollen
from ._estimator.advice.suspects import large_amount, large_target
from ._estimator.docstrings import with_shared_docs
from ._estimator.prediction import check_order, predict
from ._estimator.streaming import StreamingModel, only_if_streamable
from ._estimator.training import Objective, Training
from ._input import amounts
from ._input import validation as check
from ._input.amounts import POWERS, Amounts
from ._input.amounts_score import Scored, deviance_score
from ._input.columns import offset_position
from ._input.pinball import in_order, pinball_score, pinball_summary
from ._input.targets import Digest, Encoding, Targets, as_columns, centres, digest_of_targets
from ._losses.catalogue import RESIDUAL_LOSSES
from ._rows.design import Design
from ._solver.report import Round
from ._types import Floats, Strength

#: With fewer rows than this for each coefficient, residuals say too little for epsilon="auto".
_ROWS_PER_COEFFICIENT = 3

__all__ = ["WeightedBatchRegressor"]

_WITH_THRESHOLD = "huber", "epsilon_insensitive"
#: Pickles from before 0.4.0 have this ``epsilon`` under any loss, so nobody need have chosen it.
_STORED_EPSILON = 0.1


@with_shared_docs
class WeightedBatchRegressor(MultiOutputMixin, RegressorMixin, StreamingModel):
    """Linear regression with no learning rate and no need to scale the columns.

    With residuals r, row weights s and an unpenalised intercept, it minimises
    ``sum(s * loss(r)) + 2 * alpha * P(w)``, where P is ``||w||² / 2`` unless ``l1_ratio`` is
    set. For the squared error, that is the objective of `sklearn.linear_model.Ridge`. With
    ``l1_ratio=1`` it has the optimum of ``Lasso(alpha / sum(s))``.

    Parameters
    ----------
    alpha : float or "auto", default="auto"
        The strength of the penalty. It may be 0. "auto" is the penalty that one row is worth:
        half the loss's mean curvature at the best constant, which is 1 for the squared error.
        An L1 penalty also grows with the spread of y. With ``l1_ratio`` 0 or 1, the model is then
        the same in any units of y.
    loss : str, default="squared_error"
        "squared_error" is r², "absolute_error" is ``abs(r)`` and "quantile" is the
        pinball loss. "huber" is r² within ``epsilon`` and goes on straight beyond it.
        "epsilon_insensitive" is ``max(abs(r) - epsilon, 0)``. "poisson", "gamma" and "tweedie"
        are deviances for counts and amounts. Their model is for the logarithm of the mean, and
        has the optimum of ``TweedieRegressor(alpha=alpha / sum(s), link="log")``.
    quantile : float or list of float, default=0.5
        The quantile to predict with ``loss="quantile"``, strictly between 0 and 1. With a list,
        y has one column, and each quantile takes the place of a target in the attributes and
        predictions. Each is fitted by itself, and ``predict`` sorts each row so that none cross.
    epsilon : float or "auto", default="auto"
        The threshold of "huber" and "epsilon_insensitive", in the units of y. "auto" is 1.35
        robust standard deviations of the residuals for "huber", and otherwise 0.1 of those of y.
    power : float, default=1.5
        The power of ``loss="tweedie"``, from 1 (Poisson) to 2 (Gamma). The variance of y is taken
        to grow as its mean does to this power.
    tol : float or None, default=1e-6
        The relative distance of the objective from its optimum at which to stop. 0 runs
        until no step can gain anything, or to ``max_iter``. With ``solver="sgd"``, None makes
        ``max_iter`` passes and does not warn that they ended.
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept.
    alpha_ : float or ndarray of shape (n_targets,)
        The strength that was used. It is an array if "auto" measures each of several targets.
    epsilon_ : float or ndarray of shape (n_targets,)
        The threshold that was used. It is NaN for a loss that has none.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_wbsgd import WeightedBatchRegressor
    >>> X, y = load_diabetes(return_X_y=True, scaled=False)
    >>> model = WeightedBatchRegressor().fit(X, y)
    >>> model.converged_, round(model.score(X, y), 3)
    (True, 0.518)
    """

    _rules: ClassVar[dict[str, check.Rule]] = StreamingModel._rules | {
        "alpha": check.one_of("auto") | check.NON_NEGATIVE,
        "loss": check.one_of(*RESIDUAL_LOSSES, *POWERS),
        "quantile": check.FRACTION | check.list_of(check.FRACTION),
        "epsilon": check.one_of("auto") | check.NON_NEGATIVE,
        "power": check.real(lambda value: 1 <= value <= 2, "a number from 1 to 2"),
    }
    _target_checks: ClassVar[dict[str, Any]] = {"multi_output": True, "y_numeric": True}
    #: The power of the deviance that was fitted, or None for a model without a log link.
    _fitted_power: float | None = None
    #: The levels that were fitted, or None unless they were a list of quantiles.
    _fitted_levels: Floats | None = None

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        loss: str = "squared_error",
        quantile: float | Sequence[float] = 0.5,
        epsilon: float | str = "auto",
        power: float = 1.5,
        l1_ratio: float = 0.0,
        positive: bool = False,
        penalty_factor: Any = None,
        bounds: Any = None,
        offset_column: int | str | None = None,
        batch_size: int | str = "auto",
        partition: str = "sorted",
        lipschitz: str = "auto",
        sampling: str = "weighted",
        solver: str = "primal_dual",
        precondition: str = "auto",
        step_size: float | str = "auto",
        average: float = 0.5,
        tol: float | None = 1e-6,
        max_iter: int = 2000,
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        keep_summary: bool = False,
    ) -> None:
        self.alpha = alpha
        self.loss = loss
        self.quantile = quantile
        self.epsilon = epsilon
        self.power = power
        self.l1_ratio = l1_ratio
        self.positive = positive
        self.penalty_factor = penalty_factor
        self.bounds = bounds
        self.offset_column = offset_column
        self.batch_size = batch_size
        self.partition = partition
        self.lipschitz = lipschitz
        self.sampling = sampling
        self.solver = solver
        self.precondition = precondition
        self.step_size = step_size
        self.average = average
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.fit_intercept = fit_intercept
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.keep_summary = keep_summary

    @property
    def _strength(self) -> str:
        return "alpha"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.loss == "huber" and self.epsilon == 0:
            raise ValueError("loss='huber' needs epsilon above 0. Its limit is 'absolute_error'.")

    def _has_default_strength(self) -> bool:
        return self.alpha == "auto"

    def _loss_parameters(self) -> dict[str, Any]:
        used: dict[str, Any] = {"loss": self.loss}
        if self.loss == "quantile":
            used["quantile"] = np.array(self.quantile).tolist()
        if self.loss in _WITH_THRESHOLD:
            used["epsilon"] = np.array(self.epsilon).tolist()
        return used | super()._loss_parameters()

    def _ignored(self) -> dict[str, str]:
        ignored = super()._ignored()
        if self.loss != "quantile":
            ignored["quantile"] = "loss='quantile'"
        if self.loss not in _WITH_THRESHOLD and self.epsilon != _STORED_EPSILON:
            ignored["epsilon"] = "loss is 'huber' or 'epsilon_insensitive'"
        if self.loss != "tweedie":
            ignored["power"] = "loss='tweedie'"
        return ignored

    def _unstreamable(self) -> str:
        own = f"loss={self.loss!r}" * self._has_log_link
        return " or ".join(filter(None, [own, super()._unstreamable()]))

    @property
    def _has_log_link(self) -> bool:
        return isinstance(self.loss, str) and self.loss in POWERS

    @property
    def _finds_threshold(self) -> bool:
        return self.loss in _WITH_THRESHOLD and self.epsilon == "auto"

    @property
    def _has_quantiles(self) -> bool:
        return self.loss == "quantile" and np.ndim(self.quantile) > 0

    @property
    def _digest(self) -> Digest:
        return amounts.digest_of_amounts if self._has_log_link else digest_of_targets

    def _encoding(self, y: Any, weight: Floats) -> Any:
        """Return `Amounts` for a log link, and otherwise `Targets`."""
        if sparse.issparse(y):
            raise TypeError("y must be dense. Use y.toarray().")
        self._flat_target = y.ndim == 1 and not self._has_quantiles
        self._fitted_power = None
        self._fitted_levels = np.array(self.quantile, float) if self._has_quantiles else None
        if self._has_log_link:
            self._fitted_power = POWERS[self.loss] or float(self.power)
            return Amounts.of(y, weight, self._fitted_power, bool(self.fit_intercept))
        offsets = centres(as_columns(y, weight), weight) * bool(self.fit_intercept)
        quantile = np.array(self.quantile if self.loss == "quantile" else 0.5, float)
        if self._has_quantiles and len(offsets) > 1:
            raise ValueError(
                f"A list of quantiles needs one target, but y has {len(offsets)}. Wrap the "
                "estimator in sklearn.multioutput.MultiOutputRegressor, or fit each target."
            )
        quantile, offsets = (each.copy() for each in np.broadcast_arrays(quantile, offsets))
        given = self.loss in _WITH_THRESHOLD and self.epsilon != "auto"
        epsilon = np.full(len(offsets), float(self.epsilon) if given else np.nan)
        return Targets(self.loss, quantile, epsilon, offsets)

    def _tuned(self, training: Callable[[], Training], encoding: Any) -> Encoding:
        training = cache(training)
        if self._has_log_link:
            log_link.check_origin(training(), encoding)
        elif self._finds_threshold:
            encoding = replace(encoding, epsilon=automatic.first_epsilons(training(), encoding))
        self.alpha_ = self._alpha_for(training, encoding)
        # Under an infinite penalty the model is a constant, which the first threshold suits.
        if self._finds_threshold and self.loss == "huber" and np.isfinite(self.alpha_).all():
            found = automatic.settled_thresholds(training(), encoding, self._penalty()[0])
            encoding = replace(encoding, epsilon=found)
        self.epsilon_ = encoding.epsilon[0] if self._flat_target else encoding.epsilon
        return encoding

    def _alpha_for(self, training: Callable[[], Training], encoding: Any) -> Strength:
        if self.alpha != "auto":
            return float(self.alpha)
        if self._has_log_link:
            found = automatic.alphas_of_amounts(encoding)
        elif self.loss == "squared_error" and not self.l1_ratio:  # that holds for any y
            return 1.0
        else:
            found = automatic.alphas(training(), encoding)
        return float(found[0]) if len(found) == 1 else found

    def _reviewed(
        self, training: Training, encoding: Any, rounds: list[Round]
    ) -> tuple[list[Round], list[str]]:
        penalty = self._penalty()[0]
        if self._has_log_link:
            advice = log_link.unbounded(training, Objective(encoding, penalty), rounds)
            return rounds, advice + log_link.harmful_offset(training, encoding, rounds)
        # The paper's method is returned as it is.
        if self.loss == "squared_error" or self.solver == "sgd":
            return rounds, []
        fits = unswollen(
            training, encoding, penalty, dict(enumerate(rounds)), training.settings.tol
        )
        return list(fits.values()), []

    def _no_optimum(self) -> str:
        return log_link.at_infinity(self._penalty()[0])

    def _suspects(self, design: Design) -> list[str]:
        power = self._fitted_power
        of_y = large_target(design) if power is None else large_amount(design, power)
        return super()._suspects(design) + of_y

    def _penalty(self) -> tuple[Strength, float]:
        return 2 * (self.alpha_ if self.alpha == "auto" else float(self.alpha)), 1.0

    def _shaped(self, coef: list[Floats]) -> dict[str, Any]:
        shaped = super()._shaped(coef)
        if self._has_quantiles:
            return shaped
        if len(coef) == 1:
            shaped["coef_"] = shaped["coef_"][0]
        if self._flat_target or not self.fit_intercept:
            shaped["intercept_"] = shaped["intercept_"][0]
        return shaped

    @only_if_streamable
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a chunk of rows to those seen so far, in earlier chunks or in ``fit``.

        The model follows the objective of all those rows, while keeping none of them.
        It cannot prove a distance to their optimum, so ``converged_`` is False.
        It is not available with ``l1_ratio``, ``positive``, ``penalty_factor``, ``bounds``,
        ``offset_column``, or the Poisson, Gamma and Tweedie losses.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The new rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Their weights. If all are zero, nothing changes.

        Returns
        -------
        self : object
            The estimator. After an error it is left as it was.
        """

        self._warn([], self._partial_fit(X, y, sample_weight, self._chunk_encoding))
        return self

    def _chunk_encoding(self, y: Any, weight: Floats) -> Targets:
        encoding = self._encoding(y, weight)
        if not hasattr(self, "coef_"):
            few = np.count_nonzero(weight) < _ROWS_PER_COEFFICIENT * (self.n_features_in_ + 1)
            if self.loss == "huber" and self._finds_threshold and few and weight.any():
                raise ValueError(
                    "epsilon='auto' is found from the first chunk, which needs "
                    f"{_ROWS_PER_COEFFICIENT} rows for each coefficient. Give epsilon a value."
                )
            return encoding
        if (found := len(encoding.offsets)) != (known := len(np.atleast_2d(self.coef_))):
            raise ValueError(f"y has {found} target(s), but earlier rows had {known}.")
        if self.loss == "squared_error":  # no other loss lets the penalty change
            self.alpha_ = 1.0 if self.alpha == "auto" else float(self.alpha)
        return replace(encoding, epsilon=np.atleast_1d(self.epsilon_))

    def predict(self, X: Any) -> Floats:
        """Predict the targets, or with the Poisson, Gamma and Tweedie losses their means.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows. A Dask collection gives a lazy Dask array.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        return self._predict(X, self._finish)

    @property
    def _finish(self) -> Callable[[Floats], Floats]:
        """What turns scores into predictions."""
        if self._fitted_levels is not None:
            return partial(in_order, levels=self._fitted_levels)
        return np.asarray if self._fitted_power is None else amounts.means

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination R², averaged over the targets.

        With a list of quantiles it is the mean of their `sklearn.metrics.d2_pinball_score`:
        the share of the pinball loss of the best constant that the model saves. With the Poisson,
        Gamma and Tweedie losses it is D², the same share of the deviance. The constant model then
        has the ``offset_column`` too.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows. A Dask collection is scored on its workers.
        y : array-like
            Their true targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        score : float
        """
        check_order(X, y=y, sample_weight=sample_weight)
        if self._fitted_power is not None:
            scored = self._summaries(Scored.of, self._with_offset(), X, y, sample_weight)
            return deviance_score(scored, self._fitted_power)
        is_lazy = check.is_lazy(check.unwrapped(X))
        if (levels := self._fitted_levels) is not None:
            summarise = partial(pinball_summary, quantiles=levels)
            parts = self._summaries(summarise, self._predictor(self._finish), X, y, sample_weight)
            return pinball_score(parts, levels)
        if is_lazy:
            return self._score_on_dask(X, y, sample_weight)
        return super().score(X, y, sample_weight)

    def _with_offset(self) -> Callable[[Any], Floats]:
        """Return what gives the scores of some rows, and their offsets as a last column."""
        check_is_fitted(self, "coef_")
        coef = np.pad(self._current_coef(), [(0, 1), (0, 0)])
        if self.offset_column is not None:
            names = getattr(self, "feature_names_in_", None)
            coef[-1, offset_position(self.n_features_in_, names, self.offset_column)] = 1.0
        return partial(predict, coef=coef[:, :-1], intercept=coef[:, -1], finish=np.asarray)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._has_log_link
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"power": 1.5} | state)
        if not hasattr(self, "coef_") or hasattr(self, "alpha_"):
            return
        self.alpha_ = float(self.alpha)  # stored before 0.4.0
        self._fitted_levels = np.array(self.quantile, float) if self._has_quantiles else None
        if not hasattr(self, "epsilon_"):  # stored by 0.1.0
            epsilon = self.epsilon if self.loss in _WITH_THRESHOLD else np.nan
            count = len(np.atleast_2d(self.coef_))
            self.epsilon_ = float(epsilon) if self._flat_target else np.full(count, float(epsilon))
