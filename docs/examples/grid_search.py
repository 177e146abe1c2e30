"""
Searching the batch parameters
==============================

A converged fit scores the same whatever its batches, so searching for the best score
alone finds only noise. Either limit the passes, or pick the fastest among equals.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sklearn_wbsgd import WeightedBatchRegressor

rng = np.random.default_rng(0)
X = rng.normal(size=(6000, 40)) * rng.lognormal(size=(6000, 1))
y = X @ rng.normal(size=40) + rng.normal(size=6000)
grid = {
    "batch_size": [2, 16, 128, 1024],
    "partition": ["sorted", "random"],
    "lipschitz": ["exact", "max_norm"],
}
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")

# 1. The best score within a budget of two passes. Each of these fits warns that it stopped early.
hurried = WeightedBatchRegressor(solver="sgd", max_iter=2, random_state=0)
with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
    search = GridSearchCV(hurried, grid, cv=3).fit(X, y)
scores = search.cv_results_["mean_test_score"]
print(f"In two passes, R² runs from {scores.min():.4f} to {scores.max():.4f}.")
print("  Best:", search.best_params_)
left.semilogx(search.cv_results_["param_batch_size"], scores, "o", alpha=0.6)
left.set(title="After two passes", xlabel="Batch size", ylabel="Held-out R²")


# 2. The fastest of the converged fits.
def fastest_among_equals(results):
    equal = results["mean_test_score"] >= results["mean_test_score"].max() - 1e-4
    return np.argmin(np.where(equal, results["mean_fit_time"], np.inf))


model = WeightedBatchRegressor(random_state=0).fit(X, y)  # so that no timed fit compiles
search = GridSearchCV(model, grid, cv=3, refit=fastest_among_equals).fit(X, y)
scores = search.cv_results_["mean_test_score"]
print(f"Converged, R² runs from {scores.min():.4f} to {scores.max():.4f}.")
print("  Fastest:", search.best_params_)
results = search.cv_results_
right.semilogx(results["param_batch_size"], 1000 * results["mean_fit_time"], "o", alpha=0.6)
right.set(title="Converged", xlabel="Batch size", ylabel="Milliseconds for a fit", ylim=0)
plt.show()
