"""
Searching the batch parameters
==============================

A converged fit scores the same whatever its batches, so searching for the best score
alone finds only noise. Either limit the passes, or pick the fastest among equals.
"""

import warnings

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

# 1. The best score within a budget of two passes. Each of these fits warns that it stopped early.
hurried = WeightedBatchRegressor(solver="sgd", max_iter=2, random_state=0)
with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
    search = GridSearchCV(hurried, grid, cv=3).fit(X, y)
scores = search.cv_results_["mean_test_score"]
print(f"In two passes, R² runs from {scores.min():.4f} to {scores.max():.4f}.")
print("  Best:", search.best_params_)


# 2. The fastest of the converged fits.
def fastest_among_equals(results):
    equal = results["mean_test_score"] >= results["mean_test_score"].max() - 1e-4
    return np.argmin(np.where(equal, results["mean_fit_time"], np.inf))


model = WeightedBatchRegressor(random_state=0).fit(X, y)  # so that no timed fit compiles
search = GridSearchCV(model, grid, cv=3, refit=fastest_among_equals).fit(X, y)
scores = search.cv_results_["mean_test_score"]
print(f"Converged, R² runs from {scores.min():.4f} to {scores.max():.4f}.")
print("  Fastest:", search.best_params_)
