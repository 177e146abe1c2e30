"""
Choosing the penalty
====================

A lasso path, and the choice of its penalty by cross-validation.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes

from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor, regularization_path
from sklearn_wbsgd.plotting import PathDisplay

data = load_diabetes()  # its columns are already on one scale
lasso = WeightedBatchRegressor(l1_ratio=1)
search = PathSearchCV(lasso, scoring="r2", rule="one_se").fit(data.data, data.target)
alpha, coef = search.best_params_["alpha"], search.best_estimator_.coef_
kept = [name for name, value in zip(data.feature_names, coef, strict=True) if value]
print(f"alpha = {alpha:.0f} keeps {', '.join(kept)}, with an R² of {search.best_score_:.2f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
path = regularization_path(lasso, data.data, data.target)
PathDisplay.from_path(path, feature_names=data.feature_names, chosen=alpha, n_names=6, ax=left)
PathDisplay.from_search(search, ax=right)
plt.show()
