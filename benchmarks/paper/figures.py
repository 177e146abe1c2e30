"""The figures of docs/paper.md."""

import matplotlib.pyplot as plt
import numpy as np

from .. import publish
from .experiments import COMPARED, ESTIMATES, FLOP_RUNS, FLOP_SIZES, PANELS, SIZES, flops
from .extensions import PASSES
from .systems import GRID
from .trials import CHECKS, Setup, draw_system, make_solver


def _grid(rows, columns):
    return plt.subplots(rows, columns, figsize=(4.3 * columns, 3.2 * rows), layout="constrained")


def title(setup):
    noise = " + noise" if setup.noisy else ""
    return f"{setup.system}{noise}: {setup.partition}, {setup.sampling}"


def convergence(outcomes):
    figure, grid = _grid(5, 3)
    for axes, panel in zip(grid.flat, PANELS, strict=True):
        for size in SIZES:
            axes.semilogy(
                CHECKS, outcomes[panel._replace(batch_size=size)].errors, label=f"b = {size}"
            )
        axes.set(title=title(panel), xlabel="steps", ylabel="mean ‖x − x*‖")
        axes.locator_params(axis="x", nbins=5)
    grid[0, 0].legend()
    publish.put_figure(figure, "paper-convergence")


def effects(outcomes):
    figure, grid = _grid(2, 3)
    varied, classical = COMPARED[1], outcomes[Setup("varied", 1, sampling="uniform")]
    for size in SIZES:
        weighted = outcomes[varied._replace(batch_size=size)].errors
        uniform = outcomes[Setup("varied", size, sampling="uniform")].errors
        grid[0, 0].semilogy(CHECKS, weighted / uniform, label=f"b = {size}")
        grid[0, 1].semilogy(CHECKS, weighted / classical.errors)
    grid[0, 0].set(
        title="varied: effect of weighting", xlabel="steps", ylabel="error / uniform's, same b"
    )
    grid[0, 1].set(
        title="varied: effect of batching too", xlabel="steps", ylabel="error / uniform's, b = 1"
    )
    grid[0, 0].legend()
    grid[0, 2].axis("off")

    panels = zip(grid[1], (varied, varied, COMPARED[0]), (False, True, True), strict=True)
    for axes, base, single in panels:
        uniform = [base._replace(sampling="uniform", batch_size=1 if single else b) for b in SIZES]
        for (name, change), marker in zip(ESTIMATES.items(), "os^x+", strict=True):
            steps = [outcomes[base._replace(batch_size=b, **change)].steps for b in SIZES]
            ratio = np.divide(steps, [outcomes[each].steps for each in uniform])
            axes.loglog(SIZES, ratio, marker=marker, label=name)
        label = f"steps / uniform's, {'b = 1' if single else 'same b'}"
        axes.set(title=f"{base.system}: steps to 1e-5", xlabel="batch size", ylabel=label)
    grid[0, 2].legend(
        *grid[1, 0].get_legend_handles_labels(), loc="lower center", title="norms (lower row)"
    )
    publish.put_figure(figure, "paper-effects")


def costs(outcomes, seconds):
    figure, (one, shared, clock) = _grid(1, 3)
    counts = np.array([flops(each.batch_size, outcomes[each].steps) for each in FLOP_RUNS]).T
    for axes, cores, name in (
        (one, 1, "on one core"),
        (shared, np.array(FLOP_SIZES), "shared over b cores"),
    ):
        for values, label in zip(
            (counts.sum(axis=0), *counts), ("all", "norms", "steps"), strict=True
        ):
            axes.loglog(FLOP_SIZES, values / cores, "o-" if label == "all" else ":", label=label)
        axes.set(title=f"Flops to 1e-5, {name}", xlabel="batch size")
    one.legend()
    clock.semilogx(FLOP_SIZES, 1e3 * np.array(seconds), "o-")
    clock.set(title="Measured time, one core", xlabel="batch size", ylabel="ms", ylim=0)
    publish.put_figure(figure, "paper-cost")


def tomography():
    figure, grid = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
    A, y, image = draw_system(Setup("tomography", 1), 0)
    pictures = {"true image": image}
    for size, steps in (1, 1000), (20, 1000), (20, 20_000):
        solver = make_solver(Setup("tomography", size), A, y, 0)
        solver.take_steps(steps)
        pictures[f"b = {size}, {steps:,} steps"] = solver.coef[0, :-1]
    for axes, (name, picture) in zip(grid, pictures.items(), strict=True):
        axes.imshow(picture.reshape(GRID, GRID), cmap="gray", vmin=0, vmax=2)
        axes.set(title=name, xticks=[], yticks=[])
    publish.put_figure(figure, "paper-tomography")


def extensions(svm, table):
    figure, grid = _grid(1, 2)
    names = "Hinge, rows of uneven norm", "Ridge, diamonds"
    for axes, curves, name in zip(grid, (svm, table), names, strict=True):
        for label, errors in curves.items():
            axes.loglog(PASSES[: len(errors)], np.maximum(errors, 1e-13), "o-", label=label)
        axes.set(title=name, xlabel="passes", ylabel="median relative objective error")
        axes.legend(loc="center right", fontsize="small", handlelength=1)
    publish.put_figure(figure, "paper-extensions")
