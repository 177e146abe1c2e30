"""Plots in the style of scikit-learn's Display classes. They need the ``plot`` extra."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from ._plan import BatchPlan, plan_batches

__all__ = ["BatchPlanDisplay", "ConvergenceDisplay", "SpeedupDisplay"]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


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
    line_, ax_, figure_ : matplotlib Line2D, Axes and Figure
        What `plot` drew, and where.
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
        (self.line_,) = ax.plot(self.passes, self.gap, **{"marker": "o", "label": self.name} | line)
        if self.tol:
            ax.axhline(self.tol, color="grey", linestyle=":")
        ax.set(xlabel="Passes over the data", ylabel="Relative gap to the optimum")
        if self.tol or np.any(self.gap):
            ax.set_yscale("log")
        if self.name:
            ax.legend()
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
    lines_, ax_, figure_ : list of matplotlib Line2D, Axes and Figure
        What `plot` drew, norms first, and where.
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
            style = {"marker": ".", "markersize": 3, "label": label} | line
            self.lines_ += ax.plot(values / (values.mean() or 1.0), **style)
        ax.set(xlabel="Batch", ylabel="Multiple of the mean", yscale="log")
        ax.legend()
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
    lines_, ax_, figure_ : list of matplotlib Line2D, Axes and Figure
        What `plot` drew, one line a partition, and where.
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
        shared = {"n_jobs": n_jobs, "random_state": random_state}
        speedups = {
            name: [plan_batches(X, size, partition=name, **shared).speedup for size in batch_sizes]
            for name in partitions
        }
        return cls(batch_sizes=batch_sizes, speedups=speedups).plot(ax, **line)

    def plot(self, ax: Any = None, **line: Any) -> Self:
        """Draw on ``ax``, or on a new figure. Other keywords style the lines."""
        self.ax_ = ax = _axes(ax)
        self.figure_, self.lines_ = ax.figure, []
        for name, values in self.speedups.items():
            self.lines_ += ax.plot(
                self.batch_sizes, values, **{"marker": "o", "label": name} | line
            )
        ax.plot(self.batch_sizes, self.batch_sizes, ":", color="grey", label="orthogonal rows")
        ax.set(xlabel="Batch size", ylabel="Predicted speed-up", xscale="log", yscale="log")
        ax.legend()
        return self
