"""A learned map as a distribution, for `Estimate.proposal`."""

import math
from typing import Any, ClassVar, Self

from xpmc._backends import Array, Backend
from xpmc._distributions.base import Distribution, delegated
from xpmc._distributions.domains.box import Box
from xpmc._distributions.spaces import Space, convert
from .learners.map import VegasMap, identity_map
from .pilot.state import AdaptedState


def proposal_of(be: Backend, adapted: AdaptedState, source: Distribution) -> Distribution | None:
    """`source` through the first stage, if that is a map. A later map works in other coordinates than its own.

    Without a map it is None on NumPy. Elsewhere it is the identity, so that its type does not depend on values.
    """
    first = adapted.stages[0] if adapted.stages else None
    if not isinstance(first, VegasMap):
        return None if be.surely(be.adopt(True)) else Adapted(source, identity_map(be, adapted.dimension, 2))
    slopes = first.slopes if adapted.in_use is None else be.xp.where(adapted.in_use[0], first.slopes, 1.0)
    return Adapted(source, VegasMap(slopes=slopes))


class Adapted(Distribution):
    """A distribution or a box, seen through a learned map. `Estimate.proposal` is one."""

    _formerly: ClassVar[dict[str, str]] = {"_warp": "_map"}
    base: Distribution
    _map: VegasMap

    def __init__(self, base: Distribution, vegas_map: VegasMap) -> None:
        super().__init__(base=base, _map=vegas_map, shape=base.shape)

    _dimension = delegated("base._dimension")
    _discrete = delegated("base._discrete")
    _everywhere = delegated("base._everywhere")
    _has_density = delegated("base._has_density")
    _tied = delegated("base._tied")
    _names = delegated("base._names")

    def _parameters(self) -> tuple[Any, ...]:
        return self.base, self._map.slopes

    def _bind(self, be: Backend) -> Self:
        return self._replace(base=self.base._bind(be), _map=VegasMap(slopes=be.asarray(self._map.slopes)))

    def _mapped(self, be: Backend, u: Array) -> tuple[Array, Array]:
        points, jacobian = self._map.apply(be, be.copy(u.T))
        return points.T, jacobian

    def _draw(self, be: Backend, u: Array) -> Array:
        return self.base._draw(be, self._mapped(be, u)[0])

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        return self._draw(be, convert(be, z, "normal", "cube"))

    def _propose(self, be: Backend, points: Array, space: Space) -> tuple[Array, Array]:
        points, jacobian = self._mapped(be, convert(be, points, space, "cube"))
        x, log_density = self.base._propose(be, points, "cube")
        return x, log_density - be.xp.log(jacobian)

    def _coarsening(self, be: Backend) -> Array:
        return self.base._coarsening(be) * self._map.coarsening(be)

    def _misses(self, be: Backend, x: Array) -> Array:
        return self.base._misses(be, x)

    def _icdf(self, be: Backend, u: Array) -> Array:
        flat = be.xp.reshape(be.clip(u, 0.0, 1 - be.eps / 2), (-1, math.prod(self.shape)))
        if flat.shape[1] != self._dimension:
            raise self._lacks("icdf, as it maps a mixture")
        return be.xp.reshape(self._draw(be, flat), u.shape)

    def _preimage(self, be: Backend, x: Array) -> tuple[Array, Array, Array]:
        """The base's probabilities at `x`, the uniform numbers that give them, and the slopes there."""
        if self._discrete or self._dimension != math.prod(self.shape):
            raise self._lacks("cdf or logpdf of its own, as it maps a mixture or discrete values")
        levels = self.base._cdf(be, x)
        levels = be.xp.reshape(levels, (*levels.shape[: levels.ndim - len(self.shape)], self._dimension))
        return levels, *self._map.invert(be, levels)

    def _cdf(self, be: Backend, x: Array) -> Array:
        return be.xp.reshape(self._preimage(be, x)[1], x.shape)

    def _logpdf(self, be: Backend, x: Array) -> Array:
        xp, (levels, _, slopes) = be.xp, self._preimage(be, x)
        log_density = self.base._logpdf(be, x)
        if isinstance(self.base, Box):
            flat = be.clip(xp.reshape(levels, (-1, levels.shape[-1])), be.eps**2, 1 - be.eps / 2)
            log_density = log_density + xp.reshape(self.base._propose(be, flat, "cube")[1], log_density.shape)
        return log_density - xp.sum(xp.log(slopes), axis=-1)
