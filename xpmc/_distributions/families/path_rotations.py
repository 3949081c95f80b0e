"""The rotations that take independent normals to a Brownian path's standardised steps.

A short path has a matrix, which is quickest. A long one has a sine transform or a recursion, in linear memory.
"""

import collections
import functools
import math
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend

_MOST_IN_MATRIX = 1024  # a product with a larger matrix is no quicker than the transform
_MOST_DECOMPOSED = 2**14  # stored runs need the same paths; the eigensolver for more uneven steps outgrows a machine
_COARSE_LEVELS = 8  # the path at 2**8 evenly chosen times holds nearly all the variance


def rotation_for(steps: Any, factor: str) -> tuple[Any, Any]:
    """The matrix and the splits for `rotated`. Either may be None. Only the first of the `steps` may be 0."""
    if factor == "steps" or not (moving := steps[steps > 0]).size:
        return None, None
    needs_solver = factor == "pca" and not _are_equal(moving)
    if len(steps) <= (_MOST_DECOMPOSED if needs_solver else _MOST_IN_MATRIX):
        matrix = np.roll(np.eye(len(steps)), len(steps) - len(moving), axis=0)
        matrix[-len(moving) :, : len(moving)] = (_principal if factor == "pca" else _bridge)(moving)
        return matrix, None
    if factor == "bridge":
        return None, _splits(moving)
    if not needs_solver:
        return None, None
    coarse = np.add.reduceat(moving, _edges(len(moving))[_COARSE_LEVELS][:-1])
    return _bridge(coarse).T @ _principal(coarse), _splits(moving)


def rotated(be: Backend, z: Array, matrix: Array | None, splits: Array | None, first_moves: bool) -> Array:
    """The standardised steps for the normal scores `z` (times, rows)."""
    if splits is None and matrix is not None:
        return be.matmul(matrix, z)
    if z.shape[0] == 1:
        return z
    if not first_moves:  # a step of length 0 takes the last coordinate, which matters least
        return be.xp.concat([z[-1:, :], rotated(be, z[:-1, :], matrix, splits, True)], axis=0)
    if splits is None:
        return _by_sine_transform(be, z)
    if matrix is not None:
        z = be.xp.concat([be.matmul(matrix, z[: matrix.shape[0], :]), z[matrix.shape[0] :, :]], axis=0)
    return _by_halving(be, z, splits)


def _are_equal(steps: Any) -> bool:
    return bool(np.ptp(steps) <= 1e-6 * steps[0])


def _principal(steps: Any) -> Any:
    """The principal components of the path, as directions of the standardised steps, largest variance first."""
    count, places = len(steps), np.arange(len(steps))
    if _are_equal(steps):  # equal steps have them in closed form
        turns = np.outer(2 * places + 1, 2 * places + 1) % (8 * count + 4)
        return np.cos(turns * (math.pi / (4 * count + 2))) * (2 / math.sqrt(2 * count + 1))
    vectors = np.linalg.eigh(np.outer(np.sqrt(steps), np.sqrt(steps)) * (count - np.maximum.outer(places, places)))[1]
    return (vectors * np.where(np.sqrt(places + 2) @ vectors < 0, -1, 1))[:, ::-1]


def _by_sine_transform(be: Backend, z: Array) -> Array:
    """`_principal` of equal steps, times `z`. Counted from the far end, its cosines are sines of period 2n + 1."""
    xp, count = be.xp, z.shape[0]
    signs = 1 - 2 * (be.arange(count) % 2)
    padded = xp.concat([xp.zeros_like(z[:1, :]), xp.flip(z * signs[:, None], axis=0)], axis=0)
    sines = xp.imag(xp.fft.rfft(padded, n=2 * count + 1, axis=0))[1:, :]
    return xp.flip(sines * (signs[:, None] * (-2 / math.sqrt(2 * count + 1))), axis=0)


def _bridge(steps: Any) -> Any:
    """Haar's basis: the first direction moves the end, and each later one the middle of an interval alone."""
    columns, intervals = [np.sqrt(steps)], collections.deque([(0, len(steps))])
    while intervals:
        start, stop = intervals.popleft()
        if (middle := (start + stop) // 2) > start:
            columns.append(np.zeros(len(steps)))
            for part, sign in ((slice(start, middle), 1), (slice(middle, stop), -1)):
                columns[-1][part] = sign * np.sqrt(steps[part]) / steps[part].sum()
            intervals += [(start, middle), (middle, stop)]
    return np.stack([column / np.linalg.norm(column) for column in columns], axis=1)


@functools.lru_cache(maxsize=4)
def _edges(count: int) -> list[Any]:
    """The ends of the intervals after each halving of `count` steps. The last halving may leave some empty."""
    levels = [np.array([0, count])]
    while len(edges := levels[-1]) <= count:
        levels.append(np.insert(edges, np.arange(1, len(edges)), (edges[:-1] + edges[1:]) // 2))
    return levels


def _splits(steps: Any) -> Any:
    """(intervals, 2), level by level: the square root of the share of each interval's time in each of its halves."""
    levels = _edges(len(steps))[1:]
    halves = np.concatenate([np.add.reduceat(steps, edges[:-1]) * (np.diff(edges) > 0) for edges in levels])
    halves = halves.reshape(-1, 2)
    return np.sqrt(halves / halves.sum(axis=1, keepdims=True))


def _by_halving(be: Backend, z: Array, splits: Array) -> Array:
    """`_bridge` times `z`. An interval's standardised step and one new normal are turned into those of its halves."""
    xp, steps, levels = be.xp, z[:1, :], _edges(z.shape[0])
    while (width := steps.shape[0]) < z.shape[0]:
        if 2 * width <= z.shape[0]:
            new = z[width : 2 * width, :]
        else:  # an interval of one step has an empty half, and its other half ignores the normal
            new = xp.take(z, be.integers(width - 1 + np.cumsum(np.diff(levels[-2]) > 1)), axis=0)
        left, right = splits[width - 1 : 2 * width - 1, :1], splits[width - 1 : 2 * width - 1, 1:]
        steps = xp.reshape(xp.stack([left * steps + right * new, right * steps - left * new], axis=1), (2 * width, -1))
    return xp.take(steps, be.integers(np.flatnonzero(np.diff(levels[-1]))), axis=0)
