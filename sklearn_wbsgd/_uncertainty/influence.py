"""The second pass: on which rows or clusters each coefficient rests, and the meat of clusters.

A *unit* is a cluster, or without clusters one observation. Its *stake* in a coefficient is its
part of that coefficient's variance, if the model is true. Equal stakes of G units have
(Σ stake)² / Σ stake² = G, so that is the effective number of units (Carter, Schnepel and
Steigerwald, 2017). It is near 1 for a category of one row.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._rows.base import Chunk, Rows
from .._rows.design import working_memory
from .._types import Floats
from .stretches import Equation, Stretch, over_stretches

#: Newton's step moves the score of a separable row by about 1, and others by far less than this.
_FAR_MOVE = 0.5
#: Joining the parts of clusters holds so many copies of them.
_COPIES_OF_PARTS = 3


class Clusters(NamedTuple):
    n_clusters: int
    #: The labels of those that have rows in several chunks.
    scattered: NDArray[Any]

    @classmethod
    def of(cls, rows: Rows, n_coefficients: int) -> "Clusters":
        labels, chunks = np.unique(np.concatenate(rows.total(_labels)), return_counts=True)
        if len(labels) < 2:
            raise ValueError("groups needs 2 clusters or more among the rows of positive weight.")
        if 8 * _COPIES_OF_PARTS * 2 * n_coefficients * chunks[chunks > 1].sum() > working_memory():
            raise ValueError(
                "So many clusters are scattered over several chunks that their sums exceed "
                "scikit-learn's working_memory. Sort the rows by groups, or raise working_memory "
                "with sklearn.set_config."
            )
        return cls(len(labels), labels[chunks > 1])


def _labels(chunk: Chunk) -> list[NDArray[Any]]:
    return [np.unique(np.asarray(chunk.groups)[chunk.index])]


class Influence(NamedTuple):
    """The arrays have an entry for each coefficient."""

    effective_units: Floats
    #: The share of the stakes that lies in rows whose scores Newton's step would move far.
    unsettled_share: Floats
    #: The sum over the clusters of the outer products of their gradients, or 0 without any.
    meat: Floats


class _Request(NamedTuple):
    equation: Equation
    #: For each score, the response of its own coefficients to its own gradient.
    responses: Floats
    step: Floats
    clusters: Clusters | None


def influence_of(
    rows: Rows, equation: Equation, response: Floats, step: Floats, clusters: Clusters | None
) -> Influence:
    """``response`` is that of an `Inverse`, on any scale, and ``step`` is Newton's."""
    count, width = equation.coef.shape
    own = np.array([response.reshape(count, width, count, width)[k, :, k] for k in range(count)])
    request = _Request(equation, responses=own, step=step, clusters=clusters)
    stakes, moved, squares, meat, parts = rows.total(_of_chunk, request=request)
    if parts:
        labels, sums = map(np.concatenate, zip(*parts, strict=True))
        more_squares, more_meat = _of_whole_clusters(_members(labels)[1] @ sums)
        squares, meat = squares + more_squares, meat + more_meat
    return Influence(effective_units=stakes**2 / squares, unsettled_share=moved / stakes, meat=meat)


def _of_chunk(chunk: Chunk, *, request: _Request) -> Any:
    order, equation = chunk.index, request.equation
    if chunk.groups is not None:
        order = order[np.argsort(chunk.groups[order], kind="stable")]
    task = partial(_of_stretch, request=request)
    return over_stretches(task, chunk, order, equation, row_size=2 * equation.coef.size)


def _of_stretch(rows: Stretch, *, request: _Request) -> tuple[Any, ...]:
    """Return the sums of the stakes, of those that move, and of their squares, and the meat.

    The last two are of whole clusters. Last come the labels and sums of any parts of clusters.
    """
    block, count = rows.table.block_of(), len(request.step)
    X = rows.table.matrix if rows.table.is_sparse else block[:, :-1]
    stakes = np.empty((len(block), *request.step.shape))
    for k, response in enumerate(request.responses):
        np.add(X @ response[:-1], response[-1], out=stakes[:, k])
    stakes **= 2
    stakes *= (rows.terms.curvature * rows.weight * rows.emphasis).T[:, :, None]
    is_moved = np.abs(block @ request.step.T) > _FAR_MOVE
    moved = np.concatenate([is_moved[:, k] @ stakes[:, k] for k in range(count)])
    stakes = stakes.reshape(len(block), -1)
    if request.clusters is None:
        squares = (rows.emphasis / rows.weight) @ stakes**2
        return stakes.sum(axis=0), moved, squares, np.zeros(()), []

    labels, members = _members(rows.groups)
    gradients = [
        members.multiply(rows.weight * slope).tocsr() @ block for slope in rows.terms.slope
    ]
    sums = np.hstack([members @ stakes, *gradients])
    is_part = np.isin(labels, request.clusters.scattered)
    is_part[[0, -1]] = True  # they may go on in the next stretch
    parts = [(labels[is_part], sums[is_part])]
    return stakes.sum(axis=0), moved, *_of_whole_clusters(sums[~is_part]), parts


def _members(groups: NDArray[Any]) -> tuple[NDArray[Any], Any]:
    """Return the sorted labels, and a sparse matrix that adds up the rows of each."""
    labels, numbers = np.unique(groups, return_inverse=True)
    return labels, sparse.csr_array((np.ones(len(groups)), (numbers, np.arange(len(groups)))))


def _of_whole_clusters(sums: Floats) -> tuple[Floats, Floats]:
    """Return the squared stakes and the meat, from each cluster's stakes and gradient."""
    stakes, gradients = np.hsplit(sums, 2)
    return (stakes**2).sum(axis=0), gradients.T @ gradients
