import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.preprocessing import scale

from sklearn_wbsgd import plan_batches
from sklearn_wbsgd._batching import spread
from sklearn_wbsgd._batching.metric import Metric
from sklearn_wbsgd._batching.partition import from_labels
from sklearn_wbsgd._batching.products import WeightedRows, inner_products
from sklearn_wbsgd._rows.sparse import matrix_of

from ..helpers import model_for, target_for
from ..reference import assert_optimal


def speedup(X, size, partition, seed=0):
    return plan_batches(X, size, partition=partition, random_state=seed).speedup


@pytest.fixture
def categories(rng):
    """Standardised one-hot columns, of which some are rare."""
    levels = [np.eye(30)[rng.zipf(1.5, size=4000) % 30] for _ in range(2)]
    return scale(np.hstack(levels))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_copies_of_orthogonal_rows_are_all_parted(rng, container):
    X = rng.permutation(np.tile(np.eye(8), (32, 1)))
    assert_allclose(speedup(container(X), 8, "spread"), 8)


@pytest.mark.parametrize("size", [8, 20])
def test_it_parts_the_rows_of_rare_categories(categories, size):
    others = max(speedup(categories, size, name) for name in ("sorted", "random"))
    assert speedup(categories, size, "spread") > 1.4 * others


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 700), st.integers(1, 70), st.sampled_from([0, 0.3, 3]))
def test_it_never_loses_to_sorting_or_shuffling(seed, n_rows, size, unevenness):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(n_rows, 6)) + seed % 3) * rng.lognormal(0, unevenness, (n_rows, 1))
    others = max(speedup(X, size, name, seed) for name in ("sorted", "random"))
    assert speedup(X, size, "spread", seed) >= (1 - 1e-9) * others


def test_workers_do_not_change_it(categories):
    one, two = (
        plan_batches(categories, 8, partition="spread", n_jobs=k, random_state=0) for k in (1, 2)
    )
    assert_array_equal(one.batches, two.batches)


@pytest.mark.parametrize("size", [8, 1000])
def test_each_row_is_compared_with_a_bounded_number(categories, monkeypatch, size):
    counts, real = [], spread._deal
    monkeypatch.setattr(spread, "_deal", lambda K, *rest: counts.append(K.size) or real(K, *rest))
    speedup(categories, size, "spread")
    assert 0 < sum(counts) <= 3 * 256 * len(categories)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("heavy", [[], [1, 4], [0, 1, 2, 3, 4]], ids=str)
def test_inner_products_in_a_metric(rng, container, heavy):
    X, weight = rng.normal(size=(30, 5)) * (rng.random((30, 5)) < 0.6), rng.random(30)
    light, center = rng.random((2, 5))
    light[heavy] = center[heavy] = 0.0
    directions, heavy = rng.normal(size=(len(heavy) + 1,) * 2), np.array([*heavy, 5])
    width = 5 * light.any()
    metric = Metric(heavy, directions, light[:width], center[:width])
    groups = from_labels(rng.integers(4, size=30))
    rows = WeightedRows.of(matrix_of(container(X)), weight, np.arange(30), metric)
    found = np.split(inner_products(rows, metric, groups), groups.bounds[1:-1])
    root = np.c_[(X - center) * light**0.5, np.c_[X, np.ones(30)][:, heavy] @ directions.T]
    for index, products in zip(np.split(groups.order, groups.bounds[1:-1]), found, strict=True):
        B = weight[index, None] ** 0.5 * root[index]
        assert_allclose(products[:, : len(index)], B @ B.T, atol=1e-12)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("precondition", ["auto", "none", "diagonal", "full"])
@pytest.mark.parametrize(("solver", "tol"), [("primal_dual", 1e-6), ("sgd", 1e-2)])
def test_it_serves_both_solvers_in_any_metric(table, container, precondition, solver, tol):
    options = {"solver": solver, "precondition": precondition, "tol": tol, "batch_size": 3}
    model = model_for("squared_hinge", partition="spread", **options)
    assert_optimal(model, container(table[0]), target_for("hinge", table[1] + table[1][::-1]))
