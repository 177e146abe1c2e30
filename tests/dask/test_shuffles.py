"""Rows that Dask shuffles stay with their targets, or are refused."""

import dask.dataframe as dd
import pytest
from numpy.testing import assert_allclose

from sklearn_wbsgd import (
    PathSearchCV,
    WeightedBatchRegressor,
    coefficient_table,
    regularization_path,
)

from ..helpers import model_for
from .helpers import SHUFFLES, lazy, planted_frame

pytestmark = pytest.mark.usefixtures("_scheduler")


def assert_finds_the_slope(X, y, weight=None):
    model = WeightedBatchRegressor(0).fit(X, y, sample_weight=weight)
    assert_allclose(model.coef_[0], 3)
    assert model.score(X, y, sample_weight=weight) == pytest.approx(1)


def refusal(name):
    return pytest.raises(ValueError, match=rf"X and {name} may be in different orders.*persist\(\)")


@pytest.mark.parametrize("name", SHUFFLES)
def test_rows_of_a_shuffled_frame_stay_with_their_targets_and_weights(name):
    f = SHUFFLES[name](planted_frame())
    y = f.y + 100 * (1 - f.good)  # only the weights hide the spoiled rows
    assert_finds_the_slope(f[["a"]], y, f.good)
    assert_finds_the_slope(f[["a"]], f.y.repartition(npartitions=3), 2.0)


@pytest.mark.parametrize("name", SHUFFLES)
def test_columns_of_parquet_files_stay_together_through_a_shuffle_and_a_filter(tmp_path, name):
    planted_frame().to_parquet(tmp_path)  # the optimiser cuts these by the columns that it reads
    f = SHUFFLES[name](dd.read_parquet(tmp_path))
    f = f[f.good > 0]
    assert_finds_the_slope(f[["a"]], f.y)


@pytest.mark.parametrize("name", SHUFFLES)
def test_separate_runs_of_a_shuffle_are_refused(name):
    plain = planted_frame()
    f, model = SHUFFLES[name](plain), WeightedBatchRegressor(0)
    for X, y in [
        (f[["a"]], f.y.compute()),
        (f[["a"]], plain.y),
        (f[["a"]], f.shuffle("a").y),
        (f[["a"]].persist(), f.y),
        (f[["a"]].to_dask_array(), f.y.compute().tolist()),
        (f[["a"]].repartition(npartitions=1).repartition(npartitions=3), plain.y),
        (dd.from_delayed(f[["a"]].to_delayed(), {"a": float}), plain.y),
    ]:
        with refusal("y"):
            model.fit(X, y)
    assert not hasattr(model, "n_features_in_")


@pytest.mark.parametrize("method", [None, "tasks"])
def test_arrays_from_separate_shuffles_are_refused(method):
    f = planted_frame().shuffle("k", shuffle_method=method)
    X, y = (each.to_dask_array(lengths=True).rechunk(1000) for each in (f[["a"]], f.y))
    with refusal("y"):
        WeightedBatchRegressor(0).fit(X, y)


@pytest.mark.parametrize("loss", ["squared_error", "log_loss"])
def test_scores_paths_and_tables_refuse_them_too(loss):
    f = planted_frame().shuffle("k")
    X, y, known = f[["a"]], f.good, f.compute()
    model = model_for(loss).fit(X, y)
    coef = model.coef_
    for call in (
        model.fit,
        model.score,
        lambda *rows, **weight: regularization_path(model, *rows, 2, **weight),
        lambda *rows, **weight: coefficient_table(model, *rows, weighting="counts", **weight),
    ):
        with refusal("y"):
            call(X, known.good)
        with refusal("sample_weight"):
            call(X, y, sample_weight=known.k)
    with refusal("groups"):
        coefficient_table(model, X, y, groups=known.k)
    assert model.coef_ is coef


@pytest.mark.parametrize("loss", ["squared_error", "log_loss"])
def test_an_x_in_memory_refuses_what_is_yet_to_be_shuffled(loss):
    f = planted_frame().shuffle("k")
    known = f.compute()
    X, y = known[["a"]], known.good
    model = model_for(loss).fit(X, y)
    for call in model.fit, model.partial_fit, model.score:
        with refusal("y"):
            call(X, f.good)
        with refusal("sample_weight"):
            call(X, y, sample_weight=f.k)
    with refusal("groups"):
        coefficient_table(model, X, y, groups=f.k)


@pytest.mark.parametrize("name", SHUFFLES)
def test_a_persisted_shuffle_may_be_taken_apart(name):
    f = SHUFFLES[name](planted_frame()).persist()
    assert_finds_the_slope(f[["a"]].to_dask_array(), f.y.to_dask_array(), f.good.compute())


def test_one_array_of_a_shuffled_frame_may_be_taken_apart():
    rows = planted_frame().shuffle("k")[["a", "y"]].to_dask_array(lengths=True)
    assert_finds_the_slope(rows[:, :1], rows[:, 1].rechunk(700))


def test_steps_that_keep_the_order_allow_a_y_in_memory():
    f = planted_frame()
    names = f.k.compute().drop_duplicates().to_frame()
    f = f[f.k > 9].merge(names, how="left").repartition(npartitions=3)
    assert_finds_the_slope(f[["a"]], f.y.compute())


def test_a_shuffle_behind_a_count_or_a_lookup_moves_no_rows():
    f = planted_frame()
    counts = f.k.value_counts(split_out=2).reset_index().repartition(npartitions=1)
    X = f.assign(share=f.k / f.k.nunique()).merge(counts, how="left")[["a", "share", "count"]]
    assert_finds_the_slope(X, f.y)
    assert_finds_the_slope(X.to_dask_array(), f.y.compute())


def test_an_array_in_a_given_order_is_not_a_shuffle(rng):
    X, order = rng.normal(size=(400, 1)), rng.permutation(400)
    assert_finds_the_slope(lazy(X, 100)[order], 3 * X[order, 0])


def test_a_search_scores_a_shuffle_only_once_it_is_persisted():
    f = planted_frame().shuffle("k")
    known = f.compute()
    search = PathSearchCV(model_for("log_loss"), [1]).fit(known[["a"]], known.good)
    with pytest.raises(ValueError, match="persist"):
        search.score(f[["a"]], f.good)
    f = f.persist()
    assert search.score(f[["a"]], f.good) == pytest.approx(search.score(known[["a"]], known.good))
