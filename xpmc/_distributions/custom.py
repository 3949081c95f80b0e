"""Distributions that the user defines with functions."""

import math
from collections.abc import Callable
from typing import Any, Self

from xpmc import _arguments
from xpmc._backends import Array, Backend, Static, Stream
from xpmc._backends.streams import open_stream
from .base import Distribution
from .impossible import without_stand_ins
from .mistakes import explained_call
from .names import Names
from .spaces import convert

_ONE_BY_ONE = "wrap it as lambda x: np.array([g(point) for point in x])"


def one_number_each(
    be: Backend, function: Callable[..., Any], name: str, x: Array, ndim: int, names: Names | None = None
) -> Array:
    """Call a user's log density or limit on points with `ndim` axes each, and check what it returns."""

    def call(x: Array) -> Any:
        return be.call_user(function, x if names is None else names.shown(be, x))

    result = explained_call(name, call, be.copy(x), _ONE_BY_ONE if names is None else "loop over the points", names)
    be.is_ready(result)  # raises NeedsJax if the function closes over a tracer
    result = be.copy(be.asarray(result))  # the function may hand back the same buffer each time
    wanted = x.shape[: x.ndim - ndim]
    if result.shape == wanted:
        return result
    if result.shape == (*wanted, 1):
        return result[..., 0]
    if result.ndim == 0 and not be.depends_on_input(lambda x: be.asarray(call(x)), x, result):
        return be.xp.broadcast_to(result, wanted)
    given = f"points of shape {x.shape}" if names is None else f"{names.described(wanted)},"
    fix = "Take coordinate i as x[:, i], and sum over the others" if names is None else "Sum over a vector"
    raise ValueError(
        f"{name} was given {given} and returned shape {result.shape}; it must return one "
        f"number a point, shape {wanted}. {fix} with axis=-1"
    )


class _WithDensity(Distribution):
    _density: Static[Callable[..., Any] | None]
    _map: Static[Callable[..., Any]]
    _shape_pending: Static[bool] = False

    @property
    def _has_density(self) -> bool:  # type: ignore[override]
        return self._density is not None

    def _logpdf(self, be: Backend, x: Array) -> Array:
        if self._density is None:
            raise self._lacks("logpdf; pass logpdf= when you build it")
        return one_number_each(be, self._density, "logpdf", x, len(self.shape))


def _checked_fields(name: str, function: Any, logpdf: Any, discrete: Any) -> dict[str, Any]:
    return {
        "_map": _arguments.function(name, function),
        "_density": None if logpdf is None else _arguments.function("logpdf", logpdf),
        "_discrete": _arguments.flag("discrete", discrete),
    }


class Inverse(_WithDensity):
    """The distribution with a given quantile function. It works with every method.

    Parameters
    ----------
    icdf : callable
        Maps uniform numbers of shape (n,) to draws of the same shape.
    logpdf : callable, optional
        The normalised log density, needed on either side of importance sampling.
    dimension : int, optional
        If given, `icdf` maps shape (n, dimension) to the same shape.
    discrete : bool
        Whether `logpdf` is a log probability, as `series` needs.

    Examples
    --------
    >>> rising = xpmc.Inverse(lambda u: u**0.5)
    >>> print(f"{xpmc.expect(lambda x: x, rising, rng=0).value:.4f}")
    0.6667
    """

    def __init__(
        self,
        icdf: Callable[..., Any],
        logpdf: Callable[..., Any] | None = None,
        *,
        dimension: int | None = None,
        discrete: bool = False,
    ) -> None:
        fields = _checked_fields("icdf", icdf, logpdf, discrete)
        shape = () if dimension is None else (_arguments.whole_number("dimension", dimension),)
        super().__init__(**fields, shape=shape)

    def _of_each_point(self, rows: int) -> Distribution:
        return self  # its functions close over the points' parameters, and get a row for each

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        # The user's function takes only u, so the upper tail is cut off at the last float below 1.
        return self._draw(be, convert(be, z, "normal", "cube"))

    def _icdf(self, be: Backend, u: Array) -> Array:
        x = be.asarray(be.call_user(self._map, be.copy(u)))
        if x.shape != u.shape:
            raise ValueError(
                f"icdf was given shape {u.shape} and returned shape {x.shape}; they must be equal. "
                "For vectors, pass dimension= to Inverse"
            )
        return be.copy(x)  # as in `one_number_each`


class Sampler(_WithDensity):
    """The distribution of whatever a function draws. It has no quantile map, so it is sampled plainly.

    Parameters
    ----------
    draw : callable
        ``draw(rng, n)`` returns `n` independent points along axis 0. `rng` is the backend's own
        generator, or a JAX key. It is called once more, with a small `n`, to learn the shape.
    logpdf : callable, optional
        The normalised log density, needed on either side of importance sampling.
    discrete : bool
        Whether `logpdf` is a log probability, as `series` needs.

    Examples
    --------
    >>> dice = xpmc.Sampler(lambda rng, n: rng.integers(1, 7, n))
    >>> print(f"{xpmc.expect(lambda x: x, dice, rng=0).value:.1f}")
    3.5
    """

    _dimension = None
    source: Any = None
    """The SciPy object behind it, if it was made from one."""

    def __init__(
        self, draw: Callable[..., Any], logpdf: Callable[..., Any] | None = None, *, discrete: bool = False
    ) -> None:
        super().__init__(**_checked_fields("draw", draw, logpdf, discrete), _shape_pending=True, shape=())

    @property
    def _is_product(self) -> bool:
        return not self._shape_pending and super()._is_product

    def _bind(self, be: Backend) -> Self:
        with be.scope():
            shape = self._sample(be, open_stream(0, be), 7)[0].shape[1:]
        return self._replace(shape=tuple(shape), _shape_pending=False)

    def _sample(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, None]:
        x = be.copy(be.adopt(be.call_user(self._map, stream.native(), rows)))  # as in `one_number_each`
        if x.shape[:1] != (rows,):
            raise ValueError(f"draw(rng, {rows}) returned shape {x.shape}; its first axis must have length {rows}")
        return be.asarray(x) if be.xp.isdtype(x.dtype, "real floating") else x, None


class Unnormalized(Distribution):
    """A density known only up to a constant, such as a Bayesian posterior.

    It needs a `proposal`, and gives the self-normalised estimator. The log of the constant comes
    back as `Estimate.log_normalizer`.

    Parameters
    ----------
    log_density : callable
        Returns one number a point, and −∞ where the density is 0.

    Examples
    --------
    >>> target = xpmc.Unnormalized(lambda x: -(x**4))
    >>> est = xpmc.expect(lambda x: x**2, target, proposal=xpmc.Normal(), rng=0)
    >>> print(f"{est.value:.3f} {est.log_normalizer.value:.3f}")
    0.338 0.595
    """

    _dimension = None
    log_density: Static[Callable[..., Any]]

    def __init__(self, log_density: Callable[..., Any]) -> None:
        super().__init__(log_density=_arguments.function("log_density", log_density), shape=())

    def _logpdf(self, be: Backend, x: Array) -> Array:
        logs = one_number_each(be, self.log_density, "log_density", x, len(self.shape), self._names)
        return without_stand_ins(be, logs)

    def _apply(self, method: str, name: str, value: Any) -> Array:
        raise self._lacks(f"{method[1:]}, as its normalising constant is unknown")

    def _sample(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, None]:
        raise TypeError("an Unnormalized density cannot be drawn from; pass it to expect with a proposal")


def point_size(dist: Distribution) -> int:
    """How many numbers one draw occupies, as uniforms or as a point."""
    return max(math.prod(dist.shape), dist._dimension or 1)
