"""Distributions built from several others."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from xpmc._backends import Array, Backend, Stream
from xpmc._backends.trees import is_traced, leaves
from ..base import Distribution
from ..families.discrete import NO_GRADIENT, position
from ..foreign import as_distribution
from ..names import Names
from ..parameters import on_host, probabilities
from ..spaces import Space, convert
from .copula import Copula, read_correlation
from .entries import read_entries
from .hierarchy import Hierarchy


class _Compound(Distribution):
    dists: tuple[Distribution, ...]

    @property
    def _has_density(self) -> bool:  # type: ignore[override]
        return all(dist._has_density for dist in self.dists)

    @property
    def _has_atoms(self) -> bool:
        return any(dist._has_atoms for dist in self.dists)

    @property
    def _shape_pending(self) -> bool:
        return any(getattr(dist, "_shape_pending", False) for dist in self.dists)

    def _of_each_point(self, rows: int) -> Distribution:
        if self._names is not None or getattr(self, "correlation", None) is not None:
            raise TypeError(f"a {type(self).__name__} with names or a correlation cannot vary by point")
        return self._replace(dists=tuple(dist._of_each_point(rows) for dist in self.dists))

    def _without_gradient(self, be: Backend) -> Self:
        return be.stop_gradient(self)._replace(dists=tuple(dist._without_gradient(be) for dist in self.dists))

    def _crowded(self, be: Backend) -> float:
        return max(dist._crowded(be) for dist in self.dists)

    def _coarsening(self, be: Backend) -> Array:
        return functools.reduce(be.xp.maximum, (be.asarray(dist._coarsening(be)) for dist in self.dists))

    def _draw_in(self, be: Backend, points: Array, space: Space) -> Array:
        raise NotImplementedError

    def _draw(self, be: Backend, u: Array) -> Array:
        return self._draw_in(be, u, "cube")

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        return self._draw_in(be, z, "normal")

    def _sample_each(self, be: Backend, stream: Stream, rows: int) -> tuple[list[Array], Array | None]:
        drawn = [dist._sample(be, stream.child(0, i), rows) for i, dist in enumerate(self.dists)]
        faults = [fault for _, fault in drawn if fault is not None]
        return [be.asarray(x) for x, _ in drawn], functools.reduce(be.xp.maximum, faults) if faults else None


class Joint(_Compound):
    """Distributions side by side, as the coordinates of one vector. They are independent unless given a copula.

    Parameters
    ----------
    *dists : distributions, or one dict
        A dict names the inputs, and f then gets a dict of arrays. Each value is a distribution, a constant, or a
        function that takes the dict of the earlier inputs and returns a distribution.
    correlation : array of shape (d, d), optional
        The matrix of a Gaussian copula, which ties the coordinates together and leaves each its own distribution.
        It holds the correlations of their normal scores, not of the coordinates themselves. For two, a number will do.
        A dict's constants have no row in it. With names, it may also be a dict such as ``{("a", "b"): 0.5}``, where
        other pairs are 0, or a pandas DataFrame, which is read by its labels.
    df : float, optional
        Use Student's copula with these degrees of freedom, under which extremes tend to come together.

    References
    ----------
    See [Nelsen2006]_.

    Examples
    --------
    >>> xpmc.Joint(xpmc.Normal([0, 0]), xpmc.Exponential(2)).shape
    (3,)
    >>> losses = xpmc.Joint(xpmc.Gamma(2), xpmc.LogNormal(), correlation=0.5)
    >>> print(f"{xpmc.probability(lambda x: (x[:, 0] > 1.678) & (x[:, 1] > 1), losses, rng=0).value:.2f}")
    0.33
    >>> beam = xpmc.Joint({"load": xpmc.Normal(5), "strength": xpmc.Normal(8)}, correlation=0.5)
    >>> print(f"{xpmc.probability(lambda p: p['strength'] - p['load'], beam, below=0, rng=0).value:.5f}")
    0.00135
    """

    correlation: Array | None = None
    df: Array | None = None
    _copula: Copula | None = None

    def __init__(self, *dists: Any, correlation: Any = None, df: Any = None) -> None:
        if not dists:
            raise ValueError("dists must hold at least one distribution, as in Joint(Normal(), Uniform())")
        if len(dists) == 1 and isinstance(dists[0], Mapping):
            plain = self._of_dict("dists", dists[0])
        else:
            plain = self._side_by_side_of([as_distribution("each of dists", dist) for dist in dists])
            if any(part._names for part in plain.dists):
                raise TypeError(
                    "named inputs cannot be listed beside others, where their names would be lost; put all in one "
                    "dict, which may hold a dict or a Joint as a value"
                )
        super().__init__(**vars(plain))
        if correlation is None and df is not None:
            raise TypeError("df belongs to a copula, so it needs correlation too; that may be the identity matrix")
        if correlation is None:
            return
        if self._names and self._names.has_functions:
            raise TypeError(
                "correlation cannot tie inputs that are functions of others; make a Joint of those that it ties, and "
                "give that as one value of the dict"
            )
        for part in self.dists:
            if not part._is_product or part._dimension is None:
                raise TypeError(
                    "with correlation, each of dists needs a quantile map and independent coordinates, "
                    f"which this {type(part).__name__} lacks; list the coordinates' own distributions"
                )
        copula = Copula.of(matrix := read_correlation(correlation, self.shape[0], self._names), df)
        self.__dict__.update(correlation=matrix, df=copula.df, _copula=copula)

    @classmethod
    def _side_by_side_of(cls, parts: Sequence[Distribution]) -> Self:
        return cls._from_fields({"dists": tuple(parts), "shape": (sum(math.prod(part.shape) for part in parts),)})

    @classmethod
    def _of_dict(cls, name: str, entries: Mapping[Any, Any]) -> Self:
        parts, names = read_entries(name, entries)
        if all(isinstance(part, Distribution) for part in parts):
            return cls._side_by_side_of(parts)._replace(_names=names.over(parts))
        hierarchy = Hierarchy(name, parts, names)
        return cls._side_by_side_of([hierarchy])._replace(_names=hierarchy._names)

    def _as_dict(self, names: Names) -> dict[str, Any]:
        parts = self.dists[0]._inputs() if isinstance(self.dists[0], Hierarchy) else self.dists
        entries = dict(zip(names.keys, parts, strict=True)) | names.constants
        return {key: entries[key] for key in names.order}

    def _entries(self) -> dict[str, Any] | None:
        return self._as_dict(self._names) if self._names and self._copula is None else None

    def __repr__(self) -> str:
        shown = self if self._names is None else self._replace(dists=self._as_dict(self._names))
        return Distribution.__repr__(shown)

    def _bind(self, be: Backend) -> Self:
        parts = tuple(dist._bind(be) for dist in self.dists)
        bound = self._replace(dists=parts, shape=(sum(math.prod(part.shape) for part in parts),))
        if self._names is not None:
            names = parts[0]._names if isinstance(parts[0], Hierarchy) else self._names.bound(be).over(parts)
            bound = bound._replace(_names=names)
        return bound if self._copula is None else bound._replace(_copula=self._copula.bound(be))

    @property
    def _has_density(self) -> bool:  # type: ignore[override]
        is_smooth = self._copula is None or (self._copula.normal._has_density and self._discrete is False)
        return is_smooth and super()._has_density

    @property
    def _is_product(self) -> bool:
        return self._copula is None and all(dist._is_product for dist in self.dists)

    @property
    def _tied(self) -> tuple[int, ...]:
        starts = itertools.accumulate((math.prod(dist.shape) for dist in self.dists), initial=0)
        return tuple(start + i for dist, start in zip(self.dists, starts, strict=False) for i in dist._tied)

    @property
    def _dimension(self) -> int | None:
        if self._copula is not None:
            return self._copula.dimension
        dimensions = [dist._dimension for dist in self.dists]
        return None if None in dimensions else sum(d or 0 for d in dimensions)

    @property
    def _discrete(self) -> Any:  # type: ignore[override]
        """True or False, or one of them for each coordinate where they differ."""
        kinds: list[bool] = []
        for dist in self.dists:
            kind: Any = dist._discrete
            kinds += kind if isinstance(kind, tuple) else [kind] * math.prod(dist.shape)
        return kinds[0] if len(set(kinds)) == 1 else tuple(kinds)

    @property
    def _everywhere(self) -> bool:  # type: ignore[override]
        return all(dist._everywhere for dist in self.dists)

    def _parts(self, be: Backend, x: Array) -> Iterator[tuple[Distribution, Array]]:
        if x.shape[-1:] != self.shape:
            raise ValueError(f"points must end with an axis of length {self.shape[0]}, not shape {x.shape}")
        start = 0
        for dist in self.dists:
            stop = start + math.prod(dist.shape)
            yield dist, be.xp.reshape(x[..., start:stop], (*x.shape[:-1], *dist.shape))
            start = stop

    def _each(self, be: Backend, method: str, x: Array) -> Array:
        results = (getattr(dist, method)(be, part) for dist, part in self._parts(be, x))
        return be.xp.concat([be.xp.reshape(result, (*x.shape[:-1], -1)) for result in results], axis=-1)

    def _side_by_side(self, be: Backend, draws: Sequence[Array]) -> Array:
        return be.xp.concat([be.xp.reshape(x, (x.shape[0], -1)).T for x in draws], axis=0).T

    @property
    def _prefers_normal(self) -> bool:
        return self._copula is not None or all(dist._prefers_normal for dist in self.dists)

    def _draw_in(self, be: Backend, points: Array, space: Space) -> Array:
        if self._copula is not None:
            return self._of_scores(be, self._copula.scores(be, convert(be, points, space, "normal")))
        draws, start = [], 0
        for dist in self.dists:
            stop = start + (dist._dimension or 0)
            draws.append(dist._place(be, points[:, start:stop], space)[0])
            start = stop
        return self._side_by_side(be, draws)

    def _of_scores(self, be: Backend, z: Array) -> Array:
        """Draws from one normal score per coordinate. A mixture's own draw takes more, so it uses its quantile map."""

        def draw(dist: Distribution, own: Array) -> Array:
            has_one_each = dist._dimension == math.prod(dist.shape)
            return (type(dist) if has_one_each else Distribution)._draw_normal(dist, be, own)

        draws = [draw(dist, be.xp.reshape(own, (z.shape[0], -1))) for dist, own in self._parts(be, z)]
        return self._side_by_side(be, draws)

    def _sample(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, Array | None]:
        if self._copula is not None:
            return Distribution._sample(self, be, stream, rows)
        draws, faults = self._sample_each(be, stream, rows)
        return self._side_by_side(be, draws), faults

    def _icdf(self, be: Backend, u: Array) -> Array:
        if self._copula is None:
            return self._each(be, "_icdf", u)
        if self._dimension != self.shape[0] or u.shape[-1:] != self.shape:
            raise self._lacks(
                f"icdf for shape {u.shape}, as a draw takes {self._dimension} uniform numbers; use sample"
            )
        return be.xp.reshape(self._draw(be, be.xp.reshape(u, (-1, *self.shape))), u.shape)

    def _separately(self, be: Backend, method: str, x: Array) -> Array:
        if self._copula is not None:
            raise self._lacks("cdf, as its coordinates are not independent; use those of its dists, or given=")
        return self._each(be, method, x)

    def _isf(self, be: Backend, q: Array) -> Array:
        return self._separately(be, "_isf", q)

    def _cdf(self, be: Backend, x: Array) -> Array:
        return self._separately(be, "_cdf", x)

    def _sf(self, be: Backend, x: Array) -> Array:
        return self._separately(be, "_sf", x)

    def _log_terms(self, be: Backend, x: Array) -> Array:
        return self._separately(be, "_log_terms", x)

    def _logpdf(self, be: Backend, x: Array) -> Array:
        margins = sum(dist._logpdf(be, part) for dist, part in self._parts(be, x))
        if self._copula is None:
            return margins
        if not self._has_density:
            raise self._lacks("logpdf, as a copula has one only with continuous dists and a correlation of full rank")
        is_outside = be.xp.expand_dims(margins == -math.inf, axis=-1)
        tails = (be.xp.where(is_outside, 0.5, self._each(be, method, x)) for method in ("_cdf", "_sf"))
        return margins + self._copula.log_density(be, *tails)


class Mixture(_Compound):
    """One of `dists`, chosen with the probabilities `probs` (equal by default).

    The components share a shape, and are all continuous or all discrete when a density is needed.
    A draw uses one more uniform number than its components, to choose among them.

    Parameters
    ----------
    dists : list of distributions
        They may be dicts with the same names, in the same order.
    probs : 1-D array, optional
        They sum to 1.

    Examples
    --------
    >>> humps = xpmc.Mixture([xpmc.Normal(-5), xpmc.Normal(5)], [0.3, 0.7])
    >>> print(f"{humps.cdf(0):.3f}")
    0.300
    """

    probs: Array

    def __init__(self, dists: Sequence[Any], probs: Any = None) -> None:
        if not isinstance(dists, list | tuple) or not dists:
            raise TypeError(f"dists must be a list of at least one distribution, not {dists!r}")
        parts = tuple(as_distribution("each of dists", dist) for dist in dists)
        probs = probabilities("probs", [1 / len(parts)] * len(parts) if probs is None else probs, len(parts))
        super().__init__(dists=parts, probs=probs, shape=_one_shape(parts))
        _check_same_names(parts)
        _check_same_constants(parts)

    @property
    def _names(self) -> Names | None:  # type: ignore[override]
        names = [dist._names for dist in self.dists]
        return next((each for each in names if each and each.has_functions), names[0])

    def _bind(self, be: Backend) -> Self:
        parts, probs = tuple(dist._bind(be) for dist in self.dists), be.asarray(self.probs)
        _check_same_names(parts)
        return self._replace(dists=parts, probs=probs / be.xp.sum(probs), shape=_one_shape(parts))

    @property
    def _dimension(self) -> int | None:
        dimensions = [dist._dimension for dist in self.dists]
        return None if None in dimensions else 1 + max(d or 0 for d in dimensions)

    @property
    def _discrete(self) -> Any:  # type: ignore[override]
        return self.dists[0]._discrete

    @property
    def _has_density(self) -> bool:  # type: ignore[override]
        return super()._has_density and len({(dist._discrete, dist._tied) for dist in self.dists}) == 1

    @property
    def _tied(self) -> tuple[int, ...]:
        return self.dists[0]._tied

    def _choose(self, be: Backend, u: Array, draws: Sequence[Array]) -> Array:
        xp = be.xp
        chosen = position(be, xp.cumulative_sum(be.refuse_gradient(self.probs, NO_GRADIENT))[:-1], u, "left")
        chosen = be.column(chosen, 1 + len(self.shape))
        x = draws[0]
        for i in range(1, len(draws)):
            x = xp.where(chosen == i, draws[i], x)
        return x + 0 * self.probs[0]  # NaN if traced probabilities were invalid

    def _draw_in(self, be: Backend, points: Array, space: Space) -> Array:
        draws = [dist._place(be, points[:, 1 : 1 + (dist._dimension or 0)], space)[0] for dist in self.dists]
        return self._choose(be, convert(be, points[:, 0], space, "cube"), draws)

    def _sample(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, Array | None]:
        draws, faults = self._sample_each(be, stream, rows)
        return self._choose(be, stream.child(1).uniform((rows,)), draws), faults

    def _logpdf(self, be: Backend, x: Array) -> Array:
        if not self._has_density:
            raise self._lacks("logpdf")
        xp = be.xp
        terms = xp.stack([d._logpdf(be, x) + xp.log(self.probs[i]) for i, d in enumerate(self.dists)])
        peak = be.stop_gradient(xp.max(terms, axis=0))
        found = peak > -math.inf
        total = xp.sum(xp.exp(terms - xp.where(xp.isfinite(peak), peak, 0.0)), axis=0)
        return peak + xp.log(xp.where(found, total, 1.0))

    def _log_terms(self, be: Backend, x: Array) -> Array:
        self._require_scalar("coordinate-wise density")
        return self._logpdf(be, x)

    def _require_scalar(self, what: str) -> None:
        if self.shape:
            raise self._lacks(f"{what}, as its coordinates are not independent")

    def _cdf(self, be: Backend, x: Array) -> Array:
        self._require_scalar("cdf")
        return sum(self.probs[i] * dist._cdf(be, x) for i, dist in enumerate(self.dists))

    def _sf(self, be: Backend, x: Array) -> Array:
        self._require_scalar("cdf")
        return sum(self.probs[i] * dist._sf(be, x) for i, dist in enumerate(self.dists))

    def _icdf(self, be: Backend, u: Array) -> Array:
        return self._invert(be, [dist._icdf(be, u) for dist in self.dists], lambda x: self._cdf(be, x) - u)

    def _isf(self, be: Backend, q: Array) -> Array:
        return self._invert(be, [dist._isf(be, q) for dist in self.dists], lambda x: q - self._sf(be, x))

    def _invert(self, be: Backend, quantiles: list[Array], excess: Callable[[Array], Array]) -> Array:
        """The least x at which `excess` reaches 0. It lies between the components' own quantiles."""
        xp = be.xp

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = low / 2 + high / 2
            reached = excess(middle) >= 0
            return xp.where(reached, low, middle), xp.where(reached, middle, high)

        ends = be.stop_gradient(xp.stack(quantiles))
        least, most = xp.min(ends, axis=0), xp.max(ends, axis=0)
        x = be.stop_gradient(be.repeat(halve, (least, most), 2 * be.bits)[1])
        x = xp.where(excess(least) >= 0, least, x)
        if not be.is_traced(x) or self._discrete or not self._has_density:
            return x
        # Bisection has no derivative. This Newton step is 0 in value, but gives the root's implicit derivative.
        residual = excess(x)
        density = be.stop_gradient(be.clip(xp.exp(self._logpdf(be, x)), be.tiny, be.huge))
        return x - (residual - be.stop_gradient(residual)) / density


def _one_shape(dists: Sequence[Distribution]) -> tuple[int, ...]:
    shapes = {dist.shape for dist in dists if not getattr(dist, "_shape_pending", False)}
    if len(shapes) > 1:
        raise ValueError(f"dists must all draw points of one shape, but they have {sorted(shapes)}")
    return shapes.pop() if shapes else ()


def _check_same_names(dists: Sequence[Any]) -> None:
    if all(dist._names is None for dist in dists):
        return
    known = [dist._names for dist in dists if not getattr(dist, "_shape_pending", False)]
    if len({dist._names and dist._names.order for dist in dists}) > 1 or len({own.labelled() for own in known}) > 1:
        raise ValueError("dists must all name the same inputs, with the same shapes and in the same order")


def _check_same_constants(dists: Sequence[Distribution]) -> None:
    first, *others = (leaves(dist._names) for dist in dists)
    if not all(len(own) == len(first) and all(map(_is_same, first, own)) for own in others):
        raise ValueError("dists must all have the same constants; make one that differs a Discrete of one value")


def _is_same(left: Array, right: Array) -> bool:
    if is_traced(left) or is_traced(right):
        return left is right
    return np.array_equal(on_host(left), on_host(right))


Distribution._joint = Joint
