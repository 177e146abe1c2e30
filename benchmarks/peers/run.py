"""Find each library's quickest accurate fit of a case, and stop those that cannot win."""

import json
import math
import subprocess
import sys
from contextlib import closing

from ..optimum import optima
from .adapters import OURS, PEERS, SCIKIT_LEARN

#: A fit gets so many times our own time.
HEAD_START = 300
#: It gets only this many times that of a peer which has already reached the accuracy.
BEHIND_THE_BEST = 2
#: In seconds, no limit is outside these.
SHORTEST_LIMIT, LONGEST_LIMIT = 2, 30
#: Our first fit of a case may have to compile.
OUR_LIMIT = 300
#: Tolerances start here, and fall tenfold so many times at most.
LOOSEST, MOST_TOLERANCES = 100, 16
#: Beyond its default, a slow peer goes on only while its error falls to this share of what it was.
PROGRESS = 0.8
#: A fit of fewer seconds than this is not slow.
QUICK = 0.5
#: The fit that counts is repeated for about so many seconds.
TIMING_SECONDS = 2


class Runner:
    """One library on one case, in a `worker` of its own."""

    def __init__(self, python, case, name, limit):
        command = [python, "-m", "benchmarks.peers.worker", case.name, name]
        self.limit, pipe = limit, subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0)

    def fit(self, tol, repeats=1):
        """Return the time and error of a fit, or why there are none. A failure ends the worker."""
        request = {"tol": tol, "limit": self.limit, "repeats": repeats}
        self.process.stdin.write(f"{json.dumps(request)}\n".encode())
        line = self.process.stdout.readline()
        if line.startswith(b"Timeout"):
            return {"tol": tol, "failure": f"over {self.limit} s"}
        return {"tol": tol} | (json.loads(line) if line else {"failure": "crashed"})

    def timed(self, fit):
        """Return a fit with the median time of several, if it is quick."""
        repeats = int(TIMING_SECONDS / fit.get("seconds", math.inf))
        return self.fit(fit["tol"], max(repeats, 3)) if repeats else fit

    def close(self):
        self.process.kill()
        self.process.wait()


def search(runner, default, accuracy):
    """Return the fit that counts, and all fits tried, from the loosest tolerance on.

    The first that reaches the accuracy counts. Failing that, the one at the library's default
    does, or the last before it.
    """
    fits = []
    tolerances = [float(f"{LOOSEST}e-{k}") for k in range(MOST_TOLERANCES)] if default else [None]
    for tol in tolerances:
        fits.append(fit := runner.fit(tol))
        if fit.get("error", math.inf) <= accuracy:
            return runner.timed(fit), fits
        if "failure" in fit or fit["gave up"]:
            break
        # A fit may have passed two tolerances in its last iteration.
        is_costly = default and tol < default and fit["seconds"] > QUICK
        if is_costly and not fit["error"] < PROGRESS * fits[-3]["error"]:
            break
    return [fit for fit in fits if not default or fit["tol"] >= default][-1], fits


def limit_for(name, results, accuracy):
    """Return the seconds that a peer gets. scikit-learn's solvers race only each other."""
    rivals = (SCIKIT_LEARN if name in SCIKIT_LEARN else results.keys() - {OURS}) & results.keys()
    fits = [results[rival]["counted"] for rival in rivals]
    times = [fit["seconds"] for fit in fits if fit.get("error", math.inf) <= accuracy]
    limit = HEAD_START * results[OURS]["counted"]["seconds"]
    limit = min(limit, BEHIND_THE_BEST * min(times, default=math.inf), LONGEST_LIMIT)
    return math.ceil(max(limit, SHORTEST_LIMIT))


def run_case(case, older_python):
    """Return, for each library, the fit that counts and all fits tried.

    ``older_python`` runs the peers that cannot be installed beside the newest libraries.
    """
    optima(case)
    with closing(Runner(sys.executable, case, OURS, limit=OUR_LIMIT)) as runner:
        runner.fit(case.accuracy)  # loads or compiles our kernels
        fit = runner.timed(runner.fit(case.accuracy))
    results = {OURS: {"counted": fit, "fits": [fit]}}
    print(f"{case.name:28} {OURS:18} {fit}", flush=True)
    for name, peer in PEERS.items():
        if name == OURS or case.loss not in peer.losses or case.data.split("_")[0] in peer.left_out:
            continue
        limit = limit_for(name, results, case.accuracy)
        python = older_python if peer.needs_older else sys.executable
        with closing(Runner(python, case, name, limit)) as runner:
            counted, fits = search(runner, peer.tolerance, case.accuracy)
        results[name] = {"counted": counted, "fits": fits}
        print(f"{case.name:28} {name:18} {counted}", flush=True)
    return results
