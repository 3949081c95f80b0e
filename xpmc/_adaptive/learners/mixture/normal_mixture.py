"""A mixture of normal distributions as a proposal, on the normal scale.

Each component comes in several tiers, which share its mean and axes and differ in width. The wide tiers bound the
weights where the fit is too narrow (Hesterberg, 1988). Every point is weighted by the density of the whole mixture.
"""

import math
from typing import ClassVar, Self

from xpmc._backends import Array, Backend, fusable
from xpmc._distributions.spaces import Space
from ...pilot.stages import Stage, Weight, orthogonal
from ...pilot.weights import in_chunks, log_sum_exp, picked


class NormalMixture(Stage):
    """A point of component k and tier t is means[k] + units[k]·(axes[k] @ (widths[k, t]·z)), for standard normal z."""

    tag: ClassVar[str] = "mixture"
    method: ClassVar[str] = "tempered"
    space: ClassVar[Space] = "normal"
    weight: ClassVar[Weight] = "log"
    means: Array
    """(K, dimension)."""
    units: Array
    """(K, dimension). They take out scales that differ too much for one eigendecomposition."""
    axes: Array
    """(K, dimension, dimension), orthogonal. The thinnest axis comes first, where the points are most even."""
    widths: Array
    """(K, T, dimension)."""
    shares: Array
    """(K, T). They sum to 1."""
    tables: tuple[tuple[Array, ...], tuple[Array, ...]] | None = None

    def bound(self, be: Backend) -> Self:
        # In a wider float type, the axes and shares would be off by the narrower one's round-off.
        own, xp = super().bound(be), be.xp
        assert own is not None
        return own._replace(axes=orthogonal(be, own.axes), shares=own.shares / xp.sum(own.shares))

    def coarsening(self, be: Backend) -> Array:
        xp = be.xp
        spreads = self.units * xp.sqrt(be.dot(self.axes**2, self.widths[:, 1:2, :] ** 2))
        by_component = xp.max(xp.abs(self.means) / spreads, axis=1) * xp.sum(self.shares, axis=1)
        return be.clip(xp.sum(by_component), 1.0, be.huge)

    def _for_draws(self, be: Backend) -> tuple[Array, ...]:
        shares = be.xp.reshape(self.shares, (-1,))
        return be.xp.cumulative_sum(shares), shares, self.widths, self.units[..., None] * self.axes, self.means

    def _for_densities(self, be: Backend, log_shares: Array) -> tuple[Array, ...]:
        xp = be.xp
        volumes = xp.sum(xp.log(self.widths), axis=-1) + xp.sum(xp.log(self.units), axis=-1, keepdims=True)
        whitening = xp.matrix_transpose(self.axes) / self.units[:, None, :]
        return self.means, be.contiguous(whitening), -0.5 / self.widths**2, log_shares - volumes

    def _tables(self, be: Backend) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        return self.tables or (self._for_draws(be), self._for_densities(be, be.xp.log(self.shares)))

    def prepared(self, be: Backend) -> Self:
        return self._replace(tables=self._tables(be))

    def apply(self, be: Backend, points: Array) -> tuple[Array, Array]:
        (count, tiers), (for_draws, for_densities) = self.shares.shape, self._tables(be)

        def through(part: Array) -> tuple[Array, Array]:
            images = mixture_draws(be, part, *for_draws)
            return images, -mixture_log_density(be, images, *for_densities)

        return in_chunks(be, through, points, count * -(-tiers // points.shape[0]))

    def starves(self, be: Backend) -> Array:
        return be.adopt(False)  # its widest tiers go further out than an audit does

    def log_weight_at(self, be: Backend, images: Array) -> Array:
        return -self.log_density(be, images)

    def log_tiers(self, be: Backend, z: Array) -> Array:
        """(K, T, rows): the log density of each tier at `z`, less that of the standard normal."""
        return _log_terms(be, z, *self._for_densities(be, 0.0)) + be.xp.sum(z * z, axis=0) / 2

    def log_density(self, be: Backend, z: Array) -> Array:
        """Of the whole mixture, less that of the standard normal."""
        return mixture_log_density(be, z, *self._for_densities(be, be.xp.log(self.shares)))


@fusable
def mixture_draws(
    be: Backend, z: Array, ends: Array, shares: Array, widths: Array, frames: Array, means: Array
) -> Array:
    xp, (count, tiers, dimension), (tier, scaled) = be.xp, widths.shape, picked(be, z, ends, shares)
    scaled = scaled * xp.take(xp.reshape(widths, (-1, dimension)).T, tier, axis=1)
    component = tier // tiers
    chosen = be.asarray(component == be.integers(be.arange(count))[:, None])
    apart = xp.reshape(chosen[:, None, :] * scaled, (count * dimension, -1))
    side_by_side = xp.reshape(xp.permute_dims(frames, (1, 0, 2)), (dimension, -1))
    return be.matmul(side_by_side, apart) + xp.take(means.T, component, axis=1)


@fusable
def mixture_log_density(
    be: Backend, z: Array, means: Array, whitening: Array, precisions: Array, constants: Array
) -> Array:
    logs = be.xp.reshape(_log_terms(be, z, means, whitening, precisions, constants), (-1, z.shape[1]))
    return log_sum_exp(be, logs, 0) + be.xp.sum(z * z, axis=0) / 2


def _log_terms(be: Backend, z: Array, means: Array, whitening: Array, precisions: Array, constants: Array) -> Array:
    along = be.matmul(whitening, z - means[..., None])
    logs = be.matmul(precisions, be.clip(along * along, 0.0, math.sqrt(be.huge)))
    logs += constants[..., None]
    return logs
