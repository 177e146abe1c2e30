"""Plots in the style of scikit-learn's Display classes. They need the ``plot`` extra."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from ._path import results
from ._plan import BatchPlan, plan_batches
from .path import RegularizationPath, regularization_path
from .search import PathSearchCV
from .uncertainty import CoefficientTable, coefficient_table

__all__ = [
    "BatchPlanDisplay",
    "CoefficientDisplay",
    "ConvergenceDisplay",
    "PathDisplay",
    "SpeedupDisplay",
]

#: A path shows so many features at most. More would only be slow to draw.
_MOST_LINES = 200
#: The intervals of several outputs spread over this share of the room between two names.
_SPREAD = 0.6
#: A new figure of coefficients has this height for each name.
_INCHES_PER_NAME = 0.2
#: It is no higher than this.
_MOST_INCHES = 40
#: This space of no width starts each label that `_labelled` has escaped.
_ESCAPED = "\N{ZERO WIDTH SPACE}"


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def _labelled(label: Any, style: dict[str, Any]) -> dict[str, Any]:
    """Return a style with a label, its own if it has one, that any legend will draw as typed.

    Matplotlib reads what stands between dollar signs as a formula, and leaves out a label that
    starts with an underscore. Only its own "_nolegend_" keeps that meaning.
    """
    label = style.get("label", label)
    text = str(label)
    if "$" in text or (text.startswith("_") and text != "_nolegend_"):
        label = _ESCAPED + text.replace("$", r"\$")
    return style | {"label": label}


def _draw_legend(ax: Any, **options: Any) -> None:
    """Draw a legend that holds our labels as typed, whatever the font and Matplotlib's settings."""
    for text in ax.legend(**options).get_texts():
        if (label := text.get_text()).startswith(_ESCAPED):
            text.set(text=label.removeprefix(_ESCAPED).replace(r"\$", "$"), parse_math=False)


def _name_axis(axis: Any, name: str) -> None:
    """Label an axis as typed. If that allows it, a formula can still replace the label later."""
    axis.set_label_text(name, **{"parse_math": False} if "$" in name else {})


class CoefficientDisplay:
    """Coefficients with their confidence intervals, one line for each name.

    Parameters
    ----------
    table : CoefficientTable
        What `coefficient_table` returned.

    Attributes
    ----------
    errorbars_ : list of matplotlib ErrorbarContainer
        What `plot` drew, one for each class, target or quantile.
    ax_ : matplotlib Axes
        Where it drew.
    figure_ : matplotlib Figure
        The figure of those axes.
    """

    def __init__(self, table: CoefficientTable) -> None:
        self.table = table

    @classmethod
    def from_table(cls, table: CoefficientTable, *, ax: Any = None, **style: Any) -> Self:
        """Plot what `coefficient_table` returned. See `plot`."""
        return cls(table).plot(ax, **style)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, ax: Any = None, **options: Any
    ) -> Self:
        """Plot the `coefficient_table` of a fitted estimator, which takes the other keywords."""
        return cls(coefficient_table(estimator, X, y, **options)).plot(ax)

    def plot(self, ax: Any = None, *, names: Sequence[str] | None = None, **line: Any) -> Self:
        """Draw on ``ax``, or on a new figure. Other keywords style the bars.

        ``names`` chooses the coefficients and their order. By default they are all of the table's.
        A coefficient without a standard error is drawn as a cross.
        """
        table, known = self.table, self.table.names.tolist()
        if unknown := [name for name in ([] if names is None else names) if name not in known]:
            raise ValueError(f"The table has no coefficient named {unknown[0]!r}.")
        chosen = list(range(len(known)) if names is None else map(known.index, names))
        is_new, self.ax_ = ax is None, _axes(ax)
        ax, self.figure_, self.errorbars_ = self.ax_, self.ax_.figure, []
        coefs, uppers = (np.atleast_2d(each)[:, chosen] for each in (table.coef, table.upper))
        for k, (coef, upper) in enumerate(zip(coefs, uppers, strict=True)):
            places = np.arange(len(chosen)) + _SPREAD * ((k + 0.5) / len(coefs) - 0.5)
            label = None if table.outputs is None else str(table.outputs[k])
            style, is_unknown = _labelled(label, {"fmt": "o"} | line), np.isnan(upper)
            bars = ax.errorbar(
                np.where(is_unknown, np.nan, coef), places, xerr=upper - coef, **style
            )
            ax.plot(coef[is_unknown], places[is_unknown], "x", color=bars[0].get_color())
            self.errorbars_.append(bars)
        ax.axvline(0, color="grey", linestyle=":")
        ax.set_yticks(range(len(chosen)), table.names[chosen], parse_math=False)
        ax.set(
            xlabel=f"Coefficient, with its {100 * table.level:g}% interval",
            ylim=(len(chosen) - 0.5, -0.5),
        )
        if table.outputs is not None:
            _draw_legend(ax)
        if is_new:
            height = min(1 + _INCHES_PER_NAME * len(chosen), _MOST_INCHES)
            self.figure_.set_figheight(max(height, self.figure_.get_figheight()))
        return self


class ConvergenceDisplay:
    """A fit's relative gap against its passes over the data.

    Parameters
    ----------
    passes, gap : array-like of shape (n_rounds,)
        As in an estimator's ``history_``.
    tol : float, default=None
        Drawn as a level line.
    name : str, default=None
        The curve's name in the legend.

    Attributes
    ----------
    line_ : matplotlib Line2D
        What `plot` drew.
    ax_ : matplotlib Axes
        Where it drew.
    figure_ : matplotlib Figure
        The figure of those axes.
    """

    def __init__(
        self,
        *,
        passes: ArrayLike,
        gap: ArrayLike,
        tol: float | None = None,
        name: str | None = None,
    ) -> None:
        self.passes, self.gap, self.tol, self.name = passes, gap, tol, name

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, name: str | None = None, ax: Any = None, **line: Any
    ) -> Self:
        """Plot a fitted estimator, or the last step of a pipeline. See `plot`."""
        while hasattr(estimator, "steps"):
            estimator = estimator[-1]
        check_is_fitted(estimator, "history_")
        passes, gap = estimator.history_["passes"], estimator.history_["gap"]
        name = name or type(estimator).__name__
        return cls(passes=passes, gap=gap, tol=estimator.tol, name=name).plot(ax, **line)

    def plot(self, ax: Any = None, **line: Any) -> Self:
        """Draw on ``ax``, or on a new figure. Other keywords style the line."""
        self.ax_ = ax = _axes(ax)
        self.figure_ = ax.figure
        style = _labelled(self.name, {"marker": "o"} | line)
        (self.line_,) = ax.plot(self.passes, self.gap, **style)
        if self.tol:
            ax.axhline(self.tol, color="grey", linestyle=":")
        ax.set(xlabel="Passes over the data", ylabel="Relative gap to the optimum")
        if self.tol or np.any(self.gap):
            ax.set_yscale("log")
        if self.name:
            _draw_legend(ax)
        return self


class BatchPlanDisplay:
    """The squared norm of each batch, and how often it is drawn.

    Both are shown as multiples of their mean, so that they share one axis.

    Parameters
    ----------
    lipschitz, probabilities : array-like of shape (n_batches,)
        As in a `BatchPlan`.

    Attributes
    ----------
    lines_ : list of matplotlib Line2D
        What `plot` drew, norms first.
    ax_ : matplotlib Axes
        Where it drew.
    figure_ : matplotlib Figure
        The figure of those axes.
    """

    def __init__(self, *, lipschitz: ArrayLike, probabilities: ArrayLike) -> None:
        self.lipschitz, self.probabilities = lipschitz, probabilities

    @classmethod
    def from_plan(cls, plan: BatchPlan, *, ax: Any = None, **line: Any) -> Self:
        """Plot what `plan_batches` returned. See `plot`."""
        return cls(lipschitz=plan.lipschitz, probabilities=plan.probabilities).plot(ax, **line)

    def plot(self, ax: Any = None, **line: Any) -> Self:
        """Draw on ``ax``, or on a new figure. Other keywords style the lines."""
        self.ax_ = ax = _axes(ax)
        self.figure_, self.lines_ = ax.figure, []
        for label, given in ("Squared norm", self.lipschitz), ("Probability", self.probabilities):
            values = np.asarray(given, dtype=float)
            style = _labelled(label, {"marker": ".", "markersize": 3} | line)
            self.lines_ += ax.plot(values / (values.mean() or 1.0), **style)
        ax.set(xlabel="Batch", ylabel="Multiple of the mean", yscale="log")
        _draw_legend(ax)
        return self


class SpeedupDisplay:
    """The paper's predicted saving in steps, ‖A‖_F² / Σ‖A_τ‖², against batch size.

    Parameters
    ----------
    batch_sizes : sequence of int
        The sizes.
    speedups : dict
        For each partition's name, its speed-up at each size.

    Attributes
    ----------
    lines_ : list of matplotlib Line2D
        What `plot` drew, one line a partition.
    ax_ : matplotlib Axes
        Where it drew.
    figure_ : matplotlib Figure
        The figure of those axes.
    """

    def __init__(self, *, batch_sizes: Sequence[int], speedups: Mapping[str, ArrayLike]) -> None:
        self.batch_sizes, self.speedups = batch_sizes, speedups

    @classmethod
    def from_data(
        cls,
        X: Any,
        batch_sizes: Sequence[int] = (1, 2, 4, 8, 16, 32, 64, 128),
        *,
        partitions: Sequence[str] = ("sorted", "random", "contiguous"),
        n_jobs: int | None = None,
        random_state: Any = None,
        ax: Any = None,
        **line: Any,
    ) -> Self:
        """Plan the batches of X at each size and partition, and plot. See `plot`."""
        speedups = {
            name: [
                plan_batches(
                    X, size, partition=name, n_jobs=n_jobs, random_state=random_state
                ).speedup
                for size in batch_sizes
            ]
            for name in partitions
        }
        return cls(batch_sizes=batch_sizes, speedups=speedups).plot(ax, **line)

    def plot(self, ax: Any = None, **line: Any) -> Self:
        """Draw on ``ax``, or on a new figure. Other keywords style the lines."""
        self.ax_ = ax = _axes(ax)
        self.figure_, self.lines_ = ax.figure, []
        for name, values in self.speedups.items():
            style = _labelled(name, {"marker": "o"} | line)
            self.lines_ += ax.plot(self.batch_sizes, values, **style)
        ax.plot(self.batch_sizes, self.batch_sizes, ":", color="grey", label="orthogonal rows")
        ax.set(xlabel="Batch size", ylabel="Predicted speed-up", xscale="log", yscale="log")
        _draw_legend(ax)
        return self


class PathDisplay:
    """Coefficients, or the cross-validated score, from the strongest penalty to the weakest.

    Parameters
    ----------
    values : array-like of shape (n_values,)
        The values of ``alpha`` or ``C``.
    coefs : array-like of shape (n_values, n_features) or (n_values, k, n_features), default=None
        As in a `RegularizationPath`. Of k classes or targets, each feature's line shows the one
        in which it is largest.
    feature_names : sequence of str, default=None
        The legend names the features whose coefficients are largest, on average along the path.
    scores : array-like of shape (n_folds, n_values), default=None
        Drawn as their mean, in a band of one standard error. Give these or ``coefs``.
    chosen : float, default=None
        A value to mark.
    parameter, score_name : str, default="alpha" and "score"
        For the labels of the axes.

    Attributes
    ----------
    lines_ : list of matplotlib Line2D
        What `plot` drew, the named features first.
    ax_ : matplotlib Axes
        Where it drew.
    figure_ : matplotlib Figure
        The figure of those axes.
    band_ : matplotlib artist or None
        The error band.
    chosen_line_ : matplotlib Line2D or None
        The mark of the chosen value.
    """

    def __init__(
        self,
        *,
        values: ArrayLike,
        coefs: ArrayLike | None = None,
        feature_names: Sequence[str] | None = None,
        scores: ArrayLike | None = None,
        chosen: float | None = None,
        parameter: str = "alpha",
        score_name: str = "score",
    ) -> None:
        if (coefs is None) == (scores is None):
            raise ValueError("PathDisplay needs either coefs or scores.")
        self.values, self.coefs, self.feature_names = values, coefs, feature_names
        self.scores, self.chosen = scores, chosen
        self.parameter, self.score_name = parameter, score_name

    @classmethod
    def from_path(
        cls,
        path: RegularizationPath,
        *,
        feature_names: Sequence[str] | None = None,
        chosen: float | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot the coefficients that `regularization_path` returned. See `plot`."""
        names = path.feature_names if feature_names is None else feature_names
        return cls(
            values=path.values,
            coefs=path.coefs,
            feature_names=names,
            chosen=chosen,
            parameter=path.parameter,
        ).plot(ax, **style)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        values: Any = None,
        *,
        sample_weight: Any = None,
        **options: Any,
    ) -> Self:
        """Call `regularization_path`, and `from_path` with the other keywords."""
        path = regularization_path(estimator, X, y, values, sample_weight=sample_weight)
        return cls.from_path(path, **options)

    @classmethod
    def from_search(
        cls, search: PathSearchCV, *, metric: str | None = None, ax: Any = None, **style: Any
    ) -> Self:
        """Plot the scores of a fitted search, by default in the metric that chose. See `plot`."""
        check_is_fitted(search, "cv_results_")
        table = search.cv_results_
        known = [key.removeprefix("mean_test_") for key in table if key.startswith("mean_test_")]
        metric = metric or (search.refit if search.refit in known else known[0])
        if metric not in known:
            raise ValueError(f"metric must be one of {known}. Got {metric!r} instead.")
        (name,) = table["params"][0]
        return cls(
            values=np.array(table[f"param_{name}"], float),
            scores=results.split_scores(table, metric),
            chosen=getattr(search, "best_params_", {}).get(name),
            parameter=name.rpartition("__")[2],
            score_name=search.scoring if isinstance(search.scoring, str) else metric,
        ).plot(ax, **style)

    def plot(self, ax: Any = None, *, n_names: int = 8, **line: Any) -> Self:
        """Draw on ``ax``, or on a new figure. Other keywords style the lines.

        ``n_names`` features get a colour and a name. A logarithmic axis has no place for
        ``alpha=0`` or ``C=inf``, which stand one power of ten beyond the other values.
        """
        self.ax_ = ax = _axes(ax)
        self.figure_, self.band_, self.chosen_line_ = ax.figure, None, None
        values = np.asarray(self.values, float)
        inner = values[(values > 0) & (values < np.inf)]
        ends = (inner.min() / 10, inner.max() * 10) if len(inner) else (1.0, 1.0)
        places = np.clip(values, *ends)
        if self.scores is None:
            self.lines_ = self._draw_coefs(places, n_names, line)
        else:
            self.lines_ = self._draw_scores(places, line)
        if self.chosen is not None:
            label = f"{self.parameter} = {self.chosen:.3g}"
            style = _labelled(label, {"color": "black", "linestyle": ":"})
            self.chosen_line_ = ax.axvline(np.clip(self.chosen, *ends), **style)
        ax.set_xscale("log")
        _name_axis(ax.xaxis, f"{self.parameter} (the penalty weakens to the right)")
        ax.xaxis.set_inverted(self.parameter == "alpha")
        if ax.get_legend_handles_labels()[0]:
            _draw_legend(ax, fontsize="small")
        return self

    def _draw_coefs(self, places: Any, n_names: int, line: dict[str, Any]) -> list[Any]:
        coefs = np.asarray(self.coefs, float)
        coefs = coefs.reshape(len(coefs), -1, coefs.shape[-1])
        columns, sizes = np.arange(coefs.shape[-1]), np.abs(coefs).mean(axis=0)
        names = (
            [f"x{j}" for j in columns] if self.feature_names is None else list(self.feature_names)
        )
        if len(names) != len(columns):
            raise ValueError(f"There are {len(names)} feature_names for {len(columns)} features.")
        coefs, lines = coefs[:, sizes.argmax(axis=0), columns], []
        order = np.argsort(-sizes.max(axis=0), kind="stable")[
            : min(sizes.any(axis=0).sum(), _MOST_LINES)
        ]
        for rank, j in enumerate(order):
            if rank < n_names:
                style = _labelled(names[j], line)
            else:
                style = _labelled(None, {"color": "lightgrey", "zorder": 1} | line)
            lines += self.ax_.plot(places, coefs[:, j], **style)
        self.ax_.set_ylabel("Coefficient")
        return lines

    def _draw_scores(self, places: Any, line: dict[str, Any]) -> list[Any]:
        scores = np.asarray(self.scores, float)
        mean, error = scores.mean(axis=0), results.standard_error(scores)
        lines = self.ax_.plot(
            places, mean, **_labelled("mean of the folds", {"marker": "."} | line)
        )
        self.band_ = self.ax_.fill_between(
            places,
            mean - error,
            mean + error,
            color=lines[0].get_color(),
            alpha=0.2,
            label="one standard error",
        )
        _name_axis(self.ax_.yaxis, f"Cross-validated {self.score_name}")
        return list(lines)
