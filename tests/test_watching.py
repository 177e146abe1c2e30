import io
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score, make_scorer
from sklearn.model_selection import GridSearchCV

from sklearn_wbsgd import PathSearchCV, WeightedBatchSVC

from .helpers import model_for, monitor_of, routes_to_callbacks, target_for
from .reference import objectives


@pytest.fixture
def data(raw_table):
    return raw_table[0], raw_table[1] > raw_table[1].mean()


@pytest.fixture
def callback():
    return pytest.importorskip("sklearn.callback")


def test_piped_output_is_a_plain_line_for_each_round(data, capsys):
    quiet = WeightedBatchSVC(random_state=0).fit(*data)
    assert capsys.readouterr().out == ""
    model = WeightedBatchSVC(random_state=0, verbose=1).fit(*data)
    output = capsys.readouterr().out
    assert "\r" not in output
    assert [line.split()[2] for line in output.splitlines()] == [
        f"{g:.1e}" for g in quiet.history_["gap"]
    ]
    assert_array_equal(model.coef_, quiet.coef_)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("screen", [Terminal, Notebook])
def test_a_screen_gets_one_bar_that_fills(data, monkeypatch, screen):
    monkeypatch.setattr(sys, "stdout", screen())
    model = WeightedBatchSVC(random_state=0, verbose=True).fit(*data)
    output = sys.stdout.getvalue()
    assert output.count("\n") == 1
    assert output.split("\r")[-1].startswith(f"[{'#' * 20}] 100% gap {model.gap_:.1e}")


def test_scikit_learns_callbacks_see_each_round_and_change_nothing(data, callback):
    monitor, log = monitor_of("accuracy")
    model = (
        WeightedBatchSVC(random_state=0).set_callbacks(monitor, callback.ProgressBar()).fit(*data)
    )
    assert_array_equal(model.coef_, WeightedBatchSVC(random_state=0).fit(*data).coef_)
    rounds = [row for row in log() if row["task_name"] == "round"]
    assert len(rounds) == len(model.history_["gap"])
    assert rounds[-1]["accuracy"] == model.score(*data)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_they_watch_a_softmax_too(raw_table, callback, capsys, l1_ratio):
    X, y, bar = raw_table[0], target_for("softmax", raw_table[1]), callback.ProgressBar()
    model = model_for("softmax", l1_ratio=l1_ratio, verbose=1).set_callbacks(bar).fit(X, y)
    assert_array_equal(model.coef_, model_for("softmax", l1_ratio=l1_ratio).fit(X, y).coef_)
    assert "WeightedBatchLogisticRegression" in capsys.readouterr().out


def test_a_progress_bar_propagates_from_a_search(data, callback, capsys):
    search = GridSearchCV(WeightedBatchSVC(), {"C": [1, 2]}, cv=2, error_score="raise")
    search.set_callbacks(callback.ProgressBar(max_propagation_depth=None)).fit(*data)
    assert "WeightedBatchSVC" in capsys.readouterr().out


def test_callbacks_see_each_fold_of_a_path_search(data, callback, capsys):
    monitor, log = monitor_of("accuracy")
    search = PathSearchCV(WeightedBatchSVC(random_state=0), [1e-4, 1, 2], cv=3)
    search.set_callbacks(monitor, callback.ProgressBar()).fit(*data)
    assert "PathSearchCV" in capsys.readouterr().out
    assert log()[0]["accuracy"] == search.best_estimator_.score(*data)


def test_a_fit_without_callbacks_calls_nothing_of_theirs(data, callback):
    home, called = Path(callback.__file__).parent, []
    sys.setprofile(lambda frame, *_: called.append(frame.f_code.co_filename))
    try:
        PathSearchCV(WeightedBatchSVC(loss="squared_hinge"), [1], cv=2).fit(*data)
    finally:
        sys.setprofile(None)
    assert any(name.endswith("search.py") for name in called)
    assert not [name for name in set(called) if Path(name).parent == home]


@pytest.mark.parametrize("routing", [False, True])
def test_a_monitor_gets_the_weights(data, rng, callback, routing):
    weight, scorer = rng.lognormal(size=len(data[1])), make_scorer(accuracy_score)
    with config_context(enable_metadata_routing=routing):
        scorer = scorer.set_score_request(sample_weight=True) if routing else scorer
        monitor, log = monitor_of({"accuracy": scorer})
        model = WeightedBatchSVC().set_callbacks(monitor).fit(*data, sample_weight=weight)
    assert log()[0]["accuracy"] == model.score(*data, weight) != model.score(*data)


def test_validation_rows_are_routed_to_a_monitor(data, callback):
    (X, y), model = data, WeightedBatchSVC()
    with pytest.raises(TypeError, match="unexpected keyword argument 'X_val'"):
        model.fit(X, y, X_val=X)
    if not routes_to_callbacks():
        pytest.skip("needs scikit-learn 1.10")
    with config_context(enable_metadata_routing=True):
        monitor = callback.ScoringMonitor(scoring_val="accuracy")
        monitor.set_on_fit_task_end_request(X_val=True, y_val=True)
        model.set_callbacks(monitor).fit(X[99:], y[99:], X_val=X[:99], y_val=y[:99])
    assert monitor.get_logs().val_scores[0]["accuracy"] == model.score(X[:99], y[:99])


def test_a_callback_can_stop_a_fit(data, callback):
    class StopAtOnce(callback.FitCallback):
        torn_down = False

        def teardown(self, estimator, context):
            self.torn_down = True

        def on_fit_task_end(self, estimator, context):
            return True

    stopper = StopAtOnce()
    with pytest.warns(ConvergenceWarning, match="a callback stopped it"):
        model = WeightedBatchSVC(tol=1e-9, batch_size=8).set_callbacks(stopper).fit(*data)
    assert (model.converged_, len(model.history_["gap"]), stopper.torn_down) == (False, 1, True)
    assert objectives(model, *data)[0] == pytest.approx(model.objective_)


def test_the_history_counts_classes_that_are_still_waiting(rng):
    y = np.arange(600) % 20
    X = np.eye(20)[y] + 0.3 * rng.normal(size=(600, 20))
    objective = WeightedBatchSVC(batch_size=30, tol=0.01).fit(X, y).history_["objective"]
    assert (np.diff(objective) <= 1e-9 * objective[0]).all()
