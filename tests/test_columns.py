"""``penalty_factor``, ``bounds`` and ``offset_column``."""

import pickle
import warnings
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_wbsgd import (
    PathSearchCV,
    WeightedBatchLogisticRegression,
    WeightedBatchRegressor,
    WeightedBatchSVC,
    regularization_path,
)

from .helpers import EVERY_LOSS, LOG_LOSSES, allow_only, model_for, target_for, zipf_counts
from .reference import assert_optimal, columns_of, is_within, objectives, optima

OPTIONS = {
    "factors": {"penalty_factor": [0, 30, np.inf, 0.01, 1, 0]},
    "bounds": {"bounds": {0: (None, 0.05), 1: (0.2, 0.4), 2: (-0.1, -0.1), 4: (-1e30, 0)}},
    "offset": {"offset_column": 3},
    "all": {
        "penalty_factor": {0: 0, 5: 9},
        "bounds": (-0.3, [9, 9, 0.1, 0, 9, 9]),
        "offset_column": 3,
    },
}


@pytest.fixture
def data(rng):
    X = rng.normal(size=(300, 6)) * [1, 5, 1, 1, 0.1, 2] + [0, 30, 0, 1, 0, -4]
    return X, X @ [1, -0.2, 0.5, 1, 4, 0] + rng.normal(size=300)


def model_with(loss, options, **parameters):
    """The softmax takes no offset."""
    given = OPTIONS[options] | ({"offset_column": None} if loss == "softmax" else {})
    return model_for(loss, **given, **parameters)


def assert_meets_its_bounds(model):
    _, lower, upper = columns_of(model, model.n_features_in_)
    assert (lower <= model.coef_).all()
    assert (model.coef_ <= upper).all()


@pytest.mark.parametrize("loss", EVERY_LOSS + LOG_LOSSES)
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_a_fit_reaches_the_optimum_of_clarabel(data, loss, options, l1_ratio):
    X, y = data[0], target_for(loss, data[1])
    model = model_with(loss, options, l1_ratio=l1_ratio)
    best = optima(model, X, y)
    for rows in X, sparse.csr_matrix(X):
        assert model.fit(rows, y).converged_
        assert_meets_its_bounds(model)
        assert_allclose(objectives(model, X, y), best, rtol=2 * model.tol)
        assert model.objective_ == pytest.approx(objectives(model, X, y).sum(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared_error", "quantile", "hinge", *LOG_LOSSES])
@pytest.mark.parametrize("options", OPTIONS)
def test_mapped_and_dask_rows(data, tmp_path, loss, options):
    X, y = data[0], target_for(loss, data[1])
    np.save(tmp_path / "X.npy", X)
    model = model_with(loss, options)
    best = optima(model, X, y)
    for rows in np.load(tmp_path / "X.npy", mmap_mode="r"), da.from_array(X, chunks=(110, -1)):
        assert model.fit(rows, y).converged_
        assert is_within(model.tol, model, X, y, best=best)


@pytest.mark.parametrize("loss", ["huber", "hinge"])
@pytest.mark.parametrize("options", ["factors", "offset"])
@pytest.mark.parametrize(
    ("phase", "parameters"),
    [
        ("batches, full", {"batch_size": 8}),
        ("batches, diagonal", {"batch_size": 8}),
        ("batches, diagonal", {"precondition": "none"}),
        ("newton, full", {}),
        ("interior point", {}),
    ],
    ids=str,
)
def test_each_smooth_phase_honours_free_and_held_columns(
    data, monkeypatch, loss, options, phase, parameters
):
    allow_only(monkeypatch, phase)
    # Far past tol, Newton's dual values of a hinge are too noisy for a proof with free columns.
    # A whole fit then has the interior-point method, but a phase on its own must stop at tol.
    monkeypatch.setattr("sklearn_wbsgd._problem.workspace._POLISHED_VALUES", 0)
    X = data[0] / data[0].std(axis=0)
    model = model_with(loss, options, tol=1e-3, max_iter=20_000, **parameters)
    assert_optimal(model, X, target_for(loss, data[1]))


@pytest.mark.parametrize("loss", ["squared_error", "quantile", "hinge"])
@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("phase", ["interior point", "proximal"])
def test_each_phase_for_kinks_ends_exactly_on_a_bound(data, monkeypatch, loss, l1_ratio, phase):
    allow_only(monkeypatch, phase)
    model = model_with(loss, "bounds", l1_ratio=l1_ratio)
    assert_optimal(model, data[0], target_for(loss, data[1]))
    assert np.ravel(model.coef_)[1] == 0.2


@pytest.mark.parametrize("loss", ["squared_error", "hinge", "squared_hinge", *LOG_LOSSES])
@pytest.mark.parametrize("memory", [1024, 0.05], ids=["with a full matrix", "without"])
@pytest.mark.parametrize(
    "bounds", [None, {5: (0.1, 0.2), 7: (None, -0.3)}], ids=["free", "bounded"]
)
def test_free_and_held_columns_beside_many_words(rng, loss, memory, bounds):
    controls = rng.normal(size=(150, 3))
    X = sparse.hstack([controls, zipf_counts(rng, 150, 250, 8)], format="csr")
    y = target_for(loss, X @ rng.normal(size=253) / 3 + 2 * rng.normal(size=150))
    factor = np.append([0, 0, 1], rng.choice([0.3, 1, 5, np.inf], 250))
    factor[[5, 7]] = 1
    offset = None if loss == "softmax" else 2
    model = model_for(loss, penalty_factor=factor, bounds=bounds, offset_column=offset)
    with config_context(working_memory=memory):
        assert_optimal(model, X, y)
    assert not model.coef_[..., factor == np.inf].any()


@pytest.mark.parametrize("loss", ["squared_error", "quantile", "hinge", *LOG_LOSSES])
def test_free_columns_that_add_up_to_the_intercept(data, rng, loss):
    X = np.column_stack([np.eye(3)[rng.integers(3, size=300)], data[0]])
    model = model_for(loss, penalty_factor={0: 0, 1: 0, 2: 0})
    assert_optimal(model, X, target_for(loss, data[1]))


def test_an_offset_is_taken_from_a_regressions_target(data):
    X, y = data
    model = WeightedBatchRegressor(5, offset_column=-1).fit(X, y)
    plain = WeightedBatchRegressor(5).fit(X[:, :-1], y - X[:, -1])
    assert_allclose(model.coef_, np.append(plain.coef_, 1))
    assert_allclose(model.predict(X), plain.predict(X[:, :-1]) + X[:, -1])


def test_an_infinite_factor_is_the_fit_without_that_column(data):
    X, y = data[0][:, :2], data[1]
    model = WeightedBatchRegressor(penalty_factor=[1, np.inf]).fit(X, y)
    plain = WeightedBatchRegressor().fit(X[:, :1], y)
    assert_allclose(model.coef_, [plain.coef_[0], 0])
    assert model.objective_ == pytest.approx(plain.objective_)


@pytest.mark.parametrize(
    ("bounds", "coef"), [((None, 2), 2), ((4, 5), 4), ((-1, -1), -1), ((1, None), 3)]
)
def test_a_bound_is_met_exactly_and_the_intercept_makes_up_for_it(bounds, coef):
    model = WeightedBatchRegressor(0, bounds=bounds).fit([[0], [10]], [0, 30])
    assert model.coef_[0] == (pytest.approx(3) if coef == 3 else coef)
    assert model.intercept_ == pytest.approx(15 - 5 * coef, abs=1e-9)


def test_an_empty_column_meets_bounds_that_exclude_zero(data):
    X = sparse.hstack([data[0], sparse.csr_matrix((300, 50))], format="csr")
    model = WeightedBatchRegressor(bounds={20: (2, 3)})
    assert assert_optimal(model, X, data[1]).coef_[20] == 2


def test_a_class_without_rows_meets_the_bounds_too(data):
    X, y = data[0], target_for("softmax", data[1])
    model = WeightedBatchSVC(bounds={0: (1, 2)}, class_weight={2: 0}).fit(X, y)
    assert_meets_its_bounds(model)
    assert 2 not in model.predict(X)


def test_positive_is_a_case_of_bounds(data):
    positive = WeightedBatchRegressor(positive=True, bounds=(None, 0.7)).fit(*data)
    assert_array_equal(positive.coef_, WeightedBatchRegressor(bounds=(0, 0.7)).fit(*data).coef_)


def test_names_serve_as_positions_do(data):
    X, y = pd.DataFrame(data[0], columns=list("abcdef")), data[1]
    by_position = model_with("squared_error", "all").fit(X, y)
    by_name = clone(by_position).set_params(penalty_factor={"a": 0, "f": 9}, offset_column="d")
    assert_array_equal(by_name.fit(X, y).coef_, by_position.coef_)
    by_name.set_params(penalty_factor=pd.Series({"f": 9, "a": 0}))
    assert_array_equal(by_name.fit(X, y).coef_, by_position.coef_)


def test_a_warm_start_moves_into_new_bounds(data):
    model = WeightedBatchRegressor(loss="huber", warm_start=True).fit(*data)
    assert_meets_its_bounds(assert_optimal(model.set_params(**OPTIONS["bounds"]), *data))


def test_a_lasso_path_starts_where_the_free_columns_leave_off():
    model = WeightedBatchRegressor(l1_ratio=1, penalty_factor=[0, 1], fit_intercept=False)
    path = regularization_path(model, [[1, 1], [1, 0], [0, 1]], [3, 3, 1])
    assert path.values[0] == pytest.approx(1)
    assert_allclose(path.coefs[0], [3, 0])
    assert path.coefs[1, 1] > 0


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared_error", "quantile", "squared_hinge", *LOG_LOSSES])
@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("options", ["factors", "all"])
def test_each_value_of_a_path_has_its_own_optimum(data, loss, l1_ratio, options):
    X, y, model = data[0], target_for(loss, data[1]), model_with(loss, options, l1_ratio=l1_ratio)
    path = regularization_path(model, X, y, 4)
    for value, objective in zip(path.values, path.objectives, strict=True):
        best = optima(clone(model).set_params(**{path.parameter: value}), X, y)
        assert objective == pytest.approx(best.sum(), rel=2 * model.tol)
    is_penalised = columns_of(model, 6)[0] > 0
    assert not (l1_ratio and path.coefs[0][..., is_penalised].any())
    assert path.coefs[1][..., is_penalised].any()


@pytest.mark.parametrize("loss", ["squared_error", "log_loss"])
@pytest.mark.parametrize("has_steps", [False, True])
def test_a_search_has_the_scores_of_a_grid_search(data, loss, has_steps):
    X = pd.DataFrame(np.tile(data[0], (30, 1)), columns=list("abcdef"))
    y = target_for(loss, np.tile(data[1], 30))
    model = model_for(
        loss, penalty_factor={"a": 0}, bounds={"b": (0, None)}, offset_column="d", tol=1e-10
    )
    if has_steps:
        model = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
    scoring = "r2" if loss == "squared_error" else "neg_log_loss"
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        search = PathSearchCV(model, [1e4, 1, 1e-4], cv=4, scoring=scoring).fit(X, y)
    grid = [
        {name: [value] for name, value in each.items()} for each in search.cv_results_["params"]
    ]
    expected = GridSearchCV(model, grid, cv=4, scoring=scoring).fit(X, y).cv_results_
    assert_allclose(search.cv_results_["mean_test_score"], expected["mean_test_score"], rtol=1e-5)


def test_a_free_column_that_separates_the_classes_is_named_as_the_cause(data):
    with pytest.warns(ConvergenceWarning, match="separable.*penalty_factor above 0"):
        WeightedBatchLogisticRegression(penalty_factor={0: 0}).fit(data[0], data[0][:, 0] > 0)


@pytest.mark.parametrize("loss", LOG_LOSSES)
def test_a_free_column_that_separates_some_rows_gets_a_warning(data, loss):
    X, y = data[0].copy(), target_for(loss, data[1])
    X[:, 4] = (y == 1) & (np.arange(300) < 30)
    with pytest.warns(UserWarning, match="Some rows are separable.*penalty_factor"):
        model_for(loss, penalty_factor={4: 0}).fit(X, y)
    with warnings.catch_warnings(action="error"):
        model_for(loss, penalty_factor={0: 0}).fit(X, y)


def test_an_offset_that_separates_the_classes_leaves_an_optimum(data):
    X, y = data[0].copy(), np.arange(300) % 2
    X[:, 3] = 12 * (2 * y - 1)
    assert_optimal(WeightedBatchLogisticRegression(np.inf, offset_column=3), X, y)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"penalty_factor": [1, -1, 1]}, "column 'b' must be 0 or more"),
        ({"penalty_factor": {"c": np.nan}}, "column 'c' must be 0 or more, not nan"),
        ({"penalty_factor": {"c": 1e300}}, "column 'c' .* too large"),
        ({"penalty_factor": {"c": "1"}}, "column 'c' must be a number"),
        ({"penalty_factor": [1, 1]}, "3 columns of X, but has 2: column 'c' has none"),
        ({"penalty_factor": np.ones(4)}, "but has 4: there is no column 3"),
        ({"penalty_factor": np.ones((3, 1))}, "column 'a' must be a number"),
        ({"penalty_factor": {"z": 1}}, "column 'z', but X has no column of that name"),
        ({"penalty_factor": {"a": 1, 0: 2}}, "two entries for column 'a'"),
        ({"penalty_factor": 2}, "'penalty_factor' parameter"),
        ({"bounds": {"b": (2, 1)}}, "bounds of column 'b' cross"),
        ({"bounds": ([0, 0, 3], 2)}, "bounds of column 'c' cross"),
        ({"bounds": {"b": (None, -1)}, "positive": True}, "column 'b' cross.*positive=True"),
        ({"bounds": {"b": (np.nan, 1)}}, "bound of column 'b' is NaN"),
        ({"bounds": {"b": (np.inf, None)}}, "column 'b' are too far"),
        ({"bounds": {"b": 0}}, "column 'b' must be a pair"),
        ({"bounds": {3: (0, 1)}}, "column 3, but X has only 3"),
        ({"bounds": ([0, 0], None)}, "column 'c' has none"),
        ({"bounds": (0, 1, 2)}, "'bounds' parameter"),
        ({"bounds": pd.DataFrame([[0, 5], [1, 6]])}, "'bounds' parameter"),
        ({"bounds": (1, 2), "penalty_factor": {"c": np.inf}}, "holds column 'c' at 0"),
        ({"offset_column": "z"}, "offset_column names column 'z'"),
        ({"offset_column": 3}, "offset_column names column 3"),
        ({"offset_column": True}, "'offset_column' parameter"),
    ],
    ids=str,
)
def test_a_bad_value_is_refused_and_changes_nothing(data, parameters, message):
    X, y = pd.DataFrame(data[0][:, :3], columns=list("abc")), data[1]
    model = WeightedBatchRegressor().fit(X, y)
    before = model.coef_
    with pytest.raises(ValueError, match=message):
        model.set_params(**parameters).fit(X, y)
    assert model.coef_ is before


def fits_of(model, X, y):
    """Return calls that give the coefficients at the model's alpha, in each way to fit a frame."""
    steps = make_pipeline(FunctionTransformer(), model)
    return [
        lambda: clone(model).fit(X, y).coef_,
        lambda: clone(model).fit(dd.from_pandas(X, 2), y).coef_,
        lambda: regularization_path(model, X, y, [model.alpha]).coefs[0],
        lambda: PathSearchCV(model, [model.alpha], cv=2).fit(X, y).best_estimator_.coef_,
        lambda: PathSearchCV(steps, [model.alpha], cv=2).fit(X, y).best_estimator_[-1].coef_,
    ]


@pytest.mark.parametrize(
    ("labels", "parameters"),
    [
        ([1, 2, 3], {"offset_column": 2}),
        ([1, 2, 3], {"offset_column": np.int64(3)}),
        ([1.0, 2.0, 3.0], {"offset_column": 2}),
        ([-1, 0, 1], {"offset_column": -1}),
        ([1, 2, 3], {"penalty_factor": {1: 0}}),
        ([1, 2, 3], {"bounds": {2: (0, None)}}),
        ([1, 2, 3], {"bounds": (None, {2: 0})}),
        ([1, 2, 3], {"penalty_factor": pd.Series({3: 0, 2: 1, 1: 5})}),
        ([2, 0, 1], {"penalty_factor": pd.Series([0, 1, 5])}),
        ([0, 1, 2], {"bounds": (pd.Series({2: 0, 0: 1, 1: 5}), None)}),
        (["a", "b", "c"], {"penalty_factor": pd.Series({2: 0, 0: 1, 1: 5})}),
        ([0, 1], {"bounds": [(0, None), (0, None)]}),
        (["a", "b"], {"bounds": ((0, 1), (0, 1))}),
        (["a", "b"], {"bounds": ([0, 0], [1, 1])}),
        (["a", "b"], {"bounds": np.array([[0, 1], [-1, 0]])}),
    ],
    ids=str,
)
def test_a_value_with_two_meanings_is_refused(data, labels, parameters):
    X, (name,) = pd.DataFrame(data[0][:, : len(labels)], columns=labels), parameters
    for fit in fits_of(WeightedBatchRegressor(1.0, **parameters), X, data[1]):
        with pytest.raises(ValueError, match=f"(?s){name}.* is ambiguous"):
            fit()


#: These hold the first of two columns at or below 0.5, and the second at or above 0.
SIDES = np.array([-np.inf, 0]), np.array([0.5, np.inf])


@pytest.mark.parametrize(
    ("labels", "parameters", "meaning"),
    [
        ([0, 1, 2], {"offset_column": 2}, {"offset_column": 2}),
        ([1, 2, 3], {"offset_column": 0}, {"offset_column": 0}),
        ([1, 2, 3], {"offset_column": -1}, {"offset_column": 2}),
        ([2, 1, 0], {"offset_column": 1}, {"offset_column": 1}),
        (["1", "2", "3"], {"offset_column": "2"}, {"offset_column": 1}),
        (["1", "2", "3"], {"offset_column": 2}, {"offset_column": 2}),
        ([2, 0], {"penalty_factor": pd.Series({2: 0, 0: 99})}, {"penalty_factor": [0, 99]}),
        ([1, 0], {"penalty_factor": pd.Series({1: 0, 0: 99})}, {"penalty_factor": [0, 99]}),
        ([1, 2], {"penalty_factor": pd.Series([0, 99])}, {"penalty_factor": [0, 99]}),
        ([1, 2], {"bounds": SIDES}, {"bounds": {0: (None, 0.5), 1: (0, None)}}),
        ([1, 2], {"bounds": [(0, None), (None, -1)]}, {"bounds": {0: (0, None), 1: (None, -1)}}),
        ([1, 2], {"bounds": ([0, 0], [np.inf, np.inf])}, {"positive": True}),
        ([1, 2], {"bounds": ([2, 0], [3, 4])}, {"bounds": {0: (2, 3), 1: (0, 4)}}),
        (["a", "b"], {"bounds": [pd.Series({"b": 0, "a": 0}), [9, 9]]}, {"bounds": (0, 9)}),
    ],
    ids=str,
)
def test_a_value_with_one_meaning_is_taken(data, labels, parameters, meaning):
    rows, y = data[0][:, : len(labels)], data[1]
    expected = WeightedBatchRegressor(1.0, tol=1e-12, **meaning).fit(rows, y).coef_
    model = WeightedBatchRegressor(1.0, tol=1e-12, **parameters)
    for fit in fits_of(model, pd.DataFrame(rows, columns=labels), y):
        assert_allclose(fit(), expected, atol=1e-6)


def test_a_name_needs_a_frame(data):
    with pytest.raises(ValueError, match="column 'a', but X has no column names"):
        WeightedBatchRegressor(offset_column="a").fit(*data)


@pytest.mark.parametrize("loss", ["hinge", "softmax"])
def test_an_offset_is_refused_for_three_classes(data, loss):
    with pytest.raises(ValueError, match="offset_column needs two classes, but y has 3"):
        model_for(loss, offset_column=0).fit(data[0], target_for("softmax", data[1]))


@pytest.mark.parametrize("options", ["factors", "bounds", "offset"])
def test_streams_and_sgd_name_the_alternative(data, options):
    (name,), model = OPTIONS[options], model_with("squared_error", options)
    assert not hasattr(model, "partial_fit")
    with pytest.raises(ValueError, match=f"{name}. Use fit"):
        model.partial_fit(*data)
    with pytest.raises(ValueError, match=f"{name}, use solver='primal_dual'"):
        clone(model).set_params(solver="sgd").fit(*data)
    with pytest.raises(ValueError, match=f"cannot continue .*{name}"):
        model.fit(*data).set_params(**{name: None}).partial_fit(*data)


def test_an_older_pickle_gets_the_defaults():
    for model in pickle.loads((Path(__file__).parent / "stored" / "0.1.0.pickle").read_bytes()):
        assert (model.penalty_factor, model.bounds, model.offset_column) == (None, None, None)
        assert clone(model).get_params() == model.get_params()


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_free_column_that_separates_a_margin_leaves_no_loss(data, loss, l1_ratio):
    X, y = data[0], np.digitize(data[0][:, 0], [-0.5, 0.5])
    model = model_for(loss, penalty_factor={0: 0}, l1_ratio=l1_ratio)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert assert_optimal(model, X, y > 0).objective_ == 0
        assert_optimal(model, X, y)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("rare", [[1, 2], [0, 3]], ids=["off the sample", "in it"])
def test_a_rare_free_flag_separates_rows_of_a_tall_table(rng, kind, rare):
    X, y = (
        np.append(rng.normal(size=(13_000, 2)), np.zeros((13_000, 1)), 1),
        rng.random(13_000) < 0.5,
    )
    X[rare, 2], y[rare] = 1, True
    model = model_for("log_loss", penalty_factor={0: 0, 2: 0})
    with pytest.warns(UserWarning, match="arbitrary"):
        model.fit(kind(X), y)
    y[rare[0]] = False
    with warnings.catch_warnings(action="error"):
        model.fit(kind(X), y)


def test_a_negligible_offset_does_not_set_the_first_passes_of_the_batches_back():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 30))
    y = X @ rng.normal(size=30) + 3 * rng.normal(size=len(X)) > 3
    X[:, -1] *= 1e-12
    best = WeightedBatchSVC(tol=1e-6, random_state=0).fit(X, y).objective_

    def excess(**given):
        models = [WeightedBatchSVC(random_state=seed, max_iter=3, **given) for seed in range(8)]
        with pytest.warns(ConvergenceWarning):
            return np.mean([model.fit(X, y).objective_ - best for model in models])

    assert excess(offset_column=-1, batch_size=16) < 1.5 * excess(batch_size=16)
