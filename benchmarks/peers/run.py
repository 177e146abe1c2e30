"""Time every library on a case, each in a process of its own that can be stopped."""

import multiprocessing
import time
import warnings

import numpy as np

from ..data import load
from ..optimum import best_intercept, optima, relative_error
from .adapters import OURS, PEERS

#: Seconds allowed for one fit of a patient peer. Any other gets the short limit, or so many times
#: our own time if that is longer.
LONG_LIMIT, SHORT_LIMIT, HEAD_START = 900, 10, 20
#: No tolerance is loosened beyond this.
LOOSEST = 100
PENALISE_INTERCEPT = "LinearSVC", "Snap ML", "liblinear", "ReHLine"


def _time_fit(make, X, y):
    """Return a model and its median time, over as many fits as take a second or two."""
    times = []
    while not times or (sum(times) < 1.5 and len(times) < 200) or (len(times) < 3 and times[0] < 3):
        model, start = make(), time.perf_counter()
        model.fit(X, y)
        times.append(time.perf_counter() - start)
    return model, float(np.median(times))


def _error(case, name, model, X, y):
    targets = case.targets(y)
    coef = np.asarray(model.coef_, dtype=float)
    coef = (coef.T if coef.shape[0] == X.shape[1] else coef).reshape(len(targets), -1)
    intercept = np.broadcast_to(np.ravel(model.intercept_), len(targets))
    if name.startswith(PENALISE_INTERCEPT) and np.isfinite(coef).all():
        lines = zip(targets, coef, intercept, strict=True)
        intercept = [best_intercept(case, X, *line) for line in lines]
    return relative_error(case, X, y, coef, intercept)


def _serve(case, name, pipe):
    """Answer each tolerance with word that the fit has ended, and then with its outcome."""
    warnings.simplefilter("ignore")
    (X, y), make = load(case.data), PEERS[name].make
    given = 1.0 * (y > 0) if name == "glum" and case.classifies else y
    try:
        if name in (OURS, "skglm"):  # load or compile their kernels
            make(case, len(y), 0.1).fit(X[:: 1 + len(y) // 1000], y[:: 1 + len(y) // 1000])
        pipe.send("ready")
        while True:
            tol = pipe.recv()
            model, seconds = _time_fit(lambda tol=tol: make(case, len(y), tol), X, given)
            pipe.send("fitted")
            pipe.send({"tol": tol, "seconds": seconds, "error": _error(case, name, model, X, y)})
    except (ValueError, RuntimeError, TypeError, ZeroDivisionError, ImportError) as error:
        pipe.send(f"refused: {str(error).splitlines()[0][:100]}")


class Runner:
    """One library on one case."""

    def __init__(self, case, name, limit):
        self.case, self.name, self.limit, self.process = case, name, limit, None

    def fit(self, tol):
        """Return the time and error of a fit, or why there are none."""
        try:
            if self.process is None:
                context = multiprocessing.get_context("spawn")
                self.pipe, other = context.Pipe()
                self.process = context.Process(target=_serve, args=(self.case, self.name, other))
                self.process.start()
                other.close()
                self.pipe.recv()
            self.pipe.send(tol)
            failure = self.pipe.recv() if self.pipe.poll(self.limit) else f"over {self.limit} s"
            if failure == "fitted":
                return self.pipe.recv()
        except (EOFError, ConnectionError):
            failure = "crashed"
        self.close()
        return {"tol": tol, "failure": failure}

    def close(self):
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.process = None


def search(runner, default, accuracy):
    """Return the fit that counts, and all fits tried.

    From the default, the tolerance moves tenfold: looser while the fit reaches the accuracy or
    runs out of time, or else tighter while that still helps. Failing all, the default counts.
    """

    def may_loosen(fit):
        # SGD stops when its progress slows, which is far from the optimum at any tolerance.
        is_slow = fit.get("failure", "").startswith("over") and not runner.name.startswith("SGD")
        return is_slow or fit.get("error", np.inf) <= accuracy

    fits = [runner.fit(default)]
    if default is None:
        return fits[0], fits
    if may_loosen(fits[0]):
        while may_loosen(fits[-1]) and fits[-1]["tol"] < LOOSEST:
            fits.append(runner.fit(fits[-1]["tol"] * 10))
    elif fits[0].get("seconds", np.inf) < 100:  # a longer fit has run into its limit on iterations
        while len(fits) < 7 and fits[-1].get("error", 0) > accuracy:
            fits.append(runner.fit(fits[-1]["tol"] / 10))
            # A quick fit may just have passed both tolerances in its last iteration.
            earlier = fits[-3:-2] if fits[-1].get("seconds", np.inf) < 2 else fits[-2:-1]
            if earlier and not fits[-1].get("error", np.inf) < 0.8 * earlier[0]["error"]:
                break
    reached = [fit for fit in fits if fit.get("error", np.inf) <= accuracy]
    return (min(reached, key=lambda fit: fit["seconds"]) if reached else fits[0]), fits


def run_case(target):
    """Return, for each library, the fit that counts and all fits tried."""
    case, results, short = target.case, {}, LONG_LIMIT
    optima(case)
    for name, peer in PEERS.items():
        if case.loss not in peer.losses:
            continue
        runner = Runner(case, name, LONG_LIMIT if name in target.patient else short)
        if name == OURS:  # it comes first, and its default counts
            fits = [counted := runner.fit(case.accuracy)]
            short = max(SHORT_LIMIT, round(HEAD_START * counted["seconds"]))
        else:
            counted, fits = search(runner, peer.tolerance, case.accuracy)
        runner.close()
        results[name] = {"counted": counted, "fits": fits}
        print(f"{case.name:28} {name:18} {counted}", flush=True)
    return results
