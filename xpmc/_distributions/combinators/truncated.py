"""A distribution restricted to an interval."""

import math
from collections.abc import Callable
from typing import Any, Self

from xpmc._backends import Array, Backend, backend_of
from xpmc._backends.trees import is_traced, leaves
from ..base import Distribution, coarsening_at, delegated, strictly_between
from ..foreign import as_distribution
from ..parameters import NOT_NAN, checked, common_shape, is_forgiving, require


class Truncated(Distribution):
    """`dist` given that each coordinate lies from `a` to `b`, ends included.

    It works from whichever tail is nearer, so ``Truncated(Normal(), 8, inf)`` keeps full accuracy.
    `dist` needs a `cdf` and an `icdf`.

    Parameters
    ----------
    dist : distribution
    a, b : float or array
        Either may be infinite.

    Examples
    --------
    >>> print(f"{xpmc.expect(lambda x: x, xpmc.Truncated(xpmc.Normal(), 8), rng=0).value:.3f}")
    8.121
    """

    _support_parameters = ("a", "b")
    dist: Distribution
    a: Array
    b: Array

    def __init__(self, dist: Any, a: Any = -math.inf, b: Any = math.inf) -> None:
        dist, a, b = as_distribution("dist", dist), checked("a", a, NOT_NAN), checked("b", b, NOT_NAN)
        if dist._names is not None:
            raise TypeError("dist must not have named inputs; truncate each by itself, or use given=")
        shape = common_shape(dist=dist, a=a, b=b)
        a = require(a, lambda a, b: a <= b, "a must not exceed b", b)
        if type(dist)._cdf is Distribution._cdf:
            raise TypeError(f"dist must have a cdf to be truncated, and {type(dist).__name__} has none; use given=")
        super().__init__(dist=dist, a=a, b=b, shape=shape, _discrete=dist._discrete)
        if not (is_forgiving() or any(is_traced(leaf) for leaf in leaves(self))):
            with (be := backend_of(self)).scope():
                self._bind(be)

    _is_product = delegated("dist._is_product")
    _has_atoms = delegated("dist._has_atoms")

    def _bind(self, be: Backend) -> Self:
        # Checked for each run, whose float type may be narrower than the parameters'.
        bound = super()._bind(be)
        each = bound._ends(be)[2] > be.tiny / be.eps
        held = each if is_forgiving() else be.xp.all(each)
        if is_forgiving() or be.is_traced(held):
            return bound._replace(a=be.xp.where(held, bound.a, math.nan))
        if not bool(held):
            advice = "widen them, or use " + ("float64" if be.bits < 64 else "a proposal")
            raise ValueError(f"a and b enclose no probability that float{be.bits} can hold; {advice}")
        return bound

    def _coarsening(self, be: Backend) -> Array:
        """A narrow range holds few floats, both in x and on the probability scale. The coarser of the two counts."""
        xp, (below, above, mass) = be.xp, self._ends(be)
        own = coarsening_at(be, 4 * xp.minimum(below, above), mass)
        if not self._discrete:
            own = xp.maximum(own, coarsening_at(be, xp.maximum(xp.abs(self.a), xp.abs(self.b)), self.b - self.a))
        return xp.maximum(be.asarray(self.dist._coarsening(be)), xp.max(own))

    def _ends(self, be: Backend) -> tuple[Array, Array, Array]:
        """The probability below a, above b, and between them."""
        xp = be.xp
        start = self.a
        if self._has_atoms:
            start = start - xp.where(xp.isfinite(start), xp.abs(start) * be.eps + be.tiny, 0.0)

        def at(tail: Callable[[Backend, Array], Array], end: Array, at_plus_infinity: float) -> Array:
            # An infinite end is kept out of the formula, where it would spoil gradients.
            finite = xp.isfinite(end)
            limit = xp.where(end > 0, be.asarray(at_plus_infinity), 1 - at_plus_infinity)
            return xp.where(finite | xp.isnan(end), tail(be, xp.where(xp.isinf(end), 1.0, end)), limit)

        below, above = at(self.dist._cdf, start, 1.0), at(self.dist._sf, self.b, 0.0)
        from_above, from_below = (at(self.dist._sf, start, 0.0) - above, at(self.dist._cdf, self.b, 1.0) - below)
        return below, above, xp.where(below > 0.5, from_above, from_below)

    def _quantile(self, be: Backend, u: Array, complement: Array) -> Array:
        xp, (below, above, mass) = be.xp, self._ends(be)
        p, q = below + u * mass, above + complement * mass
        lower = p <= 0.5
        if be.surely(lower):
            x = self.dist._icdf(be, p)
        elif be.never(lower):
            x = self.dist._isf(be, q)
        else:
            left, right = (self.dist._icdf(be, xp.where(lower, p, 0.5)), self.dist._isf(be, xp.where(lower, 0.5, q)))
            x = xp.where(lower, left, right)
        return be.clip(x, self.a, self.b)

    def _icdf(self, be: Backend, u: Array) -> Array:
        return self._quantile(be, u, 1 - u)

    def _isf(self, be: Backend, q: Array) -> Array:
        return self._quantile(be, 1 - q, q)

    def _inside(self, be: Backend, x: Array) -> Array:
        return x if self._has_atoms else strictly_between(be, self.dist._inside(be, x), self.a, self.b)

    def _cdf(self, be: Backend, x: Array) -> Array:
        below, above, mass = self._ends(be)
        from_above = 1 - (self.dist._sf(be, x) - above) / mass
        return be.clip(be.xp.where(below > 0.5, from_above, (self.dist._cdf(be, x) - below) / mass), 0.0, 1.0)

    def _sf(self, be: Backend, x: Array) -> Array:
        below, above, mass = self._ends(be)
        from_below = 1 - (self.dist._cdf(be, x) - below) / mass
        return be.clip(be.xp.where(above > 0.5, from_below, (self.dist._sf(be, x) - above) / mass), 0.0, 1.0)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        terms = self.dist._log_terms(be, x) - be.xp.log(self._ends(be)[2])
        return be.xp.where((x < self.a) | (x > self.b), -math.inf, terms)
