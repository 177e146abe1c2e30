"""Upper bounds on how far an objective is above its optimum.

For any dual values within their bounds, with g = z - Λw,

    objective - optimum  ≤  mismatch + max over steps d of (g·d - ½ dᵀΛd).

The maximum is infinite for the intercept, and uselessly large for weakly penalised
columns. So g is first cancelled by moving the dual values that have room to move, and
the price of that move is added instead. docs/method.md has the derivation.
"""

from typing import NamedTuple

import numpy as np

from .._losses import LOWER, SMOOTHING, TUBE, UPPER, Loss
from .._metric.geometry import Geometry
from .._metric.inverse import parts
from .._metric.sketch import SKETCH_MARGIN
from .._threads import Workers
from .._types import Floats, Indices
from .problem import Point, Problem

_REPAIRS = 3
#: Light columns without a penalty are taken to end within this multiple of their size.
_UNPENALISED_REACH = 4.0
#: The share of the allowed gap set aside for directions in which no row has room.
FLAT_SHARE = 0.02


class Room(NamedTuple):
    """The rows whose dual value can move either way, and how freely."""

    rows: Indices
    mobility: Floats
    #: The residual, less the one that the dual value asks for.
    surplus: Floats


def bound_gap(
    problem: Problem,
    geometry: Geometry,
    point: Point,
    allowed: float,
    rng: np.random.Generator,
    workers: Workers,
) -> float:
    """Return a bound on the absolute gap, working until it is below ``allowed``."""
    design, loss = problem.design, problem.loss
    imbalance = problem.imbalance(point)
    if loss.is_quadratic and not geometry.has_light:
        # The Hessian is the metric over the smoothing, so this is Newton's decrement.
        heavy, _ = parts(geometry.metric, imbalance)
        decrement = 0.5 * loss.smoothing * geometry.margin(len(design.index)) * (heavy @ heavy)
        return float((np.sqrt(point.mismatch) + np.sqrt(decrement)) ** 2)

    kinds = np.bincount(loss.kind, loss.weight)
    least = loss.weight[design.index].min(), kinds[kinds > 0].min()
    distance = reach(problem, geometry, point.coef, point.objective, *least)
    best, absorbed = np.inf, np.zeros(len(imbalance))
    for repairs in range(_REPAIRS + 1):
        heavy_cost, light_cost = _direct_costs(problem, geometry, imbalance, absorbed, distance)
        best = min(best, point.mismatch + light_cost + heavy_cost)
        spare = allowed - point.mismatch - light_cost
        if best <= allowed or spare <= 0 or repairs == _REPAIRS:
            break

        room = find_room(loss, point, spare)
        weight = loss.weight[room.rows] * room.mobility
        if geometry.has_light:
            block = geometry.condense(room.rows, weight, workers)
        else:
            block = geometry.sketch(room.rows, weight, rng, workers)
        floor = 2 * FLAT_SHARE * spare / distance**2
        root = geometry.curvature_root(block, problem.penalty, floor, workers)
        whitened = root @ geometry.to_basis(imbalance[geometry.heavy])
        energy = geometry.margin(len(room.rows)) * float(whitened @ whitened)
        if not geometry.has_light and energy <= spare:
            price = float(np.sqrt(energy * (weight @ room.surplus**2))) + energy / 2
            best = min(best, point.mismatch + price + FLAT_SHARE * spare)
            if best <= allowed:
                break

        step = geometry.from_basis(whitened @ root)
        absorbed[geometry.heavy[:-1]] = step[:-1]
        dual = point.dual.copy()
        moved = dual[room.rows] - room.mobility * geometry.heavy_table.times(
            room.rows, step, workers
        )
        limits = loss.table[loss.kind[room.rows]]
        dual[room.rows] = np.clip(moved, limits[:, LOWER], limits[:, UPPER])
        point = problem.evaluate(point.coef, dual, workers)
        imbalance = problem.imbalance(point)
    return float(best)


def reach(
    problem: Problem,
    geometry: Geometry,
    line: Floats,
    objective: float,
    least_weight: float,
    least_class: float,
) -> float:
    """Bound the distance, in the metric, from a model with this objective to an optimum.

    The last two arguments are the least positive weight of a row and of a class.
    """
    design, loss, coef = problem.design, problem.loss, line[:-1]
    mass, light = design.sums[-1], geometry.metric.light
    # The penalty alone keeps w within `radius`, so no more than `move` from here.
    radius = np.sqrt(2 * objective / problem.penalty) if problem.penalty else 0.0
    move = radius + np.linalg.norm(coef)
    if loss.is_margin:
        # Margins can be any size, but a class's mean row has no more than its mean loss.
        trace = design.squares[:-1].sum()
        intercept = (
            abs(line[-1]) + 2 + objective / least_class + radius * np.sqrt(trace / least_class)
        )
        distance = move * np.sqrt(trace) + design.fit_intercept * intercept * np.sqrt(mass)
    else:
        # Neither model's residuals cost more than the objective.
        if loss.is_quadratic:
            distance = 2 * np.sqrt(2 * loss.smoothing * objective)
        else:
            slope = float(np.abs(loss.table[:, : UPPER + 1]).min())
            distance = 2 * objective / slope / np.sqrt(least_weight)
            distance += 2 * np.sqrt(mass) * (loss.table[:, TUBE].max() + loss.smoothing * slope)
        moving = np.flatnonzero(light)
        if problem.penalty:
            distance += move * np.sqrt(design.squares[moving].sum())
        elif len(moving):
            size = loss.weight @ loss.target**2 + coef[moving] ** 2 @ (1 / light[moving])
            distance = _UNPENALISED_REACH * (distance + np.sqrt(size))
    return float(np.sqrt(SKETCH_MARGIN) * distance + np.sqrt(geometry.ridge) * move)


def _direct_costs(
    problem: Problem, geometry: Geometry, imbalance: Floats, absorbed: Floats, distance: float
) -> tuple[float, float]:
    """Bound the maximum over d, for heavy and light columns, with no dual value moved.

    The penalty takes up the part ``penalty * absorbed`` of the heavy imbalance.
    """
    metric, penalty = geometry.metric, problem.penalty
    heavy, light = parts(metric, imbalance - penalty * absorbed)
    heavy_cost = distance * np.linalg.norm(heavy) + 0.5 * penalty * (absorbed @ absorbed)
    light_cost = distance * np.linalg.norm(light)
    if penalty > 0 and geometry.has_light:
        centred = (imbalance[:-1] - metric.center * imbalance[-1])[metric.light > 0]
        light_cost = centred @ centred / (2 * penalty)
    return float(heavy_cost), float(light_cost)


def find_room(loss: Loss, point: Point, spare: float) -> Room:
    """Give each row a mobility so small that no move of energy ``spare`` leaves its range."""
    dual = point.dual
    slack = np.minimum(dual - loss.table[loss.kind, LOWER], loss.table[loss.kind, UPPER] - dual)
    index = np.flatnonzero((slack > 0) & (loss.weight > 0))
    slack, dual, kind = slack[index], dual[index], loss.kind[index]
    smoothing, tube = loss.table[kind, SMOOTHING], loss.table[kind, TUBE]
    slack = np.where(tube > 0, np.minimum(slack, np.abs(dual)), slack)
    with np.errstate(divide="ignore", over="ignore"):
        mobility = np.minimum(1 / smoothing, loss.weight[index] * slack**2 / spare)
    surplus = point.residual[index] - smoothing * dual - tube * np.sign(dual)
    keep = mobility > 0
    return Room(index[keep], mobility[keep], surplus[keep])
