"""Give standard normal points heavier tails, by a smooth change of their length alone.

The squared length t becomes a·((1 + t/4ν)⁴ − 1), where a leaves the typical length as it was. Over the range that
matters this is like Student's law with ν degrees of freedom. Unlike that, it needs no further random number, and sends
no point beyond about 30 standard deviations.
"""

from xpmc._backends import Array, Backend

_DEGREES_EACH, _LEAST_DEGREES = 1.5, 12.0  # heavier tails would waste points, and skew the replicates of a short run


def _constants(dimension: int) -> tuple[float, float]:
    span = 4 * (_LEAST_DEGREES + _DEGREES_EACH * dimension)
    return span, dimension / ((1 + dimension / span) ** 4 - 1)


def _stretch(base: Array, dimension: int) -> Array:
    """The new squared length over the old, in a form that holds at 0."""
    span, scale = _constants(dimension)
    return (scale / span) * (1 + base) * (1 + base * base)


def _log_density(be: Backend, base: Array, stretch: Array, dimension: int) -> Array:
    span, scale = _constants(dimension)
    slope = (4 * scale / span) * base * base * base / stretch
    return (1 - base) * (span / 2) - (be.xp.log(slope) + dimension / 2 * be.xp.log(stretch))


def stretched(be: Backend, x: Array) -> tuple[Array, Array]:
    """The images of `x` (…, dimension, rows), and their log density without the normal constant."""
    dimension = x.shape[-2]
    base = 1 + be.xp.sum(x * x, axis=-2) / _constants(dimension)[0]
    stretch = _stretch(base, dimension)
    return x * be.xp.sqrt(stretch)[..., None, :], _log_density(be, base, stretch, dimension)


def unstretched(be: Backend, y: Array) -> tuple[Array, Array]:
    """The points whose images are `y`, and the same log density."""
    xp, dimension = be.xp, y.shape[-2]
    squares = be.clip(xp.sum(y * y, axis=-2), 0.0, be.huge**0.5)
    base = xp.sqrt(xp.sqrt(1 + squares / _constants(dimension)[1]))
    stretch = _stretch(base, dimension)
    return y / xp.sqrt(stretch)[..., None, :], _log_density(be, base, stretch, dimension)
