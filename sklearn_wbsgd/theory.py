"""The step sizes and iteration bounds of Needell and Ward, with our corrections.

A bound's ``step_size`` is what ``step_size=`` takes, in `weighted_sgd` and in the
estimators with ``solver="sgd"``. ``sampling="uniform"`` gives the uniform baseline.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._batching.sampling import SAMPLINGS
from ._input import validation as check
from ._plan import BatchPlan

__all__ = ["Bound", "hinge_bound", "least_squares_bound", "smooth_bound"]

_SAMPLING = {"sampling": check.one_of(*SAMPLINGS)}
_ACCURACY = {"epsilon": check.POSITIVE, "initial_error": check.NON_NEGATIVE}


class Bound(NamedTuple):
    """A step size, and how many steps of that size suffice."""

    #: The paper's γ.
    step_size: float
    #: The paper's k.
    n_steps: int


def smooth_bound(
    lipschitz: ArrayLike,
    *,
    strong_convexity: float,
    epsilon: float,
    initial_error: float,
    gradient_noise: float = 0.0,
    sampling: str = "weighted",
) -> Bound:
    """Bound the steps until E‖x - x*‖² ≤ ε, for F the mean of smooth convex functions g_τ.

    With L the mean of the constants, or their maximum for uniform draws,
    γ = με / (4 (εμL + σ²)) and k = 4 log(2ε₀/ε) (L/μ + σ²/(μ²ε)).

    Parameters
    ----------
    lipschitz : array-like of shape (n_batches,)
        The Lipschitz constant of each gradient ∇g_τ.
    strong_convexity : float
        μ, the strong convexity of F.
    epsilon : float
        ε, the mean squared error to reach.
    initial_error : float
        ε₀, at least ‖x₀ - x*‖².
    gradient_noise : float, default=0.0
        σ², at least the mean over batches of ‖∇g_τ(x*)‖².
    sampling : {"weighted", "uniform"}, default="weighted"
        How batches are drawn.

    Returns
    -------
    bound : Bound
    """
    rules = {"strong_convexity": check.POSITIVE, "gradient_noise": check.NON_NEGATIVE}
    check.check_parameters("smooth_bound", locals(), rules | _ACCURACY | _SAMPLING)
    constants = check.check_constants(lipschitz)
    typical = constants.mean() if sampling == "weighted" else constants.max()
    step = float(1 / (4 * (typical + gradient_noise / (strong_convexity * epsilon))))
    logarithm = math.log(max(2 * initial_error / epsilon, 1.0))
    return Bound(step, math.ceil(logarithm / (step * strong_convexity)))


def least_squares_bound(
    plan: BatchPlan,
    *,
    sigma_min: float,
    epsilon: float,
    initial_error: float,
    residual: float | ArrayLike = 0.0,
    sampling: str = "weighted",
) -> Bound:
    """Bound the steps until E‖x - x*‖² ≤ ε, for F = ½‖Ax - y‖².

    The bound is for the last iterate, with ``alpha=0``, ``fit_intercept=False`` and
    ``average=0``. On a consistent system, its step is that of ``step_size="published"``.

    Parameters
    ----------
    plan : BatchPlan
        The batches of A, with exact norms.
    sigma_min : float
        The smallest singular value of A.
    epsilon : float
        ε, the mean squared error to reach.
    initial_error : float
        At least ‖x₀ - x*‖².
    residual : float or array-like of shape (n_batches,), default=0.0
        At least ‖Ax* - y‖, which is 0 for a consistent system. One such number for each
        batch gives a longer step.
    sampling : {"weighted", "uniform"}, default="weighted"
        How batches are drawn.

    Returns
    -------
    bound : Bound

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_wbsgd import plan_batches
    >>> plan = plan_batches(np.eye(8), 1)
    >>> least_squares_bound(plan, sigma_min=1, epsilon=1e-6, initial_error=1)
    Bound(step_size=0.03125, n_steps=465)
    """
    rules = {"sigma_min": check.POSITIVE} | _ACCURACY | _SAMPLING
    check.check_parameters("least_squares_bound", locals(), rules)
    sizes = np.array([len(batch) for batch in plan.batches])
    norms = np.asarray(residual, dtype=float)
    if norms.shape not in ((), sizes.shape) or not (np.isfinite(norms) & (norms >= 0)).all():
        raise ValueError(f"residual must be one norm, or one for each of the {len(sizes)} batches.")
    # A weighted draw has probability |τ|/2n or more, which for a short batch is below 1/2d.
    rarity = sizes.sum() / sizes if sampling == "weighted" else len(sizes)
    noise = rarity * plan.lipschitz * norms**2
    return smooth_bound(
        len(sizes) * plan.lipschitz,
        strong_convexity=sigma_min**2,
        epsilon=epsilon,
        initial_error=initial_error,
        gradient_noise=float(noise.sum() if norms.ndim else noise.max()),
        sampling=sampling,
    )


def hinge_bound(
    plan: BatchPlan,
    *,
    regularization: float,
    epsilon: float,
    average: float = 0.5,
    sampling: str = "weighted",
) -> Bound:
    """Bound the steps until E[F(x) - F(x*)] ≤ ε, for F = mean(hinge) + (λ/2)‖x‖².

    Step k has length ``step_size / k``, with ``step_size`` = 1/λ. The number of steps is
    m G² / (λε), with m = 1 - log min(average, 1 - average) and G the mean of the
    batches' constants, or their root mean square for uniform draws. It holds only up to
    a constant factor that the paper does not name, taken here as 1.

    Parameters
    ----------
    plan : BatchPlan
        The batches of X.
    regularization : float
        λ, which is 1/(nC).
    epsilon : float
        ε, the excess objective to reach.
    average : float, default=0.5
        The final share of the steps that is averaged, strictly between 0 and 1.
    sampling : {"weighted", "uniform"}, default="weighted"
        How batches are drawn.

    Returns
    -------
    bound : Bound
    """
    rules = {"regularization": check.POSITIVE, "epsilon": check.POSITIVE, "average": check.FRACTION}
    check.check_parameters("hinge_bound", locals(), rules | _SAMPLING)
    sizes = np.array([len(batch) for batch in plan.batches])
    constants = np.sqrt(sizes * plan.lipschitz) / sizes.mean() + regularization
    square = constants.mean() ** 2 if sampling == "weighted" else np.mean(constants**2)
    factor = 1 - math.log(min(average, 1 - average))
    return Bound(1 / regularization, math.ceil(factor * square / (regularization * epsilon)))
