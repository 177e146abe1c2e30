"""The tables and the figure of the peer benchmark, from its stored results."""

import re
from typing import NamedTuple

import matplotlib.pyplot as plt

from .. import publish
from .adapters import OURS, SCIKIT_LEARN
from .targets import CASES

#: The cases in the README, and what it calls them.
HEADLINES = {
    "hinge-adult": "SVM, census table",
    "logistic-flights_late": "logistic regression, tall table",
    "quantile-diamonds_raw-alpha0": "quantile regression, unscaled table",
    "ridge-flights": "ridge, tall table",
    "ridge-small": "ridge, 500 rows",
}


class Lead(NamedTuple):
    """A peer's time over ours."""

    ratio: float
    peer: str
    #: "exact"; "short" if the peer misses the accuracy; "least" if a faster one may be cut off.
    kind: str

    def __str__(self):
        ratio = f"{float(f'{self.ratio:.2g}'):,g}x"
        if self.kind == "least":
            return f"over {ratio}"
        return f"{ratio} ({self.peer}{' †' * (self.kind == 'short')})"


def _cut_off(fit):
    """Return the seconds after which a fit was stopped, or None."""
    found = re.fullmatch(r"over (\d+) s", fit.get("failure", ""))
    return found and float(found[1])


def _fastest(fits, accuracy, own):
    """Return the lead over the quickest accurate peer, allowing for those that were stopped."""
    leads = [Lead(limit / own, "", "least") for limit in map(_cut_off, fits.values()) if limit]
    for name, fit in fits.items():
        if fit.get("error", float("inf")) <= accuracy:
            leads.append(Lead(fit["seconds"] / own, name, "exact"))
    return min(leads, default=None)


def _over_scikit_learn(fits, accuracy, own):
    """Return the lead over its quickest accurate solver, or else over its most accurate."""
    fits = {name: fit for name, fit in fits.items() if name in SCIKIT_LEARN}
    ended = {name: fit for name, fit in fits.items() if "error" in fit}
    if not ended or (lead := _fastest(ended, accuracy, own)):
        return lead if ended else _fastest(fits, accuracy, own)
    name = min(ended, key=lambda name: ended[name]["error"])
    return Lead(ended[name]["seconds"] / own, name, "short")


def _cases(results):
    """Yield each case, our fit, the peers' fits, and our two leads."""
    for case in CASES.values():
        if case.name in results:
            fits = {name: entry["counted"] for name, entry in results[case.name].items()}
            ours = fits.pop(OURS)
            given = fits, case.accuracy, ours["seconds"]
            yield case, ours, fits, (_over_scikit_learn(*given), _fastest(*given))


def _describe(name, fit, accuracy):
    if "failure" in fit:
        return f"{name}: {fit['failure'].split(':')[0]}"
    short = "" if fit["error"] <= accuracy else f" † {fit['error']:.0e}"
    return f"{name}: {fit['seconds']:.3g} s{short}"


def tables(results):
    leading, everyone, shown = [], [], {}
    for case, ours, fits, leads in _cases(results):
        shown[case.name] = [str(lead or "none") for lead in leads]
        own = f"{ours['seconds']:.3g} s", f"{max(ours['error'], 0):.0e}"
        leading.append([case.name, *own, *shown[case.name]])
        others = (_describe(name, fit, case.accuracy) for name, fit in fits.items())
        everyone.append([case.name, "; ".join(others)])
    columns = ["against scikit-learn", "against the fastest accurate library"]
    publish.put_table(
        "benchmarks.md", "leads", ["case", "our time", "our error", *columns], leading
    )
    publish.put_table(publish.DETAILS, "peers", ["case", "peers"], everyone)
    rows = [[label, *shown[name]] for name, label in HEADLINES.items() if name in shown]
    publish.put_table("../README.md", "leads", ["fit", *columns], rows)


def figure(results):
    rows = [(case.name, leads) for case, _, _, leads in _cases(results)]
    rows.sort(key=lambda row: (row[1][1] or row[1][0]).ratio)
    figure, axes = plt.subplots(figsize=(10, 1.6 + 0.26 * len(rows)), layout="constrained")
    sides = {"scikit-learn": ("tab:orange", 11), "the fastest accurate library": ("tab:blue", 6.5)}
    for side, (label, (colour, size)) in enumerate(sides.items()):
        style = {"color": colour, "markersize": size, "linestyle": ""}
        axes.plot([], [], "o", label=f"against {label}", **style)
        for place, (_, leads) in enumerate(rows):
            if lead := leads[side]:
                face = "none" if lead.kind == "short" else colour
                axes.plot(
                    lead.ratio, place, ">" if lead.kind == "least" else "o", mfc=face, **style
                )
    axes.plot([], [], "o", color="grey", mfc="none", ms=11, label="the peer misses the accuracy")
    axes.plot([], [], ">", color="grey", label="at least this: a peer was stopped")
    axes.set(xscale="log", xlabel="Our speed-up (in the grey area we are slower)")
    axes.set_yticks(range(len(rows)), [name for name, _ in rows])
    axes.set(xlim=axes.get_xlim(), ylim=(-0.7, len(rows) - 0.3))
    axes.axvspan(axes.get_xlim()[0], 1, color="0.92", zorder=0)
    axes.xaxis.set_major_formatter("{x:,g}x")
    axes.grid(color="0.85")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    publish.put_figure(figure, "peers")
