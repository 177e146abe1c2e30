"""
Looking at batches
==================

The three displays show a plan, its predicted speed-up and two fits, on rows of uneven norm.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_wbsgd import WeightedBatchSVC, plan_batches
from sklearn_wbsgd.plotting import BatchPlanDisplay, ConvergenceDisplay, SpeedupDisplay

rng = np.random.default_rng(0)
X = rng.normal(size=(5000, 100)) * rng.lognormal(size=(5000, 1))
y = X @ rng.normal(size=100) + 10 * rng.normal(size=5000) > 0

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
BatchPlanDisplay.from_plan(plan_batches(X, 25, random_state=0), ax=left)
SpeedupDisplay.from_data(X, random_state=0, ax=middle)
for sampling in "weighted", "uniform":
    model = WeightedBatchSVC(sampling=sampling, random_state=0).fit(X, y)
    ConvergenceDisplay.from_estimator(model, name=sampling, ax=right)
plt.show()
