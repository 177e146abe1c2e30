"""The paper's main algorithm, for any smooth objective."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._batching.sampling import SAMPLINGS, IndependentDraws, smooth_rule
from ._input import validation as check
from ._runtime.threads import split
from ._types import Floats

#: A run has diverged once a gradient is this many times the largest at the start.
_DIVERGED = 1e6


def weighted_sgd(
    batch_gradient: Callable[[Floats, int], ArrayLike],
    lipschitz: ArrayLike,
    x0: ArrayLike,
    *,
    n_steps: int,
    step_size: float | str = "auto",
    sampling: str = "weighted",
    average: float = 0.0,
    random_state: Any = None,
) -> Floats:
    """Minimise the mean of d smooth convex functions g_τ by SGD with weighted sampling.

    Each step draws τ with probability p = 1/(2d) + L_τ/(2ΣL), and moves x by
    -``step_size`` ∇g_τ(x) / (d p). It runs all ``n_steps`` and promises no accuracy:
    `sklearn_wbsgd.theory.smooth_bound` gives a step and a count that do.

    Parameters
    ----------
    batch_gradient : callable
        ``batch_gradient(x, k)`` returns ∇g_k(x), for k from 0 to d - 1.
    lipschitz : array-like of shape (d,)
        The Lipschitz constant L_τ of each gradient.
    x0 : array-like
        The start, of any shape. It is not changed.
    n_steps : int
        How many steps to take.
    step_size : "auto" or float, default="auto"
        "auto" is a quarter of the inverse of the mean constant, or of the largest for
        uniform draws. Where the g_τ have different minimisers, lower it or average.
    sampling : {"weighted", "uniform"}, default="weighted"
        How batches are drawn.
    average : float, default=0.0
        The final share of the steps that is averaged. 0 keeps the last iterate.
    random_state : int, RandomState or Generator, default=None
        Seeds the draws.

    Returns
    -------
    x : ndarray, shaped as ``x0``

    Raises
    ------
    ValueError
        If the steps diverge.

    Examples
    --------
    >>> from sklearn_wbsgd import weighted_sgd
    >>> slopes = [1.0, 100.0]
    >>> weighted_sgd(lambda x, k: slopes[k] * (x - 3), slopes, [0.0], n_steps=200).round(6)
    array([3.])
    """
    rules = {
        "batch_gradient": check.Rule(callable, "a function"),
        "n_steps": check.NATURAL,
        "step_size": check.one_of("auto") | check.POSITIVE,
        "sampling": check.one_of(*SAMPLINGS),
        "average": check.SHARE,
        "random_state": check.SEED,
    }
    check.check_parameters("weighted_sgd", locals(), rules)
    constants, start = check.check_constants(lipschitz), np.array(x0, dtype=np.float64)
    if not np.isfinite(start).all():
        raise ValueError("x0 contains NaN or infinity.")
    count = len(constants)
    probabilities, automatic = smooth_rule(np.ones(count, np.int64), constants / count, sampling)
    lengths = (automatic if isinstance(step_size, str) else step_size) / (count * probabilities)
    draws = IndependentDraws(probabilities, np.random.default_rng(check.draw_seed(random_state)))

    def gradient_at(x: Floats, batch: int) -> Floats:
        gradient = np.asarray(batch_gradient(x, batch), dtype=np.float64)
        if gradient.shape != x.shape:
            raise ValueError(f"batch_gradient returned shape {gradient.shape}, not {x.shape}.")
        return gradient

    x, total, limit = start.copy(), np.zeros_like(start), 0.0
    averaged = max(1, round(average * n_steps))
    for part in split(n_steps, n_steps // 4096):
        for step, batch in enumerate(draws.take(part.stop - part.start).tolist(), part.start):
            gradient = gradient_at(x, batch)
            size = float(np.abs(gradient).max())
            limit = limit or _DIVERGED * size
            if not size <= limit:  # the first batch may have been nearly solved at the start
                limit = _DIVERGED * max(np.abs(gradient_at(start, k)).max() for k in range(count))
            if not size <= limit < np.inf:
                raise ValueError(
                    f"The steps diverged with step_size={step_size!r}. Lower it, and check "
                    "that batch_gradient is finite and lipschitz is not too low."
                )
            x = x - lengths[batch] * gradient
            if step >= n_steps - averaged:
                total += x
    return total / averaged if n_steps else x
