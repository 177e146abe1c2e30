"""A quick, seeded part of benchmarks/paper, against step counts from another implementation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.paper import systems
from benchmarks.paper.trials import Setup, mean_outcome


@pytest.mark.parametrize(
    ("setup", "steps"),
    [
        (Setup("gaussian", 1, "random"), 3816),
        (Setup("gaussian", 8, "random"), 803),
        (Setup("varied", 8, "random"), 1511),
        (Setup("varied", 8), 894),
        (Setup("varied", 50, sampling="uniform"), 1033),
        (Setup("correlated", 8), 13485),
        (Setup("dct", 8, "random"), 1432),
        (Setup("sparse", 50), 288),
    ],
)
def test_steps_to_the_papers_accuracy(setup, steps):
    assert mean_outcome(setup, 4).steps == pytest.approx(steps, rel=0.15)


def test_the_real_form_of_the_dft_is_orthonormal(rng):
    A = systems.dft(rng)
    assert_allclose(A @ A.T, np.eye(400), atol=1e-12)


def test_tomography_rows_are_chords_of_the_grid(rng):
    A = systems.tomography(rng)
    assert A.shape == (1200, 400)
    assert 0 <= A.min() < A.max() <= np.sqrt(2)
    assert 0 < A.sum(axis=1).min() < A.sum(axis=1).max() <= 20 * np.sqrt(2)
