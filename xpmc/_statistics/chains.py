"""Draws in order: what their autocorrelation does to an error bar, and whether they have any."""

import math
from statistics import NormalDist

from xpmc._backends import Array, Backend

_FALSE_ALARMS = 1e-6
_MATERIAL = 0.05  # a correlation that makes the error bar about 5% too small
_BATCHING, _LEAST_BATCHES = 4, 24


def autocorrelation_time(be: Backend, series: Array) -> tuple[Array, Array]:
    """For each row of `series`, how many draws are worth one independent draw; and the lags that were summed.

    This is Geyer's (1992) initial monotone sequence, on the two halves of the chain so that a drift shows, as in
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
    """
    xp, half = be.xp, series.shape[-1] // 2
    halves = _standardized(be, xp.stack([series[:, :half], series[:, -half:]], axis=1), (1, 2))
    means = xp.mean(halves, axis=-1, keepdims=True)
    length = 1 << (2 * half - 1).bit_length()
    spectrum = xp.abs(xp.fft.rfft(halves - means, n=length, axis=-1)) ** 2
    covariances = xp.mean(xp.fft.irfft(spectrum + 0j, n=length, axis=-1)[..., :half], axis=1) / half
    within = covariances[:, :1] * (half / (half - 1))
    total = covariances[:, :1] + (means[:, 0, :] - means[:, 1, :]) ** 2 / 2
    correlations = xp.where(be.arange(half) == 0, 1.0, 1 - (within - covariances) / total)
    pairs = correlations[:, 0 : half - 1 : 2] + correlations[:, 1:half:2]
    pairs = _running_minimum(be, pairs)
    is_summed = pairs > 0
    time = 2 * xp.sum(xp.where(is_summed, pairs, 0.0), axis=-1) - 1
    # The first even lag after the cut still counts if it is positive, which steadies chains that alternate.
    counts = xp.sum(be.asarray(is_summed), axis=-1)
    after = xp.sum(xp.where(be.arange(half) == 2 * counts[:, None], correlations, 0.0), axis=-1)
    time = be.clip(time + xp.where(after > 0, after, 0.0), 1 / math.log10(2 * half), math.inf)
    return xp.where(total[:, 0] > 0, time, 1.0), 2 * counts


def _running_minimum(be: Backend, rows: Array) -> Array:
    for digit in range((rows.shape[-1] - 1).bit_length()):
        step = 2**digit
        rows = be.xp.concat([rows[:, :step], be.xp.minimum(rows[:, step:], rows[:, :-step])], axis=-1)
    return rows


def _standardized(be: Backend, array: Array, axes: tuple[int, ...]) -> Array:
    array = array - be.xp.mean(array, axis=axes, keepdims=True)
    return array / (be.xp.max(be.xp.abs(array), axis=axes, keepdims=True) + be.tiny)


def are_dependent(be: Backend, series: Array) -> Array:
    """For each row, whether the lag-1 autocorrelation is both significant and large enough to matter.

    The test is repeated on sums of batches, which show a slow drift or interleaved chains. The sum of the lagged
    products is divided by its own standard error, so outliers and rare hits cause no false alarm.
    """
    xp, sums = be.xp, _standardized(be, series, (1,))
    least = -NormalDist().inv_cdf(_FALSE_ALARMS / series.shape[0])
    found = xp.zeros_like(sums[:, 0] > 0)
    while (count := sums.shape[-1]) >= _LEAST_BATCHES:
        products = sums[:, 1:] * sums[:, :-1]
        limit = xp.maximum(least * xp.sqrt(be.dot(products, products)), _MATERIAL * be.dot(sums, sums))
        found = found | (xp.sum(products, axis=-1) > limit)
        sums = xp.sum(xp.reshape(sums[:, : count - count % _BATCHING], (sums.shape[0], -1, _BATCHING)), axis=-1)
    return found


def are_sorted(be: Backend, series: Array) -> Array:
    """For each row. The order of sorted draws says nothing about their dependence, so callers skip that test."""
    later, earlier = series[:, 1:], series[:, :-1]
    return be.xp.all(later >= earlier, axis=-1) | be.xp.all(later <= earlier, axis=-1)
