"""The tables of docs/paper.md: step counts, and each claim beside its measurement."""

import numpy as np

from .. import publish
from .experiments import FLOP_RUNS, FLOP_SIZES, PANELS, SIZES, flops
from .figures import title
from .systems import COLUMNS, ROWS
from .trials import Setup


def step_counts(outcomes):
    rows = []
    for panel in PANELS:
        if panel.noisy or panel.system == "tomography":
            continue
        single, *batched = (outcomes[panel._replace(batch_size=size)] for size in (1, 8, 50))
        cells = [f"{single.steps:,.0f}"]
        for each in batched:
            ratios = f" ({single.steps / each.steps:.1f}, {each.predicted:.1f})"
            cells.append(f"{each.steps:,.0f}" + ratios * (panel.sampling == "weighted"))
        rows.append([title(panel), *cells])
    publish.put_table("paper.md", "steps", ["system", "b = 1", "b = 8", "b = 50"], rows)


def _claims(outcomes, seconds):
    """Yield each claim, what we measured, and whether that bears it out."""

    def steps(*arguments, **options):
        return outcomes[Setup(*arguments, **options)].steps

    def last_error(*arguments, **options):
        errors = outcomes[Setup(*arguments, **options)].errors
        return errors[np.isfinite(errors)][-1]

    def fewer(ratio, least):
        return f"{ratio:.2f}x fewer steps", ratio > least

    gain = steps("gaussian", 1, "random") / steps("gaussian", 50, "random")
    yield "Batches need fewer steps (Gaussian, b = 50)", *fewer(gain, 2)
    ratio = steps("gaussian", 8, "random", "uniform") / steps("gaussian", 8, "random")
    yield (
        "Weighting matters little on Gaussian rows (b = 8)",
        fewer(ratio, 1)[0],
        2 / 3 < ratio < 1.5,
    )
    ratio = min(steps("varied", b, sampling="uniform") / steps("varied", b) for b in SIZES)
    yield "Weighting helps uneven rows at every b (the least gain)", *fewer(ratio, 1.1)
    for system in "varied", "correlated":
        ratio = steps(system, 8, "random") / steps(system, 8)
        yield f"Sorted batches beat random ones ({system}, b = 8)", *fewer(ratio, 1.1)
    ratio = steps("correlated", 8, sampling="uniform") / steps("correlated", 8)
    yield "Weighting helps correlated rows (b = 8)", *fewer(ratio, 1.1)
    ratio = steps("dft", 1, "random") / steps("dft", 50, "random")
    yield "Orthonormal rows gain most from batching (DFT, b = 50)", *fewer(ratio, gain)
    ratio = steps("sparse", 8) / steps("gaussian", 8, "random")
    yield (
        "Sparse rows behave like dense ones (b = 8)",
        f"{ratio:.2f}x the steps",
        0.8 < ratio < 1.25,
    )
    single, batched = last_error("tomography", 1), last_error("tomography", 20)
    yield (
        "Batches help in tomography (b = 20)",
        f"error {batched:.2g} against {single:.2g}",
        batched < single,
    )
    error = max(last_error("varied", b, noisy=True) for b in SIZES)
    yield "Noisy systems settle within ε = 0.1", f"‖x − x*‖ at most {error:.1e}", error**2 < 0.1
    for name, change in ("max norm", {}), ("max norm (opt)", {"exact_step": True}):
        ratio = steps("varied", 8, sampling="uniform") / steps(
            "varied", 8, lipschitz="max_norm", **change
        )
        yield f"Weights from the {name} beat uniform draws (b = 8)", *fewer(ratio, 1.1)
    ratio = np.mean([steps("varied", b, lipschitz="power") / steps("varied", b) for b in SIZES[1:]])
    yield "Power-method norms slow convergence slightly", f"{ratio:.3f}x the steps", ratio > 1.01

    totals = np.array([sum(flops(each.batch_size, outcomes[each].steps)) for each in FLOP_RUNS])
    single = 2 * ROWS * COLUMNS + flops(1, outcomes[FLOP_RUNS[0]].steps)[1]
    costs = {
        "flops shared over b cores": totals / FLOP_SIZES,
        "the same, with no iterations on single rows": np.append(single, totals[1:]) / FLOP_SIZES,
        "flops on one core": totals,
        "measured time": seconds,
    }
    for name, values in costs.items():
        best = FLOP_SIZES[np.argmin(values)]
        yield f"The best batch size is near 8, by {name}", f"b = {best}", 4 <= best <= 16


def verdicts(outcomes, seconds):
    rows = [
        [claim, found, "yes" if holds else "**no**"]
        for claim, found, holds in _claims(outcomes, seconds)
    ]
    publish.put_table("paper.md", "claims", ["claim", "our measurement", "reproduced"], rows)
