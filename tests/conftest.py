import os
import signal

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# For the processes of `pytest -n`: idle BLAS threads sleep at once, and leave the cores to others.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


@pytest.fixture
def default_ctrl_c():
    """Python's own handler, which a process that was started in the background lacks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.fixture(autouse=True)
def seeded_default():
    """A model without a random_state draws from NumPy's global generator."""
    np.random.seed(0)  # noqa: NPY002


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def table(rng):
    """A small noisy regression: X and y."""
    X = rng.normal(size=(200, 3))
    return X, X @ [1, -2, 0.5] + 3 + 0.1 * rng.normal(size=200)


@pytest.fixture
def labelled(table, rng):
    """The same rows, with two classes that overlap."""
    X, y = table
    return X, (y + rng.normal(size=len(y)) > 3).astype(int)


@pytest.fixture
def raw_table(rng):
    """A larger table with unscaled, skewed and rare columns: X and y."""
    n = 3000
    X = np.column_stack(
        [
            rng.normal(40, 12, n),
            rng.lognormal(10, 1, n),
            rng.random(n) * 1e-3,
            rng.random((n, 6)) < [0.5, 0.2, 0.05, 0.01, 0.002, 0.001],
        ]
    )
    return X, X @ (rng.normal(size=9) / X.std(axis=0)) + rng.standard_t(4, n)


@pytest.fixture
def rare_class(rng):
    """2% positives that overlap the rest, so that the hinge's optimum is w = 0."""
    y = np.arange(5000) < 100
    return rng.normal(size=(5000, 5)) + 0.5 * y[:, None], y
