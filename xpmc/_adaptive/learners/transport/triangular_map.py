"""The stage: a few *leading* coordinates, each given those before it, and all the others normal given them.

In a hierarchy the leading ones turn out to be the shared means and spreads. The others' means, their scales, and their
scales along the axes of their correlation all follow those. So the same form fits a model whether it is centred or not.
Where nested Laplace approximations give the others' whole normal laws, the map only corrects those.
See Parno and Marzouk (2018) for triangular maps as proposals.
"""

import math
from typing import Any, ClassVar, Self

from xpmc._backends import Array, Backend
from xpmc._distributions.spaces import Space
from ...pilot.radial import LIGHT, stretched, unstretched
from ...pilot.stages import Stage, Weight, orthogonal
from ...pilot.weights import in_chunks
from .conditional_normals import ConditionalNormals
from .splines import Spline

BENDS = (-1.5, -0.1, 1.3)  # normal scores, at whose quantiles a function of a leading coordinate may change its slope
_WIDEST = 2.0  # times the distribution's own spread; a larger scale could come only from extrapolation


def features(be: Backend, leading: Array, bends: Array) -> tuple[Array, Array]:
    """Functions of the `leading` coordinates (count, rows): a constant and those of one each; and these with products.

    In both, those of the first j coordinates come first. Each is nearly straight beyond its `bends` (count, B).
    """
    xp, middle = be.xp, len(BENDS) // 2
    apart = (leading[:, None, :] - bends[..., None]) * (3 / (bends[:, -1] - bends[:, 0]))[:, None, None]
    own = xp.concat([apart[:, middle : middle + 1, :], xp.sqrt(apart * apart + 0.5)], axis=1)
    ones, rows = be.full((1, leading.shape[1]), 1.0), []
    for j in range(leading.shape[0]):
        earlier = xp.reshape(own[:j, ...], (j * own.shape[1], own.shape[2]))
        rows += [own[j, ...], earlier * own[j, 0, :], own[:j, 0, :] * own[j, 1 + middle, :]]
    return xp.concat([ones, *rows[::3]], axis=0), xp.concat([ones, *rows], axis=0)


def through_knots(be: Backend, x: Array, knots: Array, images: Array) -> tuple[Array, Array]:
    """The broken line from `knots` to `images` (count, K), at `x` (count, rows); and the log of its slope."""
    xp, slopes = be.xp, (images[:, 1:] - images[:, :-1]) / (knots[:, 1:] - knots[:, :-1])
    past = be.clip(x[:, None, :] - knots[:, 1:-1, None], 0.0, math.inf)
    turns, logs = slopes[:, 1:] - slopes[:, :-1], xp.log(slopes)
    values = images[:, :1] + slopes[:, :1] * (x - knots[:, :1]) + xp.sum(turns[..., None] * past, axis=1)
    return values, logs[:, :1] + xp.sum((logs[:, 1:] - logs[:, :-1])[..., None] * be.asarray(past > 0), axis=1)


def capped(be: Backend, log_scales: Array) -> Array:
    return be.clip(log_scales, math.log(16 * be.eps), math.log(_WIDEST))


class TriangularMap(Stage):
    """Its matrices have a row for each coordinate, in `order`, and a column for each of the `features`.

    The means read those with products, and the scales those without.
    """

    tag: ClassVar[str] = "transport"
    space: ClassVar[Space] = "normal"
    weight: ClassVar[Weight] = "log"
    order: Array
    """The coordinates, with the leading ones first."""
    bends: Array
    """(leading, B)."""
    knots: Array
    """(1, K): rising normal scores."""
    quantiles: Array
    """(leading, K), of their standardised residuals at those."""
    lines: Array
    """(dimension, leading). The part of the means that is linear in the leading coordinates."""
    centers: Array
    means: Array
    """The rest of them, in units of the typical scale. In a funnel's neck, their errors then shrink with it."""
    log_scales: Array
    axes: Array
    """Orthogonal, for the standardised residuals of the others."""
    log_widths: Array
    """Along those axes."""
    normals: ConditionalNormals | None = None
    """If there are any, all the above gives the others in the units of these."""
    turn: Array | None = None
    """Orthogonal. For a slanted ridge, the coordinates are those along its columns."""

    def store(self) -> dict[str, Any]:
        normals = self.normals and vars(self.normals) | {"spline": dict(vars(self.normals.spline))}
        return super().store() | {"normals": normals}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        if (normals := stored.get("normals")) is not None:
            normals = ConditionalNormals(**normals | {"spline": Spline(**normals["spline"])})
        return super().restore(stored | {"normals": normals})

    def bound(self, be: Backend) -> Self:
        own = super().bound(be)
        assert own is not None
        return own._replace(axes=orthogonal(be, own.axes), turn=None if own.turn is None else orthogonal(be, own.turn))

    def coarsening(self, be: Backend) -> Array:
        means, scales, _ = self._given(be, self.bends[:, 1:2], slice(self.bends.shape[0], None))
        return be.clip(be.xp.max(be.xp.abs(means) * be.xp.exp(-scales)), 1.0, be.huge)

    def _given(self, be: Backend, leading: Array, rows: slice) -> tuple[Array, Array, Array]:
        """The means and the log scales of those `rows`, which follow only the `leading`; and the scales' features."""
        count = leading.shape[0]
        singles, products = features(be, leading, self.bends[:count, :])
        scales = capped(be, be.matmul(self.log_scales[rows, : singles.shape[0]], singles))
        means = be.matmul(self.means[rows, : products.shape[0]], products * be.xp.exp(be.xp.mean(scales, axis=0)))
        means = means + be.matmul(self.lines[rows, :count], leading) if count else means
        return means + self.centers[rows, None], scales, singles

    def _widths(self, be: Backend, singles: Array) -> Array:
        widest = math.log(_WIDEST**2 * self.order.shape[0]) / 2
        return be.clip(be.matmul(self.log_widths, singles), math.log(be.eps), widest)

    def apply(self, be: Backend, points: Array) -> tuple[Array, Array]:
        return in_chunks(be, lambda part: self._images(be, part), points, 1)

    def _images(self, be: Backend, x: Array) -> tuple[Array, Array]:
        xp, count, z = be.xp, self.quantiles.shape[0], x[:0, :]
        leading, of_leading = stretched(be, x[:count, None, :], LIGHT)
        rest, of_rest = stretched(be, x[count:, :], LIGHT)
        shaped, slopes = through_knots(be, leading[:, 0, :], self.knots, self.quantiles)
        log_weight = xp.sum(slopes - of_leading, axis=0) - of_rest
        for j in range(count):
            mean, scale, _ = self._given(be, z, slice(j, j + 1))
            z, log_weight = xp.concat([z, mean + xp.exp(scale) * shaped[j, :]], axis=0), log_weight + scale[0, :]
        means, scales, singles = self._given(be, z, slice(count, None))
        widths = self._widths(be, singles)
        rest = means + xp.exp(scales) * be.matmul(self.axes, xp.exp(widths) * rest)
        if self.normals is not None:
            rest, of_normals = self.normals.apply(be, z, rest)
            log_weight = log_weight + of_normals
        z = xp.concat([z, rest], axis=0)
        log_weight = log_weight + xp.sum(scales + widths, axis=0) - xp.sum(z * z, axis=0) / 2
        z = xp.take(z, be.falling_order(-self.order), axis=0)
        return z if self.turn is None else be.matmul(self.turn, z), log_weight

    def invert(self, be: Backend, images: Array) -> tuple[Array, Array]:
        """The points that it takes to `images`, and their log weights."""
        images = images if self.turn is None else be.matmul(self.turn.T, images)
        xp, count, z = be.xp, self.quantiles.shape[0], be.xp.take(images, be.integers(self.order), axis=0)
        log_weight = -xp.sum(z * z, axis=0) / 2
        if self.normals is not None:
            rest, of_normals = self.normals.invert(be, z[:count, :], z[count:, :])
            z, log_weight = xp.concat([z[:count, :], rest], axis=0), log_weight + of_normals
        blocks = [self._given(be, z[:j, :], slice(j, j + 1 if j < count else None)) for j in range(count + 1)]
        means, scales, singles = *(xp.concat([block[i] for block in blocks], axis=0) for i in (0, 1)), blocks[-1][2]
        standard, widths = (z - means) * xp.exp(-scales), self._widths(be, singles)
        leading, slopes = through_knots(be, standard[:count, :], self.quantiles, self.knots)
        rest = be.matmul(self.axes.T, standard[count:, :]) * xp.exp(-widths)
        leading, of_leading = unstretched(be, leading[:, None, :], LIGHT)
        rest, of_rest = unstretched(be, rest, LIGHT)
        log_weight = log_weight + xp.sum(scales, axis=0) + xp.sum(widths, axis=0) - xp.sum(of_leading + slopes, axis=0)
        return xp.concat([leading[:, 0, :], rest], axis=0), log_weight - of_rest

    def log_weight_at(self, be: Backend, images: Array) -> Array:
        return self.invert(be, images)[1]
