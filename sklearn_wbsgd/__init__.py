"""Linear models for scikit-learn, fitted on batches drawn by their spectral norms."""

from . import onnx, plotting, theory
from ._plan import BatchPlan, plan_batches
from ._smooth import weighted_sgd
from .logistic import WeightedBatchLogisticRegression
from .path import RegularizationPath, regularization_path
from .regressor import WeightedBatchRegressor
from .search import PathSearchCV
from .svc import WeightedBatchSVC
from .uncertainty import CoefficientTable, coefficient_table

__version__ = "0.4.0"
__all__ = [
    "BatchPlan",
    "CoefficientTable",
    "PathSearchCV",
    "RegularizationPath",
    "WeightedBatchLogisticRegression",
    "WeightedBatchRegressor",
    "WeightedBatchSVC",
    "coefficient_table",
    "onnx",
    "plan_batches",
    "plotting",
    "regularization_path",
    "theory",
    "weighted_sgd",
]
