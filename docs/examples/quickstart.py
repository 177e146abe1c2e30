"""
Beside scikit-learn
===================

Ridge regression and an SVM on two of scikit-learn's bundled tables, with no scaling.
"""

import warnings

import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.svm import LinearSVC

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC


def report(model, X, y, objective):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        model.set_params(random_state=0).fit(X, y)
    name, note = type(model).__name__, "  (warned)" if caught else ""
    print(f"  {name:24} objective {objective(model):<12.6g} score {model.score(X, y):.4g}{note}")


X, y = load_diabetes(return_X_y=True, scaled=False)
print("Ridge regression on diabetes, alpha = 1 (a lower objective is better)")
for model in WeightedBatchRegressor(), Ridge(), SGDRegressor(alpha=1 / len(y)):
    report(model, X, y, lambda m: np.sum((y - m.predict(X)) ** 2) + np.sum(m.coef_**2))

X, y = load_breast_cancer(return_X_y=True)


def hinge(model):
    margins = (2 * y - 1) * model.decision_function(X)
    return np.maximum(0, 1 - margins).sum() + np.sum(model.coef_**2) / 2


print("Hinge loss on breast cancer, C = 1")
for model in WeightedBatchSVC(), LinearSVC(loss="hinge"):
    report(model, X, y, hinge)
