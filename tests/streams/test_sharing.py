"""What leaves the process with a model: the summary of its rows only where that is wanted."""

import copy
import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ..helpers import EVERY_LOSS, LOG_LOSSES, model_for, target_for


def largest_array(value):
    if isinstance(value, dict):
        return max(map(largest_array, value.values()))
    return np.size(value)


@pytest.mark.parametrize("loss", EVERY_LOSS + LOG_LOSSES)
def test_a_pickle_of_a_fit_has_no_number_for_a_column_but_its_coefficient(rng, loss, tmp_path):
    X = np.column_stack([rng.normal(size=(300, 40)), np.arange(300) == 7])
    y = target_for(loss, X[:, 0] + rng.normal(size=300))
    model = model_for(loss).fit(X, y)
    joblib.dump(model, tmp_path / "model")
    for loaded in pickle.loads(pickle.dumps(model)), joblib.load(tmp_path / "model"):
        assert_array_equal(loaded.predict(X), model.predict(X))
        assert {name for name, own in vars(loaded).items() if largest_array(own) > 40} == {"coef_"}
        with pytest.raises(ValueError, match="keep_summary=True"):
            loaded.partial_fit(X, y)


@pytest.mark.parametrize("loss", ["squared_error", "quantile", "softmax"])
def test_copies_checkpoints_and_kept_summaries_go_on_as_the_model_does(table, loss):
    X, y = table[0], target_for(loss, table[1])
    model = model_for(loss).fit(X[:100], y[:100])
    kept = pickle.dumps(model_for(loss, keep_summary=True).fit(X[:100], y[:100]))
    others = [copy.copy(model), copy.deepcopy(model), pickle.loads(kept)]
    model.partial_fit(X[100:150], y[100:150])
    for other in others:
        assert_array_equal(other.partial_fit(X[100:150], y[100:150]).coef_, model.coef_)
    resumed = pickle.loads(pickle.dumps(model)).partial_fit(X[150:], y[150:])
    assert_array_equal(resumed.coef_, model.partial_fit(X[150:], y[150:]).coef_)
    assert b"_streams" not in pickle.dumps(model.fit(X, y))
