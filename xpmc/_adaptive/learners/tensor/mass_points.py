"""Draw points where a tensor train has its mass, one axis after another (Dolgov and others, 2020).

Each axis is cut into cells. Given the cells before, a cell's chance follows the train's root mean square over the
axes after. So any spike of the fit draws points, whatever its sign, and so do all of several peaks.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from xpmc._backends import Array, Backend
from xpmc._distributions.spaces import inside_unit

_CELLS = 24  # to a piece; as many as its nodes leave, so that the chances can follow the series
_EVEN_SHARE = 0.1  # of the points take, on some axis, any cell alike; that bounds the weights where the train is 0


class Cells(NamedTuple):
    """Those of one axis, in its own coordinate."""

    starts: Array
    widths: Array
    """0 for the cells of a piece that only pads an array."""
    chances: Array
    """Under the distribution itself, roughly."""
    matrices: Array
    """(cells, rank after, rank before), at their middles."""
    is_normal: bool


@functools.cache
def _unit_cells(terms: int) -> tuple[Any, Any, Any]:
    """Their starts and widths in (−1, 1), and the Chebyshev polynomials at their middles."""
    edges = -np.cos(np.linspace(0, np.pi, _CELLS + 1))
    return edges[:-1], np.diff(edges), np.cos(np.outer(np.arccos((edges[:-1] + edges[1:]) / 2), np.arange(terms)))


def cells_of(be: Backend, pieces: Array, is_used: Array, series: Array, core: Array, is_normal: bool) -> Cells:
    xp, (after, count, before) = be.xp, core.shape
    starts, widths, polynomials = map(be.asarray, _unit_cells(series.shape[-1]))
    radii = xp.where(is_used, pieces[2, :], 0.0)[:, None]
    starts, widths = xp.reshape(pieces[1, :, None] + radii * starts, (-1,)), xp.reshape(radii * widths, (-1,))
    functions = xp.reshape(polynomials @ xp.matrix_transpose(series), (-1, count))
    matrices = functions @ xp.reshape(xp.permute_dims(core, (1, 0, 2)), (count, -1))
    chances = widths * xp.exp(-((starts + widths / 2) ** 2) / 2) if is_normal else widths
    return Cells(starts, widths, chances, xp.reshape(matrices, (-1, after, before)), is_normal)


def mass_points(be: Backend, axes: list[Cells], loads: Array, u: Array) -> tuple[Array, Array]:
    """The images of the uniform `u` (axes, rows), and their log weights. `loads` weigh the train's outputs."""
    xp, squares = be.xp, []
    gram = xp.eye(loads.shape[0], dtype=be.dtype, device=be.device) * _scaled(be, loads) ** 2
    for cells in reversed(axes):
        matrices = _scaled(be, cells.matrices)
        squares.append(square := xp.matrix_transpose(matrices) @ (gram @ matrices))
        gram = _scaled(be, xp.sum(cells.chances[:, None, None] * square, axis=0))
    left, images, log_weight = be.full((1, u.shape[1]), 1.0), [], 0.0
    for axis, (cells, square) in enumerate(zip(axes, reversed(squares), strict=True)):
        pairs = xp.reshape(left[:, None, :] * left, (-1, u.shape[1]))
        chances = cells.chances[:, None] * xp.sqrt(xp.abs(xp.reshape(square, (square.shape[0], -1)) @ pairs))
        even = be.asarray(cells.widths > 0)[:, None]
        chances = chances / (xp.sum(chances, axis=0) + be.tiny) + even * (_EVEN_SHARE / len(axes) / xp.sum(even))
        ends = xp.cumulative_sum(chances, axis=0)
        level = u[axis, :] * ends[-1, :] * (1 - 4 * be.eps)
        cell = be.integers(xp.sum(be.asarray(ends <= level), axis=0))
        chance, end = (xp.take_along_axis(table, cell[None, :], axis=0)[0, :] for table in (chances, ends))
        width = xp.take(cells.widths, cell)
        x = xp.take(cells.starts, cell) + width * (1 - (end - level) / chance)
        log_weight = log_weight + xp.log(width * ends[-1, :] / chance)
        if cells.is_normal:
            log_weight = log_weight - (x * x + math.log(2 * math.pi)) / 2
        images.append(be.special("ndtr", x) if cells.is_normal else x)
        left = be.dot(xp.take(cells.matrices, cell, axis=0), left.T[:, None, :]).T
        left = left / (xp.max(xp.abs(left), axis=0) + be.tiny)
    return inside_unit(be, xp.stack(images)), log_weight


def _scaled(be: Backend, array: Array) -> Array:
    return array / (be.xp.max(be.xp.abs(array)) + be.tiny)
