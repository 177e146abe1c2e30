"""A way into the solver, for benchmarks that watch or time a part of it."""

import numpy as np

from sklearn_wbsgd._losses.catalogue import named
from sklearn_wbsgd._penalties.columns import ColumnRules
from sklearn_wbsgd._problem.problem import Problem
from sklearn_wbsgd._problem.workspace import Workspace
from sklearn_wbsgd._rows.design import prepare
from sklearn_wbsgd._solver.loop import Fit


def least_squares(X, y, alpha, fit_intercept, settings, seed=0):
    """Return what a phase is given at the start of a ridge fit."""
    design = prepare(X, np.ones(len(y)), y[:, None], fit_intercept)
    ridge = ColumnRules.plain(design.n_columns).penalty(2.0 * alpha, design.fit_intercept)
    problem = Problem.of(design, np.transpose, named("squared_error"), ridge, offsets=np.zeros(1))
    return Fit(problem, Workspace(problem, settings, seed), np.zeros(1, int), None, None).state()
