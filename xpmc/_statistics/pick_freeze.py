"""The terms whose ratios are Sobol indices, after Azzini, Mara and Rosati (2021).

They use only differences of f. So a constant in f costs no digits, an input that does nothing gives exactly 0, and
the error of a small index is small too.
"""

from collections.abc import Callable, Sequence

from xpmc._backends import Array, Backend

_ROUND_OFF = {64: 256 * 2.0**-52, 32: 16 * 2.0**-23}  # the share of f that rounding may be; float32 has little to spare


def evaluations_per_pair(inputs: int) -> int:
    return 2 * inputs + 2


def pick_freeze(
    be: Backend,
    f: Callable[[Array], Array],
    a: Array,
    b: Array,
    may_be_flat: bool = False,
    owners: Sequence[int] | None = None,
) -> Array:
    """For independent points `a` and `b` (rows, d): (rows, 2, 2, d, *out).

    Along axis 1 are a numerator and the variance that divides it. Along axis 2 are the first-order and total indices.
    If f `may_be_flat`, an output whose values all agree to round-off gets zeros, and not the indices of its rounding.
    With `owners`, the rising number of each coordinate's input, an input's coordinates are swapped together, and the
    result has an entry for each input.
    """
    xp, count = be.xp, a.shape[1] if owners is None else owners[-1] + 1
    places = be.arange(count) if owners is None else be.asarray(owners)

    def with_one_input(own: Array, other: Array) -> Array:
        return xp.moveaxis(be.stack_over(lambda i: f(xp.where(places == i, other, own)), count), 0, 1)

    returned = [*(f(be.copy(points))[:, None, ...] for points in (a, b)), with_one_input(a, b), with_one_input(b, a)]
    at_a, at_b, swapped_a, swapped_b = values = [be.asarray(part) for part in returned]
    change_a, change_b = at_a - swapped_a, swapped_b - at_b
    variance = ((at_a - at_b) ** 2 + (swapped_a - swapped_b) ** 2) / 4
    numerators = xp.stack([change_a * change_b / 2, (change_a**2 + change_b**2) / 4], axis=1)
    terms = xp.stack([numerators, xp.stack([variance, variance], axis=1)], axis=1)
    if not may_be_flat:
        return terms
    # All rows are judged together. To drop single small differences would bias the indices of an f that does vary.
    every = be.stop_gradient(xp.concat(values, axis=1))
    low, high = xp.min(every, axis=(0, 1)), xp.max(every, axis=(0, 1))
    round_off = _ROUND_OFF[32 if returned[0].dtype == xp.float32 else be.bits]
    return xp.where(high - low < round_off * xp.abs(high), 0.0, terms)
