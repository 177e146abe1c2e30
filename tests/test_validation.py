"""Bad input gets an error that names its cause, and changes nothing."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC
from sklearn_wbsgd._input import columns

ESTIMATORS = [WeightedBatchRegressor, WeightedBatchSVC, WeightedBatchLogisticRegression]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("value", [-1.5, np.nan, np.inf, "nonsense", [1], np.array([1, 2])])
def test_every_parameter_is_checked(labelled, estimator, value):
    for name in estimator().get_params():
        if (estimator, name) == (WeightedBatchLogisticRegression, "C") and value is np.inf:
            continue  # that stands for no penalty
        if name in columns.RULES and columns.RULES[name].accepts(value):
            continue  # only X can show whether it is right
        with pytest.raises(ValueError, match=f"'{name}' parameter of {estimator.__name__}"):
            estimator(**{name: value}).fit(*labelled)


def with_value(array, value):
    array = np.array(array, dtype=float)
    array.flat[5] = value
    return array


FAULTS = {
    "NaN": lambda X, y: (with_value(X, np.nan), y),
    "infinity": lambda X, y: (sparse.csr_matrix(with_value(X, np.inf)), y),
    "y contains NaN": lambda X, y: (X, with_value(y, np.nan)),
    "X contains NaN": lambda X, y: (with_value(X, np.nan), y, np.arange(len(y)) != 2),
    "too large": lambda X, y: (X * 1e200, y),
    "too small": lambda X, y: (X * 1e-200, y),
    "inconsistent numbers of samples": lambda X, y: (X, y[1:]),
    "Negative values in sample_weight": lambda X, y: (X, y, with_value(np.ones(len(y)), -1)),
    "sample_weight contains NaN": lambda X, y: (X, y, with_value(np.ones(len(y)), np.nan)),
    "weights are zero": lambda X, y: (X, y, np.zeros(len(y))),
    "sample_weight.shape": lambda X, y: (X, y, np.ones(3)),
}


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("message", FAULTS)
def test_bad_data_leaves_a_fitted_model_as_it_was(labelled, estimator, message):
    X, y = labelled
    model = estimator().fit(X, y)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.fit(*FAULTS[message](X[:, :2], y + 1))
    assert pickle.dumps(model) == before


def test_one_class_is_refused(labelled):
    X, y = labelled
    with pytest.raises(ValueError, match="1 class in y"):
        WeightedBatchSVC().fit(X, np.ones(len(y)))
    with pytest.raises(ValueError, match="1 class in the rows of positive"):
        WeightedBatchSVC().fit(X, y, sample_weight=y)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_targets_beyond_the_range_of_their_squares_are_refused(table, scale):
    with pytest.raises(ValueError, match="y is too"):
        WeightedBatchRegressor().fit(table[0], table[1] * scale)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_predict_checks_its_input(labelled, estimator):
    X, y = labelled
    model = estimator().fit(X, y)
    with pytest.raises(ValueError, match="X has 2 features"):
        model.predict(X[:, :2])
    with pytest.raises(ValueError, match="NaN"):
        model.predict(with_value(X, np.nan))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_nan_is_met_with_advice(table, container):
    model, bad = WeightedBatchRegressor().fit(*table), container(with_value(table[0], np.nan))
    for call in model.fit, model.partial_fit, model.score:
        with pytest.raises(ValueError, match="SimpleImputer"):
            call(bad, table[1])


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, np.ndarray.tolist])
def test_a_multilabel_y_is_met_with_advice(table, container):
    for call in WeightedBatchSVC().fit, WeightedBatchSVC().partial_fit:
        with pytest.raises(ValueError, match="OneVsRestClassifier"):
            call(table[0], container(1 * (table[0] > 0)))


@pytest.mark.parametrize("name", ["quantile", "epsilon", "step_size", "average"])
def test_a_parameter_without_effect_warns(table, name):
    model = WeightedBatchRegressor(**{name: 0.9})
    for call in model.fit, model.partial_fit:
        with pytest.warns(UserWarning, match=f"ignores {name}=0.9 unless") as caught:
            call(*table)
        assert [each.filename for each in caught] == [__file__]
