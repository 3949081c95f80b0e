"""Named inputs. A run holds them side by side along one axis, and only users' code sees them as a dict."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from xpmc._backends import Array, Backend, Record, Static, map_leaves
from xpmc._results.layout import Layout, flattened, spans
from .parameters import shape_of


class Names(Record):
    """JAX sorts the keys of a dict, so `order` and `layout` alone say what comes first."""

    order: Static[tuple[str, ...]]
    """Every key, as the user listed them."""
    layout: Static[Layout]
    """The inputs that have coordinates, with their shapes."""
    constants: dict[str, Array]
    groups: dict[str, "Names"]
    """For each input that is itself a dict, the names inside it."""
    has_functions: Static[bool] = False
    """Whether any input, also inside a group, depends on earlier ones."""

    @property
    def keys(self) -> list[str]:
        return [key for key, _ in self.layout]

    def bound(self, be: Backend) -> Self:
        return map_leaves(be.asarray, self)

    def over(self, dists: Sequence[Any]) -> Self:
        """With the shapes and inner names of the inputs' distributions, some of which only a run can learn."""
        each = dict(zip(self.keys, dists, strict=True))
        groups = {key: dist._names for key, dist in each.items() if dist._names is not None}
        layout = tuple((key, dist.shape) for key, dist in each.items())
        has_functions = self.has_functions or any(group.has_functions for group in groups.values())
        return self._replace(layout=layout, groups=groups, has_functions=has_functions)

    def shown(self, be: Backend, x: Array) -> dict[str, Any]:
        """The dict for points `x` (…, coordinates). Its arrays may share memory with `x`."""
        leading = tuple(x.shape[:-1])
        parts = [be.xp.reshape(x[..., span], (*leading, *shape)) for _, span, shape in spans(self.layout)]
        return self.of_parts(be, parts, leading)

    def of_parts(self, be: Backend, parts: Sequence[Array], leading: tuple[int, ...]) -> dict[str, Any]:
        """The dict of the constants, and of as many of the other inputs as there are `parts`."""
        found: dict[str, Any] = {}
        for key, part in zip(self.keys, parts, strict=False):
            found[key] = self.groups[key].shown(be, part) if key in self.groups else be.as_result(part)
        for key, value in self.constants.items():
            # An array is not copied for each point, as it may be large.
            value = be.asarray(value)
            spread = be.xp.broadcast_to(be.copy(value), (*leading, *value.shape))
            found[key] = spread if value.ndim else be.as_result(be.copy(spread))
        return {key: found[key] for key in self.order if key in found}

    def flat(self, be: Backend, name: str, points: Any) -> Array:
        """The inverse of `shown`, for the argument `name`. Constants may be left out."""
        if not (isinstance(points, Mapping) and set(self.keys) <= points.keys() <= set(self.order)):
            raise ValueError(f"{name} must be a dict with the keys {self.keys}")
        parts, leading = {}, []
        for key, shape in self.layout:
            label, group = f"{name}[{key!r}]", self.groups.get(key)
            parts[key] = part = be.asarray(points[key]) if group is None else group.flat(be, label, points[key])
            if part.shape[(cut := part.ndim - len(shape)) :] != shape:
                raise ValueError(f"{label} must end with axes of shape {shape}, but has shape {tuple(part.shape)}")
            leading.append(part.shape[:cut])
        return flattened(be, self.layout, parts, np.broadcast_shapes(*leading))

    def labelled(self, prefix: str = "") -> Layout:
        """The `layout`, with the members of each group in its place."""
        each = (
            self.groups[key].labelled(f"{prefix}{key}.") if key in self.groups else ((prefix + key, shape),)
            for key, shape in self.layout
        )
        return sum(each, ())

    def lengths(self) -> tuple[int, ...]:
        """Of every axis in the dict of one point."""
        shapes = (*(shape for _, shape in self.layout), *map(shape_of, self.constants.values()))
        return sum((*map(tuple, shapes), *(group.lengths() for group in self.groups.values())), ())

    def owners(self) -> list[int]:
        """For each coordinate, the number of the input that it belongs to."""
        return [i for i, (_, shape) in enumerate(self.layout) for _ in range(math.prod(shape))]

    def identity(self) -> tuple[Any, ...]:
        """What identifies them to a checkpoint."""
        return self.layout, self.constants, {key: group.identity() for key, group in self.groups.items()}

    def described(self, leading: tuple[int, ...]) -> str:
        """The dict that a function gets, for an error message."""
        shapes = {key: shape_of(value) for key, value in self.constants.items()} | dict(self.layout)
        each = {key: "a dict" if key in self.groups else (*leading, *shapes[key]) for key in self.order}
        return f"a dict of arrays, with the shapes {each!r:.400}"
