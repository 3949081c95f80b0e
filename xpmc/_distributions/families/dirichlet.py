"""The Dirichlet distribution."""

import math
from typing import Any

from xpmc._backends import Array, Backend
from ..base import Distribution, on_support
from ..parameters import POSITIVE, checked, is_by_point, shape_of
from ..spaces import convert
from .continuous import Gamma, rounded_onto_end

_SLACK = 1e-5  # by which shares may fail to sum to 1


class Dirichlet(Distribution):
    """Positive shares that sum to 1, with means in proportion to `alpha`.

    As in SciPy, the density is that of all the shares but the last. So its only proposal is another `Dirichlet`.

    Parameters
    ----------
    alpha : 1-D array
        At least two numbers above 0.

    Examples
    --------
    >>> print(xpmc.expect(lambda x: x, xpmc.Dirichlet([1, 3, 4]), rng=0).value.round(3))
    [0.125 0.375 0.5  ]
    """

    alpha: Array

    def __init__(self, alpha: Any) -> None:
        alpha = checked("alpha", alpha, POSITIVE)
        if not 1 <= len(shape_of(alpha)) <= 1 + is_by_point() or shape_of(alpha)[-1] < 2:
            raise ValueError(f"alpha must list at least two numbers, but has shape {shape_of(alpha)}")
        super().__init__(alpha=alpha, shape=shape_of(alpha))

    @property
    def _tied(self) -> tuple[int, ...]:
        return (self.shape[0] - 1,)

    def _gamma(self, be: Backend) -> Gamma:
        return Gamma._from_fields({"concentration": self.alpha, "rate": be.asarray(1.0), "shape": self.shape})

    def _crowded(self, be: Backend) -> float:
        return self._gamma(be)._crowded(be)

    def _icdf(self, be: Backend, u: Array) -> Array:
        return self._shares(be, self._gamma(be)._icdf(be, u), u)

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        return self._shares(be, self._gamma(be)._draw_normal(be, z), convert(be, z, "normal", "cube"))

    def _shares(self, be: Backend, gammas: Array, u: Array) -> Array:
        """Normalise `gammas`. For small `alpha` they may underflow, and their logs are then computed from `u`."""
        xp, is_small = be.xp, gammas < math.sqrt(be.tiny)
        if not be.never(is_small):
            near_zero = (xp.log(u) + be.special("gammaln", self.alpha + 1)) / self.alpha
            logs = xp.where(is_small, near_zero, xp.log(xp.where(is_small, 1.0, gammas)))
            gammas = xp.exp(logs - xp.max(logs, axis=-1, keepdims=True))
        return be.clip(gammas / xp.sum(gammas, axis=-1, keepdims=True), be.tiny, 1 - be.eps / 2)

    def _logpdf(self, be: Backend, x: Array) -> Array:
        xp, alpha = be.xp, self.alpha
        inside = (x > 0) & ~(xp.abs(xp.sum(x, axis=-1, keepdims=True) - 1) > _SLACK)
        terms = on_support(be, inside, x, 1.0, lambda x: (alpha - 1) * xp.log(x) - be.special("gammaln", alpha))
        constant = be.special("gammaln", xp.sum(alpha, axis=-1))
        return xp.sum(terms + rounded_onto_end(be, x <= be.tiny, alpha), axis=-1) + constant
