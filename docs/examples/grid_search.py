"""
Searching the batch parameters
==============================

A converged fit scores the same whatever its batches. On a budget of passes it does not, so this
searches for the batches with which three passes of SGD read handwritten digits best.
"""

import matplotlib.pyplot as plt
from matplotlib.lines import Line2D
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import RBFSampler
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from sklearn_wbsgd import WeightedBatchLogisticRegression

X, y = load_digits(return_X_y=True)
features = RBFSampler(gamma=5e-4, n_components=300, random_state=0)
model = WeightedBatchLogisticRegression(C=100, solver="sgd", max_iter=3, tol=None, random_state=0)
pipeline = Pipeline([("features", features), ("model", model)])
grid = {
    "model__batch_size": ["auto", 1, 16, 64],
    "model__partition": ["sorted", "random", "spread"],
    "model__lipschitz": ["auto", "power", "max_norm"],
}

pipeline.set_params(model__partition="spread").fit(X, y)  # so that no timed fit compiles
search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=3).fit(X, y)
print(f"The least log loss is {-search.best_score_:.3f}, with:")
print(*(f"  {name}={value!r}" for name, value in search.best_params_.items()), sep="\n")

# One point for each candidate. Its colour, shape and fill stand for the three parameters.
styles = {
    "batch_size": [{"color": colour} for colour in ("C3", "C0", "C2", "C4")],
    "partition": [{"marker": shape} for shape in "os^"],
    "lipschitz": [{"fillstyle": fill} for fill in ("full", "left", "none")],
}
plain = {"color": "grey", "marker": "o", "markersize": 8, "linestyle": ""}
keys = {
    (name, value): style
    for name, own in styles.items()
    for value, style in zip(grid[f"model__{name}"], own, strict=True)
}
figure, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
results = search.cv_results_
for k, candidate in enumerate(results["params"]):
    style = dict(plain)
    for name in styles:
        style |= keys[name, candidate[f"model__{name}"]]
    ax.plot(1000 * results["mean_fit_time"][k], results["mean_test_score"][k], **style)
ax.set(title="Three passes over the digits", xlabel="Milliseconds for a fit")
ax.set(ylabel="Held-out score (minus the log loss)", xlim=0)
handles = [
    Line2D([], [], label=f"{name}={value!r}", **plain | style)
    for (name, value), style in keys.items()
]
figure.legend(handles=handles, loc="outside right center")
plt.show()
