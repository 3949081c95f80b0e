"""Arithmetic on the weights of points."""

import math
from collections.abc import Callable

from xpmc._backends import Array, Backend, compiled
from xpmc._distributions.spaces import inside_unit

_CHUNK_NUMBERS = 2**16  # a point's distances from all the components take many times its own memory


def log_sum_exp(be: Backend, logs: Array, axis: int) -> Array:
    xp, peak = be.xp, be.xp.max(logs, axis=axis, keepdims=True)
    total = xp.sum(bounded_exp(be, logs - be.clip(peak, -be.huge, be.huge)), axis=axis)
    return xp.log(total) + xp.squeeze(peak, axis=axis)


def bounded_exp(be: Backend, logs: Array) -> Array:
    """exp for logs of at most 0, with a floor far below round-off, since underflow is many times slower."""
    return be.xp.exp(be.xp.maximum(logs, be.asarray(2 * math.log(be.eps))))


def less_largest(be: Backend, logs: Array) -> Array:
    """`logs` on a scale where the largest is 0. If all are −∞, they stay so."""
    return logs - be.clip(be.xp.max(logs), -be.huge, be.huge)


def effective_share(be: Backend, sizes: Array) -> Array:
    """Of the points that carry the sum of `sizes`: 1 if all are alike, and 0 if all are 0."""
    return be.xp.sum(sizes) ** 2 / (be.dot(sizes, sizes) * sizes.shape[0] + be.tiny)


@compiled
def resampled(be: Backend, z: Array, weights: Array, count: int) -> Array:
    """`count` of the points `z` (dimension, rows), each about as often as its weight says."""
    ends = be.xp.cumulative_sum(weights)
    return be.xp.take(z, be.search(ends[:-1], (be.arange(count) + 0.5) * (ends[-1] / count)), axis=1)


def largest_power(be: Backend, logs: Array, wanted: Array) -> Array:
    """The largest power, up to 1, of the weights exp(`logs`) that leaves `wanted` effective points."""

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        enough = is_enough((low + high) / 2)
        return be.xp.where(enough, (low + high) / 2, low), be.xp.where(enough, high, (low + high) / 2)

    def is_enough(exponent: Array) -> Array:
        weights = be.xp.exp(2**exponent * logs)
        return be.xp.sum(weights) ** 2 >= wanted * be.dot(weights, weights)

    low = be.repeat(halve, (be.asarray(-64.0), be.asarray(0.0)), 9)[0]
    return be.xp.where(is_enough(be.asarray(0.0)), 1.0, 2**low)


def picked(be: Backend, z: Array, ends: Array, shares: Array) -> tuple[Array, Array]:
    """For a mixture, the component that the first of the normal scores `z` picks; and fresh scores for that component.

    The place within the component's interval is a uniform number again, and is reused. `ends` accumulates the `shares`.
    """
    u = be.special("ndtr", z[0, :]) * (ends[-1] * (1 - be.eps))
    component = be.search(ends, u)
    within = (u - be.lookup(ends - shares, component)) / be.lookup(shares, component)
    first = be.special("ndtri", inside_unit(be, within))[None, :]
    return component, be.xp.concat([first, z[1:, :]], axis=0) if z.shape[0] > 1 else first


def in_chunks(
    be: Backend, apply: Callable[[Array], tuple[Array, Array]], points: Array, copies: int
) -> tuple[Array, Array]:
    """The images and weights of `points`, for a transform that holds so many `copies` of each at once."""
    dimension, rows = points.shape
    step = max(_CHUNK_NUMBERS // (copies * dimension), 256) if be.draw_numbers else rows
    parts = (apply(points[:, start : min(start + step, rows)]) for start in range(0, rows, step))
    images, weights = zip(*parts, strict=True)
    return (images[0], weights[0]) if len(images) == 1 else (be.xp.concat(images, axis=1), be.xp.concat(weights))
