"""The kinds of estimator and of rows that a table takes, and how it is shown."""

import dataclasses
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor, coefficient_table
from sklearn_wbsgd._uncertainty import stretches

from ..helpers import peak_bytes
from .helpers import assert_same, model_of, sample, table_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("kind", ["quantile", "poisson", "softmax"])
@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("covariance", ["robust", "hc1"])
def test_every_storage_gives_the_same_table(
    rng, tmp_path, monkeypatch, kind, is_clustered, covariance
):
    (X, y), weight = sample(rng, kind), rng.integers(3, size=400) * (np.arange(400) >= 50)
    labels = np.append(rng.integers(20, size=200), np.arange(200) // 7 + 20).astype(str)
    options = {"sample_weight": weight, "weighting": "counts", "covariance": covariance}
    options["groups"] = labels if is_clustered else None
    expected = table_of(model := model_of(kind), X, y, **options)

    monkeypatch.setattr(stretches, "_STRETCH_VALUES", 200)  # so that clusters span stretches
    np.save(tmp_path / "X.npy", X)
    lazy = da.from_array(X, ((50, 0, 149, 1, 200), 3))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for rows in sparse.csc_array(X), mapped, lazy, lazy.map_blocks(sparse.csr_matrix):
        assert_same(coefficient_table(model, rows, y, **options), expected)
    assert_same(coefficient_table(model, X.astype(np.float32), y, **options), expected, rtol=1e-3)


def test_the_clusters_of_a_dask_frame(table):
    frame = pd.DataFrame(table[0], columns=list("abc")).assign(
        y=table[1], firm=list("pqrstuvw") * 25
    )
    model, lazy = model_of("squared_error"), dd.from_pandas(frame, 4).shuffle("a")
    expected = table_of(model, frame[list("abc")], frame["y"], groups=frame["firm"])
    found = coefficient_table(model, lazy[list("abc")], lazy["y"], groups=lazy["firm"])
    assert_same(found, expected)
    assert found.names.tolist() == ["a", "b", "c", "intercept"]
    with sklearn.config_context(working_memory=0.002):  # the clusters come one at a time
        found = coefficient_table(model, lazy[list("abc")], lazy["y"], groups=lazy["firm"])
    assert_same(found, expected)


def test_scattered_clusters_with_nothing_to_estimate(table):
    X, y = table[0][:, :1], table[1]
    model = model_of("squared_error", fit_intercept=False, offset_column=0).fit(X, y)
    found = coefficient_table(model, da.from_array(X, (50, 1)), y, groups=np.arange(200) % 5)
    assert (found.lower[0], found.upper[0]) == (1, 1)


def test_a_softmax_that_is_cut_into_chunks_to_save_memory(rng):
    (X, y), groups = sample(rng, "softmax"), np.arange(400) // 9
    expected = table_of(model := model_of("softmax"), X, y, groups=groups)
    with sklearn.config_context(working_memory=0.02):
        assert_same(coefficient_table(model, X, y, groups=groups), expected)


@pytest.mark.slow
@pytest.mark.parametrize("n_clusters", [None, 50_000, 1000, 3])
def test_a_tall_table_is_not_copied(rng, n_clusters):
    groups = n_clusters and np.arange(100_000) % n_clusters
    X, y = rng.normal(size=(100_000, 100)), rng.normal(size=100_000)
    table_of(model := model_of("squared_error", n_jobs=2), X, y, groups=groups)
    assert peak_bytes(lambda: coefficient_table(model, X, y, groups=groups)) < X.nbytes / 4


@pytest.mark.parametrize("n_clusters", [None, 200, 4])
def test_the_threads_do_not_change_a_bit(rng, monkeypatch, n_clusters):
    (X, y), groups = sample(rng, "softmax"), n_clusters and rng.integers(n_clusters, size=400)
    model = model_of("softmax").fit(X, y)
    monkeypatch.setattr(stretches, "_STRETCH_VALUES", 500)
    one, three = (
        coefficient_table(model.set_params(n_jobs=n_jobs), X, y, groups=groups) for n_jobs in (1, 3)
    )
    assert_array_equal(one.covariance, three.covariance)
    assert_array_equal(one.degrees_of_freedom, three.degrees_of_freedom)


def test_a_stored_table_opens_whole(table):
    found = table_of(model_of("squared_error"), *table)
    assert_array_equal(
        pickle.loads(pickle.dumps(found)).degrees_of_freedom, found.degrees_of_freedom
    )
    del vars(found)["degrees_of_freedom"]  # as version 0.3 stored it
    older = pickle.loads(pickle.dumps(found))
    assert older.degrees_of_freedom is None
    assert repr(dataclasses.replace(older)) == repr(found)


def test_a_search_of_a_pipeline_for_the_log_of_a_price(table):
    frame = pd.DataFrame({"size": table[0][:, 0], "town": list("abcd") * 50})
    columns = make_column_transformer(
        (OneHotEncoder(drop="first"), ["town"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    steps = make_pipeline(
        make_pipeline(columns), "passthrough", StandardScaler(), model_of("squared_error")
    )
    model = TransformedTargetRegressor(steps, func=np.log, inverse_func=np.exp)
    found = table_of(PathSearchCV(model, [0]), frame, np.exp(table[1]))
    assert found.names.tolist() == ["town_b", "town_c", "town_d", "size", "intercept"]
    assert_same(
        found, table_of(model_of("squared_error"), steps[:-1].fit_transform(frame), table[1])
    )


def test_a_step_that_cannot_name_its_columns(table):
    model = make_pipeline(
        FunctionTransformer(lambda X: X.to_numpy()[:, ::-1]), model_of("squared_error")
    )
    frame = pd.DataFrame(table[0], columns=list("abc"))
    found = coefficient_table(model.fit(frame, table[1]), frame, table[1])
    assert found.names.tolist() == ["x0", "x1", "x2", "intercept"]


def test_the_model_and_the_data_stay_as_they_were(rng):
    X, y = sample(rng, "quantile")
    model = model_of("quantile", random_state=np.random.default_rng(0)).fit(X, y)
    before = pickle.dumps((model, X, y))
    coefficient_table(model, X, y).coef[:] = 0
    assert pickle.dumps((model, X, y)) == before


def test_classes_are_set_against_the_first(rng):
    X, y = sample(rng, "softmax")
    table = table_of(model := model_of("softmax"), X, np.array(["ash", "elm", "oak"])[y])
    assert_array_equal(table.coef[:, :3], model.coef_[1:] - model.coef_[0])
    assert_allclose(table.covariance.diagonal(), table.standard_error.ravel() ** 2)
    assert table.to_frame().loc[("oak", "x1"), "lower"] == table.lower[1, 1]
    assert repr(table).splitlines()[-1].split()[:3] == [
        "oak",
        "intercept",
        f"{table.coef[1, 3]:.4g}",
    ]


def test_names_stay_text_in_a_notebook(table):
    frame = pd.DataFrame(table[0], columns=["<script>", "a&b", "$x$"])
    found = table_of(model_of("squared_error"), frame, table[1], level=0.8)
    html = found._repr_html_()
    assert "<script>" not in html
    assert all(
        text in html for text in ("&lt;script&gt;", "a&amp;b", "mathjax_ignore", "lower 80%")
    )
    assert found.to_frame().loc["a&b", "p_value"] == found.p_value[1]


@pytest.mark.parametrize("loss", ["quantile", "huber", "poisson"])
def test_targets_whose_default_penalties_differ(rng, loss):
    X = rng.normal(size=(2000, 2))
    Y = np.exp(0.1 * X + 0.3 * rng.normal(size=X.shape)) * [1, 1e4]
    both = coefficient_table(WeightedBatchRegressor(loss=loss).fit(X, Y), X, Y)
    alone = coefficient_table(WeightedBatchRegressor(loss=loss).fit(X, Y[:, 1]), X, Y[:, 1])
    assert_allclose(both.standard_error[1], alone.standard_error, rtol=1e-2)
