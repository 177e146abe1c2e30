"""The central promise, over shapes, scales, sparsity, weights and losses."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from ..problems import LOGISTIC, PIECEWISE, problems
from ..reference import assert_optimal, columns_of, is_within, objectives


@settings(max_examples=200)
@given(problems())
def test_a_default_fit_is_within_tol_of_the_optimum(problem):
    assert_optimal(*problem)


@pytest.mark.slow
@settings(max_examples=60)
@given(problems(LOGISTIC))
def test_so_is_a_logistic_fit_unless_free_columns_separate_the_classes(problem):
    model, X, y, weight = problem
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the classes are separable", ConvergenceWarning)
        model.fit(X, y, sample_weight=weight)
    if model.converged_:
        assert model.gap_ <= model.tol
        assert is_within(model.tol, model, X, y, weight)
    else:
        factor, lower, upper = columns_of(model, X.shape[1])
        model.coef_ = model.coef_ * ((factor == 0) & (lower < upper))
        assert (model.predict(X) == y)[weight > 0].all()


@pytest.mark.slow
@settings(max_examples=120)
@given(
    problems(PIECEWISE + LOGISTIC, selective=True),
    st.sampled_from([3, 300]),
    st.sampled_from(["auto", 20]),
)
def test_a_fit_with_a_kinked_penalty_is_within_its_gap(problem, passes, batch_size):
    model, X, y, weight = problem
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model.set_params(max_iter=passes, batch_size=batch_size).fit(X, y, sample_weight=weight)
    assert np.isfinite(objectives(model, X, y, weight)).all()
    assert is_within(model.gap_ + 1e-9, model, X, y, weight)


@settings(max_examples=200)
@given(
    problems(),
    st.fixed_dictionaries(
        {
            "max_iter": st.sampled_from([1, 5, 40]),
            "solver": st.sampled_from(["primal_dual", "sgd"]),
            "precondition": st.sampled_from(["auto", "diagonal", "none"]),
            "batch_size": st.sampled_from(["auto", 1, 50]),
            "partition": st.sampled_from(["sorted", "spread"]),
            "lipschitz": st.sampled_from(["auto", "max_norm"]),
        }
    ),
)
def test_a_hurried_fit_is_within_its_gap_or_warns(problem, parameters):
    model, X, y, weight = problem
    if parameters.get("solver") == "sgd":
        model.set_params(penalty_factor=None, offset_column=None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        model.set_params(**parameters).fit(X, y, sample_weight=weight)
    assert len(caught) == (not model.converged_)
    assert np.isfinite(objectives(model, X, y, weight)).all()
    if model.converged_:
        assert is_within(min(model.tol, model.gap_ + 1e-9), model, X, y, weight)
