"""What the two estimators share: parameters, the course of a fit, fitted attributes."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, assert_all_finite
from sklearn.utils.validation import check_is_fitted, validate_data

from . import _validation as check
from ._batching.lipschitz import ESTIMATORS
from ._batching.partition import PARTITIONS
from ._batching.sampling import SAMPLINGS
from ._losses import Loss
from ._rows.design import prepare
from ._solvers.driver import solve_all
from ._solvers.problem import Problem, Round, Settings, Status
from ._threads import PIECE, split, start_workers
from ._types import Floats, Matrix


@dataclass(frozen=True)
class Task:
    """What an estimator makes of y: one loss for each class or target."""

    loss_of: Callable[[int], Loss]
    weight: Floats
    #: What was subtracted from each target.
    offsets: Floats


class WeightedBatchModel(BaseEstimator):
    """A linear model fitted on weighted batches. Subclasses give y its meaning."""

    _rules: ClassVar[dict[str, check.Rule]] = {
        "batch_size": check.one_of("auto") | check.COUNT,
        "partition": check.one_of(*PARTITIONS),
        "lipschitz": check.one_of(*ESTIMATORS),
        "sampling": check.one_of(*SAMPLINGS),
        "solver": check.one_of("primal_dual", "sgd"),
        "precondition": check.one_of("auto", "full", "diagonal", "none"),
        "step_size": check.one_of("auto") | check.POSITIVE,
        "average": check.SHARE,
        "tol": check.NON_NEGATIVE,
        "max_iter": check.COUNT,
        "n_jobs": check.JOBS,
        "fit_intercept": check.FLAG,
        "warm_start": check.FLAG,
        "random_state": check.SEED,
        "verbose": check.FLAG | check.NON_NEGATIVE,
    }
    #: Arguments of `validate_data` for y.
    _target_checks: ClassVar[dict[str, Any]] = {}

    def _task(self, y: Any, weight: Floats) -> Task:
        """Check y, set the attributes that describe it, and return its losses."""
        raise NotImplementedError

    def _penalty(self) -> tuple[float, float]:
        """Return the solvers' penalty, and the factor from their objective to ours."""
        raise NotImplementedError

    def _store_coef(self, coef: Floats) -> None:
        """Set ``coef_`` and ``intercept_`` from one row for each class or target."""
        self.coef_, self.intercept_ = coef[:, :-1].copy(), coef[:, -1].copy()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training rows, on any scale. X is never changed.
        y : array-like of shape (n_samples,)
            Targets or labels. The regressor also takes (n_samples, n_targets).
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights. A weight of 2 equals repeating the row.

        Returns
        -------
        self : object
            The fitted estimator. After an error it is left as it was.
        """
        check.check_parameters(type(self).__name__, vars(self), self._rules)
        with check.unchanged_on_error(self):
            previous = self._current_coef() if self.warm_start and hasattr(self, "coef_") else None
            X, y = validate_data(
                self, check.safe_sparse(X), y, **check.ARRAY_CHECKS, **self._target_checks
            )
            weight = check.check_weights(sample_weight, X.shape[0])
            check.require_some_weight(weight)
            task = self._task(y, weight)
            rounds = self._solve(X, task, self._starts(previous, task))
        self._warn_unless_converged(rounds)
        return self

    def _current_coef(self) -> Floats:
        coef = np.atleast_2d(self.coef_)
        return np.column_stack([coef, np.broadcast_to(self.intercept_, len(coef))])

    def _starts(self, previous: Floats | None, task: Task) -> list[Floats | None]:
        if previous is None:
            return [None] * len(task.offsets)
        if previous.shape != (len(task.offsets), self.n_features_in_ + 1):
            raise ValueError(
                f"warm_start=True needs data shaped as in the last fit, which had "
                f"{previous.shape[1] - 1} features and {len(previous)} coefficient vector(s). This "
                f"data has {self.n_features_in_} features and needs {len(task.offsets)}. "
                "Set warm_start=False to start afresh."
            )
        previous[:, -1] -= task.offsets
        return list(previous)

    def _settings(self) -> Settings:
        values = {field.name: getattr(self, field.name) for field in fields(Settings)}
        values.update(tol=float(self.tol), max_iter=int(self.max_iter))
        return Settings(**values)

    def _solve(self, X: Matrix, task: Task, starts: list[Floats | None]) -> list[Round]:
        penalty, seed = self._penalty()[0], check.draw_seed(self.random_state)
        history: list[tuple[float, float, float]] = []
        with start_workers(self.n_jobs) as workers:
            design = prepare(X, task.weight, bool(self.fit_intercept), workers)

            def problem_of(number: int) -> Problem:
                return Problem(design, task.loss_of(number), penalty)

            for rounds in solve_all(problem_of, starts, self._settings(), seed, workers):
                history.append(self._summary(rounds))
        self._store(rounds, task.offsets, history)
        return rounds

    def _summary(self, rounds: list[Round]) -> tuple[float, float, float]:
        """Return the most passes, the total objective and the worst gap."""
        objective = self._penalty()[1] * sum(each.objective for each in rounds)
        return max(each.passes for each in rounds), objective, max(each.gap for each in rounds)

    def _store(
        self, rounds: list[Round], offsets: Floats, history: list[tuple[float, float, float]]
    ) -> None:
        coef = np.array([each.coef for each in rounds])
        coef[:, -1] += offsets
        self._store_coef(coef)
        passes, self.objective_, self.gap_ = map(float, history[-1])
        self.n_iter_ = max(1, int(np.ceil(passes - 1e-9)))
        self.n_steps_ = sum(each.steps for each in rounds)
        self.batch_size_ = rounds[0].batch_size
        self.converged_ = all(each.status is Status.CONVERGED for each in rounds)
        columns = map(np.array, zip(*history, strict=True))
        self.history_ = dict(zip(("passes", "objective", "gap"), columns, strict=True))

    def _warn_unless_converged(self, rounds: list[Round]) -> None:
        statuses = {each.status for each in rounds}
        if Status.MAX_ITER in statuses:
            cause, advice = f"it reached max_iter={self.max_iter}", "Raise max_iter or tol"
            if self.solver == "sgd":
                advice += ", or use solver='primal_dual'"
            elif self.precondition in ("diagonal", "none"):
                advice += ", or use precondition='auto'"
        elif Status.PRECISION in statuses:
            cause = "float64 cannot resolve or verify the optimum so closely"
            advice = "Raise tol, strengthen the penalty, or drop nearly collinear columns"
        else:
            return
        warnings.warn(
            f"{type(self).__name__} did not converge: {cause}. The objective's relative gap to "
            f"its optimum is estimated at {self.gap_:.1e}, and tol={self.tol:g}. {advice}.",
            ConvergenceWarning,
            stacklevel=3,
        )

    def _linear_function(self, X: Any) -> Floats:
        """Return ``X @ coef_.T + intercept_``, without a float64 copy of all of X."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, check.safe_sparse(X), reset=False, **check.ARRAY_CHECKS)
        assert_all_finite(X, input_name="X", estimator_name=type(self).__name__)
        if sparse.issparse(X) or X.dtype == np.float64:
            return np.asarray(X @ self.coef_.T + self.intercept_)
        blocks = split(len(X), X.size // PIECE)
        return np.concatenate([X[part] @ self.coef_.T + self.intercept_ for part in blocks])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
