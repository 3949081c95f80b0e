"""The terms whose ratios are Sobol indices, after Azzini, Mara and Rosati (2021).

They use only differences of f. So a constant in f costs no digits, an input that does nothing gives exactly 0, and
the error of a small index is small too.
"""

from collections.abc import Callable

from xpmc._backends import Array, Backend


def evaluations_per_pair(inputs: int) -> int:
    return 2 * inputs + 2


def pick_freeze(be: Backend, f: Callable[[Array], Array], a: Array, b: Array) -> Array:
    """For independent points `a` and `b` (rows, d): (rows, 2, 2, d, *out).

    Along axis 1 are a numerator and the variance that divides it. Along axis 2 are the first-order and total indices.
    """
    xp, places = be.xp, be.arange(a.shape[1])
    at_a, at_b = (f(be.copy(points))[:, None, ...] for points in (a, b))

    def with_one_input(own: Array, other: Array) -> Array:
        return xp.moveaxis(be.stack_over(lambda i: f(xp.where(places == i, other, own)), a.shape[1]), 0, 1)

    swapped_a, swapped_b = with_one_input(a, b), with_one_input(b, a)
    change_a, change_b = at_a - swapped_a, swapped_b - at_b
    variance = ((at_a - at_b) ** 2 + (swapped_a - swapped_b) ** 2) / 4
    numerators = xp.stack([change_a * change_b / 2, (change_a**2 + change_b**2) / 4], axis=1)
    return xp.stack([numerators, xp.stack([variance, variance], axis=1)], axis=1)
