"""Linear regression on weighted batches."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array

from . import _validation as check
from ._base import Task, WeightedBatchModel
from ._docstrings import with_shared_docs
from ._losses import regression_loss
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
    loss : {"squared_error"}, default="squared_error"
        The loss of a residual.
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
        "loss": check.one_of("squared_error"),
    }
    _target_checks: ClassVar[dict[str, Any]] = {"multi_output": True, "y_numeric": True}

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        loss: str = "squared_error",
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

    def _task(self, y: Any, weight: Floats) -> Task:
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        self._flat_target = y.ndim == 1
        counted = weight > 0
        targets = np.where(counted, y.reshape(len(y), -1).T, 0.0).copy(order="C")
        offsets = np.zeros(len(targets))
        for number, target in enumerate(targets):
            check.check_magnitude(target, "y")
            if self.fit_intercept:  # measured from one row, so that a constant y becomes 0
                anchor = target[np.argmax(weight)]
                offsets[number] = anchor + np.sum(weight * (target - anchor)) / weight.sum()
                target[counted] -= offsets[number]
        return Task(lambda k: regression_loss(self.loss, targets[k], weight), weight, offsets)

    def _penalty(self) -> tuple[float, float]:
        return 2 * float(self.alpha), 1.0

    def _store_coef(self, coef: Floats) -> None:
        super()._store_coef(coef)
        if len(coef) == 1:
            self.coef_ = self.coef_[0]
        if self._flat_target or not self.fit_intercept:
            self.intercept_ = self.intercept_[0]

    def predict(self, X: Any) -> Floats:
        """Predict the targets.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        return self._linear_function(X)
