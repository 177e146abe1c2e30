"""python docs/figures/draw.py: redraw the figures that the manual takes from its examples."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
SOURCES = {
    "calibration": "calibration",
    "coefficients": "standard_errors",
    "displays": "batch_plots",
    "grid-search": "grid_search",
    "intervals": "prediction_intervals",
    "path": "penalty_search",
    "rates": "rates",
}

plt.switch_backend("agg")
for name, script in SOURCES.items():
    figure = runpy.run_path(str(HERE.parent / "examples" / f"{script}.py"))["figure"]
    figure.savefig(HERE / f"{name}.png", dpi=80)
