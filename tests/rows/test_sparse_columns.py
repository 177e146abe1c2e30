import numpy as np
import pytest
from scipy import sparse

from sklearn_wbsgd._rows.table import Table
from sklearn_wbsgd._runtime.threads import threads


@pytest.mark.parametrize("count", [1, 7, 299])
@pytest.mark.parametrize(("n_rows", "density"), [(1, 0.5), (40, 0.0), (40, 0.01), (20_000, 0.2)])
def test_picked_columns_are_those_of_the_dense_matrix(rng, n_rows, density, count):
    dense = rng.normal(size=(n_rows, 300)) * (rng.random((n_rows, 300)) < density)
    shuffle = rng.permutation(300)
    X = sparse.csr_matrix(dense)[:, shuffle]  # which leaves the indices unsorted
    chosen = np.sort(rng.choice(300, count, replace=False))
    with threads(n_jobs=2):
        table = Table.of(X).columns(chosen)
    np.testing.assert_array_equal(table.matrix.toarray(), dense[:, shuffle[chosen]])
