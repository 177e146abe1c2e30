"""Linear models for scikit-learn, fitted on batches drawn by their spectral norms."""

from ._plan import BatchPlan, plan_batches
from .regressor import WeightedBatchRegressor
from .svc import WeightedBatchSVC

__version__ = "0.1.0"
__all__ = ["BatchPlan", "WeightedBatchRegressor", "WeightedBatchSVC", "plan_batches"]
