"""Launch the kernels of kernels.cu. Each function here takes the arguments of the `fusable` of the same name."""

import functools
import math
from collections.abc import Callable
from importlib import resources
from typing import Any

import cupy
import numpy as np

from ..base import Backend
from ..trees import Array

THREADS = 256
_MOST_BLOCKS = 2**15
_BUSY_THREADS = 2**16  # enough to keep a GPU's memory busy
_LOCAL_AXES, _LOCAL_MIRRORS, _LOCAL_RANK, _LOCAL_TERMS = 32, 16, 40, 25
"""The sizes of a thread's local arrays. Larger problems use the portable code and its matrix products."""
_FAMILIES = ("uniform_quantile", "normal_quantile", "lognormal_quantile", "exponential_quantile", "uniform_of_scores")
"""The `fusable` functions that the `quantiles` kernel computes, in the order of its `family` argument."""
KERNELS: dict[str, Callable[..., Any]] = {}


def source(bits: int) -> str:
    """The whole CUDA source, for one float type."""
    settings = {"BITS": bits, "THREADS": THREADS, "LOCAL_AXES": _LOCAL_AXES, "LOCAL_MIRRORS": _LOCAL_MIRRORS}
    settings |= {"LOCAL_RANK": _LOCAL_RANK, "LOCAL_TERMS": _LOCAL_TERMS}
    text = (resources.files(__package__) / "kernels.cu").read_text(encoding="ascii")
    return "".join(f"#define {name} {value}\n" for name, value in settings.items()) + text


@functools.cache
def _module(bits: int) -> Any:
    return cupy.RawModule(code=source(bits))


@functools.cache
def _kernel(bits: int, device: int, name: str) -> Any:
    return _module(bits).get_function(name)


class _Strided:
    """An array that is passed to a kernel without being made contiguous. Its strides are separate arguments."""

    def __init__(self, array: Array) -> None:
        self.array = array


def _launch(be: Backend, name: str, blocks: int, *arguments: Any) -> None:
    """Any number of `blocks` works, as every kernel loops. CUDA checks no types, so ints are all passed as int64."""

    def typed(value: Any) -> Any:
        if isinstance(value, int):
            return np.int64(value)
        return value.array if isinstance(value, _Strided) else be.contiguous(value)

    grid = (min(max(blocks, 1), _MOST_BLOCKS),)
    _kernel(be.bits, be.device.id, name)(grid, (THREADS,), tuple(map(typed, arguments)))


def _blocks(threads: int) -> int:
    return -(-threads // THREADS)


def _empty(be: Backend, *shape: int) -> Array:
    return cupy.empty(shape, dtype=be.dtype)


def _listed(function: Callable[..., Any]) -> Callable[..., Any]:
    KERNELS[function.__name__] = function
    return function


# Points


@_listed
def random_words(be: Backend, key: tuple[int, int], count: int) -> Array:
    words = cupy.empty((count,), dtype=be.word)
    _launch(be, "random_words", _blocks(count), *key, count, words)
    return words


@_listed
def random_floats(be: Backend, key: tuple[int, int], count: int) -> Array:
    _launch(be, "random_floats", _blocks(count), *key, count, floats := _empty(be, count))
    return floats


@_listed
def flipped(be: Backend, words: Array, columns: Array, bits: int) -> Array:
    if not bits:
        return words
    result, size = cupy.empty(words.shape, dtype=be.word), math.prod(words.shape)
    _launch(be, "flipped", _blocks(size), words, columns, bits, size // words.shape[-1], words.shape[-1], result)
    return result


@_listed
def outer_points(be: Backend, coarse: Array, fine: Array) -> Array:
    (dimension, groups, slow), fast = coarse.shape, fine.shape[-1]
    points = _empty(be, dimension, groups * slow * fast)
    sizes = (dimension * groups * slow * fast, slow.bit_length() - 1, fast.bit_length() - 1)
    _launch(be, "outer_points", _blocks(sizes[0]), coarse, fine, *sizes, points)
    return points


# Quantile maps


def _quantiles(family: int, be: Backend, u: Array, *parameters: Array) -> Array | None:
    """For `u` (rows,) or (rows, dimension), and one or two parameters, each a scalar or a value for each coordinate."""
    first, second = parameters[0], parameters[-1]
    if u.ndim not in (1, 2) or 0 in u.shape or any(p.shape not in ((), u.shape[1:]) for p in parameters):
        return None
    x, rows = _empty(be, *u.shape[::-1]), u.shape[0]
    arguments = (family, u.T, first, first.ndim, second, second.ndim, math.prod(u.shape[1:]), rows, x)
    _launch(be, "quantiles", _blocks(rows), *arguments)
    return x.T


KERNELS.update({name: functools.partial(_quantiles, family) for family, name in enumerate(_FAMILIES)})


# Learned stages. Their points are (dimension, rows).


@_listed
def spline_images(be: Backend, u: Array, starts: Array, slopes: Array, rises: Array) -> tuple[Array, Array]:
    x, jacobian = _empty(be, *u.shape), _empty(be, u.shape[1])
    _launch(be, "spline_images", _blocks(u.shape[1]), u, starts, slopes, rises, *u.shape, starts.shape[1], x, jacobian)
    return x, jacobian


@_listed
def reflected(be: Backend, points: Array, mirrors: Array, duals: Array) -> Array | None:
    if mirrors.shape[0] > _LOCAL_MIRRORS:
        return None
    images = _empty(be, *points.shape)
    _launch(be, "reflected", _blocks(points.shape[1]), points, mirrors, duals, mirrors.shape[0], *points.shape, images)
    return images


@_listed
def mixture_draws(be: Backend, z: Array, ends: Array, shares: Array, widths: Array, *frames: Array) -> Array | None:
    if z.shape[0] > _LOCAL_AXES:
        return None
    x, sizes = _empty(be, *z.shape), (*widths.shape[:2], *z.shape)
    _launch(be, "mixture_draws", _blocks(z.shape[1]), z, ends, shares, widths, *frames, *sizes, x)
    return x


@_listed
def mixture_log_density(
    be: Backend, z: Array, means: Array, whitening: Array, precisions: Array, constants: Array
) -> Array | None:
    if z.shape[0] > _LOCAL_AXES:
        return None
    logs, tables = _empty(be, z.shape[1]), (means, whitening, precisions, constants)
    _launch(be, "mixture_log_density", _blocks(z.shape[1]), z, *tables, *constants.shape, *z.shape, logs)
    return logs


@_listed
def ridge_values(be: Backend, u: Array, weights: Array, center: Array, coefficients: Array) -> Array:
    values, sizes = _empty(be, u.shape[1]), (coefficients.shape[0], *u.shape)
    _launch(be, "ridge_values", _blocks(u.shape[1]), u, weights, center, coefficients, *sizes, values)
    return values


@_listed
def through_core(be: Backend, product: Array, x: Array, pieces: Array, series: Array, core: Array) -> Array | None:
    if max(core.shape[1:]) > _LOCAL_RANK or series.shape[2] > _LOCAL_TERMS:
        return None
    result, sizes = _empty(be, core.shape[0], x.shape[0]), (series.shape[0], series.shape[2], *core.shape, x.shape[0])
    _launch(be, "through_core", _blocks(x.shape[0]), product, x, pieces, series, core, *sizes, result)
    return result


# The summary of a block. Each sum has a fixed order, so a run always gives the same bits.


@_listed
def centered_columns(be: Backend, columns: Array, buckets: int, turn: int | None) -> tuple[Array, ...]:
    (*leading, rows), count = columns.shape, math.prod(columns.shape[:-1])
    parts = max(min(_BUSY_THREADS // (count * buckets), rows // buckets, 64), 1)
    columns, partial = be.contiguous(columns), _empty(be, 2, count, parts, buckets)
    _launch(be, "partial_extremes", _blocks(count * parts * buckets), columns, count, rows, parts, buckets, partial)
    highs, lows, exponent = _empty(be, *leading, buckets), _empty(be, *leading, buckets), _empty(be, *leading)
    factor, center, deviations = _empty(be, *leading, 1), _empty(be, *leading, 1), _empty(be, *leading, rows)
    sizes = (count, rows, parts, buckets, (turn or 0) % buckets)
    _launch(be, "scales_and_centers", count, columns, partial, *sizes, highs, lows, exponent, factor, center)
    _launch(be, "deviations", _blocks(count * rows), columns, factor, center, count, rows, deviations)
    return deviations, center, highs, lows, exponent, factor


@_listed
def mean_and_spread(be: Backend, deviations: Array, known_mean: Array | None) -> tuple[Array, Array]:
    (outputs, groups, width, count), pairs = deviations.shape, math.prod(deviations.shape[:3]) * deviations.shape[2]
    chunks = max(min(4 * _BUSY_THREADS // (THREADS * pairs), count // (4 * THREADS)), 1)
    strides = (stride * 8 // be.bits for stride in deviations.strides)
    partial = cupy.empty((pairs, chunks, 2), dtype=cupy.float64)
    sizes = (outputs, groups, width, count, chunks)
    _launch(be, "partial_products", pairs * chunks, _Strided(deviations), *strides, *sizes, partial)
    mean, spread = _empty(be, outputs, groups, width), _empty(be, outputs, groups, width, width)
    _launch(be, "means_and_spreads", pairs, partial, pairs, width, count, chunks, mean, spread)
    return mean, spread


@_listed
def nonfinite_rows(be: Backend, columns: Array, means: Array, steps: int, index: int) -> tuple[Array, Array]:
    count, place = _empty(be), cupy.empty((3,), dtype=cupy.int32)
    sizes = (math.prod(means.shape), math.prod(columns.shape[:-1]), columns.shape[-1])
    _launch(be, "nonfinite_rows", 1, means, columns, *sizes, steps, index, count, place)
    return count, place
