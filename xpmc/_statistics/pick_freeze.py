"""The terms whose ratios are Sobol indices, after Azzini, Mara and Rosati (2021).

They use only differences of f. So a constant in f costs no digits, an input that does nothing gives exactly 0, and
the error of a small index is small too.
"""

from collections.abc import Callable, Sequence

from xpmc._backends import Array, Backend

_ROUND_OFF = {64: 256 * 2.0**-52, 32: 16 * 2.0**-23}  # the share of f that rounding may be; float32 has little to spare


def evaluations_per_pair(inputs: int) -> int:
    return 2 * inputs + 2


def pick_freeze(be: Backend, f: Callable[[Array], Array], a: Array, b: Array, owners: Sequence[int] | None) -> Array:
    """For independent points `a` and `b` (rows, d): f at each, and at each with one input from the other.

    The shape is (rows, 2d + 2, *out). With `owners`, the rising number of each coordinate's input, an input's
    coordinates are swapped together, and d counts the inputs.
    """
    xp, count = be.xp, a.shape[1] if owners is None else owners[-1] + 1
    places = be.arange(count) if owners is None else be.asarray(owners)

    def with_one_input(own: Array, other: Array) -> Array:
        return be.stack_over(lambda i: f(xp.where(places == i, other, own)), count)

    runs = [*(f(be.copy(points))[None, ...] for points in (a, b)), with_one_input(a, b), with_one_input(b, a)]
    return xp.moveaxis(xp.concat(runs), 0, 1)


def index_terms(be: Backend, runs: Array, second_order: bool, may_be_flat: bool = False) -> Array:
    """From the `runs` of `pick_freeze`: (rows, 2, 2, d, *out).

    Along axis 1 are a numerator and the variance that divides it. Along axis 2 are the first-order and total indices,
    and for the `second_order` d more entries, which are the matrix of the pairs' indices.
    If f `may_be_flat`, an output whose values all agree to round-off gets zeros, and not the indices of its rounding.
    """
    xp, values, count = be.xp, be.asarray(runs), runs.shape[1] // 2 - 1
    at_a, at_b = values[:, :1, ...], values[:, 1:2, ...]
    swapped_a, swapped_b = values[:, 2 : 2 + count, ...], values[:, 2 + count :, ...]
    change_a, change_b = at_a - swapped_a, swapped_b - at_b
    variance = ((at_a - at_b) ** 2 + (swapped_a - swapped_b) ** 2) / 4
    numerators = xp.stack([change_a * change_b / 2, (change_a**2 + change_b**2) / 4], axis=1)
    terms = xp.stack([numerators, xp.stack([variance, variance], axis=1)], axis=1)
    if second_order:
        terms = xp.concat([terms, _pair_terms(be, change_a, change_b, variance)], axis=2)
    if not may_be_flat:
        return terms
    # All rows are judged together. To drop single small differences would bias the indices of an f that does vary.
    every = be.stop_gradient(values)
    low, high = xp.min(every, axis=(0, 1)), xp.max(every, axis=(0, 1))
    round_off = _ROUND_OFF[32 if runs.dtype == xp.float32 else be.bits]
    return xp.where(high - low < round_off * xp.abs(high), 0.0, terms)


def _pair_terms(be: Backend, change_a: Array, change_b: Array, variance: Array) -> Array:
    """(rows, 2, d, d, *out), as in Saltelli (2002), but in differences.

    `a` with input i swapped and `b` with input j swapped share just those two inputs. So their covariance holds the
    pair's part of the variance and both first-order parts, and the differences take those two away.
    """
    xp, places = be.xp, be.arange(change_a.shape[1])
    products = change_a[:, :, None, ...] * change_b[:, None, ...]
    is_same = xp.reshape(places[:, None] == places, (*products.shape[1:3], *[1] * (products.ndim - 3)))
    numerators = xp.where(is_same, 0.0, 0 - (products + xp.moveaxis(products, 1, 2)) / 2)
    return xp.stack([numerators, (variance[:, :, None, ...] + variance[:, None, ...]) / 2], axis=1)
