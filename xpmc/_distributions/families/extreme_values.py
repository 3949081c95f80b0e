"""The laws of minima and maxima."""

import math
from typing import Any, Self

from xpmc._backends import Array, Backend
from ..base import Family, coarsening_at, on_support
from ..parameters import FINITE, POSITIVE, checked
from .continuous import rounded_onto_end, share_within
from .moments_to_parameters import matched, of_gumbel, of_weibull


class Weibull(Family):
    """Weibull, with P(X > x) = exp(−(x/`scale`)^`shape`). The first parameter is kept as `.concentration`.

    Parameters
    ----------
    shape, scale : float or array
        Both above 0.

    Examples
    --------
    >>> print(f"{xpmc.Weibull(2, 10).cdf(10):.4f}")
    0.6321
    """

    concentration: Array
    scale: Array

    def __init__(self, shape: Any = 1.0, scale: Any = 1.0) -> None:
        super().__init__(concentration=checked("shape", shape, POSITIVE), scale=checked("scale", scale, POSITIVE))

    @classmethod
    def from_moments(cls, mean: Any, std: Any) -> Self:
        """The one whose draws have this mean and standard deviation.

        Parameters
        ----------
        mean, std : float or array
            Both above 0.

        Returns
        -------
        Weibull

        Examples
        --------
        >>> print(f"{xpmc.Weibull.from_moments(10, 2).concentration:.4f}")
        5.7974
        """
        return cls(*matched(of_weibull, mean, std))

    def _hazard(self, be: Backend, x: Array) -> Array:
        return be.xp.where(x <= 0, 0.0, (be.xp.where(x <= 0, 1.0, x) / self.scale) ** self.concentration)

    def _icdf(self, be: Backend, u: Array) -> Array:
        return self.scale * (-be.xp.log1p(-u)) ** (1 / self.concentration)

    def _isf(self, be: Backend, q: Array) -> Array:
        return self.scale * (-be.xp.log(q)) ** (1 / self.concentration)

    def _inside(self, be: Backend, x: Array) -> Array:
        return be.clip(x, be.tiny, math.inf)

    def _crowded(self, be: Backend) -> float:
        return share_within(be, be.tiny, self.concentration)

    def _coarsening(self, be: Backend) -> Array:
        return be.xp.max(coarsening_at(be, self.concentration, be.asarray(2.0)))

    def _cdf(self, be: Backend, x: Array) -> Array:
        return -be.xp.expm1(-self._hazard(be, x))

    def _sf(self, be: Backend, x: Array) -> Array:
        return be.xp.exp(-self._hazard(be, x))

    def _log_terms(self, be: Backend, x: Array) -> Array:
        def formula(x: Array) -> Array:
            k, log = self.concentration, be.xp.log
            hazard = self._hazard(be, x)
            logs = log(k / self.scale) + (k - 1) * log(x / self.scale) - hazard
            # Below the end, the mass is larger than a power law's by about half the hazard.
            return logs + rounded_onto_end(be, x <= be.tiny, k / (1 + hazard / 2))

        return on_support(be, (x > 0) & (x < math.inf), x, 1.0, formula)


class Gumbel(Family):
    """The law of a maximum, with mode `loc` and P(X ≤ x) = exp(−exp(−(x − `loc`)/`scale`)).

    Parameters
    ----------
    loc, scale : float or array
        `scale` is above 0.

    Examples
    --------
    >>> print(f"{xpmc.expect(lambda x: x, xpmc.Gumbel(0, 1), rng=0).value:.3f}")
    0.577
    """

    _everywhere = True
    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(loc=checked("loc", loc, FINITE), scale=checked("scale", scale, POSITIVE))

    @classmethod
    def from_moments(cls, mean: Any, std: Any) -> Self:
        """The one whose draws have this mean and standard deviation.

        Parameters
        ----------
        mean, std : float or array
            `std` is above 0.

        Returns
        -------
        Gumbel

        Examples
        --------
        >>> print(f"{xpmc.Gumbel.from_moments(1500, 350).loc:.1f}")
        1342.5
        """
        return cls(*matched(of_gumbel, mean, std, FINITE))

    def _coarsening(self, be: Backend) -> Array:
        return be.xp.max(coarsening_at(be, self.loc, 2 * self.scale))

    def _icdf(self, be: Backend, u: Array) -> Array:
        return self.loc - self.scale * be.xp.log(-be.xp.log(u))

    def _isf(self, be: Backend, q: Array) -> Array:
        return self.loc - self.scale * be.xp.log(-be.xp.log1p(-q))

    def _cdf(self, be: Backend, x: Array) -> Array:
        return be.xp.exp(-be.xp.exp((self.loc - x) / self.scale))

    def _sf(self, be: Backend, x: Array) -> Array:
        return -be.xp.expm1(-be.xp.exp((self.loc - x) / self.scale))

    def _log_terms(self, be: Backend, x: Array) -> Array:
        def formula(z: Array) -> Array:
            return -z - be.xp.exp(-z) - be.xp.log(self.scale)

        return on_support(be, x > -math.inf, (x - self.loc) / self.scale, 0.0, formula)
