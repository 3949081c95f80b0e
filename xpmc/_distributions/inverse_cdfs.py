"""The commonest quantile maps, as functions that a backend can fuse."""

import math

from xpmc._backends import Array, Backend, fusable
from .base import strictly_between
from .spaces import Space, nearer_tail


@fusable
def uniform_quantile(be: Backend, u: Array, a: Array, b: Array) -> Array:
    """Uniform points strictly between `a` and `b`."""
    return strictly_between(be, a + (b - a) * u, be.xp.minimum(a, b), be.xp.maximum(a, b))


@fusable
def uniform_of_scores(be: Backend, z: Array, a: Array, b: Array) -> Array:
    """`uniform_quantile` for normal scores. Each point is measured from its nearer end, for precision."""
    xp, (u, v) = be.xp, _from_both_ends(be, z)
    return strictly_between(be, xp.where(u < v, a + (b - a) * u, b - (b - a) * v), xp.minimum(a, b), xp.maximum(a, b))


def with_complements(be: Backend, points: Array, space: Space) -> tuple[Array, Array]:
    """u and 1 − u, for points in either space."""
    return (points, 1 - points) if space == "cube" else _from_both_ends(be, points)


def _from_both_ends(be: Backend, z: Array) -> tuple[Array, Array]:
    """u and 1 − u for normal scores, both to full precision. The floor keeps an infinite axis's slope 1/u² finite."""
    tail = be.clip(nearer_tail(be, z), 2 * math.sqrt(be.tiny), 0.5)
    return be.xp.where(z > 0, 1 - tail, tail), be.xp.where(z > 0, tail, 1 - tail)


@fusable
def normal_quantile(be: Backend, u: Array, loc: Array, scale: Array) -> Array:
    return scaled(be, be.special("ndtri", u), loc, scale)


@fusable
def lognormal_quantile(be: Backend, u: Array, mu: Array, sigma: Array) -> Array:
    return be.xp.exp(mu + sigma * be.special("ndtri", u))


@fusable
def exponential_quantile(be: Backend, u: Array, rate: Array) -> Array:
    return be.xp.log1p(-u) / -rate


def scaled(be: Backend, z: Array, loc: Array, scale: Array) -> Array:
    fits = all(part.shape in ((), z.shape[1:]) for part in (loc, scale))
    return z if fits and z.ndim and be.surely((loc == 0) & (scale == 1)) else loc + scale * z
