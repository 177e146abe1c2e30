"""The central promise, over shapes, scales, sparsity, weights and losses."""

import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from ..problems import problems
from ..reference import assert_optimal, is_within, objectives


@settings(max_examples=200)
@given(problems())
def test_a_default_fit_is_within_tol_of_the_optimum(problem):
    assert_optimal(*problem)


@settings(max_examples=200)
@given(
    problems(),
    st.fixed_dictionaries(
        {
            "max_iter": st.sampled_from([1, 5, 40]),
            "solver": st.sampled_from(["primal_dual", "sgd"]),
            "precondition": st.sampled_from(["auto", "diagonal", "none"]),
            "batch_size": st.sampled_from(["auto", 1, 50]),
            "lipschitz": st.sampled_from(["auto", "max_norm"]),
        }
    ),
)
def test_a_hurried_fit_is_within_its_gap_or_warns(problem, parameters):
    model, X, y, weight = problem
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        model.set_params(**parameters).fit(X, y, sample_weight=weight)
    assert len(caught) == (not model.converged_)
    assert np.isfinite(objectives(model, X, y, weight)).all()
    if model.converged_:
        assert is_within(min(model.tol, model.gap_ + 1e-9), model, X, y, weight)
