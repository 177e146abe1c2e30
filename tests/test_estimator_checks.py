from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC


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
    ]
)
def test_scikit_learn_check(estimator, check):
    check(estimator)
