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
_FLANK_ROWS, _FLANK_SHARE = 511, 1 / 32  # further points are cheap, but must leave the fit nearly all of its budget
_MOST_HELD_OUT, _FEWEST_HELD_OUT = 64, 8  # the test needs only the order of magnitude of an RMS error
_ABRUPT = 1e-5  # the pivots of a smooth f seldom fall from above this to round-off in one step
SURPRISE = 1e-9  # of the terms of a residual; far down a flank, their round-off is hundreds of units in the last place
FAINTEST = 1e-280  # smaller values of f may have lost digits to underflow
_GOLDEN = 0.618  # consecutive points of a net lie in one strip, so test points are picked at this stride


class Pivots(NamedTuple):
    """Of a batch of matrices, in the order of elimination. The last axis counts the steps."""

    rows: Array
    columns: Array
    sizes: Array
    lower: Array
    """(batch, rows, steps): what was left of each pivot's column, over the pivot."""


def eliminate(be: Backend, matrices: Array, steps: int, negligible: Array) -> Pivots:
    """Gaussian elimination with complete pivoting. It stops early if the host sees that all else is `negligible`."""
    xp, (count, _, width), found = be.xp, matrices.shape, []
    batch = np.arange(count)
    for left in reversed(range(steps)):
        row, column = divmod(xp.abs(matrices).reshape(count, -1).argmax(axis=1), width)
        pivot = (own := matrices[batch, :, column])[batch, row]
        found.append((row, column, size := xp.abs(pivot), lower := own / (pivot + (pivot == 0))[:, None]))
        if not left or be.holds(xp.all(size <= negligible)):
            break
        matrices = matrices - lower[:, :, None] * matrices[batch, row, None, :]
    rows, columns, sizes, lower = map(xp.asarray, zip(*found, strict=True))
    return Pivots(rows.T, columns.T, sizes.T, xp.permute_dims(lower, (1, 2, 0)))


def with_identity(be: Backend, matrices: Array, is_alive: Array) -> Array:
    """With the rows and columns of negligible pivots taken from the identity, so that they can be inverted."""
    return be.xp.where(is_alive[..., None] & is_alive[..., None, :], matrices, be.asarray(np.eye(matrices.shape[-1])))


class Skeleton(NamedTuple):
    anchors: Array
    """(dimension, count), in the cube."""
    matrices: Array
    """(cuts, count, count · outputs)."""
    pivots: Pivots
    sizes: Array
    """(cuts, steps): the pivots against the first."""
    is_at_peaks: bool = False
    """Whether each anchor stands for a peak of its own, so that the fit needs them all."""


def skeleton_cost(dimension: int, count: int) -> int:
    return (dimension - 1) * count * (count - 1) + count


def skeleton_of(sampler: TermSampler, anchors: Array, steps: int, cuts: int | None = None) -> Skeleton:
    """For the first so many `cuts` of `sides`. By default those are the ones between each two axes."""
    be, (dimension, count) = sampler.be, anchors.shape
    sources, places = _crossings(dimension, count, cuts or dimension - 1)
    values = sampler(be.lookup(be.xp.reshape(anchors, (-1,)), sources))
    matrices = be.xp.reshape(be.xp.take(values.T, places, axis=0), (len(places), count, -1))
    pivots = eliminate(be, matrices, steps, sampler.tolerance * be.xp.max(be.xp.abs(matrices), axis=(1, 2)))
    return Skeleton(anchors, matrices, pivots, pivots.sizes / (pivots.sizes[:, :1] + be.tiny))


@functools.cache
def sides(dimension: int) -> Any:
    """(dimension, cuts): whether a coordinate goes with the rows. The last cuts part each inner axis from the rest."""
    each = np.arange(dimension)
    return np.concatenate([each[:, None] <= each[:-1], each[:, None] == each[1:-1]], axis=1)


@functools.lru_cache(maxsize=16)
def _crossings(dimension: int, count: int, cuts: int) -> tuple[Any, Any]:
    """Where each coordinate of each point lies among those of the anchors, and the point at each matrix entry."""
    cut, row, column = np.indices((cuts, count, count))
    is_new = row != column
    crossed = np.where(sides(dimension)[:, cut[is_new]], row[is_new], column[is_new])
    own = np.broadcast_to(np.arange(count), (dimension, count))
    sources = np.concatenate([own, crossed], axis=1) + count * np.arange(dimension)[:, None]
    return sources, np.where(is_new, count - 1 + is_new.cumsum().reshape(row.shape), row)


def crossing_of(be: Backend, skeleton: Skeleton, is_alive: Array) -> Array:
    """(cuts, rank, rank): the entries in the rows and columns of the pivots that are alive (cuts, rank)."""
    (cuts, rank), (rows, columns, *_) = is_alive.shape, skeleton.pivots
    entries = skeleton.matrices[np.arange(cuts)[:, None, None], rows[:, :rank, None], columns[:, None, :rank]]
    return with_identity(be, entries, is_alive)


def spread_places(count: int, known: int) -> Any:
    """So many places among the `known` points of a net."""
    return np.arange(count) * (int(_GOLDEN * known) | 1) % known


def is_product(sampler: TermSampler, skeleton: Skeleton) -> bool:
    """Whether f has rank 1 even where it is tiny. That is far cheaper to see than a fit that then fails its audit.

    Each of some points of the baseline swaps another half of its coordinates with the first anchor. They are the
    largest, and others that may lie on the flank of a second peak.
    """
    if skeleton.sizes.shape[1] > 1 and skeleton.sizes[:, 1].max() > sampler.tolerance:
        return False
    count = min(int(_FLANK_SHARE * sampler.spare), _FLANK_ROWS, len(sampler.ranking))
    tests = [sampler.ranking[:_PRODUCT_ROWS], spread_places(count, len(sampler.ranking))]
    return all(_swaps_agree(sampler, skeleton, places) for places in tests[: 1 + (count > _PRODUCT_ROWS)])


def _swaps_agree(sampler: TermSampler, skeleton: Skeleton, places: Array) -> bool:
    u, anchor = sampler.points[:, places], skeleton.anchors[:, :1]
    swaps = kronecker_points(len(places), len(u)).T < 0.5
    values = sampler(np.concatenate([anchor, np.where(swaps, u, anchor), np.where(swaps, anchor, u)], axis=1))
    one, other = values[:, 1 : 1 + len(places)], values[:, 1 + len(places) :]
    whole = sampler.baseline[:, places] * values[:, :1]
    return bool(
        (
            np.abs(one * other - whole) <= SURPRISE * np.abs(whole) + FAINTEST * np.maximum(1 / sampler.scales, 1e30)
        ).all()
    )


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
    cuts, places = cuts[np.arange(count) * len(cuts) // count], spread_places(count, known)
    errors, _ = residuals(sampler, skeleton, ranks, cuts, sampler.points[:, places], sampler.baseline[:, places])
    return np.sqrt((errors**2).sum(axis=1) / count)


def residuals(
    sampler: TermSampler, skeleton: Skeleton, ranks: Array, cuts: Array, u: Array, f: Array | None = None
) -> tuple[Array, Array]:
    """(outputs, points): `f` at each point of `u`, less the cross approximation of its own matrix in `cuts`.

    With them come the sizes of the terms that they are the sums of, which bound their round-off.
    """
    outputs, is_alive = len(sampler.columns), np.arange(ranks.max()) < ranks[:, None]
    point, step = np.nonzero(is_alive[cuts])
    rows, columns = (own[cuts[point], step] for own in skeleton.pivots[:2])
    is_early, own, anchors = sides(len(u)).take(cuts[point], axis=1), u.take(point, axis=1), skeleton.anchors
    new_rows = np.where(is_early, own, anchors.take(columns // outputs, axis=1))
    new_columns = np.where(is_early, anchors.take(rows, axis=1), own)
    values, count = sampler(np.concatenate([new_rows, new_columns, *([u] if f is None else [])], axis=1)), len(point)
    lines, f = np.zeros((1 + outputs, len(cuts), is_alive.shape[1])), values[:, 2 * count :] if f is None else f
    lines[0, point, step], lines[1:, point, step] = (
        values[columns % outputs, np.arange(count)],
        values[:, count : 2 * count],
    )
    factors = lines[0], np.linalg.inv(crossing_of(sampler.be, skeleton, is_alive))[cuts], lines[1:]
    return f - np.einsum("pj,pji,opi->op", *factors), np.abs(f) + np.einsum("pj,pji,opi->op", *map(np.abs, factors))
