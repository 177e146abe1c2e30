"""A long pass is cut into many calls of a kernel. Each must add to what the others have left."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_wbsgd._rows.gram import gram
from sklearn_wbsgd._rows.table import Table
from sklearn_wbsgd._runtime import threads

from ..helpers import model_for, target_for
from ..reference import assert_optimal

pytestmark = pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])


@pytest.fixture
def X(rng, monkeypatch):
    monkeypatch.setattr(threads, "LONGEST_CALL", 500)
    return (3 + rng.normal(size=(300, 6))) * (rng.random((300, 6)) < 0.4)


@pytest.mark.parametrize("count", [1, 8])
def test_every_sum_equals_numpys(rng, X, form, count):
    table, A = Table.of(form(X)), np.column_stack([X, np.ones(len(X))])
    weights, vectors = rng.random((count, len(X))), rng.normal(size=(count, A.shape[1]))
    groups = rng.integers(3, size=len(X))
    assert_allclose(table.many_moments(weights), np.stack([weights @ A, weights @ A**2], axis=1))
    assert_allclose(table.times(vectors), vectors @ A.T)
    assert_allclose(table.transposed_times(weights), weights @ A)
    assert_allclose(table.normal_times(vectors, weights), vectors @ A.T * weights @ A)
    assert_allclose(table.sizes(weights), weights @ np.abs(X))
    assert_allclose(table.group_sums(weights[0], groups, 3), np.eye(3)[groups].T * weights[0] @ A)
    assert_allclose(gram(table, weights), [A.T * weight @ A for weight in weights])


@pytest.mark.parametrize("loss", ["squared_error", "hinge", "log_loss", "softmax"])
@pytest.mark.parametrize("options", [{}, {"precondition": "diagonal"}, {"batch_size": 8}])
def test_fits_take_the_same_course(rng, X, form, loss, options):
    y = target_for(loss, X[:, 0] + rng.normal(size=len(X)))
    cut = assert_optimal(model_for(loss, **options), form(X), y)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "LONGEST_CALL", 2**26)
        whole = model_for(loss, **options).fit(form(X), y)
    assert cut.n_iter_ <= 1.2 * whole.n_iter_
