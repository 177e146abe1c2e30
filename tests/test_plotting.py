import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from sklearn_wbsgd import (
    PathSearchCV,
    WeightedBatchLogisticRegression,
    WeightedBatchRegressor,
    WeightedBatchSVC,
    coefficient_table,
    plan_batches,
    regularization_path,
)
from sklearn_wbsgd.plotting import (
    BatchPlanDisplay,
    CoefficientDisplay,
    ConvergenceDisplay,
    PathDisplay,
    SpeedupDisplay,
)


@pytest.fixture(autouse=True)
def no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_convergence_shows_the_history(labelled):
    pipeline = make_pipeline(WeightedBatchSVC()).fit(*labelled)
    display = ConvergenceDisplay.from_estimator(pipeline, color="red")
    assert_array_equal(
        display.line_.get_xydata().T, [pipeline[0].history_[k] for k in ("passes", "gap")]
    )
    assert display.line_.get_color() == "red"
    assert ConvergenceDisplay.from_estimator(pipeline, ax=display.ax_).figure_ is display.figure_
    with pytest.raises(NotFittedError):
        ConvergenceDisplay.from_estimator(WeightedBatchSVC())


def test_a_plan_shows_norms_and_probabilities():
    norms, probabilities = BatchPlanDisplay.from_plan(plan_batches(np.diag([1.0, 3.0]), 1)).lines_
    assert_allclose(norms.get_ydata(), [1.8, 0.2])
    assert_allclose(probabilities.get_ydata(), [1.4, 0.6])


def test_orthogonal_rows_speed_up_by_the_batch_size():
    display = SpeedupDisplay.from_data(np.eye(8), [1, 2, 4])
    assert [line.get_label() for line in display.lines_] == ["sorted", "random", "contiguous"]
    assert_allclose([line.get_ydata() for line in display.lines_], [[1, 2, 4]] * 3)


def test_a_path_names_its_leading_features(table):
    X = pd.DataFrame(np.column_stack([table[0], np.zeros(200)]), columns=["a", "b", "c", "empty"])
    path = regularization_path(WeightedBatchRegressor(l1_ratio=1), X, table[1], [100, 1, 0])
    display = PathDisplay.from_path(path, n_names=2)
    assert [text.get_text() for text in display.ax_.get_legend().get_texts()] == ["b", "a"]
    assert len(display.lines_) == 3
    assert_array_equal(display.lines_[0].get_xydata().T, [[100, 1, 0.1], path.coefs[:, 1]])
    with pytest.raises(ValueError, match="1 feature_names for 4"):
        PathDisplay.from_path(path, feature_names=["a"])


def test_a_path_of_several_classes_has_a_line_for_each_feature(table):
    classes = np.digitize(table[1], [2, 4])
    model = WeightedBatchSVC(loss="squared_hinge")
    display = PathDisplay.from_estimator(model, table[0], classes, 4)
    assert [line.get_label() for line in display.lines_] == ["x1", "x0", "x2"]


def test_a_search_shows_its_scores_their_error_and_its_choice(labelled):
    search = PathSearchCV(make_pipeline(WeightedBatchSVC()), 6, scoring="roc_auc", rule="one_se")
    display = PathDisplay.from_search(search.fit(*labelled))
    mean, spread = (search.cv_results_[f"{key}_test_score"] for key in ("mean", "std"))
    assert_allclose(display.lines_[0].get_ydata(), mean)
    assert_allclose(display.band_.get_paths()[0].vertices[:, 1].max(), (mean + spread / 2).max())
    assert display.chosen_line_.get_xdata()[0] == search.best_estimator_[-1].C
    with pytest.raises(ValueError, match="metric must be one of"):
        PathDisplay.from_search(search, metric="luck")


def test_the_intervals_of_coefficients(table):
    X, y = pd.DataFrame(table[0], columns=["a", "$b^$", "c"]), table[1]
    model = WeightedBatchRegressor(0).fit(X, y)
    display = CoefficientDisplay.from_estimator(model, X, y, level=0.5)
    display.figure_.canvas.draw()  # a name is no formula
    found = coefficient_table(model, X, y, level=0.5)
    (bars,) = display.errorbars_
    ends = np.array(bars[2][0].get_segments())[:, :, 0]
    assert_allclose(ends, np.column_stack([found.lower, found.upper]))
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == [*X, "intercept"]
    assert "50%" in display.ax_.get_xlabel()


def test_chosen_coefficients_of_several_targets(table):
    X, Y = table[0][:, [0, 1, 1]], np.column_stack([table[1], -table[1]])
    with pytest.warns(UserWarning, match="collinear"):
        found = coefficient_table(WeightedBatchRegressor(0).fit(X, Y), X, Y)
    display = CoefficientDisplay.from_table(found, names=["x2", "x0"])
    for bars, coef in zip(display.errorbars_, found.coef, strict=True):
        assert_array_equal(bars[0].get_xdata().astype(float), [np.nan, coef[0]])
    crosses = [line.get_xdata()[0] for line in display.ax_.lines if line.get_marker() == "x"]
    assert_array_equal(crosses, found.coef[:, 2])
    with pytest.raises(ValueError, match="no coefficient named 'x9'"):
        display.plot(names=["x9"])


AWKWARD_TEXT = ["income_$25k_to_$50k", "_age", "$5 to $9", r"a\$b"]


def assert_drawn_as_typed(texts, expected):
    """A formula, an escape that shows or one that is swallowed would change the width."""
    figure = texts[0].figure
    figure.canvas.draw()
    assert [text.get_text() for text in texts] == expected
    for text, typed in zip(texts, expected, strict=True):
        style = {"fontproperties": text.get_fontproperties(), "rotation": text.get_rotation()}
        plain = figure.text(0, 0, typed, parse_math=False, **style)
        assert_allclose(text.get_window_extent().size, plain.get_window_extent().size)


def legend_of(display):
    return display.ax_.get_legend().get_texts()


def test_names_of_columns_and_classes_are_drawn_as_typed(rng):
    X = pd.DataFrame(rng.normal(size=(200, 4)), columns=AWKWARD_TEXT)
    path = PathDisplay.from_estimator(WeightedBatchRegressor(), X, X @ [4, 3, 2, 1], 3)
    assert_drawn_as_typed(legend_of(path), AWKWARD_TEXT)
    y = rng.choice(AWKWARD_TEXT, 200)
    model = WeightedBatchLogisticRegression(np.inf).fit(X, y)
    bars = CoefficientDisplay.from_estimator(model, X, y)
    assert_drawn_as_typed(bars.ax_.get_yticklabels(), [*AWKWARD_TEXT, "intercept"])
    assert_drawn_as_typed(legend_of(bars), bars.table.outputs.tolist())


@pytest.mark.parametrize("text", AWKWARD_TEXT)
def test_any_other_text_is_drawn_as_typed(text):
    search = PathDisplay(values=[1, 2], scores=np.eye(2), chosen=1, parameter=text, score_name=text)
    ax = search.plot(label=text).ax_
    assert_drawn_as_typed(
        [ax.xaxis.label, ax.yaxis.label],
        [f"{text} (the penalty weakens to the right)", f"Cross-validated {text}"],
    )
    assert_drawn_as_typed(legend_of(search), [text, "one standard error", f"{text} = 1"])
    speedup = SpeedupDisplay(batch_sizes=[1, 2], speedups={text: [1, 2]}).plot()
    assert_drawn_as_typed(legend_of(speedup), [text, "orthogonal rows"])
    plan = BatchPlanDisplay(lipschitz=[1, 2], probabilities=[1, 2]).plot(label=text)
    assert_drawn_as_typed(legend_of(plan), [text, text])


def test_a_shared_legend_keeps_our_names_and_the_users_own_formulas():
    ax = plt.subplots()[1]
    ax.plot([1, 2], label="$x^2$")
    ax.plot([1, 2], label="_hidden")
    for name in [*AWKWARD_TEXT, "_nolegend_"]:
        display = ConvergenceDisplay(passes=[1, 2], gap=[1, 0.1], name=name).plot(ax)
    formula, *ours = legend_of(display)
    assert formula.get_parse_math()
    assert_drawn_as_typed(ours, AWKWARD_TEXT)
    widths = [text.get_window_extent().width for text in ours]
    moved = ax.legend(loc="lower left").get_texts()[1:]
    assert_allclose([text.get_window_extent().width for text in moved], widths, atol=1)
