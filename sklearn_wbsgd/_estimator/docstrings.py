"""The parts of their docstrings that the estimators share, and showing them in notebooks."""

import inspect
from typing import TypeVar

T = TypeVar("T")

_PARAMETERS = """\
l1_ratio : float, default=0.0
    The mix of the penalty ``P(w) = l1_ratio * ||w||₁ + (1 - l1_ratio) * ||w||² / 2``, from
    0 to 1. Above 0, some coefficients are exactly zero.
positive : bool, default=False
    Whether to allow no negative coefficient. The intercept stays free.
penalty_factor : array-like of shape (n_features,) or dict, default=None
    What multiplies each column's part of the penalty. 0 leaves a column unpenalised, and
    ``np.inf`` holds its coefficient at zero. A dict is keyed by column name or position, and
    the columns that it leaves out get 1.
bounds : (lower, upper) or dict, default=None
    Limits on the coefficients, in the units of X, which are met exactly. Each side is a
    number, an array with one for each column, or None for no limit. A dict gives such a
    pair of numbers for some columns, by name or position. On two columns, a pair of pairs
    that could be meant either way is refused. Give a dict, or a tuple of two NumPy arrays.
offset_column : str or int, default=None
    The name or position of a column that is added to the score as it is. Its coefficient is
    exactly 1 and unpenalised. A classifier must have two classes.
batch_size : "auto" or int, default="auto"
    Rows in a batch. More than ``n_samples`` means one batch. An integer always runs
    weighted batches, as does any other ``partition``, ``lipschitz`` or ``sampling`` than
    the default. "auto" may take all rows as one batch, where that is quicker. The default
    solver draws no batches for an L1 penalty, bounds or the softmax, and warns if asked to.
partition : {"sorted", "sequential", "random", "contiguous", "spread"}, default="sorted"
    How rows are dealt into batches: by decreasing norm with ties broken at random
    ("sequential" is the paper's name for this), shuffled, as stored, or with similar rows
    kept apart. "spread" gives the smallest batch norms, but takes time to find.
lipschitz : {"auto", "exact", "power", "max_norm"}, default="auto"
    How each batch's squared spectral norm is found: to rounding level, by the power
    method, or as its largest squared row norm. "auto" is "exact" for ``solver="sgd"``,
    and otherwise a quick estimate that the steps correct.
sampling : {"weighted", "uniform"}, default="weighted"
    Whether batches of large norm are drawn more often.
solver : {"primal_dual", "sgd"}, default="primal_dual"
    "primal_dual" reaches the optimum and proves it. "sgd" is the method of Needell and
    Ward. It comes near in a few passes, but on noisy data seldom within ``tol``, and
    then warns at ``max_iter`` unless ``tol=None``.
precondition : {"auto", "full", "diagonal", "none"}, default="auto"
    How much of the columns' scale and correlation is undone. "diagonal" suits unscaled
    columns, and "full" correlated ones. "auto" chooses by cost. For ``solver="sgd"`` it is
    "diagonal" with automatic steps, and otherwise "none".
step_size : "auto", "published" or float, default="auto"
    For ``solver="sgd"`` only. "auto" adapts the steps to the data, and draws batches
    evenly. "published" takes the paper's steps and independent draws exactly. A number
    replaces its step: with a smooth loss it is the constant γ, and with any other, step k
    has length ``step_size / k``. A step that diverges is an error.
average : float, default=0.5
    For ``solver="sgd"`` only: the final share of the steps that is averaged. 0 keeps
    the last iterate.
max_iter : int, default=2000
    The most passes: rows visited by steps, divided by ``n_samples``.
n_jobs : int, default=None
    Threads for batch norms, passes over X, large batches of SGD, and classes or targets.
    None means as many as BLAS may use, or what ``joblib.parallel_config`` says. It never
    changes the result.
fit_intercept : bool, default=True
    Whether to fit an intercept. It is never penalised.
warm_start : bool, default=False
    Whether ``fit`` starts from the current coefficients.
random_state : int, RandomState or Generator, default=None
    Seeds the partition and the draws. An integer makes fits repeat exactly.
verbose : int or bool, default=0
    Whether to show an estimate of the gap: as a bar in a terminal or notebook, and as a line
    for each round when output is piped.
keep_summary : bool, default=False
    Whether a pickle of a model from ``fit`` keeps the summary of the training data that
    ``partial_fit`` needs. The summary can reveal rows. A model whose last call was
    ``partial_fit`` keeps it in any case."""

_ATTRIBUTES = """\
converged_ : bool
    True if the objective is within ``tol`` of its optimum, for every class or target.
    If it is False, ``fit`` has warned, unless ``tol=None``. After ``partial_fit`` it is False.
objective_ : float
    The objective, summed over classes or targets.
gap_ : float
    An upper bound on the relative distance from the optimum, the largest over classes
    or targets. It is infinite if no bound is known, as after ``partial_fit``.
n_iter_ : int
    Passes made, rounded up; the most over classes or targets.
n_steps_ : int
    Steps taken, on a batch or on all rows, summed over classes or targets.
batch_size_ : int
    Rows in a batch of the first partition, or ``n_samples`` if no batches were drawn.
history_ : dict of ndarray
    "passes", "objective" and "gap" at the end of each round. The last gap is
    ``gap_``, and the others are estimates.
n_features_in_ : int
    The number of columns seen in ``fit``.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if X had string names."""


class WithTooltips:
    """Makes scikit-learn's HTML view show what each parameter means.

    It does that only for a class with a link to its manual. Ours has no address on the web, so
    the link is a bare anchor.
    """

    _doc_link_module = __name__.partition(".")[0]
    _doc_link_template = "#{estimator_name}"


def with_shared_docs(cls: T) -> T:
    """Fill the ``{parameters}`` and ``{attributes}`` lines of a class's docstring."""
    if cls.__doc__:  # absent under python -OO
        text = inspect.cleandoc(cls.__doc__)
        cls.__doc__ = text.replace("{parameters}", _PARAMETERS).replace("{attributes}", _ATTRIBUTES)
    return cls
