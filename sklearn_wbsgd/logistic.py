"""Logistic regression on weighted batches."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_softmax

from ._estimator.advice.separation import keeps_growing
from ._estimator.classifier import WeightedBatchClassifier
from ._estimator.docstrings import with_shared_docs
from ._estimator.training import Objective, Training
from ._input import validation as check
from ._input.targets import Labels
from ._solver.report import Round
from ._types import Floats

__all__ = ["WeightedBatchLogisticRegression"]

_INFINITY = check.Rule(
    lambda value: isinstance(value, float | np.floating) and value == np.inf, "np.inf"
)


@with_shared_docs
class WeightedBatchLogisticRegression(WeightedBatchClassifier):
    """Logistic regression with no need to scale the columns or to choose a solver.

    With row weights s and unpenalised intercepts, it minimises
    ``C * sum(s * log_loss) + P(w)``, where P is ``||w||² / 2`` unless ``l1_ratio`` is set.
    That is the objective of `sklearn.linear_model.LogisticRegression`. Two classes have one
    vector of coefficients. More have one each, and their probabilities are the softmax of the
    scores.

    Parameters
    ----------
    C : float, default=1.0
        The weight of the loss against the penalty. With ``np.inf`` there is no penalty, and
        the objective is the loss alone.
    alpha : float, default=None
        Another way to give the strength of the penalty, as ``1 / C``. It may be 0. If it is
        given, ``C`` must be left alone, and paths and searches run over ``alpha``.
    class_weight : dict or "balanced", default=None
        Multiplies the weight of each row by that of its class. "balanced" gives every
        class the same total weight, counting ``sample_weight``.
    tol : float or None, default=1e-6
        The relative distance of the objective from its optimum at which to stop. 0 runs
        until no step can gain anything, or to ``max_iter``. With ``solver="sgd"``, None makes
        ``max_iter`` passes and does not warn that they ended.
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients. Two classes have one row, which favours ``classes_[1]``.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from sklearn_wbsgd import WeightedBatchLogisticRegression
    >>> X, y = load_wine(return_X_y=True)
    >>> model = WeightedBatchLogisticRegression().fit(X, y)
    >>> model.converged_, model.predict_proba(X[:1]).round(2).tolist()
    (True, [[1.0, 0.0, 0.0]])
    """

    _rules: ClassVar[dict[str, check.Rule]] = WeightedBatchClassifier._rules | {
        "C": check.POSITIVE | _INFINITY,
        "alpha": check.one_of(None) | check.NON_NEGATIVE,
    }

    def __init__(
        self,
        C: float = 1.0,
        *,
        alpha: float | None = None,
        l1_ratio: float = 0.0,
        positive: bool = False,
        penalty_factor: Any = None,
        bounds: Any = None,
        offset_column: int | str | None = None,
        class_weight: Mapping[Any, float] | str | None = None,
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
        self.C = C
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.positive = positive
        self.penalty_factor = penalty_factor
        self.bounds = bounds
        self.offset_column = offset_column
        self.class_weight = class_weight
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
    def _loss_name(self) -> str:
        return "log_loss"

    @property
    def _strength(self) -> str:
        return "C" if self.alpha is None else "alpha"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.alpha is not None and self.C != 1:
            raise ValueError(
                f"Give either C or alpha, which is 1 / C. Got C={self.C!r} and "
                f"alpha={self.alpha!r}."
            )

    def _ignored(self) -> dict[str, str]:
        is_softmax = len(self.classes_) > 2 and self.solver != "sgd"
        names = self._settings().for_batches if is_softmax else []
        return dict.fromkeys(names, "solver='sgd' or there are two classes") | super()._ignored()

    def _reviewed(
        self, training: Training, encoding: Labels, rounds: list[Round]
    ) -> tuple[list[Round], list[str]]:
        objective = Objective(encoding, self._penalty()[0])
        if not keeps_growing(training, objective, self._to_fit(encoding), rounds):
            return rounds, []
        return rounds, [
            "Some rows are separable from all rows of other classes, so without a penalty their "
            "probabilities tend to 0 or 1. The objective is within tol of its limit, but the "
            f"size of some coefficients is arbitrary. {self._how_to_penalise()}"
        ]

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of each class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows. A Dask collection gives a lazy Dask array.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        return self._predict(X, _probabilities)

    def predict_log_proba(self, X: Any) -> Floats:
        """Return the logarithm of each class's probability, which is finite at any score.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows. A Dask collection gives a lazy Dask array.

        Returns
        -------
        logarithms : ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        return self._predict(X, _log_probabilities)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"alpha": None} | state)  # 0.2.0 had only C


def _log_probabilities(scores: Floats) -> Floats:
    with np.errstate(under="ignore"):
        if scores.shape[1] == 1:
            return -np.logaddexp(0.0, scores * [1.0, -1.0])
        return log_softmax(scores, axis=1) if len(scores) else scores


def _probabilities(scores: Floats) -> Floats:
    with np.errstate(under="ignore"):
        return np.exp(_log_probabilities(scores))
