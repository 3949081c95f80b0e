"""Arithmetic on the weights of points."""

import math

from xpmc._backends import Array, Backend, compiled


def log_sum_exp(be: Backend, logs: Array, axis: int) -> Array:
    xp, peak = be.xp, be.xp.max(logs, axis=axis, keepdims=True)
    total = xp.sum(bounded_exp(be, logs - be.clip(peak, -be.huge, be.huge)), axis=axis)
    return xp.log(total) + xp.squeeze(peak, axis=axis)


def bounded_exp(be: Backend, logs: Array) -> Array:
    """exp for logs of at most 0, with a floor far below round-off, since underflow is many times slower."""
    return be.xp.exp(be.xp.maximum(logs, be.asarray(2 * math.log(be.eps))))


@compiled
def resampled(be: Backend, z: Array, weights: Array, count: int) -> Array:
    """`count` of the points `z` (dimension, rows), each about as often as its weight says."""
    ends = be.xp.cumulative_sum(weights)
    return be.xp.take(z, be.search(ends[:-1], (be.arange(count) + 0.5) * (ends[-1] / count)), axis=1)
