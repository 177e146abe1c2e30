"""python -m benchmarks.phases [pattern]: what each phase and preconditioner is worth. Unix only."""

import re
import signal
import sys
import warnings
from collections import Counter
from contextlib import contextmanager
from functools import partial
from unittest import mock

from sklearn.base import clone

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC
from sklearn_wbsgd._problem.workspace import Workspace
from sklearn_wbsgd._solver import loop, policy

from . import publish, sweep
from .data import load
from .everyday import KINDS, TEXT, Kind, bands, hinge, ids, logistic, squared_hinge, timed

#: What can be switched off, and the names of the phases that go with it.
PARTS = {
    "weighted batches": "^batches",
    "dual ascent": "ascent",
    "Newton with a factor or conjugate gradients": "^newton, (?!L-BFGS|proximal)",
    "Newton with L-BFGS": "L-BFGS",
    "proximal Newton": "proximal",
    "compiled Newton": "^compiled",
    "interior point": "^interior",
    "rows at the kink": "kink",
    "subsample": "^subsample",
    "joint Hessian": "joint",
    "diagonal": "diagonal",
    "small block": "small block",
    "middle block": "middle block",
    "estimated Hessian": "estimated",
    "full Hessian": "full",
    "row span": "row span",
}
#: A part is worth its place in a fit, or a burden to it, if the time changes by this factor.
CLEAR_CHANGE = 1.15
#: A fit without some part is stopped at this multiple of its usual time, plus a second.
PATIENCE = 4
#: The alarm repeats after so many seconds, since it can strike while a thread pool holds its lock.
ALARM_INTERVAL = 5
_QUANTILE = WeightedBatchRegressor(0, loss="quantile", quantile=0.9)
_SPARSE_QUANTILE = clone(_QUANTILE).set_params(alpha=10.0, l1_ratio=1)


def _raw_classes(table):
    X, y = sweep.load(table)
    return X, sweep.labelled("softmax", y)


CASES = [
    *(kind for kind in KINDS if not kind.chunk),
    hinge("`adult`", partial(load, "adult")),
    hinge("`counts`", partial(load, "counts")),
    hinge("text", TEXT),
    hinge("3,000 rows of `fashion`", lambda: tuple(array[:3000] for array in load("fashion"))),
    squared_hinge("`fashion_shirt`", partial(load, "fashion_shirt")),
    Kind("quantile, `diamonds`", partial(load, "diamonds_raw"), _QUANTILE, None),
    Kind("quantile, `flights`", partial(load, "flights"), _QUANTILE, None),
    Kind("quantile, ids", partial(ids, 4000, (900, 500)), _QUANTILE, None),
    Kind("L1 quantile, `diamonds`", partial(load, "diamonds"), _SPARSE_QUANTILE, None),
    Kind("L1 hinge, 500 x 300", partial(bands, 500, 300), WeightedBatchSVC(l1_ratio=1), None),
    logistic("`fashion_shirt`", partial(load, "fashion_shirt")),
    logistic("`AER/CPSSW04`, three classes", partial(_raw_classes, "AER/CPSSW04")),
    logistic("`tidyr/who`, three classes", partial(_raw_classes, "tidyr/who")),
    logistic(
        "`tidyr/world_bank_pop`, three classes", partial(_raw_classes, "tidyr/world_bank_pop")
    ),
]


class OutOfTime(BaseException):
    pass


def _interrupt(*_):
    raise OutOfTime


@contextmanager
def watched_phases():
    """Collect the names of the phases that fits run, in the order of their first rounds."""
    names, real = {}, loop.Fit.advance

    def advance(fit, place):
        names[fit.histories[place].fresh.name] = None
        real(fit, place)

    with mock.patch.object(loop.Fit, "advance", advance):
        yield names


@contextmanager
def switched_off(pattern):
    """Hide phases and blocks by name. The phases of a hidden block get the next one instead."""
    candidates, blocks = policy.candidates, Workspace.partial_blocks.func

    def other_phases(*given):
        return [each for each in candidates(*given) if not re.search(pattern, each.fresh.name)]

    def other_blocks(workspace):
        return [each for each in blocks(workspace) if not re.search(pattern, each.name)]

    with (
        mock.patch.object(policy, "candidates", other_phases),
        mock.patch.object(Workspace, "partial_blocks", property(other_blocks)),
    ):
        yield


def slowdown(model, X, y, without):
    """Return how a fit ends without some phases, and how many times as long it takes."""
    seconds = timed(model, X, y, most_seconds=0.5)[1]
    limit = PATIENCE * seconds + 1
    with switched_off(without), watched_phases() as used:
        signal.setitimer(signal.ITIMER_REAL, limit, ALARM_INTERVAL)
        try:
            fitted, changed = timed(model, X, y, most_seconds=0.5)
        except OutOfTime:
            return "stopped", limit / seconds
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    if fitted.converged_:
        return "converged", changed / seconds
    return ("unconverged" if set(used) - {"subsample"} else "no other phase"), None


def study(kind):
    """Only a part that the fit uses is switched off, since no other can change it."""
    X, y = kind.build()
    with watched_phases() as used:
        timed(kind.ours, X, y, most_seconds=0.1)
    found = {
        part: slowdown(kind.ours, X, y, without=pattern)
        for part, pattern in PARTS.items()
        if any(re.search(pattern, name) for name in used)
    }
    print(kind.name, found, flush=True)
    return found


def summary(part, results):
    """Return the row of one part."""
    uses = [(*found[part], name) for name, found in results.items() if part in found]
    ends = Counter(end for end, _, _ in uses)
    ratios = sorted((ratio, end, name) for end, ratio, name in uses if ratio)
    slower = [each for each in ratios if each[0] > CLEAR_CHANGE]
    quicker = [each for each in ratios if each[0] < 1 / CLEAR_CHANGE]

    def described(chosen, place):
        if not chosen:
            return "0"
        ratio, end, name = chosen[place]
        return f"{len(chosen)} ({'over ' * (end == 'stopped')}{ratio:.1f}x: {name})"

    counts = len(uses), ends["no other phase"], ends["unconverged"]
    return [part, *counts, described(slower, -1), described(quicker, 0)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, _interrupt)
    stored, pattern = publish.read("phases"), "".join(sys.argv[1:2])
    results = {
        kind.name: study(kind) if re.search(pattern, kind.name) else stored[kind.name]
        for kind in CASES
    }
    publish.write("phases", {"machine": publish.machine()} | results)
    header = ["part", "fits that use it", "no other phase applies", "no proof without it"]
    header += ["slower without it (the most)", "quicker without it (the most)"]
    publish.put_table(publish.DETAILS, "phases", header, [summary(part, results) for part in PARTS])
