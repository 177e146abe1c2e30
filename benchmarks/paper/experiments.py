"""Which runs make up the experiments, and the flops that they cost."""

import numpy as np

from .systems import COLUMNS, ROWS
from .trials import Setup

SIZES = (1, 2, 8, 20, 50)
FLOP_SIZES = (1, 2, 4, 8, 10, 20, 50, 100, 200)
ESTIMATES = {
    "exact": {},
    "max norm": {"lipschitz": "max_norm"},
    "max norm (opt)": {"lipschitz": "max_norm", "exact_step": True},
    "power": {"lipschitz": "power"},
    "power (opt)": {"lipschitz": "power", "exact_step": True},
}
_WAYS = ("random", "weighted"), ("sorted", "weighted"), ("sorted", "uniform")
#: The runs whose convergence is drawn, each at every one of `SIZES`.
PANELS = [
    Setup("gaussian", 1, "random"),
    Setup("gaussian", 1, "random", "uniform"),
    Setup("sparse", 1),
    *(Setup(system, 1, *way) for system in ("varied", "correlated") for way in _WAYS),
    Setup("dft", 1, "random"),
    Setup("dct", 1, "random"),
    Setup("tomography", 1),
    *(Setup("varied", 1, *way, noisy=True) for way in _WAYS),
]
#: The runs on which the norm estimators are compared.
COMPARED = Setup("gaussian", 1, "random"), Setup("varied", 1)
FLOP_RUNS = [Setup("varied", size, lipschitz="power") for size in FLOP_SIZES]


def all_setups():
    variants = [base._replace(**change) for base in COMPARED for change in ESTIMATES.values()]
    sized = [each._replace(batch_size=size) for each in PANELS + variants for size in SIZES]
    return list(dict.fromkeys(sized + FLOP_RUNS))


def flops(size, steps):
    """Return the flops of the norms and of the steps, all on one core.

    A step is two products with a b x p batch. A norm is a b x b Gram matrix and the
    paper's ⌈100 log(100 b)⌉ products with it.
    """
    iterations = np.ceil(100 * np.log(100 * size))
    return ROWS / size * 2 * size**2 * (COLUMNS + iterations), 4 * size * COLUMNS * steps
