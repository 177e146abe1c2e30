"""python -m benchmarks.peers [case ...]: run cases, then redraw the report."""

import argparse

from .. import publish
from . import report
from .run import run_case
from .targets import TARGETS

if __name__ == "__main__":
    targets = {target.case.name: target for target in TARGETS}
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"cases: {' '.join(targets)}")
    parser.add_argument("cases", nargs="*", help="default: all")
    parser.add_argument("--report", action="store_true", help="only redraw from stored results")
    arguments = parser.parse_args()
    for name in [] if arguments.report else arguments.cases or targets:
        result = run_case(targets[name])
        stored = publish.read("peers")
        machines = stored.get("machines", {}) | {name: publish.machine()}
        publish.write("peers", stored | {"machines": machines, name: result})
    report.tables(publish.read("peers"))
    report.figure(publish.read("peers"))
