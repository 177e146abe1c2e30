import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from sklearn_wbsgd import WeightedBatchSVC, plan_batches
from sklearn_wbsgd.plotting import BatchPlanDisplay, ConvergenceDisplay, SpeedupDisplay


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
