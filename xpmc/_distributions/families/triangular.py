"""The triangular distribution."""

from typing import Any

from xpmc._backends import Array, Backend
from ..base import Family, coarsening_at, on_support, strictly_between
from ..parameters import FINITE, checked, require


class Triangular(Family):
    """A density that rises in a straight line from `a` to `mode`, and falls in another to `b`.

    Parameters
    ----------
    a, mode, b : float or array
        In that order. The mode may be at either end.

    Examples
    --------
    >>> print(f"{xpmc.expect(lambda x: x, xpmc.Triangular(0, 1, 5), rng=0).value:.3f}")
    2.000
    """

    _support_parameters = ("a", "b")
    a: Array
    mode: Array
    b: Array

    def __init__(self, a: Any = 0.0, mode: Any = 0.5, b: Any = 1.0) -> None:
        super().__init__(a=checked("a", a, FINITE), mode=checked("mode", mode, FINITE), b=checked("b", b, FINITE))
        message = "a, mode and b must be in that order, with a less than b"
        self.__dict__["a"] = require(self.a, lambda a, c, b: (a <= c) & (c <= b) & (a < b), message, self.mode, self.b)

    def _icdf(self, be: Backend, u: Array) -> Array:
        return _triangular_quantile(be, u, self.a, self.mode, self.b)

    def _isf(self, be: Backend, q: Array) -> Array:
        return -_triangular_quantile(be, q, -self.b, -self.mode, -self.a)

    def _inside(self, be: Backend, x: Array) -> Array:
        return strictly_between(be, x, self.a, self.b)

    def _coarsening(self, be: Backend) -> Array:
        return be.xp.max(coarsening_at(be, be.xp.maximum(abs(self.a), abs(self.b)), (self.b - self.a) / 2))

    def _cdf(self, be: Backend, x: Array) -> Array:
        return _triangular_cdf(be, x, self.a, self.mode, self.b)

    def _sf(self, be: Backend, x: Array) -> Array:
        return _triangular_cdf(be, -x, -self.b, -self.mode, -self.a)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        def formula(x: Array) -> Array:
            end = be.xp.where(x < self.mode, self.a, self.b)
            return be.xp.log(2 * (x - end) / (self.mode - end) / (self.b - self.a))

        return on_support(be, (x > self.a) & (x < self.b), x, (self.a + self.b) / 2, formula)


def _triangular_quantile(be: Backend, u: Array, a: Array, mode: Array, b: Array) -> Array:
    xp, rising = be.xp, (mode - a) / (b - a)
    is_early = u < rising
    root = xp.sqrt(xp.where(is_early, u * rising, (1 - u) * (1 - rising)))
    # Past the mode this is 1 − root, in a form that avoids cancellation when the mode is near a.
    return a + (b - a) * xp.where(is_early, root, (u + rising - u * rising) / (1 + root))


def _triangular_cdf(be: Backend, x: Array, a: Array, mode: Array, b: Array) -> Array:
    early, late = be.clip(x, a, mode) - a, be.clip(x, mode, b) - mode
    rise, fall = (be.xp.where(width > 0, width, 1.0) for width in (mode - a, b - mode))
    return (early * early / rise + late * (2 - late / fall)) / (b - a)
