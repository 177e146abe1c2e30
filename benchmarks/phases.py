"""python -m benchmarks.phases [pattern]: what each phase and preconditioner is worth. Unix only."""

import re
import signal
import sys
import warnings
from collections import defaultdict
from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np
from sklearn.base import clone

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC
from sklearn_wbsgd._problem.workspace import Workspace
from sklearn_wbsgd._solver import loop, policy
from tests.reference import loss_of

from . import publish, sweep
from .data import load
from .everyday import KINDS, TEXT, Kind, bands, hinge, ids, logistic, squared_hinge, timed

#: What can be switched off, and the names of the phases that go with it.
PARTS = {
    "weighted batches": "^batches",
    "their dual ascent": "ascent",
    "Newton": "^newton",
    "small Newton": "^small newton",
    "interior point": "^interior",
    "rows at the kink": "kink",
    "subsample": "^subsample",
    "quasi-Newton": "^quasi",
    "proximal Newton": "^proximal newton",
    "joint Hessian": "joint",
    "diagonal": "diagonal",
    "small block": "small block",
    "middle block": "middle block",
    "estimated Hessian": "estimated",
    "full Hessian": "full",
    "row span": "row span",
}
#: A fit without some part is stopped at this multiple of its usual time, plus a second.
PATIENCE = 4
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
    logistic("`tidyr/who`, three classes", partial(_raw_classes, "tidyr/who")),
    logistic(
        "`tidyr/world_bank_pop`, three classes", partial(_raw_classes, "tidyr/world_bank_pop")
    ),
]


class OutOfTime(BaseException):
    pass


def _interrupt(*_):
    raise OutOfTime


def phases_used(model, X, y):
    """Return the names of the phases that a fit runs, in the order of their first rounds."""
    names, real = {}, loop.Fit.advance

    def advance(fit, place):
        names[fit.histories[place].fresh.name] = None
        real(fit, place)

    with mock.patch.object(loop.Fit, "advance", advance):
        timed(model, X, y)
    return list(names)


@contextmanager
def switched_off(pattern):
    """Hide phases and blocks by name. The phases of a hidden block get the next one instead."""
    phases, blocks = policy.candidates, Workspace.partial_blocks.func

    def shown(items):
        return [each for each in items if not re.search(pattern, each.name)]

    with (
        mock.patch.object(policy, "candidates", lambda *given: shown(phases(*given))),
        mock.patch.object(Workspace, "partial_blocks", property(lambda own: shown(blocks(own)))),
    ):
        yield


def slowdown(model, X, y, seconds, without="^$", **change):
    """Return how many times as long a changed fit takes, or None if it does not end in time."""
    with switched_off(without), warnings.catch_warnings(action="ignore"):
        signal.setitimer(signal.ITIMER_REAL, PATIENCE * seconds + 1)
        try:
            fitted, changed = timed(clone(model).set_params(**change), X, y, most_seconds=0.3)
        except OutOfTime:
            return None
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    return changed / seconds if fitted.converged_ else None


def study(kind):
    """Only a part that the fit uses is switched off, since no other can change it."""
    X, y = kind.build()
    used = phases_used(kind.ours, X, y)
    vary = partial(slowdown, kind.ours, X, y, timed(kind.ours, X, y)[1])
    parts = {part: name for part, name in PARTS.items() if any(re.search(name, n) for n in used)}
    if loss_of(kind.ours) == "squared_error":  # its only other route is the batches, timed below
        parts.pop("Newton", None)
    order = np.argsort(y.reshape(len(y), -1)[:, 0])
    few = order[np.linspace(0, len(y) - 1, 200, dtype=int)]  # with the rarest label too
    clone(kind.ours).set_params(batch_size=8, tol=0.1).fit(X[few, :50], y[few])  # to compile
    found = {"used": used, "without": {part: vary(without=name) for part, name in parts.items()}}
    if "weighted batches" not in parts:
        found["batches"] = vary(partition="sequential")  # another name for the default order
    print(kind.name, found, flush=True)
    return found


def _times(ratio):
    return "no end" if ratio is None else f"{ratio:.1f}x"


def publish_tables(results):
    rows, best = [], defaultdict(list)
    for name, found in results.items():
        without = dict(found["without"])
        for part, ratio in without.items():
            best[part].append((ratio or float("inf"), name, ratio))
        if "batches" in found:
            verdict = f"one batch; batches: {_times(found['batches'])}"
        else:
            verdict = f"**batches**; without: {_times(without.pop('weighted batches'))}"
        others = "; ".join(f"{part}: {_times(ratio)}" for part, ratio in without.items())
        rows.append([name, verdict, others])
    header = ["fit", "its route, and the time of the other", "time without each other part"]
    publish.put_table("benchmarks.md", "phases", header, rows)
    for part in PARTS:
        print(part, max(best[part], default="is never used"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, _interrupt)
    stored, pattern = publish.read("phases"), "".join(sys.argv[1:2])
    results = {
        kind.name: study(kind) if re.search(pattern, kind.name) else stored[kind.name]
        for kind in CASES
    }
    publish.write("phases", {"machine": publish.machine()} | results)
    publish_tables(results)
