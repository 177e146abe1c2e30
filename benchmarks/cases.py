"""The problems that are benchmarked, and their objectives."""

from typing import NamedTuple

import numpy as np
from sklearn.metrics import mean_tweedie_deviance

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC

QUANTILE = 0.9
#: The losses whose name also stands for an L1 penalty.
WITH_L1 = "lasso", "lasso_path", "l1_logistic", "l1_poisson"
#: The power of each deviance.
POWERS = {"poisson": 1, "l1_poisson": 1, "tweedie": 1.5, "gamma": 2}


class Case(NamedTuple):
    """A loss on a data set. Classifiers have C = 1."""

    loss: str
    data: str
    alpha: float = 1.0

    @property
    def name(self):
        return f"{self.loss}-{self.data}" + ("" if self.alpha == 1 else f"-alpha{self.alpha:g}")

    @property
    def classifies(self):
        return "hinge" in self.loss or "logistic" in self.loss

    @property
    def accuracy(self):
        """Our default tol, which is the relative error that every library has to reach."""
        return self.ours().tol

    @property
    def penalty(self):
        """What multiplies ‖w‖², or 2‖w‖₁, in the objective."""
        return 0.5 if self.classifies else self.alpha

    def ours(self, **parameters):
        parameters = {"n_jobs": 2, "random_state": 0} | parameters
        if self.loss in WITH_L1:
            parameters["l1_ratio"] = 1
        if "logistic" in self.loss:
            return WeightedBatchLogisticRegression(**parameters)
        if self.classifies:
            return WeightedBatchSVC(loss=self.loss, **parameters)
        if self.loss == "quantile":
            parameters |= {"loss": "quantile", "quantile": QUANTILE}
        if self.loss in POWERS:
            parameters["loss"] = self.loss.removeprefix("l1_")
        return WeightedBatchRegressor(self.alpha, **parameters)

    def targets(self, y):
        """Return y, or one target for each of its classes."""
        classes = np.unique(y)
        if self.classifies and len(classes) > 2:
            return [np.where(y == label, 1.0, -1.0) for label in classes]
        return [y.astype(float)]

    def parts(self, y):
        """Return the case and the target that each row of coefficients solves."""
        return [(self, target) for target in self.targets(y)]

    def total_loss(self, target, prediction):
        residual = target - prediction
        if "logistic" in self.loss:
            return np.logaddexp(0, -target * prediction).sum()
        if self.loss in POWERS:
            mean = np.exp(np.clip(prediction, -300, 300))
            return len(target) * mean_tweedie_deviance(target, mean, power=POWERS[self.loss])
        if self.loss in ("ridge", "lasso"):
            return residual @ residual
        if self.loss == "quantile":
            return np.maximum(QUANTILE * residual, (QUANTILE - 1) * residual).sum()
        return np.sum(np.maximum(target * residual, 0) ** (1 if self.loss == "hinge" else 2))

    def objective(self, X, target, coef, intercept):
        size = 2 * np.abs(coef).sum() if self.loss in WITH_L1 else coef @ coef
        return float(self.total_loss(target, X @ coef + intercept) + self.penalty * size)


class LassoPath(Case):
    """The lasso at 50 values, from a hundred times ``alpha`` down to it."""

    @property
    def values(self):
        return np.geomspace(100 * self.alpha, self.alpha, 50)

    def parts(self, y):
        return [(Case("lasso", self.data, alpha), y) for alpha in self.values]
