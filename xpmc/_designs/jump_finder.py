"""Find a discontinuity along an axis.

Along each axis, evenly spread points put exactly one point in the cell that holds a jump. If the
jump is near that cell's edge, all replicates may fall on one side and agree to many digits while
they share an error. Knowing the jump's height puts a floor under the error bar.
"""

from xpmc._backends import Array, Backend
from .base import floor_power_of_two

_POINTS = 512
_NETS = 8  # their mean in a cell shows a jump of three times the spread that the other axes cause
_MOST_AXES = 8  # each costs a sort, and among more inputs the errors from the others seldom leave a jump to matter
_MOST_SORTED = 2**14  # numbers in all, which takes a small part of a block's time
_FEWEST_CELLS = 32  # in fewer, a steep slope would pass for a jump
_CLEAR = 6.0  # times the noise, which no cell reaches by chance; or times the slope, which explains a third as much


def search_size(dimension: int, groups: int, steps: int) -> tuple[int, int, int] | None:
    """The axes, nets and cells for `largest_step_on_axes`, in no more memory than the block; None if too few."""
    nets, numbers = min(groups, _NETS), min(groups * steps, _MOST_SORTED)
    if steps < _FEWEST_CELLS or nets < _NETS // 2:
        return None
    axes = min(dimension, _MOST_AXES, numbers // (nets * _FEWEST_CELLS))
    return axes, nets, min(steps, floor_power_of_two(numbers // (nets * axes)))


def largest_step_on_axes(be: Backend, points: Array, values: Array) -> Array:
    """The largest change in `values` (P, K, nets, cells) across a cell that neither slopes nor the other axes explain.

    Each net of `points` (axes, nets, cells) has one point in each cell of each axis.
    """
    xp, (nets, cells), columns = be.xp, points.shape[1:], values.shape[:2]
    keys = xp.sort(xp.floor(points * cells) * cells + be.arange(cells), axis=-1, stable=False)
    order = (be.integers(keys) & (cells - 1)) + be.integers(be.arange(nets) * cells)[:, None]
    in_cells = xp.take(xp.reshape(values, (*columns, -1)), xp.reshape(order, (-1,)), axis=-1)
    in_cells = xp.reshape(in_cells, (*columns, *points.shape))
    means = xp.mean(in_cells, axis=-2, keepdims=True)
    noise = xp.sum((in_cells - means) ** 2, axis=-2) / (nets * (nets - 1))
    noise = _padded(be, xp.maximum(noise, xp.mean(noise, axis=-1, keepdims=True)))
    noise, means = xp.sqrt(noise[..., :-2] + noise[..., 2:]), _padded(be, _padded(be, means[..., 0, :]))
    # The cell that holds a jump has points on both sides, so its two neighbours are compared.
    changes, steps = xp.abs(means[..., 3:-1] - means[..., 1:-3]), xp.abs(means[..., 1:] - means[..., :-1])
    slopes = xp.maximum(steps[..., :-3], steps[..., 3:]) - noise
    usual = xp.maximum(noise, xp.mean(steps, axis=-1, keepdims=True))
    return xp.max(xp.where(changes > _CLEAR * xp.maximum(slopes, usual), changes, 0.0), axis=(-2, -1))


def _padded(be: Backend, cells: Array) -> Array:
    return be.xp.concat([cells[..., :1], cells, cells[..., -1:]], axis=-1)


def largest_step(be: Backend, line: Array, values: Array) -> Array:
    """In one dimension: the largest change in `values` (P, K, m) between neighbours that slopes cannot explain."""
    xp, stride = be.xp, max(line.shape[0] // _POINTS, 1)
    if line.shape[0] < 4:
        return xp.zeros_like(values[..., 0])
    # Position and index are packed into one float and sorted, because argsort may need 64-bit integers.
    line, values = be.every(line, stride), be.every(values, stride)
    keys = xp.floor(line * 4096) * 1024 + be.arange(line.shape[0])
    order = be.integers(xp.sort(keys) % 1024)
    return largest_step_in_order(be, xp.take(line, order), xp.take(values, order, axis=-1))


def largest_step_in_order(be: Backend, line: Array, values: Array) -> Array:
    """The same for at least four points, on a `line` that rises."""
    xp = be.xp
    gaps, changes = xp.abs(line[1:] - line[:-1]) + be.eps, xp.abs(values[..., 1:] - values[..., :-1])
    slopes = changes / gaps
    before = xp.concat([slopes[..., 1:2], slopes[..., :-1]], axis=-1)
    after = xp.concat([slopes[..., 1:], slopes[..., -2:-1]], axis=-1)
    # A change beside a flat stretch always counts as a jump. Where f starts from 0, a learned map makes the terms
    # steep on the other side, and that slope would otherwise seem to explain the change.
    unexplained = (changes > 4 * xp.maximum(before, after) * gaps) | (xp.minimum(before, after) == 0)
    return xp.max(xp.where(unexplained, changes, 0.0), axis=-1)
