"""The estimators in the libraries that people use beside them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingClassifier, VotingClassifier, VotingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_html_repr

from sklearn_wbsgd import (
    PathSearchCV,
    WeightedBatchLogisticRegression,
    WeightedBatchRegressor,
    onnx,
)

from .helpers import DEVIANCES, model_for, target_for

LOSSES = ["squared_error", "hinge", "log_loss", "softmax"]
WRAPPERS = {
    "alone": lambda model: model,
    "pipeline": lambda model: make_pipeline(StandardScaler(), model),
    "search": lambda model: PathSearchCV(model, [1.0], cv=2),
    "search of a pipeline": lambda model: WRAPPERS["search"](WRAPPERS["pipeline"](model)),
    "pipeline with a search": lambda model: WRAPPERS["pipeline"](WRAPPERS["search"](model)),
}


def exported(model, X, owner=None, **options):
    """Return the outputs that onnxruntime gives for X."""
    runtime = pytest.importorskip("onnxruntime")
    skl2onnx = pytest.importorskip("skl2onnx", exc_type=ImportError)  # it lags behind scikit-learn
    onnx.register()
    graph = skl2onnx.to_onnx(
        model, X[:1], options={owner or id(model): options} if options else None
    )
    session = runtime.InferenceSession(
        graph.SerializeToString(), providers=["CPUExecutionProvider"]
    )
    return session.run(None, {"X": X})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("loss", LOSSES)
def test_onnxruntime_predicts_the_same(table, loss, wrapper, dtype):
    X, tolerance = table[0].astype(dtype), {"atol": 300 * np.finfo(dtype).eps, "rtol": 0}
    model = WRAPPERS[wrapper](model_for(loss)).fit(table[0], target_for(loss, table[1]))
    if not is_classifier(model):
        return assert_allclose(exported(model, X)[0][:, 0], model.predict(X), **tolerance)
    labels, columns = exported(model, X, zipmap=False)
    assert_array_equal(labels, model.predict(X))
    if loss == "hinge":
        return assert_allclose(columns, np.outer(model.decision_function(X), [-1, 1]), **tolerance)
    return assert_allclose(columns, model.predict_proba(X), **tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("n_targets", [1, 2])
def test_onnx_gives_the_means_of_a_log_link(table, n_targets, wrapper, dtype):
    X, y = table[0].astype(dtype), target_for("poisson", table[0][:, :n_targets].squeeze())
    model = WRAPPERS[wrapper](model_for("poisson", offset_column=2)).fit(table[0], y)
    means = exported(model, X)[0].reshape(y.shape)
    assert_allclose(means, model.predict(X), rtol=300 * np.finfo(dtype).eps)


@pytest.fixture
def exposed(table, rng):
    """Columns of which the last is an offset, a score that has it, and weights."""
    X = np.column_stack([table[0], np.log(rng.uniform(0.1, 2, 200))])
    return X, X @ [0.5, -0.3, 0, 1] + 0.5 * rng.normal(size=200), rng.integers(1, 4, 200)


@pytest.mark.parametrize("loss", DEVIANCES)
def test_statsmodels_finds_the_same_rates(exposed, loss):
    api = pytest.importorskip("statsmodels.api")
    X, y, weight = exposed[0], target_for(loss, exposed[1]), exposed[2]
    ours, log = (
        model_for(loss, alpha=0, offset_column=3).fit(X, y, weight),
        api.families.links.Log(),
    )
    family = {
        "poisson": api.families.Poisson(),
        "gamma": api.families.Gamma(log),
        "tweedie": api.families.Tweedie(log, var_power=1.5),
    }[loss]
    theirs = api.GLM(y, api.add_constant(X[:, :3]), family, offset=X[:, 3], freq_weights=weight)
    theirs = theirs.fit(tol=1e-13)
    assert_allclose([ours.intercept_, *ours.coef_[:3]], theirs.params, atol=1e-7)
    assert_allclose(ours.objective_, theirs.deviance, rtol=1e-10)
    assert_allclose(ours.score(X, y, weight), 1 - theirs.deviance / theirs.null_deviance, rtol=1e-6)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("loss", DEVIANCES)
def test_glum_gives_the_model_that_the_manual_says(exposed, loss, l1_ratio):
    kind = pytest.importorskip("glum").GeneralizedLinearRegressor
    X, y, weight = exposed[0], target_for(loss, exposed[1]), exposed[2]
    theirs = kind(family=loss, link="log", alpha=0.05, l1_ratio=l1_ratio, gradient_tol=1e-10)
    theirs.fit(X[:, :3].copy(), y, sample_weight=weight, offset=X[:, 3])
    ours = model_for(loss, alpha=0.05 * weight.sum(), l1_ratio=l1_ratio, offset_column=3)
    ours.fit(X, y, sample_weight=weight)
    assert_allclose(
        [ours.intercept_, *ours.coef_[:3]], [theirs.intercept_, *theirs.coef_], atol=1e-6
    )


@pytest.mark.parametrize("loss", ["squared_error", "hinge", "log_loss"])
def test_onnx_adds_the_offset_and_keeps_the_bounds(table, loss):
    X, options = table[0], {"penalty_factor": {0: 0}, "bounds": {1: (0.5, 0.5)}, "offset_column": 2}
    model = model_for(loss, **options).fit(X, target_for(loss, table[1]))
    coef = np.append([model.coef_.flat[0], 0.5, 1.0], model.coef_.flat[3:])
    if is_classifier(model):
        raw = {"raw_scores": True} if loss == "log_loss" else {}
        scores = exported(model, X, zipmap=False, **raw)[1][:, 1]
    else:
        scores = exported(model, X)[0][:, 0]
    assert_allclose(scores, X @ coef + model.intercept_, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("loss", ["squared_hinge", "log_loss"])
def test_onnx_with_text_labels_and_no_options(table, loss, wrapper, dtype):
    X, y = table[0].astype(dtype), np.array(["a", "b", "c"])[target_for("softmax", table[1])]
    model = WRAPPERS[wrapper](model_for(loss, fit_intercept=False)).fit(table[0], y)
    labels, columns = exported(model, X)
    assert_array_equal(labels, model.predict(X))
    if loss == "log_loss":
        if dtype is np.float32:
            columns = [[row[label] for label in "abc"] for row in columns]
        assert_allclose(columns, model.predict_proba(X), atol=1e-5)
        kind = WeightedBatchLogisticRegression
        columns = exported(model, X, kind, zipmap=False, raw_scores=True)[1]
    assert_allclose(columns, model.decision_function(X), atol=1e-4)


@pytest.mark.parametrize("wrapper", ["alone", "search", "search of a pipeline"])
def test_onnx_gives_raw_scores_when_asked(table, wrapper):
    X, y = table[0], target_for("softmax", table[1])
    model = WRAPPERS[wrapper](model_for("softmax")).fit(X, y)
    columns = exported(model, X, zipmap=False, raw_scores=True)[1]
    assert_allclose(columns, model.decision_function(X), atol=1e-12)


ENSEMBLES = {
    "voting": lambda own: VotingClassifier([("ours", own)], voting="soft", flatten_transform=False),
    "stacking": lambda own: StackingClassifier([("ours", own)], cv=2),
    "calibration": lambda own: CalibratedClassifierCV(own, cv=2),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("ensemble", ENSEMBLES)
@pytest.mark.parametrize("loss", ["log_loss", "softmax"])
def test_onnx_gives_only_the_outputs_of_an_ensemble(table, loss, ensemble, wrapper):
    if ensemble == "calibration" and wrapper.startswith("pipeline"):
        pytest.skip("skl2onnx does not ask a pipeline for its raw scores")
    X, y = table[0].astype(np.float32), target_for(loss, table[1]).astype(int)
    model = ENSEMBLES[ensemble](WRAPPERS[wrapper](model_for(loss))).fit(X, y)
    labels, columns = exported(model, X, zipmap=False)
    assert_array_equal(labels, model.predict(X))
    assert_allclose(columns, model.predict_proba(X), atol=1e-5)


def test_onnx_of_a_search_within_an_ensemble_of_regressors(table):
    members = [(name, WRAPPERS[name](WeightedBatchRegressor())) for name in WRAPPERS]
    model, X = VotingRegressor(members).fit(*table), table[0].astype(np.float32)
    assert_allclose(exported(model, X)[0][:, 0], model.predict(X), atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("wrapper", ["alone", "search"])
@pytest.mark.parametrize(
    ("levels", "ranks"),
    [([0.4, 0.5, 0.6], [0, 1, 2]), ([0.5, 0.6, 0.4, 0.5], [1, 3, 0, 2]), ([0.3], [0])],
    ids=str,
)
def test_onnx_sorts_quantiles_by_their_levels(table, levels, ranks, wrapper, dtype):
    model = WRAPPERS[wrapper](model_for("quantile", alpha=1.0, quantile=levels)).fit(*table)
    X, own = (30 * table[0]).astype(dtype), getattr(model, "best_estimator_", model)
    scores = X @ own.coef_.T + own.intercept_  # so far from the data, the lines cross
    expected = np.sort(scores)[:, ranks]
    assert len(levels) == 1 or np.abs(expected - scores).max() > 0.1
    assert_allclose(exported(model, X)[0], expected, atol=3000 * np.finfo(dtype).eps, rtol=0)


LABELS = {
    "barcode": np.array([1, 2**24 + 1, 4006381333931]),
    "ends of int64": np.array([-(2**63), 2**53 + 1, 2**63 - 1]),
    "unsigned": np.array([0, 2**32 - 1, 2**63 - 1], np.uint64),
    "bytes": np.array([0, 128, 255], np.uint8),
    "floats": np.array([-1.0, 2.0, 4006381333931.0]),
    "flags": np.array([False, True, True]),
    "text": np.array(["", "007", "é"], object),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("wrapper", ["alone", "search of a pipeline"])
@pytest.mark.parametrize("loss", ["squared_hinge", "log_loss"])
@pytest.mark.parametrize("name", LABELS)
def test_onnx_keeps_every_digit_of_a_label(table, name, loss, wrapper, dtype):
    X, y = table[0].astype(dtype), LABELS[name][target_for("softmax", table[1]).astype(int)]
    model = WRAPPERS[wrapper](model_for(loss)).fit(X, y)
    labels, columns = exported(model, X)
    assert labels.tolist() == model.predict(X).tolist()
    if isinstance(columns, list):
        assert sorted(columns[0]) == model.classes_.tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("loss", ["squared_hinge", "log_loss"])
def test_onnx_refuses_a_label_beyond_int64_but_can_give_its_position(table, loss, dtype):
    X, y = table[0].astype(dtype), np.uint64(2**63) * (table[1] > 3)
    model = model_for(loss).fit(X, y)
    with pytest.raises(ValueError, match=f"label {2**63}.*LabelEncoder"):
        exported(model, X)
    assert_array_equal(exported(model, X, nocl=True)[0], model.predict(X) > 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("label", [1, 2**24 + 1, 4006381333931])
@pytest.mark.parametrize("name", [*ENSEMBLES, "one against the rest", "one against one"])
def test_onnx_refuses_an_ensemble_that_would_change_a_label(table, name, label, dtype):
    others = {"one against the rest": OneVsRestClassifier, "one against one": OneVsOneClassifier}
    X, y = table[0].astype(dtype), label * (table[1] > 3).astype(np.int64)
    model = (ENSEMBLES | others)[name](model_for("log_loss")).fit(X, y)
    is_rounded = dtype is np.float32 and name in ("voting", "one against the rest")
    if label > (1 if name == "one against one" else 2**24 if is_rounded else 2**31):
        with pytest.raises(ValueError, match=f"would change the class label {label}"):
            exported(model, X, zipmap=False)
    else:
        assert_array_equal(exported(model, X, zipmap=False)[0].ravel(), model.predict(X))


def test_onnx_needs_the_final_fit_of_a_search(table):
    search = PathSearchCV(WeightedBatchRegressor(), [1.0], refit=False).fit(*table)
    with pytest.raises(NotFittedError, match="refit"):
        exported(search, table[0])


@pytest.mark.parametrize("loss", LOSSES)
def test_shap_values_add_up_to_the_scores(table, loss):
    shap, X = pytest.importorskip("shap"), table[0][:80]
    model = model_for(loss).fit(table[0], target_for(loss, table[1]))
    explainer = shap.Explainer(model, X)
    assert isinstance(explainer, shap.LinearExplainer)
    explained, scores = explainer(X), getattr(model, "decision_function", model.predict)(X)
    assert_allclose(explained.values.sum(axis=1) + explained.base_values, scores, atol=1e-9)


@pytest.mark.parametrize("wrapper", ["alone", "search of a pipeline"])
@pytest.mark.parametrize("loss", LOSSES)
def test_skops_needs_to_trust_only_our_estimators(table, loss, wrapper):
    io, (X, y) = pytest.importorskip("skops.io"), (table[0], target_for(loss, table[1]))
    model = WRAPPERS[wrapper](model_for(loss, keep_summary=True)).fit(X, y)
    untrusted = io.get_untrusted_types(data=(stored := io.dumps(model)))
    ours = {name.rpartition(".")[2] for name in untrusted if name.startswith("sklearn_wbsgd")}
    assert ours <= {type(model).__name__, type(model_for(loss)).__name__}
    loaded = io.loads(stored, trusted=untrusted)
    assert_array_equal(loaded.predict(X), model.predict(X))
    assert loaded.score(X, y) == model.score(X, y)
    if wrapper == "alone":
        assert_array_equal(loaded.partial_fit(X, y).coef_, model.partial_fit(X, y).coef_)


@pytest.mark.parametrize("wrapper", ["alone", "search"])
def test_mapie_covers_with_prefit_quantiles(rng, wrapper):
    regression, X = pytest.importorskip("mapie.regression"), rng.random((3000, 2))
    y = X[:, 0] + X[:, 1] * rng.normal(size=3000)
    models = [
        WRAPPERS[wrapper](model_for("quantile", quantile=level)).fit(X[:1000], y[:1000])
        for level in (0.1, 0.9, 0.5)
    ]
    conformal = regression.ConformalizedQuantileRegressor(models, 0.8, prefit=True)
    _, bounds = conformal.conformalize(X[1000:2000], y[1000:2000]).predict_interval(X[2000:])
    assert 0.75 < np.mean((bounds[:, 0, 0] <= y[2000:]) & (y[2000:] <= bounds[:, 1, 0])) < 0.85


@pytest.mark.parametrize("wrapper", ["alone", "search"])
def test_mapie_gives_sets_of_classes(rng, wrapper):
    classification, X = pytest.importorskip("mapie.classification"), rng.normal(size=(3000, 2))
    y = target_for("softmax", X[:, 0] + rng.normal(size=3000))
    model = WRAPPERS[wrapper](model_for("softmax")).fit(X[:1000], y[:1000])
    conformal = classification.SplitConformalClassifier(model, 0.8, prefit=True)
    _, sets = conformal.conformalize(X[1000:2000], y[1000:2000]).predict_set(X[2000:])
    assert 0.75 < sets[np.arange(1000), y[2000:], 0].mean() < 0.85


@pytest.mark.parametrize("wrapper", ["alone", "search"])
@pytest.mark.parametrize("loss", LOSSES[:3])
def test_every_parameter_has_a_tooltip(loss, wrapper):
    pytest.importorskip("sklearn", "1.8")
    html = estimator_html_repr(model := WRAPPERS[wrapper](model_for(loss)))
    shown = re.findall(r'class="param-doc-description"[^>]*>\s*(\w+):', html)
    assert set(shown) == {name.rpartition("__")[2] for name in model.get_params()}
