"""Independent Latin hypercubes. One gives no error bar, so the unit is a whole hypercube."""

from dataclasses import dataclass
from typing import Any

from xpmc._backends import Array, Backend, Stream
from xpmc._distributions.spaces import inside_unit
from xpmc._statistics.summary import Grouping
from .base import Block, Method, PointSet, Request, layout, least_units, require_budget
from .jump_finder import largest_step

_LEAST_HYPERCUBES = 32
_SEQUENTIAL_SIZE = 128


@dataclass(frozen=True)
class Latin(Method):
    _name = "latin"

    def _plan(self, request: Request) -> PointSet:
        require_budget(request, request.groups * least_units(request), self._name)
        # The controls' coefficients are fitted to the means of whole hypercubes, so each control needs more of them.
        size = min(request.budget // (_LEAST_HYPERCUBES * (1 + request.controls)), request.rows // request.groups)
        step = max(min(size, _SEQUENTIAL_SIZE) if request.sequential else size, 1) * request.groups
        return LatinPoints(name=self._name, **layout(request, step, request.budget // step))

    def _sample_points(self, be: Backend, stream: Stream, count: int, dimension: int) -> Array:
        return _hypercubes(be, stream, dimension, 1, count, sorted_axes=0)


class LatinPoints(PointSet):
    even = True

    def block(self, be: Backend, stream: Stream, steps: int, index: Any) -> Block:
        size = self.step_rows // self.groups
        points = _hypercubes(be, stream, self.dimension, steps * self.groups, size, sorted_axes=1)
        return Block(points, _Hypercubes(be, self.groups, size, points))


def _hypercubes(be: Backend, stream: Stream, dimension: int, count: int, size: int, sorted_axes: int) -> Array:
    xp = be.xp
    # An average depends only on how the axes are paired, so one axis needs no shuffle. It gets a random cyclic shift,
    # or the extremes of all hypercubes would fall in the same few buckets, which keep only one each.
    turned = be.arange(size) + xp.floor(size * stream.child(2).uniform((1, count, 1)))
    cells = [xp.where(turned < size, turned, turned - size)] if sorted_axes else []
    if dimension > sorted_axes:
        keys = stream.child(0).uniform((dimension - sorted_axes, count, size))
        cells.append(be.asarray(xp.argsort(keys, axis=-1, stable=False)))
    u = (xp.concat(cells, axis=0) + stream.child(1).uniform((dimension, count, size))) / size
    return xp.reshape(inside_unit(be, u), (dimension, -1)).T


class _Hypercubes(Grouping):
    rows_are_units = False

    def __init__(self, be: Backend, groups: int, size: int, points: Array) -> None:
        super().__init__(be, groups)
        self.size, self.line = size, be.copy(points[:size, 0]) if points.shape[1] == 1 else None

    def units(self, center: Array, deviations: Array) -> tuple[Array, None]:
        return self.be.xp.sum(self.split(deviations, -1, self.size), axis=-1) / self.size, None

    def leading(self, rows: int) -> tuple[Grouping, int] | None:
        step = self.groups * self.size
        return (self, rows - rows % step) if rows >= 3 * step else None

    def jump(self, deviations: Array) -> Array | None:
        return None if self.line is None else largest_step(self.be, self.line, deviations[..., : self.size])
