"""``cv_results_``, and what follows from it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from .._types import Flags, Floats
from .folds import Outcome

#: A score rises only if it gains this share of itself.
_LEAST_RISE = 1e-4
#: It must also gain so many standard errors of that gain.
_RISE_ERRORS = 1.5
#: A rise that slows down matters if it has this many standard errors of the score to come.
_COMING_ERRORS = 0.1


class Scored(NamedTuple):
    """All folds of a search. Each table has a row for each fold, and a column for each value."""

    #: A table for each metric. Its key is None unless the scoring gives several.
    scores: dict[str | None, Floats]
    fit_times: Floats
    score_times: Floats
    is_empty: Flags
    #: Why fits have no proof, if any has none, and other warnings.
    failures: list[list[str | None]]
    notes: list[str]

    @classmethod
    def of(cls, folds: Sequence[Outcome]) -> "Scored":
        def table(metric: str | None) -> Floats:
            rows = [[own.get(metric, np.nan) for own in fold.scores] for fold in folds]
            return np.array(rows, float)

        metrics = list({name: 0 for fold in folds for own in fold.scores for name in own})
        return cls(
            scores={metric: table(metric) for metric in metrics or [None]},
            fit_times=np.array([fold.fit_times for fold in folds]),
            score_times=np.array([[fold.score_time] * len(fold.scores) for fold in folds]),
            is_empty=np.array([fold.is_empty for fold in folds]),
            failures=[fold.failures for fold in folds],
            notes=[note for fold in folds for note in fold.notes],
        )

    def times(self, factors: Floats) -> "Scored":
        """Multiply each fold's scores by a factor. Under a factor of 0, a fold needs no score."""
        counts = factors[:, None] > 0
        scores = {
            metric: np.where(counts, table, 0.0) * factors[:, None]
            for metric, table in self.scores.items()
        }
        return self._replace(scores=scores)


def tabulate(name: str, values: list[float], scored: Scored) -> dict[str, Any]:
    """Return ``cv_results_`` with the keys of `sklearn.model_selection.GridSearchCV`."""
    results: dict[str, Any] = {}

    def store(key: str, table: Floats) -> None:
        results[f"mean_{key}"], results[f"std_{key}"] = table.mean(axis=0), table.std(axis=0)

    store("fit_time", scored.fit_times)
    store("score_time", scored.score_times)
    results[f"param_{name}"] = np.ma.array(values, mask=np.zeros(len(values), bool))
    results["params"] = [{name: value} for value in values]
    for metric, table in scored.scores.items():
        key = f"test_{metric or 'score'}"
        results |= {f"split{number}_{key}": row for number, row in enumerate(table)}
        with np.errstate(invalid="ignore"):
            store(key, table)
        means = np.where(np.isnan(results[f"mean_{key}"]), -np.inf, results[f"mean_{key}"])
        results[f"rank_{key}"] = rankdata(-means, method="min").astype(np.int32)
    return results


def split_scores(results: dict[str, Any], metric: str) -> Floats:
    """Return the scores with a row for each fold."""
    keys = (f"split{number}_test_{metric}" for number in range(len(results)))
    return np.array([results[key] for key in keys if key in results])


def standard_error(table: Floats) -> Floats:
    """Return that of the mean over the folds. One fold has none to show."""
    with np.errstate(invalid="ignore"):
        return table.std(axis=0) / np.sqrt(max(len(table) - 1, 1))


def within_one_error(table: Floats, best: int) -> int:
    """Return the first place whose mean is within one standard error of the best."""
    means = table.mean(axis=0)
    return int(
        np.append(np.flatnonzero(means >= means[best] - standard_error(table)[best]), best)[0]
    )


def _is_rising(table: Floats) -> bool:
    """Whether the scores are still rising in their last column, by enough to matter."""
    if table.shape[1] < 2 or not np.isfinite(table[:, -3:]).all():
        return False
    steps = np.diff(table[:, -3:], axis=1)
    rise, before = steps[:, -1].mean(), steps[:, 0].mean()
    noise = _RISE_ERRORS * standard_error(steps)[-1]
    if not rise > max(noise, _LEAST_RISE * abs(table[:, -1].mean())):
        return False
    # Gains that shrink as these two did add up to a geometric series.
    coming = rise**2 / (before - rise) if before > rise else np.inf
    return bool(coming > _COMING_ERRORS * standard_error(table[:, -1]))


def doubts(name: str, values: list[float], table: Floats, best: int, is_empty: bool) -> list[str]:
    """Return warnings about the best place. No penalty is stronger than one that ``is_empty``."""
    means = table.mean(axis=0)
    found = [] if np.isfinite(means).all() else [f"Some mean scores are not finite: {means}."]
    if best == 0 and not is_empty:
        table, beyond = table[:, ::-1], "stronger"
    elif best == len(values) - 1 and 0 < values[best] < np.inf:
        beyond = "weaker"
    else:
        return found
    message = (
        f"The best value, {name}={values[best]:g}, is at an end of the grid, and the score is "
        f"still rising there. Add values for a {beyond} penalty."
    )
    return found + [message] * _is_rising(table)
