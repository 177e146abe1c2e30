"""
Your own smooth objective
=========================

`weighted_sgd` solves logistic regression with the step and the step count of the theory.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

from sklearn_wbsgd import WeightedBatchLogisticRegression, plan_batches, weighted_sgd
from sklearn_wbsgd.theory import smooth_bound

rng = np.random.default_rng(0)
X = rng.normal(size=(1000, 5)) * rng.lognormal(size=(1000, 1))
y = np.sign(X @ rng.normal(size=5) + rng.normal(size=1000))
size, penalty, epsilon = 50, 0.2, 0.01
plan = plan_batches(X, size, random_state=0)


def gradient(w, k):
    """Of batch k's mean logistic loss, plus penalty/2 times the squared norm of w."""
    rows = y[plan.batches[k], None] * X[plan.batches[k]]
    return penalty * w - expit(-rows @ w) @ rows / size


constants = plan.lipschitz / (4 * size) + penalty  # the loss curves by at most 1/4
exact = WeightedBatchLogisticRegression(alpha=len(y) * penalty, fit_intercept=False, tol=1e-10)
best = exact.fit(X, y).coef_[0]
noise = np.mean([np.sum(gradient(best, k) ** 2) for k in range(len(constants))])
known = {"strong_convexity": penalty, "initial_error": best @ best, "gradient_noise": noise}

errors = []


def watched_gradient(w, k):
    errors.append(np.sum((w - best) ** 2))
    return gradient(w, k)


figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for sampling in "weighted", "uniform":
    errors.clear()
    step, steps = smooth_bound(constants, epsilon=epsilon, sampling=sampling, **known)
    options = {"step_size": step, "n_steps": steps, "sampling": sampling, "random_state": 0}
    w = weighted_sgd(watched_gradient, constants, np.zeros(5), **options)
    print(
        f"{sampling:9} {steps:6} steps, squared error {np.sum((w - best) ** 2):.1e} (aim {epsilon})"
    )
    axes.semilogy(errors, label=sampling)
axes.axhline(epsilon, color="grey", linestyle=":", label="aim")
axes.set(xlabel="Step", ylabel="Squared distance from the optimum")
axes.legend()
plt.show()
