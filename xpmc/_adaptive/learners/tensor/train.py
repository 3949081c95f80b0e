"""A control variate in tensor-train form (Oseledets, 2011): a product of small matrices, one for each axis.

Each matrix is a combination of a few functions of its own coordinate, and those are piecewise Chebyshev series. The
coordinates are independent, so the product's mean is the product of the matrices' means.
"""

from typing import ClassVar, Self

from xpmc._backends import Array, Backend, Static, fusable
from ...pilot.stages import Stage
from .mass_points import cells_of, mass_points

_CHUNK_ROWS = 4096  # so that the temporaries stay in cache
UNUSED = 2.0**20  # a piece that only pads an array starts here, beyond every coordinate


class TensorTrain(Stage):
    """Each tuple has an entry for each axis."""

    tag: ClassVar[str] = "tensor"
    method: ClassVar[str] = "tensor"
    is_normal: Static[tuple[bool, ...]]
    """Whether the axis's coordinate is the normal score of u, and not u itself."""
    order: Array
    """The coordinate of the points that each axis of the train reads."""
    pieces: tuple[Array, ...]
    """(3, pieces): where each starts; and the center and the half-width of its series, beyond which it is constant."""
    series: tuple[Array, ...]
    """(pieces, functions, degree + 1)."""
    cores: tuple[Array, ...]
    """(rank after, functions, rank before). The last rank counts the columns of all outputs."""
    mean: Array
    """(P, K)."""
    noise: Array
    """(P, K). How far the mean of f may be from `mean` in ways that no sample would show."""

    def centered(self, be: Backend, u: Array) -> Array:
        return be.xp.reshape(self.values(be, u), (*self.mean.shape, u.shape[1])) - self.mean[..., None]

    def values(self, be: Backend, u: Array) -> Array:
        """(columns of all outputs, rows)."""
        rows, u = u.shape[1], be.xp.take(u, be.integers(self.order), axis=0)
        step = _CHUNK_ROWS if be.draw_numbers else rows
        parts = [self._values(be, u[:, start : min(start + step, rows)]) for start in range(0, rows, step)]
        return parts[0] if len(parts) == 1 else be.xp.concat(parts, axis=1)

    def _values(self, be: Backend, u: Array) -> Array:
        product = be.full((1, u.shape[1]), 1.0)
        for axis, core in enumerate(self.cores):
            x = be.special("ndtri", u[axis, :]) if self.is_normal[axis] else u[axis, :]
            product = through_core(be, product, x, self.pieces[axis], self.series[axis], core)
        return product

    def toward_mass(self, be: Backend, u: Array) -> tuple[Array, Array] | None:
        xp, parts = be.xp, zip(self.pieces, self.series, self.cores, self.is_normal, strict=True)
        axes = [cells_of(be, pieces, pieces[0, :] < UNUSED, *others) for pieces, *others in parts]
        # The noise follows each output's size, where its mean may be 0.
        noise = xp.reshape(self.noise, (-1,))
        loads = xp.where(noise > 0, xp.min(xp.where(noise > 0, noise, be.huge)) / (noise + be.tiny), 0.0)
        images, log_weight = mass_points(be, axes, loads, u[: len(axes), :])
        if len(axes) < u.shape[0]:
            return xp.concat([images, u[len(axes) :, :]], axis=0), log_weight
        return xp.take(images, be.falling_order(-self.order), axis=0), log_weight

    def round_off(self, be: Backend) -> Array:
        return self.noise

    def bound(self, be: Backend) -> Self | None:
        return super().bound(be) if str(self.mean.dtype).endswith(f"float{be.bits}") else None


@fusable
def through_core(be: Backend, product: Array, x: Array, pieces: Array, series: Array, core: Array) -> Array:
    """`product` (rank before, rows), times one axis's matrix at each of its coordinates `x`."""
    xp, (after, count, before), functions = be.xp, core.shape, _functions(be, x, pieces, series)
    if count == 1:
        return (core[:, 0, :] * product if before == 1 else be.matmul(core[:, 0, :], product)) * functions
    terms = xp.reshape(be.matmul(xp.reshape(core, (-1, before)), product), (after, count, -1))
    terms *= functions
    return xp.sum(terms, axis=1)


def _functions(be: Backend, x: Array, pieces: Array, series: Array) -> Array:
    xp, (count, functions, terms) = be.xp, series.shape
    if count == 1:
        return be.matmul(series[0, ...], be.chebyshev(be.clip((x - pieces[1, 0]) / pieces[2, 0], -1.0, 1.0), terms))
    piece = be.search(pieces[0, 1:], x)
    t = be.clip((x - be.lookup(pieces[1, :], piece)) / be.lookup(pieces[2, :], piece), -1.0, 1.0)
    # One matrix product for every piece's series is quicker than gathering each point's coefficients.
    values = xp.reshape(be.matmul(xp.reshape(series, (-1, terms)), be.chebyshev(t, terms)), (count, functions, -1))
    values *= be.asarray(piece == be.integers(be.arange(count))[:, None])[:, None, :]
    return xp.sum(values, axis=0)
