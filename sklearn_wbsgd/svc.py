"""Linear support vector classification on weighted batches."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ._estimator.advice.flat_models import rank_flat_hinges
from ._estimator.classifier import WeightedBatchClassifier
from ._estimator.docstrings import with_shared_docs
from ._estimator.training import Training
from ._input import validation as check
from ._input.targets import Labels
from ._solver.report import Round

__all__ = ["WeightedBatchSVC"]

#: A class with less than this share of the weight is called rare.
_RARE_SHARE = 0.2
_RANKED = "The scores rank the rows, but nearly all have one sign"


@with_shared_docs
class WeightedBatchSVC(WeightedBatchClassifier):
    """A linear support vector machine with no need to scale the columns.

    With labels y of ±1, row weights s and an unpenalised intercept c, it minimises
    ``C * sum(s * loss(y * (X @ w + c))) + P(w)``, where P is ``||w||² / 2`` unless
    ``l1_ratio`` is set. For the hinge, that is the objective of
    ``sklearn.svm.SVC(kernel="linear")``. More than two classes are fitted one against the rest.

    Parameters
    ----------
    C : float, default=1.0
        The weight of the loss against the penalty.
    loss : {"hinge", "squared_hinge"}, default="hinge"
        ``max(0, 1 - margin)``, or its square.
    class_weight : dict or "balanced", default=None
        Multiplies the weight of each row by that of its class. "balanced" gives every
        class the same total weight, counting ``sample_weight``.
    tol : float or None, default=1e-4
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
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn_wbsgd import WeightedBatchSVC
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> model = WeightedBatchSVC().fit(X, y)
    >>> model.converged_, round(model.score(X, y), 2)
    (True, 0.96)
    """

    _rules: ClassVar[dict[str, check.Rule]] = WeightedBatchClassifier._rules | {
        "C": check.POSITIVE,
        "loss": check.one_of("hinge", "squared_hinge"),
    }

    def __init__(
        self,
        C: float = 1.0,
        *,
        loss: str = "hinge",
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
        tol: float | None = 1e-4,
        max_iter: int = 2000,
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        keep_summary: bool = False,
    ) -> None:
        self.C = C
        self.loss = loss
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
        return self.loss

    def _reviewed(
        self, training: Training, encoding: Labels, rounds: list[Round]
    ) -> tuple[list[Round], list[str]]:
        if self.loss != "hinge":
            return rounds, []
        rounds, flat = rank_flat_hinges(training, encoding, self._penalty()[0], rounds)
        # A search that tries a small C expects a flat model from it.
        if not flat or self.C < 1:
            return rounds, []
        which = f" for classes {self.classes_[flat].tolist()}" if len(rounds) > 1 else ""
        cause, remedy = "the columns say little about the classes", ""
        if min(encoding.smaller_share(k) for k in flat) < _RARE_SHARE:
            cause, remedy = "a rare class overlaps the others", "class_weight='balanced' or "
        return rounds, [
            f"The optimum of the hinge loss{which} is hardly better than a constant, as happens "
            f"when {cause}. "
            f"{'The scores are nearly constant' if self.l1_ratio else _RANKED}. "
            f"Try {remedy}loss='squared_hinge', or a larger C."
        ]
