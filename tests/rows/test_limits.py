"""Requests that are too large, and sparse matrices that are unsound."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC, plan_batches

from ..helpers import peak_bytes, zipf_counts


def test_a_full_metric_on_a_million_columns_is_refused(rng):
    X = zipf_counts(rng, 2000, 10**6, 50)
    with pytest.raises(ValueError, match=r"precondition='full'.*working_memory"):
        WeightedBatchRegressor(precondition="full").fit(X, rng.normal(size=2000))


def test_a_million_columns_cost_by_their_non_zeros(rng):
    X, y = zipf_counts(rng, 2000, 10**6, 50) / 20, rng.integers(2, size=2000)
    assert peak_bytes(lambda: WeightedBatchSVC(random_state=0).fit(X, y)) < 100e6


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csr_array])
def test_predicting_a_few_sparse_rows_does_not_copy_the_coefficients(rng, form):
    X = form(zipf_counts(rng, 20, 10**5, 50))
    model = WeightedBatchRegressor().fit(X, rng.normal(size=(20, 3)))
    assert_allclose(model.predict(X), X.toarray() @ model.coef_.T + model.intercept_)
    assert peak_bytes(lambda: model.predict(X)) < model.coef_.nbytes / 10


def test_the_exact_norm_of_an_enormous_batch_needs_no_square_matrix():
    diagonal = np.append(np.linspace(0, 1, 199_999), 2.0)
    assert_allclose(plan_batches(sparse.diags(diagonal), 10**6).lipschitz, [4.0])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("estimator", "share"), [(WeightedBatchRegressor, 0.25), (WeightedBatchSVC, 0.6)]
)
def test_x_is_not_copied(rng, dtype, estimator, share):
    X = rng.normal(size=(60_000, 250)).astype(dtype)
    y = X[:, 0] + rng.normal(size=len(X)) > 0
    assert peak_bytes(lambda: estimator(random_state=0).fit(X, y).predict(X)) < share * 8 * X.size


def spoil(name, position, value):
    def change(X):
        getattr(X, name)[position] = value

    return change


@pytest.mark.parametrize(
    ("container", "change"),
    [
        (sparse.csr_matrix, spoil("indices", 5, 3)),
        (sparse.csr_matrix, spoil("indices", 5, -1)),
        (sparse.csr_matrix, spoil("indptr", 5, 10**6)),
        (sparse.csr_matrix, spoil("indptr", -1, 10**6)),
        (sparse.csr_matrix, lambda X: setattr(X, "data", X.data[:9])),
        (sparse.csc_array, spoil("indices", 5, 10**6)),
        (sparse.coo_matrix, spoil("row", 5, 10**6)),
        (sparse.bsr_matrix, spoil("indices", 5, 10**6)),
        (sparse.lil_matrix, spoil("rows", 5, [0, 1, 10**6])),
    ],
)
def test_a_malformed_matrix_is_an_error_everywhere(table, container, change):
    X, y = table
    model, bad = WeightedBatchRegressor().fit(X, y), container(X)
    change(bad)
    for call, other in (
        (model.fit, [y]),
        (model.partial_fit, [y]),
        (model.predict, []),
        (plan_batches, [4]),
    ):
        with pytest.raises(ValueError, match="malformed sparse"):
            call(bad, *other)
