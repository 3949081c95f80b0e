"""Independent points."""

from dataclasses import dataclass
from typing import Any

from xpmc._backends import Array, Backend, Stream
from xpmc._statistics.summary import Grouping
from .base import Block, Method, PointSet, Request, layout, least_units, require_budget


@dataclass(frozen=True)
class Plain(Method):
    _name = "plain"

    def _plan(self, request: Request) -> PointSet:
        require_budget(request, request.groups * least_units(request), self._name)
        return PlainPoints(name=self._name, **layout(request, request.groups, request.budget // request.groups))

    def _sample_points(self, be: Backend, stream: Stream, count: int, dimension: int) -> Array:
        return stream.uniform((dimension, count)).T


class PlainPoints(PointSet):
    def block(self, be: Backend, stream: Stream, steps: int, index: Any) -> Block:
        # A distribution with no quantile map draws from the stream itself.
        points = stream if self.dimension is None else stream.uniform((self.dimension, steps * self.groups)).T
        return Block(points, Grouping(be, self.groups))
