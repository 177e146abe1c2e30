import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context

from sklearn_wbsgd._phases.batches import primal_dual_steps as steps

from ..helpers import EVERY_LOSS, model_for, peak_bytes, target_for

SHAPE = 80_000, 220  # just large enough, in float32, to be read in runs


@pytest.fixture(scope="module")
def in_memory():
    rng = np.random.default_rng(0)
    X = rng.normal(size=SHAPE).astype(np.float32) * np.geomspace(1, 1e3, SHAPE[1], dtype=np.float32)
    y = X @ (rng.normal(size=SHAPE[1]) / X.std(axis=0)) + 10 * rng.normal(size=SHAPE[0])
    order = np.argsort(y)  # the worst order for runs of rows
    return X[order], y[order]


@pytest.fixture(scope="module")
def folder(in_memory, tmp_path_factory):
    folder, X = tmp_path_factory.mktemp("maps"), in_memory[0]
    for name, array in {
        "single": X,
        "double": X.astype(float),
        "columns": np.asfortranarray(X),
    }.items():
        np.save(folder / name, array)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("loss", [*EVERY_LOSS, "log_loss"])
def test_a_file_gives_the_optimum_found_in_memory(in_memory, folder, loss):
    X, y = in_memory[0], target_for(loss, in_memory[1])
    model = model_for(loss).fit(np.load(folder / "single.npy", mmap_mode="r"), y)
    assert_allclose(model.objective_, model_for(loss).fit(X, y).objective_, rtol=model.tol)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["single", "double", "columns"])
def test_a_file_is_not_copied(in_memory, folder, name):
    mapped, model = np.load(folder / f"{name}.npy", mmap_mode="r"), model_for("squared_error")
    assert (
        peak_bytes(lambda: model.fit(mapped, in_memory[1]).predict(mapped))
        < 0.4 * in_memory[0].nbytes
    )
    assert_allclose(model.predict(mapped), model.predict(in_memory[0]), atol=1e-9)


def test_a_small_file_of_float32_is_not_copied_either(rng, tmp_path):
    np.save(tmp_path / "X", rng.standard_normal((20_000, 100), np.float32))
    X, y = np.load(tmp_path / "X.npy", mmap_mode="r"), rng.normal(size=20_000)
    assert peak_bytes(lambda: model_for("squared_error").fit(X, y)) < X.nbytes


@pytest.mark.slow
def test_batches_of_a_file_are_long_runs_of_rows(in_memory, folder, monkeypatch):
    partitions, real = [], steps.take_steps

    def spy(*arguments):
        partitions.append(arguments[3].partition)
        real(*arguments)

    monkeypatch.setattr(steps, "take_steps", spy)
    model = model_for("squared_error", lipschitz="power")
    model.fit(np.load(folder / "single.npy", mmap_mode="r"), in_memory[1])
    assert (np.diff(partitions[0].order) == 1).all()
    assert partitions[0].sizes[0] * SHAPE[1] * 4 > 500_000


@pytest.mark.parametrize(("order", "first"), [("C", 1), ("F", 0)])
@pytest.mark.slow
def test_a_wide_file_that_is_not_stored_row_after_row_is_not_loaded(rng, tmp_path, order, first):
    np.save(tmp_path / "M", np.asarray(rng.normal(size=(1000, 6000)), order=order))
    X, y = np.load(tmp_path / "M.npy", mmap_mode="r")[:, first:], rng.normal(size=1000)
    with config_context(working_memory=8):
        assert peak_bytes(lambda: model_for("squared_error").fit(X, y)) < 0.4 * X.nbytes
