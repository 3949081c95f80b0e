"""Pairs of points u and 1 − u. The unit is the average of a pair."""

from dataclasses import dataclass
from typing import Any

from xpmc._backends import Array, Backend, Stream
from xpmc._statistics.summary import Grouping
from .base import Block, Method, PointSet, Request, layout, least_units, require_budget


@dataclass(frozen=True)
class Antithetic(Method):
    _name = "antithetic"

    def _plan(self, request: Request) -> PointSet:
        step = 2 * request.groups
        require_budget(request, step * least_units(request), self._name)
        return AntitheticPoints(name=self._name, **layout(request, step, request.budget // step))

    def _sample_points(self, be: Backend, stream: Stream, count: int, dimension: int) -> Array:
        u = stream.uniform((dimension, (count + 1) // 2))
        return be.xp.concat([u, 1 - u], axis=1).T[:count, :]


class AntitheticPoints(PointSet):
    def block(self, be: Backend, stream: Stream, steps: int, index: Any) -> Block:
        u = stream.uniform((self.dimension, steps * self.groups))
        # Partners are stored in reverse order, so that they fall in different buckets and both can count as extremes.
        return Block(be.xp.concat([u, 1 - be.xp.flip(u, axis=1)], axis=1).T, _Pairs(be, self.groups))


class _Pairs(Grouping):
    rows_are_units = False

    def units(self, center: Array, deviations: Array) -> tuple[Array, None]:
        half = deviations.shape[-1] // 2
        partners = self.be.xp.flip(deviations[..., half:], axis=-1)
        return self.split((deviations[..., :half] + partners) * 0.5, -1), None

    def labels(self, rows: int) -> Array:
        half = super().labels(rows // 2)
        return self.be.xp.concat([half, self.be.xp.flip(half)])
