"""Linear regression on weighted batches."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import MultiOutputMixin, RegressorMixin

from . import _validation as check
from ._base import WeightedBatchModel
from ._docstrings import with_shared_docs
from ._losses import REGRESSION_LOSSES
from ._targets import Targets, as_columns, weighted_means
from ._types import Floats

__all__ = ["WeightedBatchRegressor"]


@with_shared_docs
class WeightedBatchRegressor(MultiOutputMixin, RegressorMixin, WeightedBatchModel):
    """Linear regression with no learning rate and no need to scale the columns.

    With residuals r, row weights s and an unpenalised intercept, it minimises
    ``sum(s * loss(r)) + alpha * ||w||²``. For the squared error, that is the objective
    of `sklearn.linear_model.Ridge`.

    Parameters
    ----------
    alpha : float, default=1.0
        The strength of the penalty. It may be 0.
    loss : str, default="squared_error"
        "squared_error" is r², "absolute_error" is ``abs(r)`` and "quantile" is the
        pinball loss. "huber" is r² within ``epsilon`` and goes on straight beyond it.
        "epsilon_insensitive" is ``max(abs(r) - epsilon, 0)``.
    quantile : float, default=0.5
        The quantile to predict with ``loss="quantile"``, strictly between 0 and 1.
    epsilon : float, default=0.1
        The threshold of "huber" and "epsilon_insensitive", in the units of y.
    tol : float, default=1e-6
        The relative distance of the objective from its optimum at which to stop. 0 runs
        to ``max_iter``.
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept.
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

    _rules: ClassVar[dict[str, check.Rule]] = WeightedBatchModel._rules | {
        "alpha": check.NON_NEGATIVE,
        "loss": check.one_of(*REGRESSION_LOSSES),
        "quantile": check.FRACTION,
        "epsilon": check.NON_NEGATIVE,
    }
    _target_checks: ClassVar[dict[str, Any]] = {"multi_output": True, "y_numeric": True}

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        loss: str = "squared_error",
        quantile: float = 0.5,
        epsilon: float = 0.1,
        batch_size: int | str = "auto",
        partition: str = "sorted",
        lipschitz: str = "auto",
        sampling: str = "weighted",
        solver: str = "primal_dual",
        precondition: str = "auto",
        step_size: float | str = "auto",
        average: float = 0.5,
        tol: float = 1e-6,
        max_iter: int = 2000,
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.loss = loss
        self.quantile = quantile
        self.epsilon = epsilon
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

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.loss == "huber" and self.epsilon == 0:
            raise ValueError("loss='huber' needs epsilon above 0. Its limit is 'absolute_error'.")

    def _encoding(self, y: Any, weight: Floats) -> Targets:
        if sparse.issparse(y):
            raise TypeError("y must be dense. Use y.toarray().")
        self._flat_target = y.ndim == 1
        offsets = weighted_means(as_columns(y, weight), weight) * bool(self.fit_intercept)
        return Targets(self.loss, float(self.quantile), float(self.epsilon), offsets)

    def _penalty(self) -> tuple[float, float]:
        return 2 * float(self.alpha), 1.0

    def _shaped(self, coef: Floats) -> dict[str, Any]:
        shaped = super()._shaped(coef)
        if len(coef) == 1:
            shaped["coef_"] = shaped["coef_"][0]
        if self._flat_target or not self.fit_intercept:
            shaped["intercept_"] = shaped["intercept_"][0]
        return shaped

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a chunk of rows to those seen so far, in earlier chunks or in ``fit``.

        The model follows the objective of all those rows, while keeping none of them.
        It cannot prove a distance to their optimum, so ``converged_`` is False.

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

        def encoding_of(y: Any, weight: Floats) -> Targets:
            encoding = self._encoding(y, weight)
            found = len(encoding.offsets)
            if hasattr(self, "coef_") and found != (known := len(np.atleast_2d(self.coef_))):
                raise ValueError(f"y has {found} target(s), but earlier rows had {known}.")
            return encoding

        self._warn_unless_converged(self._partial_fit(X, y, sample_weight, encoding_of))
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the targets.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows. A Dask collection gives a lazy Dask array.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        return self._predict(X)
