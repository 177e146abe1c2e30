"""Seeded problems that combine awkward traits. `generate(seed)` always gives the same one."""

from dataclasses import dataclass, field

import dask.array as da
import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.preprocessing import scale

from ..helpers import DEVIANCES, EVERY_LOSS, LOG_LOSSES, MARGIN_LOSSES, model_for, zipf_counts

#: Rows and columns, with how often each is drawn. Between them they reach every phase.
SHAPES = {
    (8, 1): 8,
    (30, 3): 18,
    (200, 5): 30,
    (40, 90): 8,
    (700, 12): 20,
    (4000, 6): 6,
    (1500, 80): 3,
    (600, 2000): 2,  # words in texts
    (60_000, 8): 1,
}
#: The seeds from this one on give counts and amounts.
FIRST_DEVIANCE = 100_000
#: Those from this one on have no room for a matrix of all columns, under any loss.
FIRST_WIDE = 200_000
#: Their shapes: some with too many columns, and others that get too little ``working_memory``.
WIDE_SHAPES = {(40, 5000): 2, (500, 5000): 1, (5200, 4800): 0.3, (30, 8): 3, (200, 5): 5}
WIDE_SHAPES |= {(40, 90): 5, (700, 12): 8, (1500, 80): 4}
#: Those from this one on go to ``partial_fit``, in chunks.
FIRST_STREAM = 300_000
STREAM_SHAPES = {(8, 1): 1, (30, 3): 3, (200, 5): 6, (40, 90): 1, (700, 12): 4, (1500, 80): 2}
#: These traits can each keep a fit from its proof.
HARD_TRAITS = {"fill", "shared fill", "fill in y", "timestamp", "start and end", "free columns"}
FILL_VALUES = [-9999, 99999999, 2**31 - 1, 9999999999, -1e12, 1e20, 9.97e36]


@dataclass
class Case:
    seed: int
    X: np.ndarray
    y: np.ndarray = None
    weight: np.ndarray = None
    model: object = None
    #: The coefficients and intercepts that made y.
    planted: tuple = ()
    #: The name of each awkward trait, with its details.
    traits: dict = field(default_factory=dict)
    #: The rows that hold no fill value.
    is_clean: np.ndarray = None

    @property
    def is_ordinary(self):
        """Whether nothing in the data or the parameters excuses a fit without a proof."""
        model = self.model
        strength = 1 / model.C if is_classifier(model) else model.alpha
        return (
            not HARD_TRAITS & self.traits.keys()
            and "working_memory" not in self.traits
            and self.traits["weights"] in ("equal", "counts", "spread")
            and self.traits["noise"] >= 1e-3
            and 1e-3 <= self.traits.get("unit", 1) <= 1e4
            and (strength == "auto" or strength >= 1e-2)
            and (model.solver, model.batch_size, model.max_iter) == ("primal_dual", "auto", 2000)
            and model.tol >= 1e-8
        )

    def __str__(self):
        model = " ".join(repr(self.model).split())
        return f"seed {self.seed}: {model} on {self.X.shape}, {self.traits}"

    @property
    def row_weights(self):
        """The sample weights times the class weights."""
        factors = getattr(self.model, "class_weight", None) or {}
        if not factors:
            return self.weight
        return self.weight * [factors.get(label, 1) for label in self.y.tolist()]

    def arguments(self, storage=None):
        """Return the arguments of ``fit``, with X in the drawn storage or in another."""
        storage = storage or self.traits["storage"]
        X = sparse.csr_matrix(self.X) if "sparse" in storage else self.X
        if "dask" in storage:
            X = da.from_array(X, chunks=(1 + X.shape[0] // 3, -1), asarray=False)
        return X, self.y, self.weight


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def weighted(self, odds):
        chances = np.array(list(odds.values()), float)
        return list(odds)[self.rng.choice(len(odds), p=chances / chances.sum())]

    def chance(self, share):
        return self.rng.random() < share


def generate(seed, column_options=True):
    """Without ``column_options``, no model has ``penalty_factor``, ``bounds`` or an offset."""
    dice = Dice(seed)
    loss = dice.pick(*EVERY_LOSS, *LOG_LOSSES, *LOG_LOSSES, "squared_error", "hinge")
    make_y = _labels if loss in MARGIN_LOSSES + LOG_LOSSES else _targets
    if FIRST_DEVIANCE <= seed < FIRST_WIDE or (
        FIRST_WIDE <= seed < FIRST_STREAM and dice.chance(0.2)
    ):
        loss, make_y = dice.pick(*DEVIANCES), _amounts
    case = _columns(dice, seed)
    has_times = FIRST_WIDE <= seed < FIRST_STREAM and dice.chance(0.3)
    if has_times:  # the second column is a duration, and the first has no effect
        case.X[:, 0], case.X[:, 1] = 0.0, np.round(dice.rng.exponential(100, len(case.X)))
    make_y(dice, case, loss)
    (_start_and_end if has_times else _units)(dice, case)
    _weights(dice, case)
    _model(dice, case, loss)
    _fill_values(dice, case)
    _storage(dice, case)
    if seed >= FIRST_WIDE and not is_classifier(case.model) and dice.chance(0.4):
        case.model.set_params(alpha="auto")
    if seed >= FIRST_STREAM:
        _stream(dice, case)
        return case
    if seed >= FIRST_WIDE:
        _little_room(dice, case)
    if column_options and case.model.solver != "sgd" and dice.chance(0.3):
        _column_options(dice, case)
    return case


def _columns(dice, seed):
    shapes = SHAPES if seed < FIRST_WIDE else WIDE_SHAPES if seed < FIRST_STREAM else STREAM_SHAPES
    rng, (n, p) = dice.rng, dice.weighted(shapes)
    kinds = ["words"] if n * p > 1e6 else ["normal", "normal", "tied", "flags", "skewed"]
    if seed >= FIRST_WIDE:
        kinds += ["ids"] if p > 1000 else ["ids", "standardised ids"]
    kind = dice.pick(*kinds) if len(kinds) > 1 else kinds[0]
    X = {
        "ids": lambda: 1.0 * (rng.integers(p, size=(n, 1)) == np.arange(p)),
        "standardised ids": lambda: scale(1.0 * (rng.zipf(1.5, (n, 1)) % p == np.arange(p))),
        "words": lambda: zipf_counts(rng, n, p, 20).toarray(),
        "normal": lambda: rng.normal(size=(n, p)),
        "tied": lambda: 1.0 * rng.integers(3, size=(n, p)),
        "flags": lambda: 1.0 * (rng.random((n, p)) < 0.5 * rng.random(p) ** 2),
        "skewed": lambda: rng.lognormal(sigma=2, size=(n, p)),
    }[kind]()
    case = Case(seed, X, traits={"columns": kind})
    if dice.chance(0.15):
        case.traits["duplicate rows"] = True
        X[n // 2 :] = X[rng.integers(n // 2, size=n - n // 2)]
    if p > 2 and dice.chance(0.15):
        case.traits["duplicate columns"] = True
        X[:, 1] = dice.pick(X[:, 0], X[:, 0] + X[:, 2], np.full(n, 7.0))
    return case


def _scores(dice, case, count):
    """Return coefficients for some classes or targets, and their scores, of about unit size."""
    sizes = np.where(case.X.std(axis=0) > 0, case.X.std(axis=0), np.inf)
    coef = dice.rng.normal(size=(count, len(sizes))) / sizes / len(sizes) ** 0.5
    return coef, case.X @ coef.T


def _targets(dice, case, loss):
    count = dice.weighted({1: 8, 3: 1, 20: 0.4 * (case.X.size < 2000)})
    (coef, scores), noise = (
        _scores(dice, case, count),
        dice.weighted({1: 6, 1e-3: 2, 1e-9: 1, 0: 1}),
    )
    y = scores + noise * dice.rng.standard_t(3, scores.shape)
    if dice.chance(0.15):
        case.traits["tied targets"], y = True, np.round(y)
    unit, offset = dice.pick(1, 1, 1e-3, 1e4), dice.pick(0, 0, 100)
    case.y, case.planted = unit * (y + offset), (unit * coef, np.full(count, unit * offset))
    case.y = case.y[:, 0] if count == 1 else case.y
    case.traits |= {"targets": count, "noise": noise, "unit": unit}


def _amounts(dice, case, loss):
    rng, count = dice.rng, dice.weighted({1: 8, 3: 1})
    (coef, scores), noise = (
        _scores(dice, case, count),
        dice.weighted({1: 6, 1e-3: 2, 1e-9: 1, 0: 1}),
    )
    strength = min(dice.pick(0.3, 1, 4), 30 / (np.abs(scores).max() or 1))
    y = np.exp(strength * scores + noise * np.clip(rng.standard_t(3, scores.shape), -20, 20))
    if loss != "gamma" and noise == 1:
        case.traits["counts"] = level = dice.pick(0.02, 1, 100)
        y = rng.poisson(np.minimum(level * y, 1e15)) / level
        if dice.chance(0.3):
            case.traits["only zeros"], y[case.X[:, 0] > np.median(case.X[:, 0])] = True, 0
        y[0] += y[0] == 0
    unit = dice.pick(1, 1, 1, 1e-3, 1e4, 1e-30, 1e30)
    case.y = unit * (y[:, 0] if count == 1 else y)
    case.planted = strength * coef, np.full(count, np.log(unit))
    case.traits |= {"amounts": count, "noise": noise, "unit": unit}


def _labels(dice, case, loss):
    n, rng = len(case.X), dice.rng
    count = dice.weighted({3: 6, 5: 2 * (n < 10_000), 20: 1 * (n > 100 and case.X.size < 2000)})
    if loss == "log_loss" or (loss != "softmax" and dice.chance(0.75)):
        count = 2
    (coef, scores), noise = _scores(dice, case, count), dice.weighted({1: 6, 0.02: 2, 0: 1})
    noisy, intercept = scores + noise * rng.gumbel(size=scores.shape), np.zeros(count)
    if dice.chance(0.25):
        case.traits["rare class"] = rare = dice.pick(1, 3, max(n // 100, 2))
        intercept[-1] = -np.sort(noisy[:, -1] - noisy[:, :-1].max(axis=1))[-rare - 1]
    case.y = (noisy + intercept).argmax(axis=1)
    for label in range(count):  # every class has a row
        if label not in case.y:
            case.y[np.flatnonzero(case.y == np.bincount(case.y).argmax())[0]] = label
    if count == 2:
        coef, intercept = coef[1:] - coef[:1], intercept[1:] - intercept[:1]
    case.planted = coef / max(noise, 0.02), intercept / max(noise, 0.02)
    case.traits |= {"classes": count, "noise": noise}


def _units(dice, case):
    """Rescale the columns, or make one a timestamp. The planted model follows."""
    (coef, intercept), p = case.planted, case.X.shape[1]
    if p < 1000 and dice.chance(0.3):
        case.traits["unscaled"], units = True, 10 ** dice.rng.uniform(-3, 4, p)
        case.X *= units
        coef = coef / units
    if dice.chance(0.15) and (size := case.X[:, -1].std()):
        span = dice.pick(1e3, 1e7)
        case.traits["timestamp"] = p - 1, span
        case.X[:, -1] = 1.7e9 + case.X[:, -1] * (span / size)
        coef[:, -1] *= size / span
        intercept = intercept - 1.7e9 * coef[:, -1]
    case.planted = coef, intercept


def _start_and_end(dice, case):
    """Turn the duration into two times, in seconds or milliseconds. The planted model follows."""
    n, coef, epoch = len(case.X), case.planted[0], dice.pick(1.7e7, 1.7e9, 1.7e12)
    is_known = dice.rng.random(n) >= dice.pick(0, 0.1)
    case.X[:, :2] += (np.round(epoch * dice.rng.uniform(1, 1.02, n)) * is_known)[:, None]
    coef[:, 0], case.traits["start and end"] = -coef[:, 1], epoch


def _weights(dice, case):
    rng, n = dice.rng, len(case.y)
    kind = dice.weighted({"equal": 12, "counts": 2, "spread": 3, "extreme": 1, "two heavy": 1})
    case.weight = {
        "equal": np.ones(n),
        "counts": 1.0 * rng.integers(4, size=n),
        "spread": 10 ** rng.uniform(-3, 3, n),
        "extreme": 10 ** rng.uniform(-8, 8, n),
        "two heavy": np.where(np.arange(n) < 2, dice.pick(1e8, 1e16), 1.0),
    }[kind]
    firsts = np.unique(case.y, return_index=True)[1] if "classes" in case.traits else [0]
    case.weight[firsts] += case.weight[firsts] == 0
    case.traits["weights"] = kind


def _model(dice, case, loss):
    strength = dice.weighted({1: 10, 1e-2: 3, 1e3: 2, 1e-8: 1, 1e9: 1, 0: 3})
    options = {"random_state": case.seed, "fit_intercept": dice.chance(0.85)}
    if dice.chance(0.3):
        options["tol"] = dice.pick(1e-2, 1e-8, 1e-8, 1e-13, 0)
    if dice.chance(0.35):
        options["l1_ratio"], options["positive"] = dice.pick(
            (1, False), (1, False), (0.5, False), (1, True), (0, True)
        )
    elif dice.chance(0.04) and loss not in DEVIANCES:
        options |= {"solver": "sgd", "max_iter": 5}
    if dice.chance(0.08):
        options["batch_size"] = 1 + len(case.y) // dice.pick(10, 100)
    if dice.chance(0.04) or options.get("tol") == 0:
        options["max_iter"] = dice.pick(1, 5, 50)
    if "classes" in case.traits:
        options["C"] = 1 / strength if strength else np.inf if loss in LOG_LOSSES else 1e4
        if case.traits["classes"] > 2 and options["fit_intercept"] and dice.chance(0.15):
            case.traits["absent class"] = absent = dice.pick(0, case.traits["classes"] - 1)
            options["class_weight"] = {absent: 0}
    else:
        options["alpha"] = strength
        if loss == "quantile":
            options["quantile"] = dice.pick(0.05, 0.5, 0.9)
        if loss == "tweedie":
            options["power"] = dice.pick(1.001, 1.2, 1.5, 1.5, 1.9)
        if loss in ("huber", "epsilon_insensitive"):
            options["epsilon"] = dice.pick(1e-3, 0.5) * case.traits["unit"]
    case.model = model_for(loss, **options)


def _fill_values(dice, case):
    """Put a fill value in some rows at random, or in rows of one class, or in y."""
    rng, (n, p) = dice.rng, case.X.shape
    case.is_clean = np.ones(n, bool)

    def some_rows(among):
        count = max(1, int(len(among) * dice.pick(0, 0.02, 0.1, 0.6)))
        rows = rng.choice(among, count, replace=False)
        case.is_clean[rows] = False
        return rows

    if dice.chance(0.3):
        columns = rng.choice(p, min(p, dice.pick(1, 1, 1, 2)), replace=False).tolist()
        among, value = np.arange(n), dice.pick(*FILL_VALUES)
        if is_classifier(case.model) and dice.chance(0.6):
            among = np.flatnonzero(case.y == dice.pick(*np.unique(case.y)))
        is_shared, rows = len(columns) > 1 and dice.chance(0.5), some_rows(among)
        for column in columns:
            case.X[rows, column] = value
            rows = rows if is_shared else some_rows(among)
        case.traits["shared fill" if is_shared else "fill"] = columns, value
    if "targets" in case.traits and dice.chance(0.15):
        case.traits["fill in y"] = value = dice.pick(*FILL_VALUES)
        case.y[some_rows(np.arange(n))] = value
    if "amounts" in case.traits and dice.chance(0.1):
        case.traits["fill in y"] = value = abs(dice.pick(*FILL_VALUES))
        case.y[some_rows(np.arange(n))] = value


def _storage(dice, case):
    is_wide = case.X.shape[1] > 1000
    storage = "sparse" if is_wide or dice.chance(0.35) else "dense"
    if (
        case.model.solver != "sgd"
        and not is_wide
        and len(case.planted[0]) <= 3
        and dice.chance(0.05)
    ):
        storage = f"dask, {storage}"
    case.traits["storage"] = storage


def _little_room(dice, case):
    """Leave no room for a matrix of all columns. Dask refuses many such fits, so it is not used."""
    case.traits["storage"], p = case.traits["storage"].removeprefix("dask, "), case.X.shape[1]
    if p < 1000:
        case.traits["working_memory"] = 48 * dice.pick(1.5, 0.3 * p, 0.9 * p) ** 2 / 2**20
    elif case.model.max_iter > 300 and case.X.size > 1e6:  # some would take minutes
        case.model.set_params(max_iter=300)


def _stream(dice, case):
    """Shuffle the rows, choose the size of a chunk, and drop what a stream does not take."""
    n, order = len(case.y), dice.rng.permutation(len(case.y))
    for name in "X", "y", "weight", "is_clean":
        setattr(case, name, getattr(case, name)[order])
    case.traits["chunk"] = dice.pick(1 if n <= 200 else 7, 1 + n // 10, 1 + n // 2)
    case.traits["storage"] = case.traits["storage"].removeprefix("dask, ")
    plain = {"l1_ratio": 0, "positive": False, "solver": "primal_dual", "max_iter": 2000}
    case.model.set_params(**plain, tol=type(case.model)().tol)


def _column_options(dice, case):
    """Give some columns their own penalty or bounds, or make one an offset."""
    rng, (coef, _), p = dice.rng, case.planted, case.X.shape[1]
    options, kinds = {}, dice.pick("f", "f", "b", "b", "o", "fb", "fo", "fbo")
    factor = np.ones(p)
    if "f" in kinds:
        factor = dice.pick(factor, 10 ** rng.uniform(-2, 2, p))
        factor[rng.choice(p, min(p, dice.pick(0, 1, 3)), replace=False)] = 0
        factor[rng.random(p) < dice.pick(0, 0, 0.3)] = np.inf
        options["penalty_factor"] = factor
        if (factor == 0).any():
            case.traits["free columns"] = np.flatnonzero(factor == 0).tolist()
    if "b" in kinds:
        size = np.abs(coef).max(axis=0)
        lower, upper = np.sort(size * rng.normal(size=(2, p)), axis=0)
        lower, upper = dice.pick(
            (lower, upper), (-size / 2, size / 2), (0 * size, size), (lower, lower)
        )
        is_open = (rng.random((2, p)) < dice.pick(0, 0.5, 0.9)) | (factor == np.inf)
        if case.model.positive:
            upper = np.abs(upper)
        options["bounds"] = (
            np.where(is_open[0], -np.inf, lower),
            np.where(is_open[1], np.inf, upper),
        )
    if "o" in kinds and case.traits.get("classes", 2) == 2:
        options["offset_column"] = column = int(rng.integers(p))
        is_ordinary = np.abs(case.X[:, column]).max() < 1e7 and 1e-3 < abs(coef[0, column]) < 1e3
        if is_ordinary:  # so that the planted model has it as an offset
            case.X[:, column] *= coef[0, column]
            coef[:, column] /= coef[0, column]
        else:
            del options["offset_column"]
    case.model.set_params(**options)
