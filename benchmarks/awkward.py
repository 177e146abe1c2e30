"""python -m benchmarks.awkward: generated problems that combine awkward traits."""

import argparse
from collections import Counter

import joblib

from tests.awkward.generator import FIRST_DEVIANCE, generate
from tests.awkward.verdict import FAULTS, judge

from . import publish

SEEDS = [*range(5000), *range(FIRST_DEVIANCE, FIRST_DEVIANCE + 1500)]
SLOWEST_SHOWN = 5


def try_seed(seed):
    case = generate(seed)
    verdict = judge(case)
    if verdict.faults:
        print(case, verdict.faults, flush=True)
    return {"seed": seed, "problem": str(case)} | verdict._asdict()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help=f"default: {len(SEEDS):,}, and publish")
    parser.add_argument("--jobs", type=int, default=2, help="processes, with one core each")
    options = parser.parse_args()
    tasks = map(joblib.delayed(try_seed), options.seeds or SEEDS)
    fits = joblib.Parallel(options.jobs)(tasks)
    counts = Counter(fault for fit in fits for fault in fit["faults"])
    header = ["problems", *FAULTS, "warned", "longest s"]
    slowest = sorted(fits, key=lambda fit: fit["seconds"], reverse=True)[:SLOWEST_SHOWN]
    for fit in slowest:
        print(f"{fit['seconds']:.0f} s: {fit['problem']}")
    warned, longest = sum(bool(fit["warning"]) for fit in fits), slowest[0]["seconds"]
    row = [f"{len(fits):,}", *(counts[fault] for fault in FAULTS), warned, f"{longest:.0f}"]
    if options.seeds:
        print(dict(zip(header, row, strict=True)))
    else:
        faulty = [fit for fit in fits if fit["faults"]]
        publish.write("awkward", {"machine": publish.machine(), "row": row, "faults": faulty})
        publish.put_table("benchmarks.md", "awkward", header, [row])
