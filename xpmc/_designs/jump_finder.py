"""Find a discontinuity along a line.

In one dimension, evenly spread points put exactly one point in the cell that holds a jump. If the
jump is near that cell's edge, all replicates may fall on one side and agree to many digits while
they share an error. Knowing the jump's height puts a floor under the error bar.
"""

from xpmc._backends import Array, Backend

_POINTS = 512


def largest_step(be: Backend, line: Array, values: Array) -> Array:
    """The largest change in `values` (P, K, m) between neighbours on `line` that slopes cannot explain."""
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
