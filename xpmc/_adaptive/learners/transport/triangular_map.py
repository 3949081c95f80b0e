"""The stage: a few *leading* coordinates, each given those before it, and all the others normal given them.

In a hierarchy the leading ones turn out to be the shared means and spreads. The others' means, their scales, and their
scales along the axes of their correlation all follow those. So the same form fits a model whether it is centred or not.
See Parno and Marzouk (2018) for triangular maps as proposals.
"""

import math
from typing import ClassVar, Self

from xpmc._backends import Array, Backend
from xpmc._distributions.spaces import Space
from ...pilot.radial import stretched, unstretched
from ...pilot.stages import Stage, Weight
from ...pilot.weights import in_chunks

KNOTS = (-2.2, -1.4, -0.7, 0.0, 0.7, 1.4, 2.2)  # normal scores, whose quantiles give a leading coordinate its shape
_BENDS = (-1.3, 0.0, 1.3)  # where a function of a leading coordinate may change its slope
_FURTHEST = 4.0  # in normal scores; no particle lies further out, so the fitted functions are held constant there
_WIDEST = 2.0  # times the distribution's own spread; a larger scale could come only from extrapolation


def features(be: Backend, leading: Array) -> Array:
    """(F, rows): smooth functions of the `leading` scores (count, rows). Those of the first j of them come first."""
    xp, y = be.xp, be.clip(leading, -_FURTHEST, _FURTHEST)
    bent = xp.sqrt((y[:, None, :] - be.asarray(_BENDS)[:, None]) ** 2 + 0.5)
    rows = [be.full((1, y.shape[1]), 1.0)]
    for j in range(y.shape[0]):
        own, middle = y[j : j + 1, :], bent[:, len(_BENDS) // 2, :]
        rows += [own, bent[j, ...], y[:j, :] * own, middle[:j, :] * own, y[:j, :] * middle[j, :]]
    return xp.concat(rows, axis=0)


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
    """Its matrices have a row for each coordinate, in `order`, and a column for each of the `features`."""

    tag: ClassVar[str] = "transport"
    method: ClassVar[str] = "tempered"
    space: ClassVar[Space] = "normal"
    weight: ClassVar[Weight] = "log"
    order: Array
    """The coordinates, with the leading ones first."""
    quantiles: Array
    """(leading, knots), of their standardised residuals."""
    means: Array
    log_scales: Array
    axes: Array
    """Orthogonal, for the standardised residuals of the others."""
    log_widths: Array
    """Along those axes."""

    def bound(self, be: Backend) -> Self:
        # In a wider float type, the axes would be off by the narrower one's round-off.
        own = super().bound(be)
        assert own is not None
        return own._replace(axes=1.5 * own.axes - 0.5 * be.matmul(own.axes, be.matmul(own.axes.T, own.axes)))

    def coarsening(self, be: Backend) -> Array:
        typical = features(be, be.full((self.quantiles.shape[0], 1), 0.0))
        return be.clip(be.xp.max(be.xp.abs(self.means @ typical) / be.xp.exp(self.log_scales @ typical)), 1.0, be.huge)

    def _given(self, be: Backend, leading: Array) -> tuple[Array, Array, Array]:
        """The means, the log scales and the log widths."""
        basis = features(be, leading)
        widths = be.clip(be.matmul(self.log_widths, basis), math.log(be.eps), math.log(_WIDEST**2 * len(self.order)) / 2)
        return be.matmul(self.means, basis), capped(be, be.matmul(self.log_scales, basis)), widths

    def _knots(self, be: Backend) -> Array:
        return be.asarray(KNOTS) + 0 * self.quantiles

    def apply(self, be: Backend, points: Array) -> tuple[Array, Array]:
        return in_chunks(be, lambda part: self._images(be, part), points, 1)

    def _images(self, be: Backend, x: Array) -> tuple[Array, Array]:
        xp, count = be.xp, self.quantiles.shape[0]
        (leading, of_leading), (rest, of_rest) = stretched(be, x[:count, None, :]), stretched(be, x[count:, :])
        means, scales, widths = self._given(be, leading[:, 0, :])
        shaped, slopes = through_knots(be, leading[:, 0, :], self._knots(be), self.quantiles)
        z = means + xp.exp(scales) * xp.concat([shaped, be.matmul(self.axes, xp.exp(widths) * rest)], axis=0)
        log_weight = xp.sum(scales - z * z / 2, axis=0) + xp.sum(widths, axis=0) + xp.sum(slopes - of_leading, axis=0)
        return xp.take(z, be.falling_order(-self.order), axis=0), log_weight - of_rest

    def invert(self, be: Backend, images: Array) -> tuple[Array, Array]:
        """The points that it takes to `images`, and their log weights."""
        xp, count, z = be.xp, self.quantiles.shape[0], be.xp.take(images, be.integers(self.order), axis=0)
        leading, slopes, knots = z[:0, :], 0.0, self._knots(be)
        for j in range(count):
            basis, own = features(be, leading), slice(j, j + 1)
            mean, scale = (be.matmul(part[own, : basis.shape[0]], basis) for part in (self.means, self.log_scales))
            standard = (z[own, :] - mean) * xp.exp(-capped(be, scale))
            score, slope = through_knots(be, standard, self.quantiles[own, :], knots[own, :])
            leading, slopes = xp.concat([leading, score], axis=0), slopes - slope[0, :]
        means, scales, widths = self._given(be, leading)
        rest = be.matmul(self.axes.T, ((z - means) * xp.exp(-scales))[count:, :]) * xp.exp(-widths)
        (leading, of_leading), (rest, of_rest) = unstretched(be, leading[:, None, :]), unstretched(be, rest)
        log_weight = xp.sum(scales - z * z / 2, axis=0) + xp.sum(widths, axis=0) - xp.sum(of_leading, axis=0)
        return xp.concat([leading[:, 0, :], rest], axis=0), log_weight + slopes - of_rest

    def log_weight_at(self, be: Backend, images: Array) -> Array:
        return self.invert(be, images)[1]
