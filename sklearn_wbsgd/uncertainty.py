"""Standard errors, intervals and p-values for the coefficients of a fitted model."""

import warnings
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from ._input import validation as check
from ._runtime.threads import threads
from ._types import Floats
from ._uncertainty import doubts, layout
from ._uncertainty.estimates import estimates
from ._uncertainty.subject import check_room, check_row_order, check_supported, subject_of

__all__ = ["CoefficientTable", "coefficient_table"]

_RULES = {
    "weighting": check.one_of(None, "counts", "sampling", "precision"),
    "covariance": check.one_of("robust", "hc1", "classical"),
    "level": check.FRACTION,
}
_COLUMNS = "coef", "standard_error", "lower", "upper", "p_value"


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientTable:
    """What `coefficient_table` returns. It prints as a table, in a notebook too.

    The arrays from ``coef`` to ``degrees_of_freedom`` have an entry for each name. With several
    ``outputs``, they have one such row for each.

    Attributes
    ----------
    names : ndarray of str
        The names of the columns, and last "intercept" if the model has one.
    outputs : ndarray or None
        The classes after the first if there are three or more, the quantiles of a list, or the
        numbers of several targets. Otherwise it is None.
    coef : ndarray
        The coefficients. Those of a class are less those of the first class.
    standard_error : ndarray
        It is NaN, with a warning, where the data give no error. It is 0 for a fixed coefficient,
        such as that of an offset.
    lower : ndarray
        The lower end of the confidence interval.
    upper : ndarray
        Its upper end.
    p_value : ndarray
        The two-sided p-value for a true coefficient of zero. A fixed coefficient has NaN.
    degrees_of_freedom : ndarray or None
        Those of the Student's t behind each interval and p-value. They are infinite for the normal
        law. A table that was stored before version 0.4 has None.
    covariance : ndarray
        The covariance matrix of ``coef.ravel()``. Several targets or quantiles have one matrix
        each instead, along the first axis.
    level : float
        The confidence level of the intervals.
    """

    names: NDArray[Any]
    outputs: NDArray[Any] | None
    coef: Floats
    standard_error: Floats
    lower: Floats
    upper: Floats
    p_value: Floats
    covariance: Floats
    level: float
    degrees_of_freedom: Floats | None = None

    def to_frame(self) -> Any:
        """Return a pandas data frame, indexed by name, or by output and name."""
        import pandas as pd

        index = pd.Index(self.names, name="name")
        if self.outputs is not None:
            index = pd.MultiIndex.from_product([self.outputs, self.names], names=["output", "name"])
        return pd.DataFrame({name: getattr(self, name).ravel() for name in _COLUMNS}, index=index)

    def _cells(self) -> tuple[list[list[str]], int]:
        """Return the lines of the table, and how many cells of each are labels."""
        axes = [self.names] if self.outputs is None else [self.outputs, self.names]
        level = f"{100 * self.level:g}%"
        lines = [
            [""] * len(axes)
            + ["coef", "standard error", f"lower {level}", f"upper {level}", "p-value"]
        ]
        numbers = np.column_stack([getattr(self, name).ravel() for name in _COLUMNS])
        for labels, (*values, p_value) in zip(product(*axes), numbers, strict=True):
            lines.append([*map(str, labels), *(f"{each:.4g}" for each in values), f"{p_value:.2g}"])
        return lines, len(axes)

    def __repr__(self) -> str:
        return layout.as_text(*self._cells())

    def _repr_html_(self) -> str:
        return layout.as_html(*self._cells())


def coefficient_table(
    model: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    weighting: str | None = None,
    covariance: str = "robust",
    groups: Any = None,
    level: float = 0.95,
) -> CoefficientTable:
    """Say how sure the coefficients of a fitted model are.

    Fit without a penalty, by ``alpha=0``. An L2 penalty is refused if it moves a coefficient by
    more than a quarter of its standard error. So are the SVC, the epsilon-insensitive loss, an L1
    penalty and a coefficient at its bound. The model is not changed.

    Parameters
    ----------
    model : estimator
        A fitted `WeightedBatchRegressor` or `WeightedBatchLogisticRegression`. It may be inside a
        ``Pipeline``, a ``TransformedTargetRegressor`` or a search.
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The rows that the model was fitted to. It may be a memory map or a Dask collection.
    y : array-like
        Their targets or labels.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights that the model was fitted with. They need a ``weighting``.
    weighting : {"counts", "sampling", "precision"}, default=None
        "counts" means that a row was observed as many times as its weight. "sampling" means that
        it was observed once, and stands for that many, as in a survey. "precision" means that its
        y is the mean of that many observations.
    covariance : {"robust", "hc1", "classical"}, default="robust"
        "robust" measures how far each coefficient moves when one row or cluster is left out, and
        needs only that those are independent. "hc1" is the sandwich of most other software, whose
        intervals are too narrow if a coefficient rests on few rows or clusters. "classical" also
        trusts the model about how much y varies.
    groups : array-like of shape (n_samples,), default=None
        The cluster of each row, if only the clusters are independent.
    level : float, default=0.95
        The confidence level of the intervals.

    Returns
    -------
    table : CoefficientTable

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_wbsgd import WeightedBatchRegressor, coefficient_table
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> X = X[["age", "bmi"]]
    >>> coefficient_table(WeightedBatchRegressor(alpha=0).fit(X, y), X, y)
                 coef  standard error  lower 95%  upper 95%  p-value
    age        0.4832          0.2308    0.02711     0.9392    0.038
    bmi         9.968          0.6426      8.697      11.24  8.3e-32
    intercept  -134.2           17.01     -167.8     -100.6  4.3e-13
    """
    check.check_parameters("coefficient_table", locals(), _RULES)
    if sample_weight is not None and weighting is None:
        raise ValueError(
            "sample_weight needs a weighting, since the errors depend on it. Give 'counts' if a "
            "weight says how often its row was observed, 'precision' if y is the mean of that many "
            "observations, and 'sampling' for any other weights."
        )
    if groups is not None and covariance == "classical":
        raise ValueError(
            "groups needs covariance='robust' or 'hc1'. Classical errors know no clusters."
        )
    check_row_order(X, y, sample_weight=sample_weight, groups=groups)
    groups = check.unwrapped(groups)
    if check.is_lazy(X) and not check.is_lazy(groups) and np.ndim(groups):
        groups = check.check_groups(groups, len(groups))  # its pieces would hide a NaN among text
    subject = subject_of(model, X, y)
    model, count = subject.model, len(np.atleast_2d(subject.model.coef_))
    check_supported(model, subject.names)
    width = model.n_features_in_ + 1
    if hasattr(model, "classes_"):  # all classes after the first share one matrix
        check_room(size=(len(model.classes_) - 1) * width, count=1)
    else:
        check_room(size=width, count=count)
    with threads(model.n_jobs):
        found = list(
            estimates(
                subject,
                check.unwrapped(sample_weight),
                groups,
                weighting=weighting or "sampling",
                covariance=covariance,
            )
        )

    if not model.converged_:
        warnings.warn(doubts.UNCONVERGED, ConvergenceWarning, stacklevel=2)
    for note in dict.fromkeys(note for each in found for note in each.doubts):
        warnings.warn(note, UserWarning, stacklevel=2)

    coef = np.vstack([each.coef for each in found])
    matrices = np.array([each.covariance for each in found])
    error = np.sqrt(np.maximum(matrices.diagonal(axis1=1, axis2=2), 0.0)).reshape(coef.shape)
    freedom = np.vstack([each.degrees_of_freedom for each in found])
    reach = stats.t.isf((1 - level) / 2, freedom) * error
    p_value = 2 * stats.t.sf(np.abs(coef) / np.where(error > 0, error, np.nan), freedom)
    arrays = coef, error, coef - reach, coef + reach, p_value
    return CoefficientTable(
        names=np.array(subject.names + ["intercept"] * bool(model.fit_intercept), object),
        outputs=_outputs(model, count),
        **{name: own[0] if count == 1 else own for name, own in zip(_COLUMNS, arrays, strict=True)},
        degrees_of_freedom=freedom[0] if count == 1 else freedom,
        covariance=matrices[0] if len(found) == 1 else matrices,
        level=float(level),
    )


def _outputs(model: Any, count: int) -> NDArray[Any] | None:
    if count == 1:
        return None
    if hasattr(model, "classes_"):
        return np.array(model.classes_[1:])
    return np.array(model.quantile, float) if model._has_quantiles else np.arange(count)
