"""python -m benchmarks.paper: run every experiment, and redraw docs/paper.md."""

import argparse
import time

from joblib import Parallel, delayed

from .. import publish
from . import claims, extensions, figures
from .experiments import FLOP_RUNS, all_setups
from .trials import mean_outcome, mean_seconds

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    trials, start = parser.parse_args().trials, time.perf_counter()

    extensions.table_trial(0)  # builds the data and compiles, once for all workers
    setups, parallel = all_setups(), Parallel(n_jobs=2)
    outcomes = dict(
        zip(setups, parallel(delayed(mean_outcome)(each, trials) for each in setups), strict=True)
    )
    svm, table = (
        extensions.medians(parallel(delayed(run)(seed) for seed in range(trials)))
        for run in (extensions.svm_trial, extensions.table_trial)
    )
    seconds = [mean_seconds(each, outcomes[each].steps, trials) for each in FLOP_RUNS]

    claims.step_counts(outcomes)
    claims.verdicts(outcomes, seconds)
    figures.convergence(outcomes)
    figures.effects(outcomes)
    figures.costs(outcomes, seconds)
    figures.tomography()
    figures.extensions(svm, table)
    about = {"machine": publish.machine(), "trials": trials, "seconds": time.perf_counter() - start}
    steps = {
        " ".join(map(str, each)): outcome.steps
        for each, outcome in outcomes.items()
        if outcome.steps < 1e9
    }
    publish.write("paper", about | {"svm": svm, "table": table, "seconds by size": seconds} | steps)
