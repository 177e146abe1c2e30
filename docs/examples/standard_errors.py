"""
How sure are the coefficients?
==============================

Which measurements go with the progress of diabetes? The columns are standardised, so that their
coefficients can be compared. The blood measurements s1 and s2 are so alike that the data cannot
tell their effects apart, and their intervals are wide.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_wbsgd import WeightedBatchRegressor, coefficient_table
from sklearn_wbsgd.plotting import CoefficientDisplay

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
model = make_pipeline(StandardScaler(), WeightedBatchRegressor(alpha=0)).fit(X, y)
table = coefficient_table(model, X, y)
print(table)

figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
CoefficientDisplay.from_table(table, names=X.columns, ax=axes)
plt.show()
