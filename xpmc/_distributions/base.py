"""What every distribution offers to users, and to the pipeline."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from xpmc._backends import Array, Backend, Record, Static, Stream, backend_of, map_leaves
from xpmc._backends.fallback import run_with_fallback
from xpmc._backends.select import select
from xpmc._backends.trees import is_traced
from .names import Names
from .parameters import as_parameter, common_shape, on_host
from .spaces import Space, nearer_tail

LIMITS_UNDER_PROPOSAL = (
    "a and b, or a region, cannot be differentiated under a proposal, where they act as an indicator; drop it"
)


class Distribution(Record):
    """The base of xpmc's distributions: immutable, picklable, and a JAX pytree.

    Vector parameters mean independent coordinates. To make your own distribution, use `Inverse`,
    `Sampler`, `Rejection` or `Unnormalized`.
    """

    shape: Static[tuple[int, ...]]
    """The shape of one draw."""
    _discrete: Static[bool] = False
    _everywhere = False
    """Whether the density is positive on all of space, so that as a proposal it can miss nothing."""
    _has_density: Static[bool] = True
    _has_weighted_draws: ClassVar[bool] = False
    _support_parameters: ClassVar[tuple[str, ...]] = ()
    """The names of the parameters that move the support."""
    _edges: ClassVar[tuple[tuple[str, float], ...]] = ()
    """Parameters, each with a value of it at which some outcomes become impossible."""
    _names: Names | None = None
    """If it was given as a dict. Its points are then vectors all the same, until `_named` makes them a dict."""

    def icdf(self, u: Any) -> Array:
        """The quantile map, which turns uniform numbers into draws, coordinate by coordinate."""
        return self._apply("_icdf", "u", u)

    def cdf(self, x: Any) -> Array:
        """The probability of a value of at most `x`, coordinate by coordinate."""
        return self._apply("_cdf", "x", x)

    def logpdf(self, x: Any) -> Array:
        """The log density, or log probability if discrete, of each whole point: one number a point."""
        return self._apply("_logpdf", "x", x)

    def _apply(self, method: str, name: str, value: Any) -> Array:
        is_named = self._names is not None and isinstance(value, Mapping)
        value = dict(value) if is_named else as_parameter(name, value)

        def attempt(be: Backend) -> Any:
            with be.scope():
                bound = self._bind(be)
                x = bound._names.flat(be, name, value) if bound._names and is_named else be.asarray(value)
                result = getattr(bound, method)(be, x)
                if method == "_icdf":
                    return bound._named(be, be.as_result(be.xp.where((x >= 0) & (x <= 1), result, math.nan)))
                return be.as_result(result)

        def choose(library: str) -> Backend:
            return select(library, parameters=(value, self))[0]

        # A function of the user's may close over a tracer, which shows only once it is called.
        return run_with_fallback(name, attempt, backend_of(value, self), choose, lambda: False)[0]

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            is_array = hasattr(value, "dtype") and not is_traced(value)
            return np.array2string(on_host(value), separator=", ", threshold=6) if is_array else repr(value)

        public = (f"{k}={show(v)}" for k, v in self.__dict__.items() if k[0] != "_" and k != "shape")
        return f"{type(self).__name__}({', '.join(public)})"

    def _parameters(self) -> tuple[Any, ...]:
        """The values that identify it to a checkpoint. Only public names count, as they can never change."""
        public = (value for name, value in sorted(vars(self).items()) if name[0] != "_" and name not in self._static)
        return *public, self._names and self._names.identity()

    def _entries(self) -> dict[str, Any] | None:
        """The dict that it was made from, if that alone defines it."""
        return None

    def _of_each_point(self, rows: int) -> "Distribution":
        """Built with the points along its parameters' first axis, it is given the shape of one point's draw.

        Its formulas then pair each of so many `rows` with that row's parameters, by broadcasting.
        """
        if self._dimension is None:
            raise TypeError(f"a {type(self).__name__} has no quantile map, so it cannot vary by point; use Inverse")
        if self.shape[:1] != (rows,):
            raise ValueError(f"the parameters of its {type(self).__name__} give the shape {self.shape}")
        return self._replace(shape=self.shape[1:])

    # The pipeline's side. These take a backend, and expect `_bind` to have been called.

    @property
    def _dimension(self) -> int | None:
        """How many uniform numbers one draw needs; None without a quantile map."""
        return math.prod(self.shape)

    @property
    def _prefers_normal(self) -> bool:
        return False

    @property
    def _is_product(self) -> bool:
        """Whether its coordinates are known to be independent, and any `icdf` and `cdf` treat them one by one."""
        return math.prod(self.shape) == 1

    @property
    def _tied(self) -> tuple[int, ...]:
        """The coordinates that the others determine, and that its density therefore leaves out."""
        return ()

    @property
    def _has_atoms(self) -> bool:
        """Whether single values may have a probability, as they also do in a mixture that is only partly discrete."""
        return bool(self._discrete)

    def _bind(self, be: Backend) -> Self:
        """This distribution with its parameters on the backend's device and in its float type."""
        return self._replace(**{k: _bound(be, v) for k, v in self.__dict__.items() if k not in self._static})

    def _named(self, be: Backend, x: Array) -> Any:
        """The points `x` as users' code sees them: a dict if the inputs have names, and otherwise `x` itself."""
        return x if self._names is None else self._names.shown(be, x)

    def _draw(self, be: Backend, u: Array) -> Array:
        """Points of shape (rows, *shape) from uniform numbers of shape (rows, dimension)."""
        return self._inside(be, self._icdf(be, be.xp.reshape(u, (u.shape[0], *self.shape))))

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        """`_draw` for normal scores. Above the median it uses `_isf`, so that both tails keep full precision."""
        xp = be.xp
        z = xp.reshape(z, (z.shape[0], *self.shape))
        upper, tail = z > 0, nearer_tail(be, z)
        below, above = self._icdf(be, xp.where(upper, 0.5, tail)), self._isf(be, xp.where(upper, tail, 0.5))
        return self._inside(be, xp.where(upper, above, below))

    def _without_gradient(self, be: Backend) -> Self:
        return be.stop_gradient(self)

    def _median(self, be: Backend) -> Array:
        """One point of the support, of shape (1, *shape). It needs a quantile map."""
        assert self._dimension is not None
        return self._without_gradient(be)._draw(be, be.full((1, self._dimension), 0.5))

    def _place(self, be: Backend, points: Array, space: Space) -> tuple[Array, Array | None]:
        return self._draw(be, points) if space == "cube" else self._draw_normal(be, points), None

    def _place_random(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, None, Array | None]:
        x, faults = self._sample(be, stream, rows)
        return x, None, faults

    def _sample(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, Array | None]:
        """Independent draws, and any faults of a rejection sampler."""
        assert self._dimension is not None
        return self._draw(be, stream.uniform((self._dimension, rows)).T), None

    def _propose(self, be: Backend, points: Array, space: Space) -> tuple[Array, Array]:
        """The draws for these points, and the log density at each."""
        x = self._place(be, points, space)[0]
        return x, self._logpdf(be, x)

    def _misses(self, be: Backend, x: Array) -> Array:
        """Which points could never be drawn."""
        return self._logpdf(be, x) == -math.inf

    def _crowded(self, be: Backend) -> float:
        """Roughly, the share of draws that are nearer to 0 or 1 than floats can tell."""
        return 0.0

    _joint: ClassVar[Any]
    """`Joint`. Its module imports `as_distribution`, which therefore cannot import it in turn."""

    def _coarsening(self, be: Backend) -> Array:
        """The factor by which rounding makes the draws coarser than uniform numbers of the same float type."""
        return 1.0

    def _inside(self, be: Backend, x: Array) -> Array:
        """Move draws that were rounded onto an end of the support back inside it."""
        return x

    def _logpdf(self, be: Backend, x: Array) -> Array:
        terms = self._log_terms(be, x)
        return be.xp.sum(terms, axis=tuple(range(-len(self.shape), 0))) if self.shape else terms

    def _log_terms(self, be: Backend, x: Array) -> Array:
        """The log density of each coordinate."""
        raise self._lacks("logpdf")

    def _icdf(self, be: Backend, u: Array) -> Array:
        raise self._lacks("icdf")

    def _cdf(self, be: Backend, x: Array) -> Array:
        raise self._lacks("cdf")

    def _sf(self, be: Backend, x: Array) -> Array:
        """1 − cdf. Families override this and its inverse to stay accurate in the upper tail."""
        return 1 - self._cdf(be, x)

    def _isf(self, be: Backend, q: Array) -> Array:
        return self._icdf(be, 1 - q)

    def _lacks(self, what: str) -> TypeError:
        return TypeError(f"this {type(self).__name__} distribution has no {what}")


def _bound(be: Backend, value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_bound(be, item) for item in value)
    if isinstance(value, Distribution):
        return value._bind(be)
    return be.asarray(value) if isinstance(value, float) or hasattr(value, "dtype") else value


class Family(Distribution):
    """Independent coordinates, whose parameters broadcast together."""

    _is_product = True

    def __init__(self, **parameters: Array) -> None:
        super().__init__(**parameters, shape=common_shape(**parameters))


class Measure(Distribution):
    """Lebesgue measure on the domain of an integral. A constant factor is kept apart as mantissa · 2**exponent."""

    kind: Static[str] = ""
    """Set by `_bind`: "unit" if that factor is 1; else "finite", "infinite", or "traced" for abstract limits."""
    mantissa: Array = None
    exponent: Array = None

    @property
    def batch(self) -> tuple[int, ...]:
        return ()

    def _with_fixed_limits(self, be: Backend) -> Self:
        return map_leaves(lambda leaf: be.refuse_gradient(leaf, LIMITS_UNDER_PROPOSAL), self)

    def _draw(self, be: Backend, u: Array) -> Array:
        return self._place(be, u, "cube")[0]

    def _propose(self, be: Backend, points: Array, space: Space) -> tuple[Array, Array]:
        x, log_slope = self._place(be, points, space)
        log_volume = be.xp.log(be.xp.abs(self.mantissa)) + self.exponent * math.log(2)
        return x, -log_volume - (be.full(points.shape[:1], 0.0) if log_slope is None else log_slope)


def delegated(path: str) -> Any:
    """A property that reads the dotted `path`, for a class that wraps a distribution."""
    return property(operator.attrgetter(path))


def on_support(be: Backend, inside: Array, x: Array, safe: Any, formula: Callable[[Array], Array]) -> Array:
    """`formula(x)` where `inside`, and −∞ elsewhere. Outside, `formula` gets `safe`, so that gradients stay finite."""
    if be.surely(inside):
        return formula(x)
    outside = be.xp.where(be.xp.isnan(x), x, -math.inf)
    return be.xp.where(inside, formula(be.xp.where(inside, x, safe)), outside)


def coarsening_at(be: Backend, place: Array, width: Array) -> Array:
    """The `_coarsening` of coordinates that span `width` around `place`. Floats are sparser far from 0."""
    ratio = be.xp.abs(be.asarray(place)) / (2 * be.xp.abs(be.asarray(width)))
    return be.xp.where((ratio > 1) & (ratio < math.inf), ratio, 1.0)


def strictly_between(be: Backend, x: Array, low: Array, high: Array) -> Array:
    """`x`, kept at least one float away from each finite end."""
    return be.clip(x, *be.remembered(_inner_ends, low, high))


def _inner_ends(be: Backend, low: Array, high: Array) -> tuple[Array, Array]:
    xp = be.xp
    low, high = be.stop_gradient((low, high))
    inner_low = low + xp.where(xp.isfinite(low), xp.abs(low) * be.eps + be.tiny, 0.0)
    inner_high = high - xp.where(xp.isfinite(high), xp.abs(high) * be.eps + be.tiny, 0.0)
    return inner_low, inner_high
