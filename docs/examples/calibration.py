"""
Calibration
===========

Predicted probabilities match what happened, unless class weights distort them.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.calibration import CalibrationDisplay
from sklearn.datasets import make_classification
from sklearn.model_selection import train_test_split

from sklearn_wbsgd import WeightedBatchLogisticRegression

X, y = make_classification(
    20_000, n_informative=6, n_clusters_per_class=1, flip_y=0, class_sep=0.4, random_state=3
)
X *= np.geomspace(1, 1e5, X.shape[1])  # columns in very different units
X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.5, random_state=0)

figure, axes = plt.subplots(figsize=(6, 5), layout="constrained")
for name, weights in {"default": None, "class 1 weighted 4 times": {0: 1, 1: 4}}.items():
    model = WeightedBatchLogisticRegression(class_weight=weights).fit(X_train, y_train)
    CalibrationDisplay.from_estimator(
        model, X_test, y_test, n_bins=10, strategy="quantile", name=name, ax=axes
    )
axes.set(
    title="Class weights distort probabilities",
    xlabel="Mean predicted probability",
    ylabel="Share of class 1",
)
axes.legend(loc="upper left")
plt.show()
