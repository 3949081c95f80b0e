"""Read a huge negative number that stands for "impossible" as the −∞ that it means."""

import math

from xpmc._backends import Array, Backend

FLOOR = -999_999.0
"""The highest logarithm that is taken for such a number."""
_APART = 1000.0  # logarithms so far apart never meet in one sum of floats


def without_stand_ins(be: Backend, logs: Array) -> Array:
    """`logs` (rows, …), with −∞ for any stand-in such as −1e10. Otherwise an f that was never hit would look constant.

    A narrow likelihood has logarithms as low, and they guide the search. So a stand-in must also be a whole number that
    several points share, with no other value near it.
    """
    xp, values = be.xp, be.asarray(be.stop_gradient(logs))
    if not logs.ndim or be.surely(values > FLOOR):
        return logs
    top = xp.max(xp.where(values <= FLOOR, values, -math.inf), axis=0, keepdims=True)
    ties, near = (xp.sum(be.asarray(which), axis=0) for which in (values == top, xp.abs(values - top) < _APART))
    is_floor = (ties >= min(2, logs.shape[0])) & (ties == near) & (top == xp.round(top))
    logs = be.asarray(logs) if xp.isdtype(logs.dtype, "integral") else logs
    return xp.where(is_floor & (values <= top) & (values == xp.round(values)), -math.inf, logs)
