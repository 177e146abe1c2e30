"""One run of the paper's method, watched step by step, and means over many."""

import time
from typing import NamedTuple

import numpy as np

from sklearn_wbsgd import plan_batches
from sklearn_wbsgd._phases.batches.sgd import Running
from sklearn_wbsgd._runtime.threads import threads
from sklearn_wbsgd._settings import Settings
from sklearn_wbsgd.theory import least_squares_bound

from ..internals import least_squares
from . import systems

ACCURACY = 1e-5
#: The step counts at which the error is looked at.
CHECKS = np.unique(np.geomspace(10, 4e5, 110).astype(int))


class Setup(NamedTuple):
    """A kind of system and a way to solve it."""

    system: str
    batch_size: int
    partition: str = "sorted"
    sampling: str = "weighted"
    lipschitz: str = "exact"
    #: The paper's "(opt)": probabilities from the estimate, the step from exact norms.
    exact_step: bool = False
    noisy: bool = False


class Outcome(NamedTuple):
    #: ‖x - x*‖ at each of `CHECKS`, and NaN once the run has ended.
    errors: np.ndarray
    #: Steps until the error was below `ACCURACY`; infinite if it never was.
    steps: float
    #: ‖A‖_F² / Σ‖A_τ‖², by the norms that the run used.
    predicted: float


def make_solver(setup, A, y, seed, step_size="published"):
    """Return the object behind ``solver="sgd"``, which can be stopped after any step."""
    pairs = setup.system == "dft"  # the two real rows of a complex one share a batch
    settings = Settings(
        solver="sgd",
        batch_size=setup.batch_size * (1 + pairs),
        partition="contiguous" if pairs else setup.partition,
        sampling=setup.sampling,
        lipschitz=setup.lipschitz,
        step_size=step_size,
    )
    return Running(least_squares(A, y, 0.0, False, settings, seed))


def _noisy_step(setup, A, residual, seed):
    """The theory's step for ε = 0.1, from residuals overstated by a tenth."""
    plan = plan_batches(A, setup.batch_size, partition=setup.partition, random_state=seed)
    norms = [1.1 * np.linalg.norm(residual[batch]) for batch in plan.batches]
    known = {"sigma_min": np.linalg.svd(A, compute_uv=False)[-1], "residual": norms}
    bound = least_squares_bound(
        plan, epsilon=0.1, initial_error=1, sampling=setup.sampling, **known
    )
    return bound.step_size


def draw_system(setup, seed):
    """Return A, y and the least-squares solution."""
    rng = np.random.default_rng([seed, 1])
    A = getattr(systems, setup.system)(rng)
    solution = systems.phantom() if setup.system == "tomography" else rng.normal(size=A.shape[1])
    y = A @ solution
    if setup.noisy:
        noise = rng.normal(size=len(y))
        y += noise / np.linalg.norm(noise)
        solution = np.linalg.lstsq(A, y, rcond=None)[0]
    return A, y, solution


def trial(setup, seed):
    A, y, solution = draw_system(setup, seed)
    step_size = _noisy_step(setup, A, y - A @ solution, seed) if setup.noisy else "published"
    solver = make_solver(setup, A, y, seed, step_size)
    if setup.exact_step:
        exact = make_solver(setup._replace(lipschitz="exact"), A, y, seed).plan.batches.constants
        solver = make_solver(setup, A, y, seed, 1 / (4 * exact.sum()))

    last = 20_000 if setup.system == "tomography" else 25_000 if setup.noisy else np.inf
    errors, steps = np.full(len(CHECKS), np.nan), np.inf
    for k, check in enumerate(CHECKS[last >= CHECKS]):
        solver.take_steps(check - solver.steps)
        errors[k] = np.linalg.norm(solver.coef[0, :-1] - solution)
        if errors[k] < ACCURACY and steps == np.inf:
            steps = np.interp(np.log(ACCURACY), np.log(errors[[k, k - 1]]), CHECKS[[k, k - 1]])
        if not ACCURACY / 10 < errors[k] < 1e10:
            break
    predicted = np.sum(A**2) / solver.plan.batches.constants.sum()
    return Outcome(errors, steps, predicted / (1 + (setup.system == "dft")))


def mean_outcome(setup, n_trials):
    with threads(1):
        outcomes = [trial(setup, seed) for seed in range(n_trials)]
    return Outcome(*(np.mean(values, axis=0) for values in zip(*outcomes, strict=True)))


def mean_seconds(setup, steps, n_trials):
    """Return the time to plan the batches and take that many steps, on one core."""
    times = []
    with threads(1):
        for seed in range(n_trials):
            A, y, _ = draw_system(setup, seed)
            start = time.perf_counter()
            make_solver(setup, A, y, seed).take_steps(round(steps))
            times.append(time.perf_counter() - start)
    return float(np.median(times))
