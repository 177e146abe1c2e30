"""Dual coordinate ascent by itself, against optima from Clarabel."""

import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from ..helpers import MARGIN_LOSSES, ROBUST_LOSSES, allow_only, model_for, target_for, zipf_counts
from ..reference import assert_optimal


@pytest.fixture(autouse=True)
def only_ascent(monkeypatch):
    allow_only(monkeypatch, "ascent")


@pytest.fixture
def texts(rng):
    X = zipf_counts(rng, 300, 1500, 20)
    X = sparse.csr_matrix(X / sparse.linalg.norm(X, axis=1)[:, None])
    return X, X @ rng.normal(size=1500) + 0.3 * rng.normal(size=300)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [*MARGIN_LOSSES, *ROBUST_LOSSES])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_weighted_rows(texts, rng, loss, fit_intercept):
    model = model_for(loss, fit_intercept=fit_intercept)
    assert_optimal(model, texts[0], target_for(loss, texts[1]), rng.choice([0, 0.5, 2], 300))


@pytest.mark.parametrize("loss", MARGIN_LOSSES)
def test_separable_classes_under_a_weak_penalty(texts, loss):
    assert assert_optimal(model_for(loss, C=1e4), texts[0], texts[1] > 0).n_iter_ < 200


@pytest.mark.parametrize("loss", MARGIN_LOSSES)
def test_unscaled_free_and_held_columns_beside_the_words(texts, rng, loss):
    others = rng.normal(size=(300, 4)) * [10, 1e4, 1, 1] + [500, 0, 0, 0]
    model = model_for(loss, penalty_factor={2: 0}, offset_column=3)
    assert_optimal(model, sparse.hstack([others, texts[0]], format="csr"), texts[1] > 0)


def test_words_with_unequal_penalties(texts, rng):
    model = model_for("hinge", penalty_factor=rng.uniform(0.3, 3, 1500))
    assert_optimal(model, texts[0], texts[1] > 0)


@pytest.mark.slow
def test_many_classes_end_in_different_rounds_and_on_any_number_of_threads(texts, rng):
    X, y = sparse.hstack([texts[0]] * 8, format="csr"), rng.zipf(1.3, 300) % 40
    one, two = (model_for("hinge", n_jobs=n_jobs).fit(X, y) for n_jobs in (1, 2))
    assert_array_equal(one.coef_, two.coef_)
    assert_optimal(model_for("hinge"), texts[0], y % 5)


def test_a_warm_start_near_the_optimum_keeps_its_dual_values(texts):
    X, y = texts[0], texts[1] > 0
    model = model_for("squared_hinge", tol=1e-10, warm_start=True)
    cold = model.fit(X, y).n_steps_
    assert assert_optimal(model.set_params(tol=1e-4, C=1.01), X, y).n_steps_ < cold / 3
