"""Choosing the strength of the penalty by cross-validation."""

import time
import warnings
from copy import copy
from dataclasses import asdict
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.utils import Tags, get_tags, indexable
from sklearn.utils.metadata_routing import process_routing
from sklearn.utils.validation import check_is_fitted

from ._estimator.callbacks import Callbacks, with_callbacks
from ._estimator.docstrings import WithTooltips
from ._estimator.progress import Tally
from ._input import validation as check
from ._path import grid, results
from ._path.chain import Chain, check_model, fitted_model
from ._path.cross_validation import CrossValidation, Request
from ._path.default_scores import DefaultScorer
from ._path.scoring import Scoring
from ._path.walk import unproved

__all__ = ["PathSearchCV"]

#: Accuracies that differ by less than this differ only by rounding.
_TIE = 1e-12
_RULES = {
    "rule": check.one_of("best", "one_se"),
    "refit": check.FLAG
    | check.Rule(lambda value: isinstance(value, str) or callable(value), "a metric or a function"),
    "n_jobs": check.JOBS,
    "verbose": check.FLAG | check.NON_NEGATIVE,
}


class PathSearchCV(WithTooltips, GridSearchCV):
    """Choose ``alpha`` or ``C`` by cross-validation, with one path of fits for each fold.

    It gives the answers of `sklearn.model_selection.GridSearchCV` on the same values and
    scorer, and has its attributes and methods.

    Parameters
    ----------
    estimator : estimator
        One of this package's three, which may be inside a ``Pipeline``, a
        ``TransformedTargetRegressor`` or both. The other steps are fitted once for each fold, and
        once on all rows.
    values : list of float, int or None, default=None
        The values to try, or how many to choose from the data, as in `regularization_path`.
    cv : int, splitter or iterable, default=None
        As in ``GridSearchCV``: five folds by default, stratified for a classifier.
    scoring : str, callable, list, dict or None, default=None
        As in ``GridSearchCV``, but None means the loss that was fitted: R² or D² where they
        measure that loss, and otherwise minus its mean. For the SVC it is the area under the ROC
        curve. The search's own ``score`` uses the same measure.
    rule : {"best", "one_se"}, default="best"
        "one_se" takes the strongest penalty whose mean score is within one standard error of
        the best.
    refit : bool, str or callable, default=True
        As in ``GridSearchCV``: whether to fit the chosen value to all rows, which of several
        metrics chooses it, or a function that picks its index from ``cv_results_``.
    n_jobs : int, default=None
        How many folds run at once. None runs one at a time, on the estimator's own threads.
    verbose : int, default=0
        Whether to show a progress bar.

    Attributes
    ----------
    cv_results_ : dict of arrays
        The scores and times of each value, from the strongest penalty to the weakest.
    best_params_ : dict
        The chosen value, under the name that ``set_params`` takes.
    best_index_ : int
        Its place in ``cv_results_``.
    best_score_ : float
        Its mean score.
    best_estimator_ : estimator
        The fit of all rows at that value, which ``predict`` and ``score`` use.
    scorer_ : callable or dict
        The scorer, or one for each metric.
    multimetric_ : bool
        Whether there are several metrics.
    n_splits_ : int
        The number of folds.
    refit_time_ : float
        The seconds that the fit of all rows took.
    classes_ : ndarray of shape (n_classes,)
        The labels, for a classifier.
    n_features_in_ : int
        The number of columns seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string names.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> PathSearchCV(WeightedBatchRegressor(), [10, 0.1, 0.001, 0]).fit(X, y).best_params_
    {'alpha': 0}
    """

    #: The inherited methods read this parameter of ``GridSearchCV``.
    error_score = np.nan

    def __init__(
        self,
        estimator: Any,
        values: Any = None,
        *,
        cv: Any = None,
        scoring: Any = None,
        rule: str = "best",
        refit: Any = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.values = values
        self.cv = cv
        self.scoring = scoring
        self.rule = rule
        self.refit = refit
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        """Score every value on every fold, choose one, and fit it to all rows.

        Parameters
        ----------
        X, y : array-like
            As for the estimator's ``fit``, but not Dask collections.
        **params
            ``groups`` goes to the splitter, ``sample_weight`` to the final estimator and the
            scorers, and ``step__name`` to a step of a pipeline. With metadata routing
            enabled, each argument goes where it is requested.

        Returns
        -------
        self : object
            The fitted search. After an error it is left as it was.
        """
        chain, owner = Chain(self.estimator), type(self).__name__
        alternative = (
            "It may end a Pipeline or a TransformedTargetRegressor. For others, use GridSearchCV."
        )
        check_model(owner, chain.model, alternative)
        grid.check_values(owner, chain.model, self.values)
        check.check_parameters(owner, vars(self), _RULES)
        if self.rule != "best" and callable(self.refit):
            raise ValueError("rule='one_se' and a callable refit cannot both choose the value.")
        X, y = check.unwrapped(X), check.unwrapped(y)
        if any(map(check.is_lazy, (X, y, *params.values()))):
            raise TypeError(
                f"{owner} cannot split a Dask collection into folds. Search on a sample in "
                "memory, or give the collection to regularization_path."
            )
        if y is None:
            raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
        with check.unchanged_on_error(self):
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
            X, y = indexable(X, y)
            messages = self._fit(chain, X, y, params)
        for message, category in messages.items():
            warnings.warn(message, category, stacklevel=2)
        return self

    def _routed(self, params: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """Return the arguments of the estimator, the splitter and the scorers."""
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params)
            return tuple(
                map(dict, (routed.estimator.fit, routed.splitter.split, routed.scorer.score))
            )
        own, weight = dict(params), params.get("sample_weight")
        split = {"groups": own.pop("groups", None)}
        return own, split, {} if isinstance(weight, Real | None) else {"sample_weight": weight}

    @with_callbacks
    def _fit(self, chain: Chain, X: Any, y: Any, params: dict[str, Any]) -> dict[str, Any]:
        fit_params, split_params, score_params = self._routed(params)
        scoring = Scoring.of(self.estimator, self.scoring, score_params)
        if None not in scoring.scorers:
            self._check_refit(list(scoring.scorers))
        request = Request(self.values, self.cv, scoring, chain.fit_params(fit_params), split_params)
        callbacks = Callbacks(self, lambda: (X, y, params.get("sample_weight")), params)

        def on_fold() -> None:
            callbacks.begin_round("fold")
            callbacks.end_round(None)

        with Tally(self.verbose, type(self).__name__) as tally:
            search = CrossValidation(chain, X, y, request)
            tally.total = len(search.values) * search.n_splits + bool(self.refit)
            scored = search.scored(self.n_jobs, tally, on_fold)
            name = chain.prefix + chain.model._strength
            self.cv_results_ = results.tabulate(name, search.values, scored)
            self.n_splits_ = search.n_splits
            self.scorer_ = search.scoring.scorers.get(None, search.scoring.scorers)
            notes = scored.notes + self._choose(name, search, scored)
            if self.refit:
                start = time.perf_counter()
                self.best_estimator_ = search.refitted(self.best_params_[name])
                self.refit_time_ = time.perf_counter() - start
                if hasattr(self.best_estimator_, "feature_names_in_"):
                    self.feature_names_in_ = self.best_estimator_.feature_names_in_
                tally.count()
        callbacks.end_fit()
        failure = unproved(name, search.values, scored.failures)
        return dict.fromkeys(notes, UserWarning) | (
            {failure: ConvergenceWarning} if failure else {}
        )

    def _check_refit(self, metrics: list[Any]) -> None:
        if self.refit and not callable(self.refit) and self.refit not in metrics:
            raise ValueError(
                f"With several metrics, refit must be one of {metrics}, a function or False. "
                f"Got {self.refit!r} instead."
            )

    def _choose(self, name: str, search: CrossValidation, scored: results.Scored) -> list[str]:
        """Set the attributes of the chosen value, and return any doubts about it."""
        table, metrics, doubts = self.cv_results_, list(scored.scores), []
        self.multimetric_ = metrics != [None]
        if self.multimetric_:
            self._check_refit(metrics)
            if not self.refit:
                return []
        if callable(self.refit):
            best = self.refit(table)
            rule = check.real(
                lambda place: place in range(len(search.values)), "an index", Integral
            )
            if not rule.accepts(best):
                raise ValueError(f"refit must return an index into cv_results_, not {best!r}.")
        else:
            metric = self.refit if self.multimetric_ else "score"
            scores = scored.scores[self.refit if self.multimetric_ else None]
            if not (table[f"mean_test_{metric}"] > -np.inf).any():
                raise ValueError(
                    f"No value of {name} has a score on every fold, so none can be chosen. "
                    + next(iter(scored.notes), "Use another scoring, or folds with more rows.")
                )
            # Of equal scores, GridSearchCV takes the value that was given first.
            best = int(np.lexsort((search.order, table[f"rank_test_{metric}"]))[0])
            is_empty = [bool(column.all()) for column in scored.is_empty.T]
            doubts = results.doubts(name, search.values, scores, best, is_empty[0])
            best = results.within_one_error(scores, best) if self.rule == "one_se" else best
            self.best_score_ = table[f"mean_test_{metric}"][best]
            doubts += self._constant_doubt(search, is_empty[best])
        self.best_index_, self.best_params_ = best, table["params"][best]
        return doubts

    def _constant_doubt(self, search: CrossValidation, is_empty: bool) -> list[str]:
        """Return a warning if the chosen classifier does no better than a constant."""
        if not is_classifier(self.estimator):
            return []
        scoring = self.refit if self.multimetric_ else self.scoring
        is_accuracy = scoring == "accuracy"
        gains = not is_accuracy or self.best_score_ > search.constant_accuracy() + _TIE
        if gains and not is_empty:
            return []
        finer = "neg_log_loss" if hasattr(self.estimator, "predict_proba") else "roc_auc"
        remedy = (
            " A score that counts only the predicted labels can miss what a model knows about a "
            f"rare class. Try scoring={finer!r}."
        )
        return ["No value beat a model that predicts a constant." + remedy * is_accuracy]

    def score(self, X: Any, y: Any = None, **params: Any) -> Any:
        """Return what ``scorer_`` gives for ``best_estimator_``.

        Parameters
        ----------
        X, y : array-like
            The rows, and their true targets or labels.
        **params
            What the scorer requests, if metadata routing is enabled.

        Returns
        -------
        score : float
        """
        arguments = {"X": X, "y": y, **params}
        if any(map(check.is_lazy, arguments.values())):
            from ._dask.shuffles import require_none

            require_none(**arguments)
        return super().score(X, y, **params)

    def drop_summary(self) -> Self:
        """Remove the summary of the training data from ``best_estimator_``.

        Returns
        -------
        self : object
            The search.
        """
        check_is_fitted(self, "cv_results_")
        if hasattr(self, "best_estimator_"):
            fitted_model(self.best_estimator_).drop_summary()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """The default scorer is stored as plain values, so that skops need not trust its class."""
        state = dict(super().__getstate__())
        if isinstance(state.get("scorer_"), DefaultScorer):
            state["_default_scorer"] = asdict(state.pop("scorer_"))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_default_scorer" in state:
            state["scorer_"] = DefaultScorer(**state.pop("_default_scorer"))
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags.sparse, tags.target_tags = inner.input_tags.sparse, copy(inner.target_tags)
        tags.target_tags.required = True
        return tags
