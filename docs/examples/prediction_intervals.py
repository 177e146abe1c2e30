"""
Prediction intervals
====================

A list of quantiles gives an 80% interval in one fit.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

from sklearn_wbsgd import WeightedBatchRegressor

X, y = load_diabetes(return_X_y=True, scaled=False)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
model = WeightedBatchRegressor(loss="quantile", quantile=[0.1, 0.5, 0.9])
low, median, high = model.fit(X_train, y_train).predict(X_test).T
inside = (low <= y_test) & (y_test <= high)
print(f"{inside.mean():.0%} of the held-out targets lie in the 80% interval.")

figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.vlines(median, low, high, color="lightsteelblue", label="10% to 90%")
axes.plot(median[inside], y_test[inside], ".", color="black", label="inside")
axes.plot(median[~inside], y_test[~inside], "x", color="crimson", label="outside")
axes.set(
    xlabel="Predicted median", ylabel="Disease progression", title="Held-out diabetes patients"
)
axes.legend()
plt.show()
