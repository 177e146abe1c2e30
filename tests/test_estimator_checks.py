from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_wbsgd import (
    PathSearchCV,
    WeightedBatchLogisticRegression,
    WeightedBatchRegressor,
    WeightedBatchSVC,
)


@parametrize_with_checks(
    [
        WeightedBatchRegressor(),
        WeightedBatchSVC(),
        WeightedBatchSVC(loss="squared_hinge"),
        WeightedBatchLogisticRegression(),
        WeightedBatchRegressor(l1_ratio=1),
        WeightedBatchRegressor(positive=True),
        WeightedBatchRegressor(loss="poisson"),
        WeightedBatchSVC(l1_ratio=0.5),
        WeightedBatchLogisticRegression(l1_ratio=0.5),
        PathSearchCV(WeightedBatchRegressor(), 3, cv=2),
        PathSearchCV(WeightedBatchSVC(), [0.1, 10.0], cv=2),
        PathSearchCV(WeightedBatchLogisticRegression(l1_ratio=1), 3, cv=2),
    ],
    expected_failed_checks=lambda model: (
        {"check_regressor_multioutput": "It ignores the tag that y must be positive."}
        if get_tags(model).target_tags.positive_only
        else {}
    ),
)
def test_scikit_learn_check(estimator, check):
    check(estimator)
