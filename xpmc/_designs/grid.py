"""A grid of cells in the unit cube, and points within them."""

import math
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend
from xpmc._distributions.spaces import inside_unit

Axis = int | tuple[float, ...]
"""A count of equal cells, or their edges from 0 to 1."""


def cells_along(axis: Axis) -> int:
    return axis if isinstance(axis, int) else len(axis) - 1


def cell_count(axes: tuple[Axis, ...]) -> int:
    return math.prod(map(cells_along, axes))


def finest_grid(dimension: int, most: int, bits: int) -> tuple[int, ...]:
    """The cells along each axis, differing by at most one, of the finest grid that has at most `most` cells."""
    most = max(most, 1)
    side = round(most ** (1 / dimension))
    side = min(side - (side**dimension > most), 2**20 if bits == 32 else most)
    counts, cells = [side] * dimension, side**dimension
    for axis in range(dimension):
        if cells // side * (side + 1) > most:
            break
        counts[axis], cells = side + 1, cells // side * (side + 1)
    return tuple(counts)


def cell_shares(axes: tuple[Axis, ...]) -> Any:
    """The probability of each cell, with the last axis running fastest."""
    shares = np.ones(1)
    for axis in axes:
        shares = np.outer(shares, np.full(axis, 1 / axis) if isinstance(axis, int) else np.diff(axis)).ravel()
    return shares


def points_in(be: Backend, axes: tuple[Axis, ...], cells: Array, jitter: Array) -> Array:
    """Points (rows, dimension) from uniform `jitter` (dimension, …, m) within the numbered `cells` (m,)."""
    xp, coordinates = be.xp, []
    # Axes past the last divided one need no arithmetic, which matters in high dimensions.
    divided = max((i + 1 for i, axis in enumerate(axes) if cells_along(axis) > 1), default=0)
    for i in reversed(range(divided)):
        axis, count = axes[i], cells_along(axes[i])
        position, cells = (cells % count, cells // count) if i else (cells, cells)
        if isinstance(axis, int):
            u = (be.asarray(position) + jitter[i, ...]) / count
        else:
            u = be.lookup(be.asarray(axis), position) + be.lookup(be.asarray(np.diff(axis)), position) * jitter[i, ...]
        coordinates.append(inside_unit(be, u)[None, ...])
    stacked = xp.concat([*reversed(coordinates), *([jitter[divided:, ...]] if divided < len(axes) else [])], axis=0)
    return xp.reshape(stacked, (len(axes), -1)).T
