"""Discrete families. Their draws are floats, like all points."""

import math
from typing import Any, Self

from xpmc._backends import Array, Backend
from ..base import Distribution, Family, on_support
from ..parameters import FINITE, checked, common_shape, is_by_point, probabilities, shape_of

NO_GRADIENT = (
    "probs, p and rate cannot be differentiated through discrete draws, which jump as they change; "
    "pass gradient='score', or hold a proposal fixed, so that they act through the weights"
)


class Geometric(Family):
    """The number of trials up to and including the first success, on 1, 2, …

    Parameters
    ----------
    p : float or array
        The probability of success in one trial.

    Examples
    --------
    >>> print(xpmc.Geometric(0.5).cdf([1, 2, 3]))
    [0.5   0.75  0.875]
    """

    _discrete = True
    _edges = (("p", 1.0),)
    p: Array

    def __init__(self, p: Any = 0.5) -> None:
        super().__init__(p=checked("p", p, ("above 0 and at most 1", lambda p: (p > 0) & (p <= 1))))

    def _log_failure(self, be: Backend) -> Array:
        return be.clip(be.xp.log1p(-self.p), -be.huge, 0.0)

    def _trials(self, be: Backend, log_survival: Array) -> Array:
        # The margin keeps icdf(cdf(k)) at k when the ratio rounds upward.
        return be.clip(be.xp.ceil(log_survival / self._log_failure(be) * (1 - 4 * be.eps)), 1.0, math.inf)

    def _icdf(self, be: Backend, u: Array) -> Array:
        return be.refuse_gradient(self._trials(be, be.xp.log1p(-u * (1 - be.eps))), NO_GRADIENT)

    def _isf(self, be: Backend, q: Array) -> Array:
        return self._trials(be, be.xp.log(q))

    def _log_sf(self, be: Backend, x: Array) -> Array:
        return be.xp.floor(be.clip(x, 0.0, math.inf)) * self._log_failure(be)

    def _cdf(self, be: Backend, x: Array) -> Array:
        return -be.xp.expm1(self._log_sf(be, x))

    def _sf(self, be: Backend, x: Array) -> Array:
        return be.xp.exp(self._log_sf(be, x))

    def _log_terms(self, be: Backend, x: Array) -> Array:
        inside = (x >= 1) & (x == be.xp.floor(x)) & ((self.p < 1) | (x == 1))
        return on_support(be, inside, x, 1.0, lambda k: be.xp.log(self.p) + (k - 1) * self._log_failure(be))


class Discrete(Distribution):
    """A finite list of numbers with their probabilities.

    Parameters
    ----------
    values : 1-D array
        In any order. A repeated value has the sum of its probabilities.
    probs : 1-D array, optional
        They sum to 1. Equal by default.

    Examples
    --------
    >>> print(f"{xpmc.expect(lambda x: x, xpmc.Discrete([0, 10], [0.75, 0.25]), rng=0).value:.3f}")
    2.500
    """

    _discrete = True
    _support_parameters = ("values",)
    _edges = (("probs", 0.0),)
    values: Array
    probs: Array

    def __init__(self, values: Any, probs: Any = None) -> None:
        values = checked("values", values, FINITE)
        if not 1 <= len(shape_of(values)) <= 1 + is_by_point() or 0 in shape_of(values):
            raise ValueError(
                f"values must be a 1-D array that is not empty, but has shape {shape_of(values)}; "
                "to draw rows of a table, draw their indices"
            )
        count = values.shape[-1]
        probs = probabilities("probs", [1 / count] * count if probs is None else probs, count, is_by_point())
        super().__init__(values=values, probs=probs, shape=common_shape(values=values, probs=probs)[:-1])

    def _of_each_point(self, rows: int) -> Distribution:
        return _Choice._from_fields(vars(super()._of_each_point(rows)))

    def _bind(self, be: Backend) -> Self:
        if self.shape:
            raise ValueError("a Discrete that varies by point cannot be truncated; set some of its probs to 0")
        xp, values, probs = be.xp, be.asarray(self.values), be.asarray(self.probs)
        order = xp.argsort(values)
        return self._replace(values=xp.take(values, order), probs=xp.take(probs, order) / xp.sum(probs))

    def _totals(self, be: Backend) -> tuple[Array, Array]:
        """The probability below each position, and from it upward."""
        cumulate, flip = be.xp.cumulative_sum, be.xp.flip
        return cumulate(self.probs, include_initial=True), flip(cumulate(flip(self.probs), include_initial=True))

    def _icdf(self, be: Backend, u: Array) -> Array:
        below = be.refuse_gradient(self._totals(be)[0], NO_GRADIENT)
        index = position(be, below[1:-1] / below[-1], u, "left")
        return be.lookup(self.values, index) + 0 * below[-1]  # NaN if traced probabilities were invalid

    def _isf(self, be: Backend, q: Array) -> Array:
        above = be.refuse_gradient(self._totals(be)[1], NO_GRADIENT)
        return be.lookup(self.values, position(be, -above[1:-1] / above[0], -q, "left")) + 0 * above[0]

    def _cdf(self, be: Backend, x: Array) -> Array:
        below = self._totals(be)[0]
        return be.lookup(below / below[-1], position(be, self.values, x, "right"))

    def _sf(self, be: Backend, x: Array) -> Array:
        return be.lookup(self._totals(be)[1], position(be, self.values, x, "right"))

    def _log_terms(self, be: Backend, x: Array) -> Array:
        xp, (below, above) = be.xp, self._totals(be)
        start, stop = position(be, self.values, x, "left"), position(be, self.values, x, "right")
        # A difference of cumulative sums would lose a tiny probability, so it is used only for repeated values.
        repeated = be.lookup(below, stop) - be.lookup(below, start)
        single = be.lookup(xp.concat([self.probs, above[-1:]]), start)
        mass = xp.where(stop - start == 1, single, repeated)
        return on_support(be, mass > 0, mass, 1.0, xp.log)


class _Choice(Distribution):
    """A `Discrete` with a row of values or of probabilities for each point, so that no one table can be searched."""

    _discrete = True
    _support_parameters = Discrete._support_parameters
    _edges = Discrete._edges
    values: Array
    probs: Array

    def _shares(self, be: Backend) -> Array:
        return self.probs / be.xp.sum(self.probs, axis=-1, keepdims=True)

    def _picked(self, be: Backend, values: Array, shares: Array, u: Array) -> Array:
        xp, ends = be.xp, be.xp.cumulative_sum(be.refuse_gradient(shares, NO_GRADIENT), axis=-1)
        passed = xp.sum(be.asarray(ends[..., :-1] < u[:, None] * ends[..., -1:]), axis=-1, keepdims=True)
        is_picked = be.arange(values.shape[-1]) == passed
        return xp.sum(xp.where(is_picked, values, 0 * values) + 0 * ends, axis=-1)  # NaN if any entry was invalid

    def _icdf(self, be: Backend, u: Array) -> Array:
        return self._picked(be, self.values, self._shares(be), u)

    def _isf(self, be: Backend, q: Array) -> Array:
        return self._picked(be, be.xp.flip(self.values, axis=-1), be.xp.flip(self._shares(be), axis=-1), q)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        mass = be.xp.sum(be.asarray(self.values == x[:, None]) * self._shares(be), axis=-1)
        return on_support(be, mass > 0, mass, 1.0, be.xp.log)


class Counting(Distribution):
    """Weight 1 on every value: the target of a sum."""

    _discrete = True
    _dimension = None

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape=shape)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        return be.xp.zeros_like(x)


def position(be: Backend, ordered: Array, x: Array, side: str) -> Array:
    """`searchsorted` for `x` of any shape."""
    flat = be.xp.reshape(x, (-1,))
    if ordered.shape[0] == 0:
        return be.integers(be.xp.zeros_like(x))
    return be.xp.reshape(be.xp.searchsorted(ordered, flat, side=side), x.shape)
