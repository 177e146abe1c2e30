import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_wbsgd._rows import thin_products


@pytest.mark.parametrize("n_rows", [1, 4, 7])
@pytest.mark.parametrize("count", [1, 6, 7, 30])
def test_they_equal_numpys(rng, n_rows, count):
    block, vectors = rng.normal(size=(n_rows, 13)), rng.normal(size=(count, 13))
    assert_allclose(factors := thin_products.times(block, vectors), vectors @ block.T)
    out = np.ones(vectors.shape)
    thin_products.add_transposed_times(block, factors, out)
    assert_allclose(out, 1 + factors @ block)
