"""Cross approximation: the few rows and columns of a matrix that determine the rest.

Between each two axes of f lies a matrix, with a row for each choice of the coordinates before and a column for each
choice of those after. Both are taken from the same few *anchor* points, so all the matrices need only one call of f.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from xpmc._backends import Array, Backend
from xpmc._distributions.spaces import kronecker_points
from .term_sampler import TermSampler

_PRODUCT_ROWS = 31  # enough to part each pair of axes many times, and with the anchor they fill two batches
_MOST_HELD_OUT, _FEWEST_HELD_OUT = 64, 8  # the test needs only the order of magnitude of an RMS error
_ABRUPT = 1e-5  # the pivots of a smooth f seldom fall from above this to round-off in one step
_GOLDEN = 0.618  # consecutive points of a net lie in one strip, so test points are picked at this stride


class Pivots(NamedTuple):
    """Of a batch of matrices, in the order of elimination. The last axis counts the steps."""

    rows: Array
    columns: Array
    sizes: Array
    lower: Array
    """(batch, rows, steps): what was left of each pivot's column, over the pivot."""


def eliminate(be: Backend, matrices: Array, steps: int, negligible: Any = 0.0) -> Pivots:
    """Gaussian elimination with complete pivoting. It stops early if the host sees that all else is `negligible`."""
    xp, (count, _, width), found = be.xp, matrices.shape, []
    batch = np.arange(count)
    for _ in range(steps):
        place = xp.argmax(xp.reshape(xp.abs(matrices), (count, -1)), axis=1)
        row, column = place // width, place % width
        pivot = matrices[batch, row, column]
        lower = matrices[batch, :, column] / xp.where(pivot == 0, 1.0, pivot)[:, None]
        found.append((row, column, xp.abs(pivot), lower))
        if be.holds(xp.all(found[-1][2] <= negligible)):
            break
        matrices = matrices - lower[:, :, None] * matrices[batch, row, :][:, None, :]
    return Pivots._make(xp.stack(part, axis=-1) for part in zip(*found, strict=True))


class Skeleton(NamedTuple):
    anchors: Array
    """(dimension, count), in the cube."""
    matrices: Array
    """(dimension − 1, count, count · outputs)."""
    pivots: Pivots
    sizes: Array
    """(dimension − 1, steps): the pivots against the first."""


def skeleton_cost(dimension: int, count: int) -> int:
    return (dimension - 1) * count * (count - 1) + count


def skeleton_of(sampler: TermSampler, anchors: Array, steps: int) -> Skeleton:
    be, (dimension, count) = sampler.be, anchors.shape
    sources, places = _crossings(dimension, count)
    values = sampler(anchors[np.arange(dimension)[:, None], sources])
    matrices = be.xp.reshape(values.T[places], (dimension - 1, count, -1))
    pivots = eliminate(be, matrices, steps, sampler.tolerance * be.xp.max(be.xp.abs(matrices), axis=(1, 2)))
    return Skeleton(anchors, matrices, pivots, pivots.sizes / (pivots.sizes[:, :1] + be.tiny))


@functools.lru_cache(maxsize=16)
def _crossings(dimension: int, count: int) -> tuple[Any, Any]:
    """The anchor that gives each coordinate of each point, and the point at each entry of the matrices."""
    cut, row, column = np.indices((dimension - 1, count, count))
    is_new = row != column
    crossed = np.where(np.arange(dimension)[:, None] <= cut[is_new], row[is_new], column[is_new])
    own = np.broadcast_to(np.arange(count), (dimension, count))
    return np.concatenate([own, crossed], axis=1), np.where(is_new, count - 1 + is_new.cumsum().reshape(row.shape), row)


def is_product(sampler: TermSampler, skeleton: Skeleton) -> bool:
    """Whether f has rank 1 even where it is tiny. That is far cheaper to see than a fit that then fails its audit.

    Each of the largest points of the baseline swaps another half of its coordinates with the first anchor.
    """
    if skeleton.sizes.shape[1] > 1 and skeleton.sizes[:, 1].max() > sampler.tolerance:
        return False
    places = np.argsort(-np.abs(sampler.baseline).sum(axis=0), stable=True)[:_PRODUCT_ROWS]
    u, anchor = sampler.baseline_points()[:, places], skeleton.anchors[:, :1]
    swaps = kronecker_points(len(places), len(u)).T < 0.5
    values = sampler(np.concatenate([anchor, np.where(swaps, u, anchor), np.where(swaps, anchor, u)], axis=1))
    one, other = np.split(values[:, 1:], 2, axis=1)
    return bool(np.allclose(one * other, sampler.baseline[:, places] * values[:, :1], 1e-9, 1e-250))


def held_out_error(sampler: TermSampler, skeleton: Skeleton, budget: float) -> Array | None:
    """Each output's RMS error at new points, in the matrices whose pivots end abruptly. None if there is no test.

    A function with a slanted kink or jump has a low rank on any few anchors, and shows its true one only elsewhere.
    Each point tests one matrix: it adds a row and a column, and its own value lies where they meet.
    """
    sizes, known = np.minimum.accumulate(skeleton.sizes, axis=1), sampler.baseline.shape[1]
    ranks = (sizes > _ABRUPT).sum(axis=1)
    is_abrupt = (ranks > 1) & (ranks < sizes.shape[1]) & (ranks == (sizes > sampler.tolerance).sum(axis=1))
    cuts = np.repeat(np.arange(len(ranks)), (ranks - 1) * is_abrupt)
    affordable = int(budget / (2 * ranks[cuts].mean())) if len(cuts) else 0
    if (count := min(affordable, _MOST_HELD_OUT, known)) < _FEWEST_HELD_OUT:
        return None
    cuts, places = cuts[np.arange(count) * len(cuts) // count], np.arange(count) * (int(_GOLDEN * known) | 1) % known
    predicted = _predicted(sampler, skeleton, ranks, cuts, sampler.baseline_points()[:, places])
    return np.sqrt(np.mean((predicted - sampler.baseline[:, places]) ** 2, axis=1))


def _predicted(sampler: TermSampler, skeleton: Skeleton, ranks: Array, cuts: Array, u: Array) -> Array:
    """(outputs, points): f at each point of `u`, by the cross approximation of its own matrix in the sorted `cuts`."""
    outputs, (point, step) = len(sampler.columns), np.nonzero(np.arange(ranks.max()) < ranks[cuts, None])
    rows, columns = (own[cuts[point], step] for own in skeleton.pivots[:2])
    is_early = np.arange(sampler.dimension)[:, None] <= cuts[point]
    new_rows = np.where(is_early, u[:, point], skeleton.anchors[:, columns // outputs])
    new_columns = np.where(is_early, skeleton.anchors[:, rows], u[:, point])
    in_rows, in_columns = np.split(sampler(np.concatenate([new_rows, new_columns], axis=1)), 2, axis=1)
    in_rows, parts = in_rows[columns % outputs, np.arange(len(point))], []
    for cut in np.unique(cuts):
        own, rank = cuts[point] == cut, ranks[cut]
        crossing = skeleton.matrices[cut][np.ix_(rows[own][:rank], columns[own][:rank])]
        weights = np.linalg.solve(crossing.T, in_rows[own].reshape(-1, rank).T).T
        parts.append((in_columns[:, own].reshape(outputs, -1, rank) * weights).sum(axis=2))
    return np.concatenate(parts, axis=1)
