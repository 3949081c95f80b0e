"""Accept `scipy.stats` distributions, which run on NumPy only."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend
from .base import Distribution, Measure
from .custom import Sampler
from .parameters import is_forgiving
from .scipy_tails import Tails


class _OnNumpy:
    """Holds a SciPy object, and counts as a NumPy array when the backend is chosen."""

    tails: Tails | None = None
    """What has been learned of its tails, which pickles leave out."""

    def __init__(self, scipy_object: Any) -> None:
        self.scipy_object = scipy_object

    def __getstate__(self) -> dict[str, Any]:
        return {"scipy_object": self.scipy_object}

    def __array_namespace__(self) -> Any:
        return np

    def __repr__(self) -> str:
        return repr(self.scipy_object)


class ScipyUnivariate(Distribution):
    _is_product = True
    source: _OnNumpy

    def __init__(self, name: str, dist: Any) -> None:
        frozen = hasattr(dist, "ppf")
        median = np.asarray(dist.ppf(0.5) if frozen else dist.icdf(0.5))
        if np.isnan(median).any() and not is_forgiving():
            raise ValueError(f"{name} has parameters that SciPy finds invalid: its median is NaN")
        lineage = {cls.__name__ for cls in type(getattr(dist, "dist", dist)).__mro__}
        discrete = bool(lineage & {"rv_discrete", "DiscreteDistribution"})
        super().__init__(source=_OnNumpy(dist), shape=median.shape, _discrete=discrete)

    @property
    def _tails(self) -> Tails:
        if self.source.tails is None:
            self.source.tails = Tails(self.source.scipy_object, self.shape, self._discrete)
        return self.source.tails

    def _of_each_point(self, rows: int) -> Distribution:
        self.source.tails = self._tails  # they are laid out now, as each point has tails of its own
        return super()._of_each_point(rows)

    def _icdf(self, be: Backend, u: Array) -> Array:
        return be.asarray(self._tails.quantile(-1, u))

    def _isf(self, be: Backend, q: Array) -> Array:
        return be.asarray(self._tails.quantile(1, q))

    def _cdf(self, be: Backend, x: Array) -> Array:
        return be.asarray(self._tails.probability(-1, self._on_steps(x)))

    def _sf(self, be: Backend, x: Array) -> Array:
        return be.asarray(self._tails.probability(1, self._on_steps(x)))

    def _on_steps(self, x: Array) -> Array:
        """`x`, rounded down if the values are whole numbers. Between those, SciPy may interpolate or give NaN."""
        dist = self.source.scipy_object
        family = getattr(dist, "dist", dist)
        if not self._discrete or hasattr(family, "xk"):  # a table of any values
            return x
        shifts = getattr(dist, "args", ())[getattr(family, "numargs", 0) :]
        loc = shifts[0] if shifts else getattr(dist, "kwds", {}).get("loc", 0)
        return np.where(np.mod(loc, 1) == 0, np.floor(x), x)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        dist = self.source.scipy_object
        return be.asarray(dist.logpmf(x) if self._discrete else dist.logpdf(x))


class _Multivariate:
    """A frozen multivariate distribution as the two functions of a `Sampler`."""

    def __init__(self, dist: Any) -> None:
        self.dist = dist

    def draw(self, rng: Any, n: int) -> Array:
        # SciPy drops the first axis of a single draw.
        return self.dist.rvs(size=max(n, 2), random_state=rng)[:n]

    def logpdf(self, x: Array) -> Array:
        density = getattr(self.dist, "logpdf", None) or self.dist.logpmf
        has_points_last = type(self.dist).__name__.startswith(("dirichlet", "wishart", "invwishart"))
        return np.reshape(density(np.moveaxis(x, 0, -1) if has_points_last else x), x.shape[:1])


class _Counts(_Multivariate):
    """Vectors of counts, or an array of such vectors if the parameters are arrays."""

    def draw(self, rng: Any, n: int) -> Array:
        return self.dist.rvs(size=(n, *np.shape(self.dist.mean())[:-1]), random_state=rng)

    def logpdf(self, x: Array) -> Array:
        whole = x.astype(np.int64)
        return _by_point(np.where((whole == x).all(axis=-1), self.dist.logpmf(whole), -np.inf))


class _Pairs(_Multivariate):
    """SciPy keeps the two parts of a draw apart. Here they lie along the last axis."""

    def draw(self, rng: Any, n: int) -> Array:
        return np.stack(self.dist.rvs(size=(n, *np.shape(self.dist.logpdf(0, 1))), random_state=rng), axis=-1)

    def logpdf(self, x: Array) -> Array:
        return _by_point(self.dist.logpdf(x[..., 0], x[..., 1]))


class _OneByOne(_Multivariate):
    def draw(self, rng: Any, n: int) -> Array:
        return np.stack([self.dist.rvs(random_state=rng) for _ in range(n)])


def _by_point(terms: Array) -> Array:
    return np.reshape(terms, (len(terms), -1)).sum(axis=1)


_ADAPTERS = {
    "multinomial_frozen": _Counts,
    "multivariate_hypergeom_frozen": _Counts,
    "normal_inverse_gamma_frozen": _Pairs,
    "random_correlation_frozen": _OneByOne,
}


def _as_sampler(dist: Any) -> Distribution:
    parts, discrete = _ADAPTERS.get(type(dist).__name__, _Multivariate)(dist), hasattr(dist, "logpmf")
    sampler = Sampler(parts.draw, parts.logpdf if discrete or hasattr(dist, "logpdf") else None, discrete=discrete)
    return sampler._replace(source=_OnNumpy(dist))


def is_from_scipy(value: Any) -> bool:
    return any(cls.__module__.startswith("scipy.stats") for cls in type(value).__mro__)


def as_distribution(name: str, dist: Any, *, is_target: bool = False) -> Distribution:
    """The argument `name` as one of xpmc's distributions. Only an estimator's target may have weighted draws."""
    if isinstance(dist, Measure):
        raise TypeError(
            f"{name} must be a distribution, and a {type(dist).__name__} is a domain for integrate; "
            "for a mean over it, divide by the integral of 1"
        )
    if isinstance(dist, Distribution):
        if dist._has_weighted_draws and not is_target:
            raise TypeError(
                f"{name} must not be a {type(dist).__name__}, which can only be what is estimated or sampled"
            )
        return dist
    if isinstance(dist, list | tuple) and dist:
        return Distribution._joint(*(as_distribution(f"each entry of {name}", part) for part in dist))
    if isinstance(dist, Mapping):
        return Distribution._joint._of_dict(name, dist)
    if isinstance(dist, type):
        raise TypeError(f"{name} must be a distribution, not the class {dist.__name__}; add () to build one")
    if is_from_scipy(dist):
        if getattr(dist, "numargs", 0):
            raise TypeError(f"{name} needs its parameters, as in scipy.stats.{dist.name}({dist.shapes})")
        if hasattr(dist, "ppf") or hasattr(dist, "icdf"):
            return ScipyUnivariate(name, dist)
        if type(dist).__name__ == "multivariate_normal_frozen":
            from .families.multivariate import MultivariateNormal

            return MultivariateNormal(dist.mean, dist.cov)
        if hasattr(dist, "rvs"):
            return _as_sampler(dist)
        raise TypeError(f"{name} is a {type(dist).__name__}, which has no rvs; wrap code that draws from it in Sampler")
    if hasattr(dist, "computeQuantile"):
        raise TypeError(
            f"{name} is an OpenTURNS distribution; use xpmc's or SciPy's, with a list for independent inputs, "
            "or wrap its quantile function in Inverse"
        )
    raise TypeError(
        f"{name} must be a distribution such as xpmc.Normal(), one from scipy.stats, or a list or dict of them, not "
        f"{type(dist).__name__}; wrap your own functions in Inverse, Sampler or Unnormalized"
    )
