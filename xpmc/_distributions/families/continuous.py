"""The standard continuous families."""

import functools
import math
from typing import Any, Self

from xpmc._backends import Array, Backend
from xpmc._backends.gamma_and_beta import (
    beta_quantile,
    beta_tail,
    gamma_quantile,
    gamma_tail,
    student_quantile,
    student_tail,
)
from .. import inverse_cdfs
from ..base import Family, coarsening_at, on_support, strictly_between
from ..parameters import FINITE, LEVEL, POSITIVE, checked, require
from .moments_to_parameters import matched, of_beta, of_gamma, of_lognormal

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_NEAR_ZERO = 0.05  # below it, a half-normal's upper tail is too near 1 to hold the digits, and a short series does


class Uniform(Family):
    """Uniform on the open interval from `a` to `b`.

    Parameters
    ----------
    a, b : float or array
        The ends, with `a` less than `b`.

    Examples
    --------
    >>> print(xpmc.Uniform(2, 6).icdf([0.25, 0.5]))
    [3. 4.]
    """

    _support_parameters = ("a", "b")
    a: Array
    b: Array

    def __init__(self, a: Any = 0.0, b: Any = 1.0) -> None:
        super().__init__(a=checked("a", a, FINITE), b=checked("b", b, FINITE))
        self.__dict__["a"] = require(self.a, lambda a, b: a < b, "a must be less than b", self.b)

    def _icdf(self, be: Backend, u: Array) -> Array:
        return self.a + (self.b - self.a) * u

    def _draw(self, be: Backend, u: Array) -> Array:
        return inverse_cdfs.uniform_quantile(be, be.xp.reshape(u, (u.shape[0], *self.shape)), self.a, self.b)

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        return inverse_cdfs.uniform_of_scores(be, be.xp.reshape(z, (z.shape[0], *self.shape)), self.a, self.b)

    def _isf(self, be: Backend, q: Array) -> Array:
        return self.b - (self.b - self.a) * q

    def _inside(self, be: Backend, x: Array) -> Array:
        return strictly_between(be, x, self.a, self.b)

    def _coarsening(self, be: Backend) -> Array:
        return be.xp.max(coarsening_at(be, be.xp.maximum(abs(self.a), abs(self.b)), self.b - self.a))

    def _cdf(self, be: Backend, x: Array) -> Array:
        return be.clip((x - self.a) / (self.b - self.a), 0.0, 1.0)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        inside = (x >= self.a) & (x <= self.b)
        return on_support(be, inside, x, 0.0, lambda x: 0 * x - be.xp.log(self.b - self.a))


class _Symmetric(Family):
    """A location and scale applied to a standard form that is symmetric about 0."""

    _everywhere = True
    loc: Array
    scale: Array

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc=checked("loc", loc, FINITE), scale=checked("scale", scale, POSITIVE))

    def _coarsening(self, be: Backend) -> Array:
        return be.xp.max(coarsening_at(be, self.loc, 2 * self.scale))

    def _standard_icdf(self, be: Backend, u: Array) -> Array:
        raise NotImplementedError

    def _standard_cdf(self, be: Backend, z: Array) -> Array:
        raise NotImplementedError

    def _standard_logpdf(self, be: Backend, z: Array) -> Array:
        raise NotImplementedError

    def _icdf(self, be: Backend, u: Array) -> Array:
        return inverse_cdfs.scaled(be, self._standard_icdf(be, u), self.loc, self.scale)

    def _isf(self, be: Backend, q: Array) -> Array:
        return self.loc - self.scale * self._standard_icdf(be, q)

    def _cdf(self, be: Backend, x: Array) -> Array:
        return self._standard_cdf(be, (x - self.loc) / self.scale)

    def _sf(self, be: Backend, x: Array) -> Array:
        return self._standard_cdf(be, (self.loc - x) / self.scale)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        return self._standard_logpdf(be, (x - self.loc) / self.scale) - be.xp.log(self.scale)


class Normal(_Symmetric):
    """Normal with mean `loc` and standard deviation `scale`.

    Parameters
    ----------
    loc, scale : float or array
        Arrays give independent coordinates, so ``Normal(np.zeros(3))`` draws vectors of three.

    Examples
    --------
    >>> print(f"{xpmc.Normal(100, 15).cdf(130):.4f}")
    0.9772
    """

    _prefers_normal = True

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(loc, scale)

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        return inverse_cdfs.scaled(be, be.xp.reshape(z, (z.shape[0], *self.shape)), self.loc, self.scale)

    def _icdf(self, be: Backend, u: Array) -> Array:
        return inverse_cdfs.normal_quantile(be, u, self.loc, self.scale)

    def _standard_icdf(self, be: Backend, u: Array) -> Array:
        return be.special("ndtri", u)

    def _standard_cdf(self, be: Backend, z: Array) -> Array:
        return be.special("ndtr", z)

    def _standard_logpdf(self, be: Backend, z: Array) -> Array:
        return -0.5 * z * z - LOG_ROOT_TWO_PI


class HalfNormal(Family):
    """The size of a normal with mean 0 and standard deviation `scale`: a usual prior for a spread.

    Parameters
    ----------
    scale : float or array
        Above 0.

    Examples
    --------
    >>> print(f"{xpmc.HalfNormal(2).cdf(2):.4f}")
    0.6827
    """

    scale: Array

    def __init__(self, scale: Any = 1.0) -> None:
        super().__init__(scale=checked("scale", scale, POSITIVE))

    def _icdf(self, be: Backend, u: Array) -> Array:
        t = u * math.sqrt(math.pi / 2)
        near = _odd_series(t, (1, 1 / 6, 7 / 120, 127 / 5040, 4369 / 362880))
        return be.xp.where(t < _NEAR_ZERO, self.scale * near, self._isf(be, 1 - u))

    def _isf(self, be: Backend, q: Array) -> Array:
        return -self.scale * be.special("ndtri", q / 2)

    def _inside(self, be: Backend, x: Array) -> Array:
        return be.clip(x, be.tiny, math.inf)

    def _cdf(self, be: Backend, x: Array) -> Array:
        z = be.clip(x / self.scale, 0.0, _NEAR_ZERO)
        near = math.sqrt(2 / math.pi) * _odd_series(z, (1, -1 / 6, 1 / 40, -1 / 336, 1 / 3456))
        return be.xp.where(z < _NEAR_ZERO, near, 1 - self._sf(be, x))

    def _sf(self, be: Backend, x: Array) -> Array:
        return 2 * be.special("ndtr", -be.clip(x, 0.0, math.inf) / self.scale)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        constant = be.xp.log(self.scale / 2) + LOG_ROOT_TWO_PI
        return on_support(be, x >= 0, x, 0.0, lambda x: -0.5 * (x / self.scale) ** 2 - constant)


def _odd_series(x: Array, coefficients: tuple[float, ...]) -> Array:
    return x * functools.reduce(lambda total, term: total * x * x + term, coefficients[::-1])


class Cauchy(_Symmetric):
    """Cauchy with median `loc` and half-width `scale`. It has no mean, but makes a safe proposal.

    Parameters
    ----------
    loc, scale : float or array
        `scale` is above 0.

    Examples
    --------
    >>> print(xpmc.Cauchy(0, 2).icdf([0.25, 0.75]).round(6))
    [-2.  2.]
    """

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(loc, scale)

    def _standard_icdf(self, be: Backend, u: Array) -> Array:
        xp = be.xp
        # This is tan(π(u − ½)). Its cosine is computed from the nearer end of (0, 1), to keep the tails precise.
        return xp.sin(math.pi * (u - 0.5)) / xp.sin(math.pi * xp.minimum(u, 1 - u))

    def _standard_cdf(self, be: Backend, z: Array) -> Array:
        return be.xp.atan2(be.xp.ones_like(z), -z) / math.pi

    def _standard_logpdf(self, be: Backend, z: Array) -> Array:
        return -be.xp.log1p(z * z) - math.log(math.pi)


class StudentT(_Symmetric):
    """Student's t with `df` degrees of freedom, shifted by `loc` and stretched by `scale`.

    Parameters
    ----------
    df : float or array
        Above 0. The smaller it is, the heavier the tails.
    loc, scale : float or array
        `scale` is above 0.

    Examples
    --------
    >>> print(f"{xpmc.StudentT(10).icdf(0.975):.3f}")
    2.228
    """

    df: Array

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        df, loc = checked("df", df, POSITIVE), checked("loc", loc, FINITE)
        Family.__init__(self, df=df, loc=loc, scale=checked("scale", scale, POSITIVE))

    def _standard_icdf(self, be: Backend, u: Array) -> Array:
        xp = be.xp
        return xp.sign(u - 0.5) * student_quantile(be, self.df, 2 * xp.minimum(u, 1 - u))

    def _standard_cdf(self, be: Backend, z: Array) -> Array:
        tail = student_tail(be, self.df, z) / 2
        return be.xp.where(z > 0, 1 - tail, tail)

    def _standard_logpdf(self, be: Backend, z: Array) -> Array:
        constant = be.special("betaln", self.df / 2, be.asarray(0.5)) + be.xp.log(self.df) / 2
        return -(self.df + 1) / 2 * be.xp.log1p(z * z / self.df) - constant


class LogNormal(Family):
    """The exponential of a normal with mean `mu` and standard deviation `sigma`.

    Parameters
    ----------
    mu, sigma : float or array
        Those of the logarithm, not of the draws.

    Examples
    --------
    >>> print(f"{xpmc.expect(lambda x: x, xpmc.LogNormal(0, 0.5), rng=0).value:.3f}")
    1.133
    """

    _prefers_normal = True
    mu: Array
    sigma: Array

    def __init__(self, mu: Any = 0.0, sigma: Any = 1.0) -> None:
        super().__init__(mu=checked("mu", mu, FINITE), sigma=checked("sigma", sigma, POSITIVE))

    @classmethod
    def from_moments(cls, mean: Any, std: Any) -> Self:
        """The one whose draws have this mean and standard deviation.

        Parameters
        ----------
        mean, std : float or array
            Both above 0.

        Returns
        -------
        LogNormal

        Examples
        --------
        >>> print(f"{xpmc.LogNormal.from_moments(30, 3).sigma:.5f}")
        0.09975
        """
        return cls(*matched(of_lognormal, mean, std))

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        return be.xp.exp(self.mu + self.sigma * be.xp.reshape(z, (z.shape[0], *self.shape)))

    def _coarsening(self, be: Backend) -> Array:
        return be.xp.max(coarsening_at(be, 1 + abs(self.mu), 2 * self.sigma))

    def _score(self, be: Backend, x: Array) -> Array:
        logarithm = be.xp.where(x <= 0, -math.inf, be.xp.log(be.xp.where(x <= 0, 1.0, x)))
        return (logarithm - self.mu) / self.sigma

    def _icdf(self, be: Backend, u: Array) -> Array:
        return inverse_cdfs.lognormal_quantile(be, u, self.mu, self.sigma)

    def _isf(self, be: Backend, q: Array) -> Array:
        return be.xp.exp(self.mu - self.sigma * be.special("ndtri", q))

    def _cdf(self, be: Backend, x: Array) -> Array:
        return be.special("ndtr", self._score(be, x))

    def _sf(self, be: Backend, x: Array) -> Array:
        return be.special("ndtr", -self._score(be, x))

    def _log_terms(self, be: Backend, x: Array) -> Array:
        def formula(x: Array) -> Array:
            return -0.5 * self._score(be, x) ** 2 - be.xp.log(x * self.sigma) - LOG_ROOT_TWO_PI

        return on_support(be, x > 0, x, 1.0, formula)


class Exponential(Family):
    """Exponential with mean 1/`rate`.

    Parameters
    ----------
    rate : float or array
        Above 0.

    Examples
    --------
    >>> print(f"{xpmc.expect(lambda x: x, xpmc.Exponential(4), rng=0).value:.3f}")
    0.250
    """

    rate: Array

    def __init__(self, rate: Any = 1.0) -> None:
        super().__init__(rate=checked("rate", rate, POSITIVE))

    def _icdf(self, be: Backend, u: Array) -> Array:
        return inverse_cdfs.exponential_quantile(be, u, self.rate)

    def _isf(self, be: Backend, q: Array) -> Array:
        return be.xp.log(q) / -self.rate

    def _cdf(self, be: Backend, x: Array) -> Array:
        return -be.xp.expm1(-self.rate * be.clip(x, 0.0, math.inf))

    def _sf(self, be: Backend, x: Array) -> Array:
        return be.xp.exp(-self.rate * be.clip(x, 0.0, math.inf))

    def _log_terms(self, be: Backend, x: Array) -> Array:
        return on_support(be, x >= 0, x, 0.0, lambda x: be.xp.log(self.rate) - self.rate * x)


def share_within(be: Backend, distance: float, power: Array) -> float:
    """Roughly, the probability within `distance` of an end near which the cdf grows as that `power`."""
    return 0.0 if be.is_traced(power) else distance ** float(be.to_host(power).min())


def rounded_onto_end(be: Backend, is_there: Array, power: Array) -> Array:
    """Zeros to add to a log density, which give a draw on such an end the score of all the mass that it stands for."""
    return be.gradient_alone(be.xp.where(is_there, -be.xp.log(power), 0.0)) if be.is_traced(power) else 0.0


class Gamma(Family):
    """Gamma with mean `shape`/`rate`. The first parameter is kept as `.concentration`.

    Parameters
    ----------
    shape, rate : float or array
        Both above 0. SciPy's ``scale`` is 1/`rate`.

    Examples
    --------
    >>> print(f"{xpmc.expect(lambda x: x, xpmc.Gamma(3, 2), rng=0).value:.3f}")
    1.500
    """

    concentration: Array
    rate: Array

    def __init__(self, shape: Any = 1.0, rate: Any = 1.0) -> None:
        super().__init__(concentration=checked("shape", shape, POSITIVE), rate=checked("rate", rate, POSITIVE))

    @classmethod
    def from_moments(cls, mean: Any, std: Any) -> Self:
        """The one whose draws have this mean and standard deviation.

        Parameters
        ----------
        mean, std : float or array
            Both above 0.

        Returns
        -------
        Gamma

        Examples
        --------
        >>> xpmc.Gamma.from_moments(6, 2)
        Gamma(concentration=9.0, rate=1.5)
        """
        return cls(*matched(of_gamma, mean, std))

    def _icdf(self, be: Backend, u: Array) -> Array:
        return gamma_quantile(be, self.concentration, u, False) / self.rate

    def _isf(self, be: Backend, q: Array) -> Array:
        return gamma_quantile(be, self.concentration, q, True) / self.rate

    def _inside(self, be: Backend, x: Array) -> Array:
        return be.clip(x, be.tiny, math.inf)

    def _crowded(self, be: Backend) -> float:
        return share_within(be, be.tiny, self.concentration)

    def _cdf(self, be: Backend, x: Array) -> Array:
        return gamma_tail(be, self.concentration, self.rate * be.clip(x, 0.0, math.inf), False)

    def _sf(self, be: Backend, x: Array) -> Array:
        return gamma_tail(be, self.concentration, self.rate * be.clip(x, 0.0, math.inf), True)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        k, log = self.concentration, be.xp.log
        constant = k * log(self.rate) - be.special("gammaln", k) + rounded_onto_end(be, x <= be.tiny, k)
        return on_support(be, (x > 0) & (x < math.inf), x, 1.0, lambda x: (k - 1) * log(x) - self.rate * x + constant)


class Beta(Family):
    """Beta on (0, 1), with mean `a`/(`a` + `b`).

    Parameters
    ----------
    a, b : float or array
        Both above 0.

    Examples
    --------
    >>> print(f"{xpmc.expect(lambda x: x, xpmc.Beta(2, 6), rng=0).value:.3f}")
    0.250
    """

    a: Array
    b: Array

    def __init__(self, a: Any = 1.0, b: Any = 1.0) -> None:
        super().__init__(a=checked("a", a, POSITIVE), b=checked("b", b, POSITIVE))

    @classmethod
    def from_moments(cls, mean: Any, std: Any) -> Self:
        """The one whose draws have this mean and standard deviation.

        Parameters
        ----------
        mean, std : float or array
            `mean` lies between 0 and 1, and `std` between 0 and ``sqrt(mean * (1 - mean))``.

        Returns
        -------
        Beta

        Examples
        --------
        >>> xpmc.Beta.from_moments(0.5, 0.25)
        Beta(a=1.5, b=1.5)
        """
        return cls(*matched(of_beta, mean, std, LEVEL))

    def _icdf(self, be: Backend, u: Array) -> Array:
        return beta_quantile(be, self.a, self.b, u, False)

    def _isf(self, be: Backend, q: Array) -> Array:
        return beta_quantile(be, self.a, self.b, q, True)

    def _inside(self, be: Backend, x: Array) -> Array:
        return be.clip(x, be.tiny, 1 - be.eps / 2)

    def _crowded(self, be: Backend) -> float:
        return share_within(be, be.tiny, self.a) + share_within(be, be.eps, self.b)

    def _cdf(self, be: Backend, x: Array) -> Array:
        return beta_tail(be, self.a, self.b, be.clip(x, 0.0, 1.0), False)

    def _sf(self, be: Backend, x: Array) -> Array:
        return beta_tail(be, self.a, self.b, be.clip(x, 0.0, 1.0), True)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        def formula(x: Array) -> Array:
            powers = (self.a - 1) * be.xp.log(x) + (self.b - 1) * be.xp.log1p(-x)
            ends = rounded_onto_end(be, x <= be.tiny, self.a) + rounded_onto_end(be, x >= 1 - be.eps / 2, self.b)
            return powers + (ends - be.special("betaln", self.a, self.b))

        return on_support(be, (x > 0) & (x < 1), x, 0.5, formula)
