"""The domain of an integral: a box, or a batch of boxes, with limits that may be infinite."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from xpmc._backends import Array, Backend, Static, backend_of, map_leaves
from xpmc._backends.trees import is_traced, leaves
from xpmc._results.layout import flattened
from ..base import Measure, coarsening_at, strictly_between
from ..combinators.entries import is_numbers, names_of
from ..inverse_cdfs import uniform_of_scores, uniform_quantile, with_complements
from ..parameters import NOT_NAN, as_parameter, checked, common_shape, on_host, shape_of
from ..spaces import Space
from .open_axes import OpenAxes, OpenLimits


class Box(Measure):
    """The constant factor of this `Measure` is the product of its finite sides."""

    a: Array
    b: Array
    open_limits: Static[OpenLimits | None] = None
    """`a` and `b` as plain numbers, for one box with limits that are known and not all finite."""
    _axes: OpenAxes | None = None

    def __init__(self, a: Any, b: Any) -> None:
        _refuse_functions((a, b))
        a, b = checked("a", a, NOT_NAN), checked("b", b, NOT_NAN)
        super().__init__(a=a, b=b, shape=common_shape(a=a, b=b))

    @classmethod
    def of_ranges(cls, ranges: Any) -> "Box":
        """From a (low, high) pair, or one for each axis; or a dict of such pairs and constants."""
        if isinstance(ranges, Mapping):
            return cls._of_dict(ranges)
        _refuse_functions(ranges)
        pairs = as_parameter("the ranges", ranges)
        if shape_of(pairs)[-1:] != (2,):
            raise TypeError(
                "integrate needs limits a and b, or in their place one list with a (low, high) pair for each axis; "
                f"it was given only an a of shape {shape_of(pairs)}"
            )
        return cls(pairs[..., 0], pairs[..., 1])

    @classmethod
    def _of_dict(cls, entries: Mapping[Any, Any]) -> "Box":
        pairs = {key: pair for key in entries if (pair := _read_range(f"a[{key!r}]", entries[key]))}
        shapes = {key: common_shape(**pair) for key, pair in pairs.items()}
        names = names_of("a", entries, shapes)
        with (be := backend_of(pairs)).scope():
            ends = zip(*(pair.values() for pair in pairs.values()), strict=True)
            a, b = (flattened(be, names.layout, dict(zip(pairs, map(be.asarray, end), strict=True))) for end in ends)
        return cls(a, b)._replace(_names=names)

    @property
    def batch(self) -> tuple[int, ...]:
        return self.shape[:-1]

    @property
    def _dimension(self) -> int:
        return self.shape[-1] if self.shape else 1

    def _bind(self, be: Backend) -> Self:
        limits = None
        if is_traced(self.a) or is_traced(self.b):
            a, b = (be.xp.broadcast_to(be.asarray(end), self.shape) for end in (self.a, self.b))
            kind, (mantissa, exponent) = "traced", volume_of(be, a, b)
        else:
            a, b = on_host(self.a).astype(float), on_host(self.b).astype(float)
            if not (np.count_nonzero(a) or np.count_nonzero(b != 1)):
                kind, mantissa, exponent = "unit", np.ones(self.batch), np.zeros(self.batch)
            else:
                a, b = (a, b) if a.shape == b.shape else np.broadcast_arrays(a, b)
                _check_resolution(be, a, b)
                kind = "finite" if np.isfinite(b - a).all() else "infinite"
                mantissa, exponent = volume_of(backend_of(), a, b)
                if kind == "infinite" and not self.batch:
                    limits = tuple(a.ravel().tolist()), tuple(b.ravel().tolist())
        fields = {"a": a, "b": b, "mantissa": mantissa, "exponent": exponent}
        arrays = {name: be.asarray(value) for name, value in fields.items()}
        if self._names is not None:
            arrays["_names"] = self._names.bound(be)
        return self._replace(kind=kind, open_limits=limits, _axes=map_leaves(be.asarray, self._axes), **arrays)

    def ranges_as_corners(self, be: Backend) -> tuple[Array, Array, Array] | None:
        """Whether `a` and `b` look like the (low, high) ranges of two axes, as other libraries take them; then a, b."""
        if self.shape != (2,) or self.kind == "unit" or self._names:
            return None
        a, b = (be.stop_gradient(be.xp.broadcast_to(end, (2,))) for end in (self.a, self.b))
        return (a[0] < a[1]) & (b[0] < b[1]) & be.xp.any(a >= b), a, b

    def _parameters(self) -> tuple[Any, ...]:
        return self.a, self.b, self._names and self._names.identity()

    def _coarsening(self, be: Backend) -> Array:
        """For each box of a batch."""
        xp = be.xp
        if self.kind == "unit":
            return be.full(self.batch, 1.0)
        each = coarsening_at(be, xp.maximum(xp.abs(self.a), xp.abs(self.b)), self.b - self.a)
        return xp.max(each, axis=-1) if self.shape else each

    def _place(self, be: Backend, points: Array, space: Space) -> tuple[Array, Array | None]:
        """Points in the box, and the log Jacobian of any infinite axes with shape (rows, *batch)."""
        xp, rows = be.xp, points.shape[0]
        if self.batch:
            points = xp.reshape(points, (rows, *[1] * len(self.batch), self._dimension))
        elif not self.shape:
            points = points[:, 0]
        if self.kind == "unit" and not self.batch and space == "cube":
            return points, None

        def stretch() -> Array:
            return (uniform_quantile if space == "cube" else uniform_of_scores)(be, points, self.a, self.b)

        def unfold() -> tuple[Array, Array]:
            return self._unfold(be, *with_complements(be, points, space))

        if self.kind in ("unit", "finite"):
            # f may change its points, which a broadcast array would not allow.
            x = stretch()
            return x if x.shape[1:] == self.shape else be.copy(xp.broadcast_to(x, (rows, *self.shape))), None
        if self.kind == "infinite" or self.batch:
            return unfold()
        finite = xp.all(xp.isfinite(self.a) & xp.isfinite(self.b))
        return be.unless_in_loop(finite, unfold, lambda: (stretch(), be.full((rows,), 0.0)))

    def _unfold(self, be: Backend, u: Array, v: Array) -> tuple[Array, Array]:
        xp, (x, log_slope) = be.xp, unfolded(be, self.a, self.b, u, v)
        if self._axes is not None:
            fitted = self._axes.place(be, self.a, self.b, *(xp.reshape(part, (u.shape[0], -1)) for part in (u, v)))
            x, log_slope = (
                xp.where(self._axes.counts > 0, xp.reshape(new, u.shape), old)
                for new, old in zip(fitted, (x, log_slope), strict=True)
            )
        inside = strictly_between(be, x, xp.minimum(self.a, self.b), xp.maximum(self.a, self.b))
        return inside, xp.sum(log_slope, axis=-1) if self.shape else log_slope

    def _cdf(self, be: Backend, x: Array) -> Array:
        """The inverse of `_place`."""
        xp, open_a, open_b = be.xp, be.xp.isinf(self.a), be.xp.isinf(self.b)
        x = be.clip(x, xp.minimum(self.a, self.b), xp.maximum(self.a, self.b))
        toward_b = x * xp.sign(self.b)
        whole_line = 1 / (1 - toward_b + xp.sqrt(1 + x * x))
        half_line = xp.where(open_a, 1 / (1 + xp.abs(x - self.b)), 1 - 1 / (1 + xp.abs(x - self.a)))
        infinite = xp.where(open_a & open_b, whole_line, half_line)
        usual = xp.where(open_a | open_b, infinite, (x - self.a) / (self.b - self.a))
        if self._axes is None:
            return usual
        points = x if self.shape else x[..., None]
        fitted = self._axes.cdf(be, self.a, self.b, points)
        return xp.reshape(xp.where(self._axes.counts > 0, fitted, xp.reshape(usual, points.shape)), usual.shape)

    def _logpdf(self, be: Backend, x: Array) -> Array:
        """0 inside and −∞ outside, with shape (rows, *batch)."""
        xp = be.xp
        inside = ~((x <= xp.minimum(self.a, self.b)) | (x >= xp.maximum(self.a, self.b)))
        return xp.where(xp.all(inside, axis=-1) if self.shape else inside, be.asarray(0.0), -math.inf)


def unfolded(be: Backend, start: Array, stop: Array, u: Array, v: Array) -> tuple[Array, Array]:
    """The points at `u`, with v = 1 − u; and the log slope, which is 0 between finite limits.

    Infinite axes get rational maps, whose tails suit any f that decays like 1/x².
    """
    xp = be.xp
    open_a, open_b = xp.isinf(start), xp.isinf(stop)
    a, b = xp.where(open_a, 0.0, start), xp.where(open_b, 0.0, stop)
    # Each infinite limit adds a term that tends to that limit as u nears its end of (0, 1).
    toward_a, toward_b = xp.where(open_a, xp.sign(start), 0.0), xp.where(open_b, xp.sign(stop), 0.0)
    scale = xp.where(open_a & open_b, be.asarray(0.5), 1.0)
    width = xp.where(open_a | open_b, 0.0, b - a)
    x = xp.where(open_a, b, a) + width * u + (scale * toward_a) * (v / u) + (scale * toward_b) * (u / v)
    slope = (scale * xp.abs(toward_a)) / (u * u) + (scale * xp.abs(toward_b)) / (v * v)
    return x, xp.log(slope + be.asarray(~(open_a | open_b)))


def _read_range(name: str, entry: Any) -> dict[str, Array] | None:
    """Its two ends, or None for a constant. What could be read in two ways is refused."""
    _refuse_functions(entry)
    if not is_numbers(entry):
        raise TypeError(
            f"{name} must be a pair (low, high) or a constant, not {type(entry).__name__}; for distributions use expect"
        )
    if not isinstance(entry, list | tuple):
        if shape_of(entry)[-1:] == (2,):
            raise TypeError(f"{name} is an array of two; write a range as a tuple, and pass such a constant with args=")
        return None
    if len(entry) != 2 or all(isinstance(end, list | tuple) and len(end) == 2 for end in entry):
        raise ValueError(
            f"{name} must be one pair (low, high). For a vector, make low or high an array, as in (0, np.ones(3)); "
            "and give a constant vector as an array too"
        )
    ends = {f"the lower limit of {name}": entry[0], "its upper limit": entry[1]}
    return {label: checked(label, end, NOT_NAN) for label, end in ends.items()}


def _refuse_functions(limits: Any) -> None:
    if any(map(callable, leaves(limits))):
        raise TypeError(
            "a and b must be numbers, not functions of other coordinates; for those, integrate over a region, "
            "as in integrate(f, xpmc.Region((0, 1), (0, lambda x: 1 - x[:, 0])))"
        )


def volume_of(be: Backend, a: Array, b: Array) -> tuple[Array, Array]:
    """The signed product of the finite sides, which as one float could overflow."""
    xp = be.xp
    infinite = xp.isinf(a) | xp.isinf(b)
    direction = be.asarray(b > a) - be.asarray(b < a)
    sides = xp.where(infinite, direction, xp.where(infinite, 0.0, b) - xp.where(infinite, 0.0, a))
    sides = xp.reshape(sides, sides.shape or (1,))
    sizes = xp.log2(xp.abs(xp.where(sides == 0, 1.0, be.stop_gradient(sides))))
    # Rounding the running total, not each term, keeps every partial product near 1.
    totals = xp.round(xp.cumulative_sum(sizes, axis=-1, include_initial=True))
    return xp.prod(be.ldexp(sides, totals[..., :-1] - totals[..., 1:]), axis=-1), totals[..., -1]


def _check_resolution(be: Backend, a: Any, b: Any) -> None:
    width, reach = abs(b - a), np.maximum(abs(a), abs(b))
    if np.count_nonzero(np.isfinite(reach) & (np.maximum(width, reach) > be.huge)):
        raise ValueError(f"a and b are too far apart for float{be.bits}; use infinite limits, or rescale x")
    if np.count_nonzero((width > 0) & (width < 16 * be.eps * reach)):
        raise ValueError(
            f"a and b are so close that float{be.bits} has almost no numbers between them; integrate over x - a instead"
        )
