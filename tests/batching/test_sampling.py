import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_wbsgd._batching.sampling import EvenDraws, IndependentDraws, systematic_draws

PROBABILITIES = np.array([0.5, 0.0, 0.3, 0.15, 0.05])


def test_independent_draws_have_the_right_frequencies(rng):
    counts = np.bincount(IndependentDraws(PROBABILITIES, rng).take(200_000))
    assert_allclose(counts / 200_000, PROBABILITIES, atol=4e-3)
    assert counts[1] == 0


def test_independent_draws_do_not_depend_on_how_they_are_asked_for():
    whole, parts = (IndependentDraws(PROBABILITIES, np.random.default_rng(1)) for _ in range(2))
    assert_array_equal(whole.take(50), np.append(parts.take(13), parts.take(37)))


def test_every_systematic_pass_gives_each_batch_its_share(rng):
    passes = systematic_draws(PROBABILITIES, 2000, rng).reshape(2000, 5)
    counts = np.array([np.bincount(one, minlength=5) for one in passes])
    assert (np.abs(counts - 5 * PROBABILITIES) < 1).all()
    assert_allclose(counts.mean(axis=0) / 5, PROBABILITIES, atol=1e-3)


def test_even_draws_do_not_depend_on_how_they_are_taken():
    chances = np.array([0.5, 0.3, 0.15, 0.05])
    whole, parts = (EvenDraws(chances, np.random.default_rng(0)) for _ in range(2))
    draws = whole.take(6000)
    assert (draws == np.concatenate([parts.take(count) for count in (1, 2500, 0, 3499)])).all()
    assert np.abs(np.bincount(draws) - 6000 * chances).max() < 10  # independent ones miss by 40
