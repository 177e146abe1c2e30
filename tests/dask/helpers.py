import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import sparse

from ..helpers import target_for
from ..reference import is_within

UNEVEN = (1200, 0, 7, 1, 992, 800)


def lazy(array, rows=UNEVEN):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


def assert_optimal(model, X, y, weight=None):
    assert model.converged_
    assert is_within(model.tol, model, X, y, weight)


def hashed(rng, loss, n_rows=1500, n_used=300):
    """Return rows of 2²⁰ columns, the same without their empty columns, and y."""
    narrow = sparse.random(n_rows, n_used, 15 / n_used, format="csr", random_state=0)
    columns = np.sort(rng.choice(2**20, n_used, replace=False))
    X = sparse.csr_matrix((narrow.data, columns[narrow.indices], narrow.indptr), (n_rows, 2**20))
    signal = narrow @ rng.normal(size=n_used) + rng.normal(size=n_rows)
    return X, columns, target_for(loss, signal)


def planted_frame():
    a = np.random.default_rng(0).normal(size=4000)
    columns = {"a": a, "k": np.arange(4000) % 200, "y": 3 * a, "good": 1.0 * (a > 0)}
    return dd.from_pandas(pd.DataFrame(columns), 8)


SHUFFLES = {
    "set_index": lambda f: f.set_index("k"),
    "shuffle": lambda f: f.shuffle("k"),
    "sort_values": lambda f: f.sort_values("k"),
    "merge": lambda f: f.merge(dd.from_pandas(pd.DataFrame({"k": range(200)}), 4), broadcast=False),
    "broadcast": lambda f: f.merge(
        dd.from_pandas(pd.DataFrame({"k": range(200)}), 2), broadcast=True
    ),
    "drop_duplicates": lambda f: f.drop_duplicates("k"),
}
