"""python -m benchmarks.awkward: generated problems that combine awkward traits."""

import argparse
from collections import Counter

import joblib

from tests.awkward.generator import FIRST_DEVIANCE, FIRST_STREAM, FIRST_WIDE, generate
from tests.awkward.verdict import FAULTS, judge

from . import publish

SEEDS = [*range(5000), *range(FIRST_DEVIANCE, FIRST_DEVIANCE + 1500)]
SEEDS += [*range(FIRST_WIDE, FIRST_WIDE + 600), *range(FIRST_STREAM, FIRST_STREAM + 600)]
SLOWEST_SHOWN = 5


def try_seed(seed):
    case = generate(seed)
    verdict = judge(case)
    if verdict.faults:
        print(case, verdict.faults, flush=True)
    is_ordinary = case.is_ordinary and "chunk" not in case.traits
    if is_ordinary and not verdict.is_proved:
        print(case, verdict.warning, flush=True)
    return {"seed": seed, "problem": str(case), "is_ordinary": is_ordinary} | verdict._asdict()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help=f"default: {len(SEEDS):,}, and publish")
    parser.add_argument("--jobs", type=int, default=2, help="processes, with one core each")
    options = parser.parse_args()
    tasks = map(joblib.delayed(try_seed), options.seeds or SEEDS)
    fits = joblib.Parallel(options.jobs)(tasks)
    counts = Counter(fault for fit in fits for fault in fit["faults"])
    header = ["problems", *FAULTS, "warned", "ordinary, and proved", "longest s"]
    slowest = sorted(fits, key=lambda fit: fit["seconds"], reverse=True)[:SLOWEST_SHOWN]
    for fit in slowest:
        print(f"{fit['seconds']:.0f} s: {fit['problem']}")
    warned, longest = sum(bool(fit["warning"]) for fit in fits), slowest[0]["seconds"]
    ordinary = [fit["is_proved"] for fit in fits if fit["is_ordinary"]]
    row = [f"{len(fits):,}", *(counts[fault] for fault in FAULTS), warned]
    row += [f"{sum(ordinary):,} of {len(ordinary):,}", f"{longest:.0f}"]
    if options.seeds:
        print(dict(zip(header, row, strict=True)))
    else:
        faulty = [fit for fit in fits if fit["faults"]]
        publish.write("awkward", {"machine": publish.machine(), "row": row, "faults": faulty})
        publish.put_table("benchmarks.md", "awkward", header, [row])
