"""What the classifiers share: labels, class weights and predictions."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted

from .._input import limits
from .._input import validation as check
from .._input.targets import Digest, Labels, digest_of_labels
from .._types import Floats
from .outcome import ABSENT_SCORE
from .prediction import check_order
from .streaming import StreamingModel, only_if_streamable

#: How far below the mean score a class without rows starts, when a model is fitted further.
_ABSENT_MARGIN = 50
_CLASS_WEIGHTS = check.Rule(
    lambda value: (
        isinstance(value, Mapping) and all(map(check.NON_NEGATIVE.accepts, value.values()))
    ),
    "a dict of finite weights, each 0 or more",
)


class WeightedBatchClassifier(ClassifierMixin, StreamingModel):
    """A linear classifier whose loss is weighted by ``C``."""

    _rules: ClassVar[dict[str, check.Rule]] = StreamingModel._rules | {
        "class_weight": check.one_of(None, "balanced") | _CLASS_WEIGHTS,
    }

    @property
    def _strength(self) -> str:
        return "C"

    def _has_default_strength(self) -> bool:
        return bool(getattr(self, self._strength) == 1)

    def _loss_parameters(self) -> dict[str, Any]:
        return {"loss": self._loss_name} | super()._loss_parameters()

    @property
    def _loss_name(self) -> str:
        raise NotImplementedError

    @property
    def _digest(self) -> Digest:
        return digest_of_labels

    def _encoding(self, y: Any, weight: Floats) -> Labels:
        classes = np.unique(y) if y.dtype.kind in "biu" else y
        if 2 * len(classes) > len(y):  # whole numbers that repeat are labels beyond doubt
            check_classification_targets(y)
            classes = np.unique(y)
        limits.check_classes(len(classes))
        self.classes_ = classes
        if self.offset_column is not None and len(classes) > 2:
            raise ValueError(
                f"offset_column needs two classes, but y has {len(classes)}. One offset for all "
                "classes would favour none. Fit two classes at a time, or treat it as any column."
            )
        totals = np.bincount(np.searchsorted(self.classes_, y), weight).astype(np.float64)
        factors = self._class_factors(totals)
        if np.count_nonzero(totals * factors) < 2:
            where = (
                "y" if len(totals) == 1 else "the rows of positive sample_weight and class_weight"
            )
            found = "1 class" if (totals * factors).any() else "no class"
            raise ValueError(f"At least 2 classes are needed, but there is {found} in {where}.")
        return Labels(self._loss_name, self.classes_, factors, totals)

    def _to_fit(self, encoding: Labels) -> list[int]:
        """The best intercept of a class without weight is as low as can be."""
        if len(encoding.classes) == 2 or not self.fit_intercept:
            return super()._to_fit(encoding)
        return np.flatnonzero(encoding.totals * encoding.factors).tolist()

    def _starting_coef(self) -> Floats:
        """A class that had no rows may get some, so it starts within reach of the others."""
        coef = self._current_coef()
        if (is_absent := coef[:, -1] == ABSENT_SCORE).any():
            coef[is_absent] = coef[~is_absent].mean(axis=0)
            coef[is_absent, -1] -= _ABSENT_MARGIN
        return coef

    def _class_factors(self, totals: Floats) -> Floats:
        """Return each class's weight, given the total sample weight in each."""
        if self.class_weight == "balanced":
            present = totals > 0
            return present * totals.sum() / (present.sum() * np.where(present, totals, 1.0))
        if not isinstance(self.class_weight, Mapping):
            return np.ones(len(totals))
        given = dict(self.class_weight)
        return np.asarray(compute_class_weight(given, classes=self.classes_, y=self.classes_))

    def _penalty(self) -> tuple[float, float]:
        value = float(getattr(self, self._strength))
        penalty = 1 / value if self._strength == "C" else value
        return penalty, 1 / penalty if penalty else 1.0

    def _no_optimum(self) -> str:
        return (
            "the classes are separable, so without a penalty there is no optimum. This model "
            "separates them, but the size of its coefficients is arbitrary, and so are its "
            f"probabilities. {self._how_to_penalise()}"
        )

    def _how_to_penalise(self) -> str:
        """Return the remedy for separable classes."""
        if self._penalty()[0]:
            return "Give the columns that separate them a penalty_factor above 0, or bounds."
        return "Use a finite C, or an alpha above 0."

    @only_if_streamable
    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Add a chunk of rows to those seen so far, in earlier chunks or in ``fit``.

        The model follows the objective of all those rows, while keeping none of them.
        It cannot prove a distance to their optimum, so ``converged_`` is False.
        It is not available with ``l1_ratio``, ``positive``, ``penalty_factor``, ``bounds`` or
        ``offset_column``.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The new rows.
        y : array-like of shape (n_samples,)
            Their labels, which may all be the same.
        classes : array-like, default=None
            Every label that will ever occur. The first call needs it.
        sample_weight : float or array-like of shape (n_samples,), default=None
            The weights of the rows. If all are zero, nothing changes.

        Returns
        -------
        self : object
            The estimator. After an error it is left as it was.
        """

        def encoding_of(y: Any, weight: Floats) -> Labels:
            if self.class_weight == "balanced":
                raise ValueError(
                    "partial_fit cannot use class_weight='balanced', which needs all rows at "
                    "once. Pass a dict, such as one from sklearn.utils.compute_class_weight."
                )
            self._declare(classes)
            labels = np.unique(y) if y.dtype.kind in "biu" else unique_labels(y)
            known = set(self.classes_.tolist())
            unknown = [label for label in labels.tolist() if label not in known]
            if unknown:
                raise ValueError(
                    f"y has labels {unknown}, which are not in classes {self.classes_}."
                )
            totals = np.ones(len(self.classes_))
            return Labels(self._loss_name, self.classes_, self._class_factors(totals), totals)

        self._warn([], self._partial_fit(X, y, sample_weight, encoding_of))
        return self

    def _declare(self, classes: Any) -> None:
        """Set ``classes_`` at the start of a stream, or check that they have not changed."""
        given = None if classes is None else np.unique(classes)
        if hasattr(self, "classes_"):
            if given is not None and not np.array_equal(given, self.classes_):
                raise ValueError(f"classes={given} differs from the earlier {self.classes_}.")
        elif given is None or len(given) < 2:
            raise ValueError("The first call to partial_fit needs classes, with 2 labels or more.")
        else:
            limits.check_classes(len(given))
            self.classes_ = given

    def decision_function(self, X: Any) -> Floats:
        """Return the score of each row for each class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows. A Dask collection gives a lazy Dask array.

        Returns
        -------
        scores : ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, one score, which is positive for ``classes_[1]``.
        """
        return self._predict(X, _flattened)

    def predict(self, X: Any) -> NDArray[Any]:
        """Predict the class of the highest score.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows. A Dask collection gives a lazy Dask array.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
        """
        check_is_fitted(self, "coef_")
        return self._predict(X, partial(_labels, self.classes_))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows. A Dask collection is scored on its workers.
        y : array-like
            Their true labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        score : float
        """
        check_order(X, y=y, sample_weight=sample_weight)
        if check.is_lazy(check.unwrapped(X)):
            check_is_fitted(self, "coef_")
            return self._score_on_dask(X, y, sample_weight, partial(_labels, self.classes_))
        return super().score(X, y, sample_weight)


def _flattened(scores: Floats) -> Floats:
    return scores[:, 0] if scores.shape[1] == 1 else scores


def _labels(classes: NDArray[Any], scores: Floats) -> NDArray[Any]:
    return classes[
        (scores[:, 0] > 0).astype(np.intp) if scores.shape[1] == 1 else scores.argmax(axis=1)
    ]
