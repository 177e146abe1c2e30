"""Small inputs on which comparable estimators go wrong."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC, plan_batches

from .reference import assert_optimal


@pytest.fixture(params=["regressor", "svc"])
def case(request, table):
    X, y = table
    if request.param == "svc":
        return WeightedBatchSVC(random_state=0), X, (y > 3).astype(int)
    return WeightedBatchRegressor(random_state=0), X, y


def line(model):
    return np.append(model.coef_, model.intercept_)


@pytest.mark.parametrize("scale", [100, [1, 100, 1e4]])
def test_scaled_columns(case, scale):
    model, X, y = case
    assert_optimal(model, X * scale, y)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_scaled_targets(table, scale):
    X, y = table
    scores = [WeightedBatchRegressor().fit(X, each).score(X, each) for each in (y, y * scale)]
    assert_allclose(*scores, rtol=1e-12)


def test_shifted_columns(case):
    model, X, y = case
    assert_allclose(model.fit(X + 100, y).coef_, model.fit(X, y).coef_, rtol=1e-7)


def test_sparse_rows_with_a_shifted_target(table):
    X, y = table[0], table[1] + 100
    assert_allclose(
        *(line(WeightedBatchRegressor().fit(each, y)) for each in (X, sparse.csr_matrix(X)))
    )


def test_a_few_heavy_rows(case):
    assert_optimal(*case, np.where(np.arange(200) < 10, 1000.0, 1.0))


def test_integer_weights_repeat_rows_and_zero_drops_them(case, rng):
    model, X, y = case
    weight = rng.integers(5, size=200)
    if isinstance(model, WeightedBatchRegressor):
        y = np.where(weight == 0, 1e9, y)
    repeated = line(model.fit(X.repeat(weight, axis=0), y.repeat(weight)))
    assert_allclose(line(model.fit(X, y, sample_weight=weight)), repeated, rtol=1e-7)


def test_balanced_classes_balance_weight(labelled, rng):
    X, y = labelled
    weight = rng.uniform(0.5, 1, 200) * np.where(y, 10, 1)
    by_hand = weight * weight.sum() / (2 * np.bincount(y, weight))[y]
    balanced = WeightedBatchSVC(class_weight="balanced").fit(X, y, sample_weight=weight)
    assert_allclose(
        line(balanced), line(WeightedBatchSVC().fit(X, y, sample_weight=by_hand)), rtol=1e-7
    )


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_huge_row_and_empty_rows(case, fit_intercept):
    model, X, y = case
    X[0] *= 1000
    X[1:51] = 0
    assert_optimal(model.set_params(fit_intercept=fit_intercept), X, y)
    assert (plan_batches(X, 10).probabilities > 0).all()


@pytest.mark.parametrize("batch_size", [1, 7, 100, 1000])
def test_batch_sizes_that_do_not_divide_the_rows(case, batch_size):
    model, X, y = case
    assert_optimal(
        model.set_params(batch_size=batch_size), np.vstack([X, X[:1] + 1]), np.append(y, y[0])
    )


def test_wide_indices(case):
    model, X, y = case
    wide = sparse.csr_matrix(X)
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    assert_array_equal(line(model.fit(wide, y)), line(model.fit(sparse.csr_matrix(X), y)))


@pytest.mark.parametrize("dtype", [np.float64, np.int32])
@pytest.mark.parametrize("columns", [[2, 0, 1], [2, 0, 1, 0, 2]], ids=["unsorted", "duplicate"])
def test_untidy_read_only_sparse_rows(case, columns, dtype):
    model, X, y = case
    data = (10 * X[:, columns]).astype(dtype).ravel()
    untidy = sparse.csr_matrix((data, np.tile(columns, 200), len(columns) * np.arange(201)))
    arrays = untidy.data, untidy.indices, untidy.indptr
    copies, full = [array.copy() for array in arrays], untidy.toarray()
    for array in arrays:
        array.flags.writeable = False
    assert_allclose(line(model.fit(untidy, y)), line(model.fit(full, y)), rtol=1e-7)
    assert_allclose(model.predict(untidy), model.predict(full))
    assert_allclose(
        *(plan_batches(each, 1, partition="contiguous").lipschitz for each in (untidy, full))
    )
    for now, before in zip((untidy.data, untidy.indices, untidy.indptr), copies, strict=True):
        assert_array_equal(now, before)


@pytest.mark.slow
def test_read_only_memory_maps_in_a_parallel_search(case, tmp_path):
    model, X, y = case
    joblib.dump((X, y), tmp_path / "data")
    search = GridSearchCV(model, {"batch_size": [4, 16]}, n_jobs=2, error_score="raise")
    mapped = search.fit(*joblib.load(tmp_path / "data", mmap_mode="r")).cv_results_
    assert_allclose(mapped["mean_test_score"], search.fit(X, y).cv_results_["mean_test_score"])


@pytest.mark.parametrize("solver", ["primal_dual", "sgd"])
def test_one_pass_gives_one_useful_warning(case, solver):
    model, X, y = case
    with pytest.warns(ConvergenceWarning, match=r"(at most \d|no bound).*Raise max_iter") as caught:
        model.set_params(max_iter=1, solver=solver, batch_size=8).fit(X, y)
    assert (len(caught), caught[0].filename, model.converged_, model.n_iter_) == (
        1,
        __file__,
        False,
        1,
    )


def test_a_tolerance_of_zero_runs_to_max_iter(case):
    model, X, y = case
    with pytest.warns(ConvergenceWarning, match="max_iter=60"):
        assert model.set_params(tol=0, max_iter=60).fit(X, y).n_iter_ == 60


def test_a_warm_start_on_other_columns(case):
    model, X, y = case
    model.set_params(warm_start=True).fit(X, y)
    with pytest.raises(ValueError, match=r"warm_start.*3 features.*has 2 features"):
        model.fit(X[:, :2], y)
    assert model.n_features_in_ == 3


@pytest.mark.parametrize("solver", ["primal_dual", "sgd"])
@pytest.mark.parametrize("column", ["zero", "constant", "copy"])
def test_a_warm_start_keeps_nothing_that_the_new_data_leaves_open(table, solver, column):
    X = table[0]
    model = WeightedBatchRegressor(0, warm_start=True, solver=solver).fit(X, X @ [1, -2, 0.5])
    X[:, 2] = {"zero": 0.0, "constant": 7.0, "copy": X[:, 0]}[column]
    expected = [0.5, -2, 0.5] if column == "copy" else [1, -2, 0]
    assert_allclose(model.fit(X, X[:, :2] @ [1, -2]).coef_, expected, atol=1e-8)
