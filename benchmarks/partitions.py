"""python -m benchmarks.partitions: what each partition predicts, saves in steps, and costs."""

import time

import numpy as np
from scipy import sparse

from sklearn_wbsgd import plan_batches
from sklearn_wbsgd._phases.batches.sgd import Running
from sklearn_wbsgd._runtime.threads import threads
from sklearn_wbsgd._settings import Settings

from . import publish
from .cases import Case
from .costs import seconds as seconds_of
from .data import load
from .internals import least_squares

PARTITIONS = "random", "sorted", "spread"
BATCH_SIZE = 8
#: Steps are counted until the residual is this share of y, and looked at whenever they grow by 2%.
ACCURACY, GROWTH, MOST_STEPS = 0.03, 1.02, 10**8
SEEDS = range(5)


def steps_needed(X, partition, batch_size, seed):
    """Count the published steps on a consistent system, whose solution is drawn at random."""
    solution = np.random.default_rng([seed, 1]).normal(size=X.shape[1])
    settings = Settings("sgd", batch_size, partition, step_size="published")
    y, gram = X @ solution, X.T @ X
    with threads(2):
        solver = Running(least_squares(X, y, 0.0, False, settings, seed))
        while solver.steps < MOST_STEPS:
            solver.take_steps(1 + int((GROWTH - 1) * solver.steps))
            error = solver.coef[0, :-1] - solution
            if error @ gram @ error < ACCURACY**2 * (y @ y):
                return solver.steps
    return np.inf


def savings(name):
    """Return each partition's predicted and measured saving of steps, and its seconds to plan."""
    X, found = load(name)[0], {}

    def mean_steps(partition, size):
        if sparse.issparse(X) or X.shape[1] > 200:
            return np.nan  # wide rows make single steps slow
        return np.mean([steps_needed(X, partition, size, seed) for seed in SEEDS])

    plan_batches(X[:100], BATCH_SIZE, partition="spread")  # so that no timed call compiles
    single = mean_steps("sorted", 1)
    for partition in PARTITIONS:
        start = time.perf_counter()
        predicted = plan_batches(X, BATCH_SIZE, partition=partition, random_state=0).speedup
        seconds = time.perf_counter() - start
        found[partition] = predicted, single / mean_steps(partition, BATCH_SIZE), seconds
    return found


def default_solver(case):
    """Return the median seconds and passes of the default solver, at one batch size."""
    (X, y), found = load(case.data), {}
    size = case.ours(partition="spread").fit(X, y).batch_size_
    for partition in PARTITIONS:
        runs = []
        for seed in SEEDS[:3]:
            model = case.ours(partition=partition, batch_size=size, random_state=seed)
            taken = seconds_of(model.fit, X, y, repeats=1)
            runs.append((model.n_iter_, taken))
        found[partition] = np.median(runs, axis=0).tolist()
    return found


def _saving(predicted, measured, _):
    return f"{predicted:.2f}" + ("" if np.isnan(measured) else f" ({measured:.2f})")


def _planning_times(found):
    return ", ".join(f"{found[partition][2]:.2f} s" for partition in ("sorted", "spread"))


if __name__ == "__main__":
    steps = {name: savings(name) for name in ("adult", "flights", "diamonds", "fashion", "imdb")}
    rows = [
        [name, *(_saving(*own[each]) for each in PARTITIONS), _planning_times(own)]
        for name, own in steps.items()
    ]
    header = ["rows", *PARTITIONS, "planning sorted, spread"]
    publish.put_table(publish.DETAILS, "partitions", header, rows)

    cases = [Case("hinge", name) for name in ("adult", "flights_late", "imdb")]
    fits = {case.name: default_solver(case) for case in [*cases, Case("quantile", "diamonds_raw")]}
    rows = [
        [name, *(f"{seconds:.2f} s, {passes:.0f} passes" for passes, seconds in own.values())]
        for name, own in fits.items()
    ]
    publish.put_table(publish.DETAILS, "partitions-default", ["case", *PARTITIONS], rows)
    publish.write("partitions", {"machine": publish.machine()} | steps | fits)
