from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC


@parametrize_with_checks(
    [WeightedBatchRegressor(), WeightedBatchSVC(), WeightedBatchSVC(loss="squared_hinge")]
)
def test_scikit_learn_check(estimator, check):
    check(estimator)
