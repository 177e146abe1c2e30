"""
Selecting features
==================

An L1 penalty finds the five columns that matter among 3,000.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from sklearn_wbsgd import WeightedBatchRegressor

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 3000))
true = [7, 400, 1234, 2000, 2999]
effects = [3, -2, 2, 1.5, -1]
y = X[:, true] @ effects + rng.normal(size=300)

emptying = np.abs(X.T @ (y - y.mean())).max()  # from this alpha on, no column is kept
figure, panels = plt.subplots(3, sharex=True, sharey=True, figsize=(7, 5.5), layout="constrained")
for share, axes in zip([0.5, 0.1, 0.02], panels, strict=True):
    selector = SelectFromModel(WeightedBatchRegressor(share * emptying, l1_ratio=1))
    kept = selector.fit(X, y).get_support(indices=True)
    score = cross_val_score(make_pipeline(selector, WeightedBatchRegressor()), X, y).mean()
    print(f"alpha={share * emptying:.0f} keeps {len(kept)} columns,", end=" ")
    print(f"with {np.isin(true, kept).sum()} of the 5 true ones.")
    print(f"  Ridge on those has a cross-validated R² of {score:.2f}.")
    axes.plot(true, effects, "o", color="crimson", fillstyle="none", label="true")
    axes.plot(kept, selector.estimator_.coef_[kept], ".", color="black", label="kept")
    axes.set(title=f"alpha={share * emptying:.0f}", ylabel="Coefficient")
axes.set(xlabel="Column")
figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
plt.show()
