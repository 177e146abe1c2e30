"""The probabilities and step lengths of Needell and Ward's SGD (2017), and our own lengths.

With L the squared spectral norm of a batch, n the total weight and d batches:

A smooth loss is scaled to F = ½‖Ax - y‖² + (λ/2)‖x‖². Each L gains the batch's share of λ,
p = |τ|/(2n) + L/(2ΣL), and the published step is x ← x - (γ/p) ∇F_τ with γ = 1/(4ΣL).

A loss with a kink is scaled to F = mean(loss) + (λ/2)‖x‖². With G = (d/n)√(|τ|L) + λ and
p = G/ΣG, published step k is x ← x - g_τ/(λ k d p), for a subgradient g_τ.

Automatic steps keep those probabilities, and take the least of three lengths: twice γ, 1/(λk),
and AdaGrad's distance over the root of the summed squared gradients. docs/method.md says why.
"""

import numpy as np

from ..._batching.sampling import proportional, smooth_rule, uniform
from ..._problem.problem import Problem
from ..._settings import Settings
from ..._types import Floats
from .gradient_steps import Rule
from .sgd_plan import Plan

#: The paper's analysis holds for any constant step below this many times its γ.
_LONGEST_CONSTANT = 2.0
#: A loss with tails has its greatest curvature at one point only. So its constant step is this
#: many times longer again.
_TAIL_STEP = 2.0
#: Its scores go well beyond ±1, so its first radius is this many times wider.
_TAIL_RADIUS = 3.0


def make_rule(problem: Problem, settings: Settings, plan: Plan, norms: Floats) -> Rule:
    """Return the probabilities and steps of batches with these squared spectral norms."""
    published = _smooth if problem.loss.smoothing else _kinked
    rule = published(problem, settings, plan, norms)
    is_defined = min(rule.constant, rule.harmonic) < np.inf
    if is_defined and settings.step_size != "auto":
        return rule
    longer, wider = (1.0, 1.0) if problem.loss.is_piecewise else (_TAIL_STEP, _TAIL_RADIUS)
    curvature = _mean_penalty(problem, plan)
    return rule._replace(
        constant=min(longer * _LONGEST_CONSTANT * rule.constant, _overshoot(plan)),
        harmonic=1 / curvature if curvature else np.inf,
        radius=wider * _first_radius(problem, plan),
    )


def _overshoot(plan: Plan) -> float:
    """Return the length beyond which the penalty would flip the sign of a coefficient."""
    return 1 / plan.penalty if plan.penalty else np.inf


def lengthened(rule: Rule, problem: Problem, plan: Plan, objective: float) -> Rule:
    """Return an automatic rule whose constant suits rows far out on a straight part of the loss.

    There, the loss has the curvature of its slope over the residual, as far as a step can tell.
    """
    loss = problem.loss
    inverse_curvature = objective / problem.design.mass / loss.steepest / loss.steepest
    if not (loss.is_piecewise and inverse_curvature > loss.smoothing > 0):
        return rule
    constant = rule.constant * inverse_curvature / loss.smoothing
    return rule._replace(constant=min(constant, _overshoot(plan)))


def _smooth(problem: Problem, settings: Settings, plan: Plan, norms: Floats) -> Rule:
    sizes, smoothing = plan.batches.partition.sizes, problem.loss.smoothing
    share = sizes / sizes.sum()
    constants = norms + smoothing * plan.penalty * share
    probabilities, step = smooth_rule(sizes, constants, settings.sampling)
    if not isinstance(settings.step_size, str):
        step = float(settings.step_size)
    return Rule(probabilities, share, norms, constant=step * smoothing)


def _kinked(problem: Problem, settings: Settings, plan: Plan, norms: Floats) -> Rule:
    """The paper has no step without a penalty, nor in another metric than its own."""
    count, harmonic = len(norms), np.inf
    bounds = problem.loss.steepest * np.sqrt(_masses(plan) * norms) + plan.penalty / count
    probabilities = proportional(bounds) if settings.sampling == "weighted" else uniform(count)
    if not isinstance(settings.step_size, str):
        harmonic = float(settings.step_size) / problem.design.mass
    elif plan.penalty and settings.sgd_precondition == "none":
        harmonic = 1 / plan.penalty
    return Rule(probabilities, uniform(count), norms, harmonic=harmonic)


def _masses(plan: Plan) -> Floats:
    """Return the total weight of each batch."""
    order, bounds = plan.batches.partition
    return np.add.reduceat(plan.chunk.weight[order], bounds[:-1])


def _mean_penalty(problem: Problem, plan: Plan) -> float:
    """Return the penalty's curvature in the metric, averaged over the light columns by norm."""
    light = plan.metric.light
    squares = light * problem.design.norms[: len(light)] ** 2
    if not squares.any():
        return 0.0
    return float(proportional(squares) @ (light * problem.penalty.l2[:-1]))


def _first_radius(problem: Problem, plan: Plan) -> float:
    """Guess the distance to the optimum, as if the columns were orthogonal and fitted y."""
    design = problem.design
    column_norm = np.sqrt((plan.batches.trace or 1.0) / design.n_columns)
    return float(problem.size[0] * np.sqrt(design.mass) / column_norm)


def widened(rule: Rule, plan: Plan, moved: Floats) -> Rule:
    """Return the rule with a radius no less than the distance that the light columns have moved."""
    light = plan.metric.light
    distance = np.sqrt(np.sum(moved[:, : len(light)] ** 2 / np.where(light > 0, light, np.inf)))
    return rule._replace(radius=max(rule.radius, float(distance)))


def first_energy(problem: Problem, plan: Plan, rule: Rule) -> float:
    """Return the `Iterate.energy` to start from, which is what a step from zero should add."""
    loss, drawn = problem.loss, rule.probabilities > 0
    slope = min(loss.steepest, problem.size[0] / loss.smoothing if loss.smoothing else np.inf)
    squares = (_masses(plan) * rule.norms)[drawn] / rule.probabilities[drawn]
    return float(slope**2 * squares.sum()) or 1.0
