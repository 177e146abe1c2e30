"""python -m benchmarks.peers [case ...]: run cases, then redraw the report."""

import argparse
import sys

from .. import publish
from . import report
from .run import run_case
from .targets import CASES

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"cases: {' '.join(CASES)}")
    parser.add_argument("cases", nargs="*", help="default: all")
    parser.add_argument("--report", action="store_true", help="only redraw from stored results")
    parser.add_argument(
        "--older", default=sys.executable, help="a Python that has adelie and scikit-learn-intelex"
    )
    arguments = parser.parse_args()
    for name in [] if arguments.report else arguments.cases or CASES:
        result = run_case(CASES[name], older_python=arguments.older)
        stored = publish.read("peers")
        machines = stored.get("machines", {}) | {name: publish.machine()}
        publish.write("peers", stored | {"machines": machines, name: result})
    report.tables(publish.read("peers"))
    report.figure(publish.read("peers"))
