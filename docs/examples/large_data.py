"""
Disk and Dask
=============

One file is fitted as a memory map, and then as chunks on two Dask workers.
"""

import tempfile
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from dask.distributed import Client, LocalCluster

from sklearn_wbsgd import WeightedBatchSVC


def read_rows(path, start, stop):
    return np.array(np.load(path, mmap_mode="r")[start:stop])


def main(path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 20)) * np.geomspace(1, 1e4, 20)
    y = X[:, 0] + X[:, -1] / 1e4 + rng.normal(size=len(X)) > 0
    np.save(path, X)

    model = WeightedBatchSVC(random_state=0).fit(np.load(path, mmap_mode="r"), y)
    print(f"From disk: objective {model.objective_:.1f}, gap {model.gap_:.0e}")

    # Each worker reads its own chunks, so it can read them again if another worker dies.
    reads = [dask.delayed(read_rows)(path, k, k + 10_000) for k in range(0, len(X), 10_000)]
    lazy = da.concatenate([da.from_delayed(read, (10_000, 20), float) for read in reads])
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        model.fit(lazy, y)
        accuracy = (model.predict(lazy) == y).mean().compute()
    print(
        f"On Dask:   objective {model.objective_:.1f}, gap {model.gap_:.0e}, score {accuracy:.3f}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder) / "X.npy")
