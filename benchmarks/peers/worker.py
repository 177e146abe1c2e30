"""The process in which one library fits one case. `run.Runner` starts it and talks to it.

Each line of input is a request, and each line of output is its answer. A fit that outlasts its
limit ends the process, since compiled code cannot be interrupted in any other way. The answer is
then faulthandler's line, which begins with "Timeout".
"""

import faulthandler
import json
import os
import sys
import time
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..cases import POWERS
from ..data import FRAMES, load, load_frame
from ..optimum import best_intercept, relative_error
from .adapters import PEERS
from .targets import CASES

PENALISE_INTERCEPT = "LinearSVC", "Snap ML", "liblinear", "ReHLine"
#: No fit is repeated more often than this.
MOST_FITS = 200


def error_of(case, name, model, X, y):
    targets = [target for _, target in case.parts(y)]
    coef = np.asarray(model.coef_, dtype=float)
    coef = (coef.T if coef.shape[0] == X.shape[1] else coef).reshape(len(targets), -1)
    intercept = np.broadcast_to(np.ravel(model.intercept_), len(targets))
    if name.startswith(PENALISE_INTERCEPT) and np.isfinite(coef).all():
        lines = zip(targets, coef, intercept, strict=True)
        intercept = [best_intercept(case, X, *line) for line in lines]
    return float(relative_error(case, X, y, coef, intercept))


def answer(case, name, X, y, rows, out, *, tol, limit, repeats):
    """Return the median time of some fits, their error, and whether they ran out of iterations.

    ``rows`` is X in the form that the library gets.
    """
    given, times = 1.0 * (y > 0) if name == "glum" and case.classifies else y, []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(min(repeats, MOST_FITS)):
            model = PEERS[name].make(case, len(y), tol)
            faulthandler.dump_traceback_later(limit, file=out, exit=True)
            start = time.perf_counter()
            model.fit(rows, given)
            times.append(time.perf_counter() - start)
            faulthandler.cancel_dump_traceback_later()
    return {
        "seconds": float(np.median(times)),
        "error": error_of(case, name, model, X, y),
        "gave up": any(issubclass(each.category, ConvergenceWarning) for each in caught),
    }


def serve(case, name, out):
    PEERS[name].make(case, 1, 0.1)  # it may refuse the case before any data is loaded
    X, y = load(case.data)
    if name == "skglm":  # it compiles in every process
        rows = slice(None, None, 1 + len(y) // 1000)
        PEERS[name].make(case, len(y), 0.1).fit(X[rows], y[rows])
    source, given = case.data.split("_")[0], X
    if name == "glum" and case.loss in POWERS and source in FRAMES:  # it is quickest on categories
        given = load_frame(source)[0]
    for line in sys.stdin:
        print(
            json.dumps(answer(case, name, X, y, given, out, **json.loads(line))),
            file=out,
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with os.fdopen(os.dup(1), "w") as out:
        os.dup2(2, 1)  # some libraries print
        try:
            serve(CASES[sys.argv[1]], sys.argv[2], out)
        except (ValueError, RuntimeError, TypeError, ZeroDivisionError, ImportError) as error:
            print(json.dumps({"failure": f"refused: {str(error).splitlines()[0][:100]}"}), file=out)
