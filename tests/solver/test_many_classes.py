"""Many classes and targets: the same answers, in memory that does not grow with their number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import normalize

from sklearn_wbsgd import regularization_path

from ..helpers import allow_only, model_for, peak_bytes, zipf_counts
from ..reference import assert_optimal

#: In MiB.
MEMORY = 4


def clusters(rng, n_rows, n_columns, n_classes):
    y = np.arange(n_rows) % n_classes
    return rng.normal(size=(n_rows, n_columns)) + rng.normal(size=(n_classes, n_columns))[y], y


@pytest.mark.parametrize("shape", [(60, 400), (400, 30)], ids=["wide", "tall"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_hundreds_of_targets_get_ridges_coefficients(rng, shape, fit_intercept):
    X, y, weight = rng.normal(2, size=shape), rng.normal(size=(shape[0], 700)), rng.random(shape[0])
    weight[::7] = 0
    model = model_for("squared_error", fit_intercept=fit_intercept).fit(X, y, weight)
    peer = Ridge(fit_intercept=fit_intercept).fit(X, y, weight)
    assert model.converged_
    assert model.n_steps_ == 700
    assert_allclose(model.coef_, peer.coef_, atol=1e-9)
    assert_allclose(model.intercept_, peer.intercept_, atol=1e-8)


@pytest.mark.parametrize("alpha", [1e-12, 1e-4, 10])
def test_a_wide_ridge_with_long_free_and_held_columns(rng, monkeypatch, alpha):
    allow_only(monkeypatch, "row span")
    X, y = rng.normal(size=(40, 200)), rng.normal(size=(40, 3))
    X[:, 5] *= 1e5
    factors = {0: 0, 1: np.inf, 2: 7}
    model = model_for("squared_error", alpha=alpha, penalty_factor=factors, offset_column=3)
    assert_optimal(model, X, y, rng.choice([0, 1, 4], 40))


def test_targets_that_shared_a_summary_carry_on_apart(rng):
    X, y = rng.normal(size=(300, 8)), rng.normal(size=(300, 5))
    model = model_for("squared_error").fit(X[:200], y[:200]).partial_fit(X[200:], y[200:])
    assert_allclose(model.coef_, Ridge().fit(X, y).coef_, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_a_softmax_that_recomputes_its_rows(rng, kind):
    (X, y), weight = clusters(rng, 3000, 10, 30), rng.choice([0, 1, 2], 3000)
    weight[:600] = 0  # whole chunks
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y, weight)
    with config_context(working_memory=1):
        one, two = (
            model_for("softmax", tol=1e-10, n_jobs=n_jobs).fit(kind(X), y, weight)
            for n_jobs in (1, 2)
        )
        path = regularization_path(
            model_for("softmax", tol=1e-10), kind(X), y, [0.1, 1], sample_weight=weight
        )
    assert one.converged_
    assert_array_equal(one.coef_, two.coef_)
    assert_allclose(one.predict_proba(X), peer.predict_proba(X), atol=1e-4)
    assert_allclose(path.coefs[1], peer.coef_, atol=1e-3)
    assert one.partial_fit(kind(X), y).score(X, y) > 0.95 * peer.score(X, y)


@pytest.mark.parametrize(
    ("loss", "data"),
    [
        ("squared_error", lambda rng: (rng.normal(size=(200, 900)), rng.normal(size=(200, 600)))),
        ("squared_error", lambda rng: (rng.normal(size=(2000, 20)), rng.normal(size=(2000, 400)))),
        ("squared_hinge", lambda rng: clusters(rng, 4000, 20, 100)),
        ("hinge", lambda rng: (zipf_counts(rng, 2000, 5000, 20), np.arange(2000) % 100)),
        ("softmax", lambda rng: clusters(rng, 6000, 40, 100)),
    ],
)
@pytest.mark.slow
def test_memory_is_bounded_by_the_data_and_the_model(rng, loss, data):
    (X, y), model = data(rng), model_for(loss)
    with config_context(working_memory=MEMORY):
        peak = peak_bytes(lambda: model.fit(X, y))
    size = (X.data if sparse.issparse(X) else X).nbytes + y.nbytes + model.coef_.nbytes
    assert peak - model.coef_.nbytes < 3 * size + MEMORY * 2**20


def test_a_wide_softmax_holds_the_arrays_that_the_manual_states(rng):
    """That is on one thread. With more, the peak depends on when their work overlaps."""
    X, y = zipf_counts(rng, 600, 3000, 30), np.arange(600) % 40
    X, model = normalize(X[:, X.getnnz(axis=0) > 0]), model_for("softmax", n_jobs=1)
    assert peak_bytes(lambda: model.fit(X, y)) < 25 * model.coef_.nbytes
