"""Give standard normal points heavier tails, by a smooth change of their length alone.

The squared length t becomes a·((1 + t/4ν)⁴ − 1), where a leaves the typical length as it was. Over the range that
matters this is like Student's law with ν degrees of freedom. Unlike that, it needs no further random number, and sends
no point beyond about 50 standard deviations.
"""

from typing import NamedTuple

from xpmc._backends import Array, Backend

HEAVY, LIGHT = 3.0, 12.0
"""What ν exceeds the dimension by. Heavy tails cover an exponential's, but skew the replicates of a very short run."""


class _Stretch(NamedTuple):
    dimension: int
    span: float
    scale: float

    @classmethod
    def of(cls, dimension: int, tails: float) -> "_Stretch":
        span = 4 * (tails + dimension)
        return cls(dimension, span, dimension / ((1 + dimension / span) ** 4 - 1))

    def at(self, be: Backend, base: Array) -> tuple[Array, Array]:
        """The new length over the old, in a form that holds at 0; and the log density without the normal constant."""
        xp, squares = be.xp, (self.scale / self.span) * (1 + base) * (1 + base * base)
        slopes = (4 * self.scale / self.span) * base * base * base / squares
        log_density = (1 - base) * (self.span / 2) - xp.log(slopes) - self.dimension / 2 * xp.log(squares)
        return xp.sqrt(squares)[..., None, :], log_density


def stretched(be: Backend, x: Array, tails: float) -> tuple[Array, Array]:
    """The images of `x` (…, dimension, rows), and their log density."""
    stretch = _Stretch.of(x.shape[-2], tails)
    factors, log_density = stretch.at(be, 1 + be.xp.sum(x * x, axis=-2) / stretch.span)
    return x * factors, log_density


def unstretched(be: Backend, y: Array, tails: float) -> tuple[Array, Array]:
    """The points whose images are `y`, and the same log density."""
    xp, stretch = be.xp, _Stretch.of(y.shape[-2], tails)
    squares = be.clip(xp.sum(y * y, axis=-2), 0.0, be.huge**0.5)
    factors, log_density = stretch.at(be, xp.sqrt(xp.sqrt(1 + squares / stretch.scale)))
    return y / factors, log_density
