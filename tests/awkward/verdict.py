"""Fitting a generated problem, and listing each promise that the fit breaks."""

import re
import threading
import time
import warnings
from dataclasses import replace
from typing import NamedTuple

import dask
import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import gen_batches

from .. import exact, reference
from .generator import FIRST_WIDE

#: The seconds after which a fit counts as endless. They include compiling.
PATIENCE = 180
#: Clarabel gets problems of up to so many values, counted once for each class or target.
LARGEST_INDEPENDENT = 12_000
FAULTS = "no end", "exception", "wrong objective", "beaten", "wrong cause", "astray"
#: A stream of the squared error may miss this share of what the best constant's objective is.
EXACT_STREAM = 1e-6


class Verdict(NamedTuple):
    #: The details of each of the `FAULTS` that was found.
    faults: dict
    #: The warning that the fit did not converge, if there was one.
    warning: str
    seconds: float
    is_proved: bool = False


def judge(case):
    model, start = clone(case.model), time.perf_counter()
    outcome = _watched(lambda: _fit(model, case.arguments(), case.traits))
    seconds = time.perf_counter() - start
    if _is_rightly_refused(case, outcome):
        return Verdict({}, str(outcome), seconds)
    if outcome is None or isinstance(outcome, Exception):
        return Verdict({"no end" if outcome is None else "exception": repr(outcome)}, "", seconds)
    with np.errstate(all="ignore"):
        values = exact.of_fit(model, case.X, case.y, case.row_weights)
        case = replace(case, model=model)
        if "chunk" in case.traits:
            found = {"astray": _astray(case, model, values)}
        else:
            found = {
                "wrong objective": _wrong_objective(case, model, values),
                "beaten": _beaten(case, model, values),
                "wrong cause": _wrong_cause(case, model, outcome),
            }
    faults = {name: text for name, text in found.items() if text}
    return Verdict(faults, outcome, seconds, model.converged_)


def _is_rightly_refused(case, outcome):
    """Under a log link, bounds must not set the scores of two rows hundreds apart."""
    if not (isinstance(outcome, ValueError) and "beyond the range of float64" in str(outcome)):
        return False
    nearest = np.clip(0, *reference.columns_of(case.model, case.X.shape[1])[1:])
    scores = case.X[case.weight > 0] @ nearest
    return np.ptp(scores if case.model.fit_intercept else np.append(scores, 0)) > 200


def _watched(function):
    """Return a function's result or exception, or None if it does not end in time."""
    outcome = [None]

    def run():
        try:
            outcome[0] = function()
        except Exception as error:
            outcome[0] = error

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(PATIENCE)
    return outcome[0]


def _fit(model, arguments, traits):
    """Return the text of the warning that the fit did not converge, which may be empty."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.simplefilter("error", RuntimeWarning)
        memory = config_context(working_memory=traits.get("working_memory"))
        with dask.config.set(scheduler="synchronous"), memory:
            if "chunk" in traits:
                _stream(model, *arguments, traits["chunk"])
            else:
                model.fit(*arguments)
    return " ".join(str(each.message) for each in caught if each.category is ConvergenceWarning)


def _stream(model, X, y, weight, size):
    extra = {"classes": np.unique(y)} if is_classifier(model) else {}
    for rows in gen_batches(len(y), size):
        model.partial_fit(X[rows], y[rows], sample_weight=weight[rows], **extra)


def _rarer_side(case):
    """Return the rows of the rarest class, or beyond the quantile. They alone tell the slopes."""
    y = case.y[case.weight > 0]
    if is_classifier(case.model):
        return np.unique(y, return_counts=True)[1].min()
    return len(y) * min(case.model.quantile, 1 - case.model.quantile)


def _astray(case, model, values):
    """Judge a stream against the fit of all rows, and against the best model without columns.

    The squared error must match that fit. Other streams must be finite, and on ordinary problems
    with many rows for each coefficient they must gain most of what it does.
    """
    if model.converged_ or model.gap_ < np.inf or not np.isfinite(model.coef_).all():
        return "it claims a gap, or is not finite"
    gains_most = case.is_ordinary and np.count_nonzero(case.weight) >= 30 * model.coef_.size
    gains_most &= case.traits["weights"] != "spread" and _rarer_side(case) >= 5 * model.coef_.size
    is_exact = reference.loss_of(model) == "squared_error"
    is_exact &= not {"fill", "shared fill"} & case.traits.keys()
    if not (gains_most or (is_exact and case.traits["weights"] in ("equal", "counts", "spread"))):
        return None
    objectives = []
    for X in case.X, np.zeros_like(case.X):
        whole = clone(model)
        _fit(whole, (X, case.y, case.weight), {})
        coef, intercept = whole.coef_, whole.intercept_
        objectives.append(
            exact.objectives(model, X, case.y, case.row_weights, coef, intercept).sum()
        )
    best, constant = objectives
    if not values.sum() - best <= (EXACT_STREAM if is_exact else 0.5) * constant:
        return f"it has {values.sum():g}, the fit {best:g} and a constant {constant:g}"
    return None


def _wrong_objective(case, model, values):
    allowed = min(model.tol or 1, 1e-8) * values.sum() + 1e-11 * values.sum()
    if getattr(model, "loss", "") == "epsilon_insensitive":  # a residual's own last digit counts
        allowed += 1e-15 * model.epsilon * case.weight.sum()
    if power := reference.power_of(model):  # the logarithm of y is rounded
        digits = 1e-15 * (1 + np.abs(np.log(case.y[case.y > 0])).max())
        rounding = digits**2 * (case.weight @ case.y ** (2 - power)).sum()
        allowed += rounding + 2 * np.sqrt(rounding * values.sum())
    if not abs(model.objective_ - values.sum()) <= allowed:
        return f"objective_ is {model.objective_!r}, not {values.sum()!r}"
    return None


def _beaten(case, model, values):
    if model.gap_ == np.inf:
        return None
    floor = _cost_of_rounding(case, model)
    for name, coef, intercept in _rivals(case):
        coef = np.clip(coef, *reference.columns_of(model, case.X.shape[1])[1:])
        intercept = intercept * model.fit_intercept
        theirs = exact.objectives(model, case.X, case.y, case.row_weights, coef, intercept)
        if (values > theirs * (1 + model.gap_ + 1e-12) + floor).any():
            return f"{name} has {theirs} against {values}, with gap_={model.gap_:g}"
    return None


def _cost_of_rounding(case, model):
    """Return for each target the manual's allowance for an exact fit, if it is one."""
    if is_classifier(model):
        return 0.0
    y = case.y.reshape(len(case.y), -1)[case.weight > 0]
    residuals = np.abs(y - model.predict(case.X[case.weight > 0]).reshape(y.shape))
    if power := reference.power_of(model):
        is_exact = np.mean(residuals / np.where(y > 0, y, y.mean(axis=0)), axis=0) < 1e-9
        return is_exact * case.weight.sum() * 1e-20 * y.max(axis=0) ** (2 - power)
    residuals -= model.epsilon if model.loss == "epsilon_insensitive" else 0.0
    is_exact = np.mean(residuals / (np.abs(y) + np.abs(y).mean(axis=0)), axis=0) < 1e-10
    linear = (
        clone(model).set_params(alpha=0, epsilon=0)
        if model.loss == "epsilon_insensitive"
        else model
    )
    error = 1e-11 * np.sqrt(np.average(y**2, axis=0, weights=case.weight[case.weight > 0]))
    cost = np.maximum(*(reference.row_losses(linear, 0, side * error) for side in (1, -1)))
    return np.where(is_exact, case.weight.sum() * cost, 0.0)


def _rivals(case):
    """Yield the name, coefficients and intercepts of other models."""
    yield "the planted model", *case.planted
    weight = case.row_weights
    has_all_classes = "classes" not in case.traits or set(case.y[weight > 0]) == set(case.y)
    if is_small := case.X.size * len(case.planted[0]) <= LARGEST_INDEPENDENT:
        yield "Clarabel", *_independent(case, weight)
    if not case.is_clean.all() and (weight * case.is_clean).any() and has_all_classes:
        yield from _own(case, "a fit without the fill values", weight * case.is_clean, {})
    if "start and end" in case.traits:
        yield from _by_difference(case, 1, 0)
    if "shared fill" in case.traits:
        yield from _by_difference(case, *case.traits["shared fill"][0])
    other = "sparse" if "dense" in case.traits["storage"] and case.X.size < 1e5 else None
    if "working_memory" in case.traits or not (is_small and case.is_clean.all()):
        options = {"tol": min(case.model.tol or 1, 1e-5) / 10, "random_state": case.seed + 1}
        yield from _own(case, "a closer fit", case.weight, options, other)


def _independent(case, weight):
    _, coefs, intercepts = zip(
        *reference.solutions(case.model, case.X, case.y, weight), strict=True
    )
    return np.vstack([each.T for each in coefs]), np.hstack(intercepts)


def _by_difference(case, one, other):
    """Yield a fit to the difference of two columns, in which their fill values cancel."""
    X, size = case.X.copy(), 2 if case.model.l1_ratio == 1 else 2**0.5
    X[:, one] = (X[:, one] - X[:, other]) / size
    for name, coef, intercept in _own(replace(case, X=X), "a fit to a difference", case.weight, {}):
        coef = np.atleast_2d(coef)
        coef[:, one] /= size
        coef[:, other] -= coef[:, one]
        yield name, coef, intercept


def _own(case, name, weight, options, storage=None):
    """Yield our own fit of a related problem, if that has one."""
    options = {"solver": "primal_dual", "batch_size": "auto", "max_iter": 100} | options
    model = clone(case.model).set_params(**options)
    X, y, _ = case.arguments(storage or case.traits["storage"].removeprefix("dask, "))
    if "classes" not in case.traits or len(set(y[weight * case.row_weights > 0])) > 1:
        _watched(lambda: _fit(model, (X, y, weight), {}))
    if hasattr(model, "coef_"):
        yield name, model.coef_, model.intercept_


def _wrong_cause(case, model, warning):
    """A warning must name something that is true of the problem, and can be to blame."""
    if model.converged_ or not warning:
        return None if model.converged_ == (not warning) else f"converged_ and {warning!r} disagree"
    traits, rows = case.traits, case.row_weights > 0
    if "separable" in warning:
        is_free = np.inf == model.C or "free columns" in traits
        is_true = is_free and (model.predict(case.X[rows]) == case.y[rows]).all()
        return None if is_true else warning
    if "at infinity" in warning:
        is_free = model.alpha == 0 or "free columns" in traits
        y, means = (
            each.reshape(rows.sum(), -1) for each in (case.y[rows], model.predict(case.X[rows]))
        )
        is_met = (np.abs(means - y) <= 1e-3 * np.where(y > 0, y, y.max(axis=0))).all(axis=0)
        return None if is_free and (is_met & (y == 0).any(axis=0)).any() else warning
    if model.tol == 0:
        return None if "tol above 0" in warning else warning

    columns, value = traits.get("fill") or traits.get("shared fill") or ([], 0)
    true_values = {f"column {j}": f"{value:.12g}" for j in columns}
    is_time = {f"column {j}": "start and end" in traits for j in (0, 1)}
    true_values["y"] = f"{traits.get('fill in y', 0):.12g}"
    if "amounts" in traits and (largest := case.y[rows].max()) > 1e10:
        true_values["y"] = f"{largest:.12g}"
    named = re.findall(r"The value (\S+) is in (y|column \d+),", warning)
    causes = [true_values.get(place) == number or is_time.get(place) for number, place in named]
    for column in re.findall(r"The values of column (\d+) are near", warning):
        is_far = int(column) in [*columns, traits.get("timestamp", [None])[0]]
        causes.append(is_far or is_time.get(f"column {column}"))
    if "The weights of the rows" in warning:
        causes.append(np.ptp(np.log10(case.row_weights[rows])) > 5)
    if not all(causes):
        return warning

    strength = 1 / model.C if is_classifier(model) else np.min(model.alpha_)
    if not is_classifier(model):  # an exact fit's penalty may be too slight to tell from rounding
        rounding = _cost_of_rounding(case, model)
        causes.append("penalty" in warning and model.gap_ * model.objective_ <= rounding.sum())
    causes.append("working_memory" in warning and case.seed >= FIRST_WIDE)
    causes.append("collinear" in warning and "start and end" in traits)
    if "max_iter=" in warning:
        is_hurried = model.max_iter <= 300 or model.batch_size != "auto"
        causes.append(is_hurried and model.n_iter_ >= model.max_iter - 1)
    causes.append("Raise" in warning and model.tol < 1e-10)
    causes.append("penalty" in warning and (strength < 1e-6 or "free columns" in traits))
    # The logarithm of y is rounded, which hides the last digits of a nearly exact fit.
    causes.append("Raise tol" in warning and "amounts" in traits and traits["noise"] < 1e-6)
    return None if any(causes) else warning
