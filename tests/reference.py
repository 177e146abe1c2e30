"""Objectives and their optima, found without the package under test."""

import copy
from types import SimpleNamespace

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize
from scipy.special import expit, logsumexp, softmax
from sklearn.base import is_classifier

#: Beyond so many rows or values, Clarabel's exponential cones take too long.
TALLEST_CONIC, LARGEST_CONIC = 1200, 50_000


def dense(X):
    return np.asarray(X.toarray() if sparse.issparse(X) else X, dtype=float)


def with_numbers(model, target=0):
    """Return a regressor with what "auto" stood for in its fit. Other tests check those values."""
    names = [name for name in ("alpha", "epsilon") if getattr(model, name, None) == "auto"]
    other = copy.copy(model) if names else model
    for name in names:
        found = np.atleast_1d(getattr(model, f"{name}_", {"alpha": 1.0, "epsilon": 0.0}[name]))
        assert hasattr(model, "coef_") or not _needs_a_fit(model, name), f"{name} is unknown"
        setattr(other, name, float(found[target % len(found)]))
    return other


def _needs_a_fit(model, name):
    if name == "alpha":
        return model.loss != "squared_error" or model.l1_ratio
    return model.loss in ("huber", "epsilon_insensitive")


def loss_of(model):
    return getattr(model, "loss", "log_loss")


def power_of(model):
    """Return the power of a deviance, or None for another loss."""
    return {"poisson": 1, "gamma": 2, "tweedie": getattr(model, "power", None)}.get(loss_of(model))


def deviances(power, y, score):
    """The textbook formulas in long doubles, in terms of r = log(y / mean) to keep their digits."""
    y, score, power = (np.asarray(each, np.longdouble) for each in (y, score, power))
    with np.errstate(all="ignore"):
        r = np.log(y) - score
        first = np.expm1((power - 1) * r) / (power - 1) if power > 1 else r
        second = np.expm1((power - 2) * r) / (2 - power) if power < 2 else -r
        of_zero = np.exp((2 - power) * score) / (2 - power)
        return (2 * np.where(y > 0, y ** (2 - power) * (first + second), of_zero)).astype(float)


def row_losses(model, y, prediction):
    """Return each row's loss, written out from the manual. Labels are ±1.

    Under a log link, the prediction is the logarithm of the mean.
    """
    if power := power_of(model := with_numbers(model)):
        return deviances(power, y, prediction)
    residual, name = y - prediction, loss_of(model)
    if name == "log_loss":
        if y.ndim == 1:
            return _factor(model) * np.logaddexp(0, -y * prediction)
        apart = prediction - prediction[y > 0][:, None]
        top = apart.max(axis=1)
        small = np.log1p((np.exp(np.minimum(apart, 0)) * (y < 0)).sum(axis=1))
        return _factor(model) * np.where(top > 0, logsumexp(apart, axis=1), small)
    if name in ("hinge", "squared_hinge"):
        return model.C * np.maximum(0, 1 - y * prediction) ** (1 if name == "hinge" else 2)
    size = np.abs(residual)
    if name == "squared_error":
        return size**2
    if name == "absolute_error":
        return size
    if name == "quantile":
        return np.maximum(model.quantile * residual, (model.quantile - 1) * residual)
    if name == "huber":
        return np.where(size <= model.epsilon, size**2, 2 * model.epsilon * size - model.epsilon**2)
    return np.maximum(size - model.epsilon, 0)


def _factor(model):
    return model.C if is_classifier(model) and np.inf > model.C else 1.0


def _strength(model):
    return float(np.inf > model.C) if is_classifier(model) else 2 * with_numbers(model).alpha


def _penalty(model):
    """Return what multiplies ‖w‖²."""
    return _strength(model) * (1 - model.l1_ratio) / 2


def _slope(model):
    """Return what multiplies ‖w‖₁."""
    return _strength(model) * model.l1_ratio


def columns_of(model, count):
    """Return each column's penalty factor and its two bounds, as the manual defines them."""
    factor, lower, upper = np.ones(count), np.full(count, -np.inf), np.full(count, np.inf)
    if isinstance(model.penalty_factor, dict):
        factor[list(model.penalty_factor)] = list(model.penalty_factor.values())
    elif model.penalty_factor is not None:
        factor[:] = model.penalty_factor
    pairs = model.bounds.items() if isinstance(model.bounds, dict) else [(..., model.bounds)]
    for columns, pair in pairs:
        for side, given in zip((lower, upper), pair or (None, None), strict=True):
            if given is not None:
                side[columns] = given
    if model.positive:
        lower = np.maximum(lower, 0)
    for array in lower, upper, factor:
        array[factor == np.inf] = 0
    if model.offset_column is not None:
        factor[model.offset_column], lower[model.offset_column] = 0, 1
        upper[model.offset_column] = 1
    return factor, lower, upper


def _is_plain_ridge(model):
    given = model.penalty_factor, model.bounds, model.offset_column
    return not (_slope(model) or model.positive) and all(each is None for each in given)


def penalty_of(model, coef):
    """``coef`` has a row for each column of X. Outside the bounds, the penalty is infinite."""
    factor, lower, upper = columns_of(model, len(coef))
    if (lower > coef.T).any() or (upper < coef.T).any():
        return np.inf
    return np.sum(factor * (_penalty(model) * coef.T**2 + _slope(model) * np.abs(coef.T)))


def _value(model, X, y, weight, coef, intercept):
    return weight @ row_losses(model, y, X @ coef + intercept) + penalty_of(model, coef)


def targets_of(model, y):
    """Return a target for each objective. That of the softmax has a column for each class."""
    y = np.asarray(y)
    if not is_classifier(model):
        return y.reshape(len(y), -1).T.astype(float)
    classes = np.unique(y)
    signs = [np.where(y == label, 1.0, -1.0) for label in classes[int(len(classes) == 2) :]]
    return [np.transpose(signs)] if loss_of(model) == "log_loss" and len(signs) > 1 else signs


def _weights(weight, y):
    return np.ones(len(y)) if weight is None else np.asarray(weight, dtype=float)


def objectives(model, X, y, weight=None):
    """Return the fitted model's objective for each class or target."""
    coefs, targets = np.atleast_2d(model.coef_), targets_of(model, y)
    parts = [(targets[0], coefs.T, model.intercept_)]
    if targets[0].ndim == 1:
        parts = zip(targets, coefs, np.broadcast_to(model.intercept_, len(coefs)), strict=True)
    X, weight = dense(X), _weights(weight, y)
    return np.array(
        [
            _value(with_numbers(model, k), X, target, weight, *line)
            for k, (target, *line) in enumerate(parts)
        ]
    )


def optima(model, X, y, weight=None):
    """Return the objective at an independent solution, which is never below the optimum."""
    return np.array([value for value, *_ in solutions(model, X, y, weight)])


def solutions(model, X, y, weight=None):
    """Yield the objective, coefficients and intercept of each target's independent solution."""
    X, weight = dense(X), _weights(weight, y)
    keep = weight > 0
    X, weight = X[keep], weight[keep]
    full = (X != 0).mean(axis=0) > 0.5  # the others stay sparse
    shift = model.fit_intercept * full * np.average(X, axis=0, weights=weight)
    X = X - shift
    is_ridge = _is_plain_ridge(model)
    solve = _least_squares if loss_of(model) == "squared_error" and is_ridge else _conic
    is_small = X.size <= LARGEST_CONIC and len(X) <= TALLEST_CONIC
    if loss_of(model) == "log_loss":
        solve = _exponential if is_small else _smooth
    elif power_of(model):
        solve = _deviance_cones if is_small else _smooth
    span = sparse.identity(X.shape[1])
    if X.shape[1] > len(X) and _penalty(model) and is_ridge:
        span = np.linalg.qr(X.T)[0]  # the optimum lies in the span of the rows
    for number, target in enumerate(targets_of(model, y)):
        own = with_numbers(model, number)
        coef, intercept = solve(own, X @ span, target[keep], weight)
        coef = span @ coef
        yield (
            _value(own, X, target[keep], weight, coef, intercept),
            coef,
            intercept - shift @ coef,
        )


def _least_squares(model, X, y, weight):
    mean, root = np.average(y, weights=weight) * model.fit_intercept, np.sqrt(weight)
    shift = np.average(X, axis=0, weights=weight) * model.fit_intercept
    ridge = np.sqrt(model.alpha) * np.eye(X.shape[1] if model.alpha else 0, X.shape[1])
    stacked = np.vstack([root[:, None] * (X - shift), ridge])
    scale = np.linalg.norm(stacked, axis=0)
    scale[scale < 1e-13 * scale.max() + 1e-300] = np.inf
    right = np.append(root * (y - mean), np.zeros(len(ridge)))
    coef = np.linalg.lstsq(stacked / scale, right, rcond=1e-12)[0] / scale
    return coef, mean - shift @ coef


def _scaled(model, X):
    """Return X with unit columns and one for the intercept, and what divided them."""
    scale = np.sqrt((X**2).mean(axis=0) + 1e-6 * _penalty(model) / len(X))
    scale[scale < 1e-13 * scale.max() + 1e-300] = np.inf
    ones = np.full(len(X), float(model.fit_intercept))
    return sparse.csr_matrix(np.column_stack([X / scale, ones])), scale


def _clarabel(model, scale, unit, count, problem, cones):
    """Add the penalty to a problem whose first variables are [w, c] for some classes, and solve it.

    One more variable for each coefficient is at least its size.
    """
    curvature, linear, constraints, limits = problem
    size, is_coef = count * (len(scale) + 1), np.tile(np.append(scale, 0) > 0, count)
    factor, lower, upper = (np.tile(each, count) for each in columns_of(model, len(scale)))
    scale = np.tile(scale, count)
    curvature[:size][is_coef] = 2 * _penalty(model) * factor * unit / scale**2
    pick, slope = (
        sparse.eye(size, len(linear), format="csr")[is_coef],
        _slope(model) * factor / scale,
    )
    is_live = scale < np.inf
    is_fixed = is_live & (lower == upper)
    sides = [(-1, lower), (1, upper)]
    chosen = [(1, lower, is_fixed)] + [
        (*side, is_live & ~is_fixed & np.isfinite(side[1])) for side in sides
    ]
    constraints = sparse.vstack([constraints, *(sign * pick[own] for sign, _, own in chosen)])
    bounds = [sign * bound[own] * scale[own] / unit for sign, bound, own in chosen]
    limits = np.concatenate([limits, *bounds])
    cones = [
        *cones,
        clarabel.ZeroConeT(len(bounds[0])),
        clarabel.NonnegativeConeT(sum(map(len, bounds[1:]))),
    ]
    linear[:size][is_coef] += slope * (lower >= 0)
    if (has_size := (slope > 0) & (lower < 0)).any():
        eye, pick = sparse.identity(has_size.sum()), pick[has_size]
        constraints = sparse.bmat([[constraints, None], [pick, -eye], [-pick, -eye]])
        curvature, linear = (
            np.append(curvature, 0 * eye.diagonal()),
            np.append(linear, slope[has_size]),
        )
    added = constraints.shape[0] - len(limits)

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, 20
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-16, 1e-12, 1e-12
    arrays = sparse.diags(curvature, format="csc"), linear, constraints.tocsc()
    cones = [*cones, clarabel.NonnegativeConeT(added)]
    solver = clarabel.DefaultSolver(*arrays, np.pad(limits, (0, added)), cones, settings)
    found = unit * np.array(solver.solve().x)[:size]
    coef = np.clip(found[is_coef] / scale, lower, upper)
    return coef.reshape(count, -1).T, found[~is_coef] * model.fit_intercept


def _conic(model, X, y, weight):
    """Solve for [w, c, q, u]: q is priced by its square and u linearly."""
    (n, p), name = X.shape, model.loss
    classify = is_classifier(model)
    unit = 1.0 if classify else np.abs(y - np.median(y) * model.fit_intercept).mean() or 1.0
    (A, scale), eye, y = _scaled(model, X), sparse.identity(n), y / unit
    square = {"squared_hinge": 1.0, "huber": unit, "squared_error": unit}.get(name, 0.0)
    soft = eye if square else 0 * eye
    hard = 0 * eye if name in ("squared_hinge", "squared_error") else eye
    if classify:
        weight, price = model.C * weight, 1.0
        rows, limits = [[-sparse.diags(y) @ A, -soft, -hard]], [-np.ones(n)]
    else:
        up, down = (model.quantile, 1 - model.quantile) if name == "quantile" else (1.0, 1.0)
        tube = model.epsilon / unit if name == "epsilon_insensitive" else 0.0
        price = 2 * model.epsilon if name == "huber" else 1.0
        rows = [[-up * A, -up * soft, -hard], [down * A, down * soft, -hard]]
        limits = [tube - up * y, tube + down * y]
    constraints = sparse.bmat([*rows, [None, None, -eye]], format="csc")
    limits = np.concatenate([*limits, np.zeros(n)])
    curvature = 2 * np.concatenate([np.zeros(p + 1), weight * (square or 1.0), np.zeros(n)])
    linear = np.append(np.zeros(p + 1 + n), price * weight)
    problem, cones = (
        (curvature, linear, constraints, limits),
        [clarabel.NonnegativeConeT(len(limits))],
    )
    coef, intercept = _clarabel(model, scale, unit, 1, problem, cones)
    return coef[:, 0], intercept[0]


def _exponential(model, X, y, weight):
    """Solve for [w, c, t, u]: a row's loss is t, its u sum to 1, and u ≥ exp(score - own - t)."""
    (A, scale), n = _scaled(model, X), len(X)
    if y.ndim == 1:
        count, apart = 1, sparse.vstack([0 * A, -sparse.diags(y) @ A])
    else:
        own = sparse.hstack([sparse.diags(1.0 * (column > 0)) @ A for column in y.T])
        count, apart = (
            y.shape[1],
            sparse.block_diag([A] * y.shape[1]) - sparse.vstack([own] * y.shape[1]),
        )
    m = apart.shape[0]
    each = sparse.vstack([sparse.identity(n)] * (m // n))
    blocks = [
        [None, None, each.T],
        [-apart, each, None],
        [0 * apart, None, None],
        [None, None, -sparse.identity(m)],
    ]
    order = np.append(np.arange(n), n + np.arange(3 * m).reshape(3, m).T)
    constraints = sparse.bmat(blocks, format="csr")[order]
    limits = np.concatenate([np.ones(n), np.tile([0.0, 1.0, 0.0], m)])
    linear = np.concatenate([np.zeros(apart.shape[1]), _factor(model) * weight, np.zeros(m)])
    cones = [clarabel.NonnegativeConeT(n), *[clarabel.ExponentialConeT()] * m]
    coef, intercept = _clarabel(
        model, scale, 1.0, count, (0 * linear, linear, constraints, limits), cones
    )
    return (coef, intercept) if count > 1 else (coef[:, 0], intercept[0])


def _deviance_cones(model, X, y, weight):
    """Solve for [w, c, t], with one t ≥ exp(rate · score) for each exponential of each row.

    At a power of 1 or 2, one of a row's two exponentials is linear in its score instead.
    """
    (A, scale), power = _scaled(model, X), power_of(model)
    mean = np.average(y, weights=weight) if model.fit_intercept else 1.0
    weight = 2 * weight * mean ** (2 - power)
    rows, prices, linear = [], [], np.zeros(A.shape[1])
    for rate, slopes in (2 - power, weight), (1 - power, -weight * y / mean):
        if rate:
            rows.append(rate * A[slopes != 0])
            prices.append(slopes[slopes != 0] / rate)
        else:
            linear = slopes @ A
    exponents, linear = sparse.vstack(rows), np.concatenate([linear, *prices])
    m = exponents.shape[0]
    blocks = [[-exponents, None], [0 * exponents, None], [None, -sparse.identity(m)]]
    constraints = sparse.bmat(blocks, format="csr")[np.arange(3 * m).reshape(3, m).T.ravel()]
    problem = 0 * linear, linear, constraints, np.tile([0.0, 1.0, 0.0], m)
    coef, intercept = _clarabel(model, scale, 1.0, 1, problem, [clarabel.ExponentialConeT()] * m)
    return coef[:, 0], intercept[0] + np.log(mean)


def _smooth(model, X, y, weight):
    """Run L-BFGS-B on the positive and negative parts of the scaled coefficients."""
    (A, scale), signs = _scaled(model, X), y.reshape(len(y), -1)
    A, count = A.toarray() if A.nnz > X.size / 4 else A, signs.shape[1]
    unit = np.append(1 / scale, 0.0)[:, None]
    factor, lower, upper = (each[:, None] for each in columns_of(model, len(scale)))
    factor, power = np.append(factor, 0)[:, None], power_of(model)
    start = np.log(np.average(y, weights=weight)) if power else 0.0
    start *= model.fit_intercept

    def objective(parts):
        up, down = parts.reshape(2, -1, count)
        scores, coef = A @ (up - down), unit * (up - down)
        if power:
            scores = np.clip(scores + start, -300, 300)
            slopes = 2 * (np.exp(scores) - signs) * np.exp((1 - power) * scores)
        else:
            slopes = (expit(scores) if count == 1 else softmax(scores, axis=1)) - (signs > 0)
        slopes = A.T @ (_factor(model) * weight[:, None] * slopes)
        slopes, price = (
            slopes + 2 * _penalty(model) * factor * unit * coef,
            _slope(model) * factor * unit,
        )
        value = weight @ row_losses(model, y, scores.reshape(y.shape))
        value += _penalty(model) * (factor * coef**2).sum() + (price * (up + down)).sum()
        return value, np.ravel([price + slopes, price - slopes])

    sizes = np.where(scale < np.inf, scale, 1.0)[:, None]
    lowest, highest = np.zeros((2, len(unit), count)), np.full((2, len(unit), count), np.inf)
    lowest[:, :-1] = np.maximum([lower * sizes, -upper * sizes], 0)
    highest[:, :-1] = np.maximum([upper * sizes, -lower * sizes], 0)
    options = {"ftol": 1e-13, "gtol": 0, "maxiter": 500}
    given = {"jac": True, "bounds": Bounds(lowest.ravel(), highest.ravel()), "options": options}
    found = np.subtract(*minimize(objective, lowest.ravel(), **given).x.reshape(2, -1, count))
    coef, intercept = np.clip((unit * found)[:-1], lower, upper), found[-1] * model.fit_intercept
    intercept += start
    return (coef, intercept) if count > 1 else (coef[:, 0], intercept[0])


def is_within(tol, model, X, y, weight=None, best=None):
    """Whether the objective is within ``tol`` of the optimum, or is what counts as 0."""
    share, floor, mass = 1e-11, 0.0, _weights(weight, y)
    if power := power_of(model):
        floor = np.array([mass @ t ** (2 - power) for t in targets_of(model, y)]) * share**2
    elif not is_classifier(model):
        exact = (
            SimpleNamespace(loss="absolute_error") if model.loss == "epsilon_insensitive" else model
        )
        floor = np.array(
            [
                mass @ row_losses(with_numbers(exact, k), t, t * (1 - share))
                for k, t in enumerate(targets_of(model, y))
            ]
        )
    best = optima(model, X, y, weight) if best is None else best
    return tol == np.inf or np.all(objectives(model, X, y, weight) <= best * (1 + tol) + floor)


def assert_optimal(model, X, y, weight=None):
    """Fit, and hold the model to its promise."""
    model.fit(X, y, sample_weight=weight)
    assert model.converged_
    assert model.gap_ <= model.tol
    assert is_within(model.tol, model, X, y, weight)
    return model
