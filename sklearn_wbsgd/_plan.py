"""The paper's batches of a matrix, for users to look at."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from ._batching.lipschitz import ESTIMATORS, estimate
from ._batching.metric import Metric
from ._batching.partition import PARTITIONS, from_labels
from ._batching.planning import deal
from ._batching.products import WeightedRows
from ._batching.sampling import half_weighted
from ._input import validation as check
from ._rows.design import as_chunk
from ._rows.finite import require_finite
from ._runtime.threads import threads
from ._types import Floats, Indices


@dataclass(frozen=True, eq=False)
class BatchPlan:
    """The batches of a matrix A and their norms, as `plan_batches` returns them.

    Attributes
    ----------
    batches : list of ndarray
        The row indices of each batch.
    lipschitz : ndarray of shape (n_batches,)
        Each batch's squared spectral norm ‖A_τ‖², or the estimate of it asked for.
    probabilities : ndarray of shape (n_batches,)
        The paper's least-squares weights: half by batch size, half by ``lipschitz``.
    speedup : float
        ‖A‖_F² / Σ‖A_τ‖²: how many times fewer steps these batches need than single
        rows. Estimates of the norms are too low, so they overstate it.
    """

    batches: list[Indices]
    lipschitz: Floats
    probabilities: Floats
    speedup: float

    def __repr__(self) -> str:
        return f"BatchPlan({len(self.batches)} batches, speedup={self.speedup:.3g})"


def plan_batches(
    X: Any,
    batch_size: int | None = None,
    *,
    partition: str | ArrayLike = "sorted",
    lipschitz: str = "auto",
    n_jobs: int | None = None,
    random_state: Any = None,
) -> BatchPlan:
    """Split the rows of X into batches and measure each batch's spectral norm.

    X is taken as it is: not centred, not scaled, and with no column for an intercept.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The matrix.
    batch_size : int
        Rows in a batch. The last batch may be shorter, and more than ``n_samples`` means
        one batch. Not needed, and ignored, when ``partition`` holds labels.
    partition : {"sorted", "sequential", "random", "contiguous", "spread"} or array-like, \
default="sorted"
        By decreasing row norm with ties broken at random ("sequential" is the paper's
        name for this), shuffled, as stored, with similar rows kept apart so that the
        norms are small, or one batch label for each row.
    lipschitz : {"auto", "exact", "power", "max_norm"}, default="auto"
        How each squared norm is found: to rounding level ("auto" and "exact"), by the
        power method, or as the largest squared row norm.
    n_jobs : int, default=None
        joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=None
        Seeds the shuffle and the starting vectors.

    Returns
    -------
    plan : BatchPlan

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_wbsgd import plan_batches
    >>> plan_batches(np.eye(6), 3)
    BatchPlan(2 batches, speedup=3)
    """
    named = isinstance(partition, str) or np.ndim(partition) == 0
    rules = {
        "lipschitz": check.one_of(*ESTIMATORS),
        "n_jobs": check.JOBS,
        "random_state": check.SEED,
    }
    if named:
        rules |= {"partition": check.one_of(*PARTITIONS), "batch_size": check.COUNT}
    check.check_parameters("plan_batches", locals(), rules)
    X = check_array(check.safe_sparse(X), input_name="X", **check.ARRAY_CHECKS)
    n_rows = X.shape[0]
    if not named and np.shape(partition) != (n_rows,):
        raise ValueError(
            f"partition must hold one label for each of the {n_rows} rows of X. "
            f"Got shape {np.shape(partition)}."
        )

    rng = np.random.default_rng(check.draw_seed(random_state))
    with threads(n_jobs):
        weight, index = np.ones(n_rows), np.arange(n_rows)
        metric = Metric.euclidean(X.shape[1], fit_intercept=False)
        rows = WeightedRows.of(as_chunk(X, weight, weight).matrix, weight, index, metric)
        norms = rows.squares
        if not norms.max() < np.inf:
            require_finite(X)
            raise ValueError("X holds values too large to square in float64. Rescale its columns.")
        if isinstance(partition, str) and batch_size is not None:
            batches = deal(rows, metric, index, norms, partition, batch_size, rng)
        else:
            batches = from_labels(np.asarray(partition))
        method = "exact" if lipschitz == "auto" else lipschitz
        constants = estimate(rows, metric, batches, norms, method, rng)
    return BatchPlan(
        batches=np.split(batches.order, batches.bounds[1:-1]),
        lipschitz=constants,
        probabilities=half_weighted(batches.sizes, constants),
        speedup=float(norms.sum() / constants.sum()) if constants.any() else 1.0,
    )
