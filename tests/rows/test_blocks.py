"""A pass is cut into blocks of rows, and holds nothing for each row that it need not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_wbsgd._rows import blocks, design
from sklearn_wbsgd._rows import matrix as matrices
from sklearn_wbsgd._rows.gram import gram
from sklearn_wbsgd._rows.sparse import matrix_of
from sklearn_wbsgd._runtime import threads

from ..helpers import DEVIANCES, EVERY_LOSS, LOG_LOSSES, model_for, peak_bytes, target_for
from ..reference import assert_optimal

FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])


@pytest.fixture
def X(rng, monkeypatch):
    """A table of about six blocks."""
    monkeypatch.setattr(threads, "LONGEST_CALL", 500)
    monkeypatch.setattr(matrices, "_BLOCK_VALUES", 1000)
    monkeypatch.setattr(blocks, "_ROWWISE_VALUES", 70)
    monkeypatch.setattr(design, "_KEPT_VALUES", 0)
    return (3 + rng.normal(size=(300, 6))) * (rng.random((300, 6)) < 0.4)


@FORMS
@pytest.mark.parametrize("count", [1, 8])
def test_every_product_equals_numpys(rng, X, form, count):
    shift = rng.normal(size=6) * (form is np.asarray)
    matrix, A = matrix_of(form(X), shift), np.column_stack([X - shift, np.ones(len(X))])
    weights, vectors = rng.random((count, len(X))), rng.normal(size=(count, A.shape[1]))
    weights[:, rng.random(len(X)) < 0.6] = 0.0
    index, chosen, scale = rng.permutation(300)[:100], np.array([1, 4]), rng.random(7)
    assert len(matrix.blocks(count)) > 3
    assert_allclose(matrix.moments(weights), np.stack([weights @ A, weights @ A**2], axis=1))
    assert_allclose(matrix.times(vectors), vectors @ A.T)
    assert_allclose(matrix.transposed_times(weights), weights @ A)
    assert_allclose(matrix.normal_times(vectors, weights), vectors @ A.T * weights @ A)
    assert_allclose(matrix.sizes(weights), weights @ np.abs(A))
    assert_allclose(matrix.squared_norms(scale, index), A[index] ** 2 @ scale)
    assert_allclose(matrix.to_dense(index, chosen), A[index][:, [1, 4, 6]])
    assert_allclose(gram(matrix, weights[0]), whole := A.T * weights[0] @ A)
    assert_allclose(gram(matrix, weights[0], scale), whole, rtol=1e-4)
    assert_allclose(gram(matrix, weights[0], chosen=chosen), whole[[1, 4, 6]][:, [1, 4, 6]])


@FORMS
@pytest.mark.parametrize("loss", [*EVERY_LOSS, *LOG_LOSSES, *DEVIANCES])
@pytest.mark.parametrize("options", [{}, {"precondition": "diagonal"}, {"l1_ratio": 0.5}], ids=str)
def test_fits_by_blocks_are_optimal_and_alike_on_any_threads(rng, X, form, loss, options):
    y, weight = target_for(loss, X[:, 0] + rng.normal(size=len(X))), rng.integers(3, size=len(X))
    weight[:60] = 0  # a whole block
    one = assert_optimal(model_for(loss, n_jobs=1, **options), form(X), y, weight)
    three = model_for(loss, n_jobs=3, **options).fit(form(X), y, sample_weight=weight)
    assert_array_equal(one.coef_, three.coef_)


@pytest.mark.slow
def test_a_tall_logistic_regression_takes_half_the_memory_of_X_at_most(rng):
    X = rng.normal(size=(2_000_000, 12))
    y = X[:, 0] > rng.logistic(size=len(X))
    assert peak_bytes(lambda: model_for("log_loss", n_jobs=2).fit(X, y)) < X.nbytes / 2
