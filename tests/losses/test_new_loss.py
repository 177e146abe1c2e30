"""A new loss needs nothing but its own file, even if its curvature has no bound."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_solver_fits_and_proves_a_loss_that_it_has_never_seen(tmp_path):
    """The kernels get their own cache, since one that names a class of the tests is of no use."""
    printed = subprocess.check_output(
        [sys.executable, "-c", "from tests.losses.exponential import main; main()"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        timeout=600,
    )
    for case, outcome in json.loads(printed).items():
        assert outcome["converged"] == (case != "cut short"), case
        assert -1e-8 <= outcome["excess"] <= outcome["gap"] + 1e-14, case
