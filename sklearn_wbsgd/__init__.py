"""Linear models for scikit-learn, fitted on batches drawn by their spectral norms."""

from . import plotting, theory
from ._plan import BatchPlan, plan_batches
from ._smooth import weighted_sgd
from .logistic import WeightedBatchLogisticRegression
from .regressor import WeightedBatchRegressor
from .svc import WeightedBatchSVC

__version__ = "0.1.0"
__all__ = [
    "BatchPlan",
    "WeightedBatchLogisticRegression",
    "WeightedBatchRegressor",
    "WeightedBatchSVC",
    "plan_batches",
    "plotting",
    "theory",
    "weighted_sgd",
]
