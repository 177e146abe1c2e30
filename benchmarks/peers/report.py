"""The tables and the figure of the peer benchmark, from its stored results."""

import matplotlib.pyplot as plt
import numpy as np

from .. import publish
from .adapters import OURS, PEERS
from .targets import TARGETS


def _describe(name, fit, accuracy):
    if "failure" in fit:
        return f"{name}: {fit['failure'].split(':')[0]}"
    short = "" if fit["error"] <= accuracy else f" † {fit['error']:.0e}"
    return f"{name}: {fit['seconds']:.3g} s{short}"


def _fastest(fits, names, accuracy):
    """Return the quickest of some peers, preferring those that reached the accuracy."""
    timed = [name for name in names if "seconds" in fits.get(name, {})]
    return min(timed, key=lambda n: (fits[n]["error"] > accuracy, fits[n]["seconds"]), default=None)


def tables(results):
    headline, everyone = [], []
    for case, against, aim in TARGETS:
        if case.name not in results:
            continue
        fits = {name: entry["counted"] for name, entry in results[case.name].items()}
        ours = fits.pop(OURS)
        peer = _fastest(fits, against or fits, case.accuracy)
        ratio = fits[peer]["seconds"] / ours["seconds"]
        met = ratio >= aim and ours["error"] <= case.accuracy
        own = f"{ours['seconds']:.3g} s", f"{max(ours['error'], 0):.0e}"
        verdict = f"{aim:g}x" + ("" if met else ", **missed**")
        described = _describe(peer, fits[peer], case.accuracy)
        headline.append([case.name, *own, described, f"**{float(f'{ratio:.3g}'):,g}x**", verdict])

        best = _fastest(fits, fits, case.accuracy)
        wins = fits[best]["error"] <= case.accuracy and fits[best]["seconds"] < ours["seconds"]
        others = "; ".join(_describe(name, fit, case.accuracy) for name, fit in fits.items())
        everyone.append([case.name, best if wins else "ours", others])
    header = ["case", "our time", "our error", "peer", "speed-up", "aim"]
    publish.put_table("benchmarks.md", "targets", header, headline)
    publish.put_table(
        "benchmarks.md", "peers", ["case", "fastest to the accuracy", "peers"], everyone
    )


def figure(results):
    cases = [target.case for target in TARGETS if target.case.name in results]
    figure, grid = plt.subplots(8, 4, figsize=(14, 22), layout="constrained")
    colours = dict(
        zip(PEERS, ["black", *plt.cm.tab20.colors[::2], *plt.cm.tab20.colors[1::2]], strict=False)
    )
    for axes, case in zip(grid.flat, cases, strict=False):
        for name, entry in results[case.name].items():
            fits = [(fit["seconds"], fit["error"]) for fit in entry["fits"] if "error" in fit]
            if fits:
                seconds, errors = np.array(sorted(fits)).T
                axes.loglog(seconds, np.clip(errors, 1e-10, 1e2), "o-", color=colours[name], ms=5)
        axes.axhline(case.accuracy, color="grey", linestyle=":")
        axes.set(title=case.name, xlabel="seconds", ylabel="relative error")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    for axes in grid.flat[len(cases) :]:
        axes.axis("off")
    handles = [plt.Line2D([], [], marker="o", color=colour) for colour in colours.values()]
    grid.flat[-1].legend(handles, list(colours), loc="center", frameon=False)
    publish.put_figure(figure, "peers")
