"""The compiled steps against plain NumPy, on the same sequence of batches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_wbsgd._batching.planning import plan
from sklearn_wbsgd._batching.sampling import systematic_draws
from sklearn_wbsgd._losses.base import Losses
from sklearn_wbsgd._phases.batches.primal_dual_steps import Stepping, run_steps
from sklearn_wbsgd._phases.batches.sgd import Running
from sklearn_wbsgd._preconditioners.base import Curvature
from sklearn_wbsgd._problem.workspace import Workspace
from sklearn_wbsgd._settings import Settings
from sklearn_wbsgd._solver.loop import Fit

from ..helpers import problem_of

N, P, SIZE, PENALTY = 23, 4, 5, 0.7  # the last batch is short
PUBLISHED = {"solver": "sgd", "step_size": "published"}


@pytest.fixture(params=[np.asarray, sparse.csr_matrix])
def data(request, rng):
    X = rng.normal(size=(N, P)) * rng.lognormal(size=(N, 1))
    return X, request.param(X), np.sign(rng.normal(size=N))


def set_up(stored, name, y, weight, **parameters):
    problem = problem_of(stored, y, name, PENALTY, weight)
    settings = Settings(batch_size=SIZE, lipschitz="exact", **parameters)
    return Fit(problem, Workspace(problem, settings, 0), np.zeros(1, int), None, None).state()


def rows_of(batches):
    order, bounds = batches.partition
    return np.split(order, bounds[1:-1])


class Replay:
    def __init__(self, draws):
        self.draws = np.array(draws)

    def take(self, count):
        return self.draws[:count]


def sgd_steps(state, draws, start):
    solver = Running(state)
    solver.coef, solver._draws = np.append(start, 0.0)[None], Replay(draws)
    solver.take_steps(len(draws))
    return solver.coef[0, :-1], solver.rule.probabilities


@pytest.mark.parametrize("sampling", ["weighted", "uniform"])
def test_least_squares_steps_are_the_papers(data, rng, sampling):
    X, stored, y = data
    state = set_up(stored, "squared_error", y, np.ones(N), sampling=sampling, **PUBLISHED)
    batches = rows_of(Running(state).plan.batches)
    share = np.array([len(batch) for batch in batches]) / N
    norms = np.array([np.linalg.norm(X[b], 2) ** 2 for b in batches]) + PENALTY / 2 * share
    p, step = share / 2 + norms / (2 * norms.sum()), 1 / (4 * norms.sum())
    if sampling == "uniform":
        p, step = np.full(5, 1 / 5), 1 / (4 * 5 * norms.max())
    draws, x = rng.integers(5, size=60), np.zeros(P)
    for k in draws:
        A = X[batches[k]]
        x = x - step / p[k] * (A.T @ (A @ x - y[batches[k]]) + PENALTY / 2 * share[k] * x)
    coef, probabilities = sgd_steps(state, draws, np.zeros(P))
    assert_allclose(probabilities, p)
    assert_allclose(coef, x)


def test_hinge_steps_are_the_papers(data, rng):
    X, stored, y = data
    state = set_up(stored, "hinge", y, np.ones(N), **PUBLISHED)
    batches = rows_of(Running(state).plan.batches)
    d, lam = len(batches), PENALTY / N
    G = np.array([d / N * np.sqrt(len(b)) * np.linalg.norm(X[b], 2) + lam for b in batches])
    draws, x = rng.integers(d, size=60), np.zeros(P)
    for k, drawn in enumerate(draws, start=1):
        signed = (y[:, None] * X)[batches[drawn]]
        subgradient = lam * x - d / N * signed[signed @ x < 1].sum(axis=0)
        x = x - subgradient / (lam * k * d * G[drawn] / G.sum())
    coef, probabilities = sgd_steps(state, draws, np.zeros(P))
    assert_allclose(probabilities, G / G.sum())
    assert_allclose(coef, x)


@pytest.mark.parametrize("name", ["squared_error", "hinge"])
def test_automatic_steps_follow_their_formulas(data, rng, name):
    X, stored, y = data
    state = set_up(stored, name, y, np.ones(N), solver="sgd", precondition="none")
    published = Running(set_up(stored, name, y, np.ones(N), **PUBLISHED))
    batches, p = rows_of(published.plan.batches), published.rule.probabilities
    L, sizes = np.array([(np.linalg.norm(X[b], 2) ** 2, len(b)) for b in batches]).T
    is_hinge = name == "hinge"
    share = np.full(5, 1 / 5) if is_hinge else sizes / N
    longest = np.inf if is_hinge else 1 / (4 * L.sum() + 2 * PENALTY)
    radius, energy = np.sqrt(N * P / (X**2).sum()), (1 if is_hinge else 4) * (sizes * L / p).sum()
    draws, x = rng.integers(5, size=600), np.zeros(P)
    for k, drawn in enumerate(draws, start=1):
        A, target = X[batches[drawn]], y[batches[drawn]]
        slopes = target * (target * (A @ x) < 1) if is_hinge else 2 * (target - A @ x)
        step = min(longest, 1 / (PENALTY * k), radius / np.sqrt(energy))
        x = x + step / p[drawn] * (A.T @ slopes - share[drawn] * PENALTY * x)
        energy += L[drawn] * (slopes @ slopes) / p[drawn] ** 2
    coef, probabilities = sgd_steps(state, draws, np.zeros(P))
    assert_allclose(probabilities, p)
    assert_allclose(coef, x)


def test_the_expected_step_is_the_full_gradient(data, rng):
    X, stored, y = data
    weight, x = rng.uniform(0.5, 2, N), rng.normal(size=P)
    state = set_up(stored, "squared_error", y, weight, solver="sgd", step_size=0.01)
    batches = rows_of(Running(state).plan.batches)
    steps = [sgd_steps(state, [k], x) for k in range(len(batches))]
    expected = steps[0][1] @ np.array([coef - x for coef, _ in steps])
    assert_allclose(expected, -0.01 * (X.T @ (weight * (X @ x - y)) + PENALTY / 2 * x))


@pytest.mark.parametrize("name", ["hinge", "squared_hinge"])
def test_primal_dual_steps_follow_their_formulas(data, rng, name):
    X, stored, y = data
    weight = rng.uniform(0.5, 2, N)
    state, ridge = set_up(stored, name, y, weight), 0.3
    problem, workspace, chunk = (
        state.problem,
        state.workspace,
        state.problem.design.rows.chunk,
    )
    curvature = Curvature(None, np.array([N]), np.array([PENALTY / ridge]))
    with np.errstate(all="ignore"):
        metric = workspace.full.build(curvature).metric(PENALTY / ridge)
    planned = plan(workspace.settings, chunk.matrix, chunk.matrix, weight, chunk.index, metric, rng)
    batches, rooted = rows_of(planned), np.sqrt(weight)[:, None] * X
    inverse = np.linalg.inv(rooted.T @ rooted + ridge * np.eye(P))
    L = np.array([np.linalg.eigvalsh(rooted[b] @ inverse @ rooted[b].T)[-1] for b in batches])
    p = np.array([len(b) for b in batches]) / (2 * N) + np.sqrt(L) / (2 * np.sqrt(L).sum())
    balance, (bound, smoothing) = (
        1.5 * np.sort(L / p)[2],
        (1, 0) if name == "hinge" else (np.inf, 0.5),
    )

    a, z, w, iterates = np.zeros(N), np.zeros(P), np.zeros(P), []
    draws = systematic_draws(p, 4, np.random.default_rng(1))
    for k in draws[np.cumsum([len(batches[k]) for k in draws]) <= 4 * N]:
        b, sigma = batches[k], 0.99 * balance * p[k] / L[k]
        moved = (a[b] + sigma * (y[b] - X[b] @ w)) / (1 + sigma * smoothing)
        moved = y[b] * np.clip(y[b] * moved, 0, bound)
        delta = X[b].T @ (weight[b] * (moved - a[b]))
        a[b], z = moved, z + delta
        w = w + inverse @ (z - PENALTY * w + delta / p[k]) / (balance + PENALTY / ridge)
        iterates.append(w)

    stepping = Stepping(metric, problem.penalty.l2, PENALTY / ridge, 1.5, "weighted", 4)
    start, losses = (np.zeros(P + 1), np.zeros(N), np.zeros(P + 1)), Losses(problem.loss, y, weight)
    progress = run_steps(chunk.matrix, losses, planned, stepping, start, np.random.default_rng(1))
    assert_allclose(progress.dual, a, atol=1e-9)
    assert_allclose(
        progress.coef[:-1], np.average(iterates, axis=0, weights=1 + np.arange(len(iterates)))
    )
