"""Correlated columns beyond the limit of the full Hessian."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.signal import lfilter
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning

from sklearn_wbsgd._linalg.panels import add_square, factorise_panels

from ..helpers import allow_only, model_for, target_for
from ..reference import assert_optimal

#: In MiB. The first has room for a pivot in each of 150 columns, and the second for some.
ALL_PIVOTS, SOME_PIVOTS = 0.5, 0.08


@pytest.fixture
def spectra(rng):
    X = lfilter([0.14], [1, -0.99], rng.normal(size=(300, 150)))
    return X, X @ rng.normal(size=150) / 5 + rng.normal(size=300)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.integers(0, 9))
def test_the_factor_inverts_nystroms_matrix_with_the_true_diagonal(heights, n_others):
    rank, rng = sum(heights), np.random.default_rng(0)
    B = rng.normal(size=(60, width := rank + n_others))
    B *= 0.9**0.5 / np.linalg.norm(B, axis=0)
    H = B.T @ B + 0.1 * np.eye(width)
    expected = H[:, :rank] @ np.linalg.solve(H[:rank, :rank], H[:rank])
    np.fill_diagonal(expected, 1.0)

    starts = np.cumsum(heights) - heights
    panels = [np.zeros((h, width - s), np.float32) for h, s in zip(heights, starts, strict=True)]
    add_square(panels, B.astype(np.float32))
    factor = factorise_panels(panels, np.full(width, 0.1), damping=1e-7)
    assert_allclose(factor.solve(expected), np.eye(width), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared_error", "huber", "squared_hinge", "log_loss"])
@pytest.mark.parametrize("memory", [ALL_PIVOTS, SOME_PIVOTS])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_it_reaches_the_optimum_by_itself(spectra, rng, monkeypatch, loss, memory, kind):
    allow_only(monkeypatch, "low rank")
    X = kind(spectra[0] * 10 ** rng.uniform(-1, 1, 150))
    model = model_for(loss, penalty_factor={3: 0, 4: np.inf})
    with config_context(working_memory=memory):
        assert_optimal(model, X, target_for(loss, spectra[1]), rng.choice([0, 1, 1, 3], 300))


@pytest.mark.parametrize("alpha", [0, 1e-3])
def test_a_default_fit_takes_few_passes(spectra, rng, alpha):
    X, y = spectra[0], np.column_stack([spectra[1], rng.normal(size=300)])
    with config_context(working_memory=ALL_PIVOTS):
        assert assert_optimal(model_for("squared_error", alpha=alpha), X, y).n_iter_ < 20


def test_the_warning_names_a_working_memory_that_helps(spectra):
    model = model_for("squared_error", max_iter=4)
    with (
        config_context(working_memory=SOME_PIVOTS),
        pytest.warns(ConvergenceWarning, match=r"set_config\(working_memory=2\)"),
    ):
        model.fit(*spectra)
    with config_context(working_memory=2):
        assert_optimal(model, *spectra)
