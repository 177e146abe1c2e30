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
        WeightedBatchSVC(l1_ratio=0.5),
        WeightedBatchLogisticRegression(l1_ratio=0.5),
        PathSearchCV(WeightedBatchRegressor(), 3, cv=2),
        PathSearchCV(WeightedBatchSVC(), [0.1, 10.0], cv=2),
        PathSearchCV(WeightedBatchLogisticRegression(l1_ratio=1), 3, cv=2),
    ]
)
def test_scikit_learn_check(estimator, check):
    check(estimator)
