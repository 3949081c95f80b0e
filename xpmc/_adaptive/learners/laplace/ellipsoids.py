"""The stage: a heavy-tailed density around each mode, on the normal scale."""

from typing import ClassVar, Self

from xpmc._backends import Array, Backend, Static
from xpmc._distributions.spaces import Space
from ...pilot.radial import HEAVY, stretched, unstretched
from ...pilot.stages import Stage, Weight, orthogonal
from ...pilot.weights import in_chunks, log_sum_exp, picked

_WIDEST = 2.0  # times the distribution's own spread; where f is that flat, its curvature says nothing


class Ellipsoids(Stage):
    """A point of component k is means[k] + axes[k] @ (widths[k]·y), where y is a standard normal point, stretched."""

    tag: ClassVar[str] = "laplace"
    method: ClassVar[str] = "laplace"
    space: ClassVar[Space] = "normal"
    weight: ClassVar[Weight] = "log"
    means: Array
    """(K, dimension)."""
    axes: Array
    """(K, dimension, dimension), orthogonal."""
    widths: Array
    shares: Array
    """(K,). They sum to 1."""
    tails: Static[float] = HEAVY

    @classmethod
    def of(cls, be: Backend, means: Array, frames: Array, shares: Array) -> Self:
        """With the covariances frames·framesᵀ."""
        xp, dimension = be.xp, means.shape[1]
        axes, widths = (1 + 0 * frames, xp.abs(frames[..., 0])) if dimension == 1 else xp.linalg.svd(frames)[:2]
        # A singular vector's sign is arbitrary, and libraries differ in it.
        signs = xp.where(xp.sqrt(2 + be.arange(dimension)) @ axes < 0, be.asarray(-1.0), 1.0)
        widths = be.clip(widths, 16 * be.eps, _WIDEST)
        return cls(means=means, axes=axes * signs[:, None, :], widths=widths, shares=shares)

    @property
    def frames(self) -> Array:
        return self.axes * self.widths[:, None, :]

    def bound(self, be: Backend) -> Self:
        # In a wider float type, the axes and shares would be off by the narrower one's round-off.
        own, xp = super().bound(be), be.xp
        assert own is not None
        return own._replace(axes=orthogonal(be, own.axes), shares=own.shares / xp.sum(own.shares))

    def coarsening(self, be: Backend) -> Array:
        spreads = be.xp.sqrt(be.dot(self.frames, self.frames))
        return be.clip(be.dot(be.xp.max(be.xp.abs(self.means) / spreads, axis=1), self.shares), 1.0, be.huge)

    def apply(self, be: Backend, points: Array) -> tuple[Array, Array]:
        if self.shares.shape[0] > 1:
            return in_chunks(be, lambda part: self._by_several(be, part), points, self.shares.shape[0])
        y, log_density = stretched(be, points, self.tails)
        z = self.means[0, :, None] + be.matmul(self.frames[0, ...], y)
        return z, be.xp.sum(be.xp.log(self.widths)) - log_density - be.xp.sum(z * z, axis=0) / 2

    def _by_several(self, be: Backend, points: Array) -> tuple[Array, Array]:
        component, x = picked(be, points, be.xp.cumulative_sum(self.shares), self.shares)
        chosen = be.asarray(component == be.integers(be.arange(self.shares.shape[0]))[:, None])
        images = self.means[..., None] + be.matmul(self.frames, stretched(be, x, self.tails)[0])
        z = be.xp.sum(chosen[:, None, :] * images, axis=0)
        return z, self.log_weight_at(be, z)

    def whitened(self, be: Backend, z: Array) -> Array:
        """(K, dimension, rows): `z` along each component's axes, in units of its widths."""
        return be.matmul(be.xp.matrix_transpose(self.axes) / self.widths[..., None], z - self.means[..., None])

    def log_parts(self, be: Backend, whitened: Array) -> Array:
        """(K, rows): each component's log density, with its share."""
        constants = be.xp.log(self.shares) - be.xp.sum(be.xp.log(self.widths), axis=1)
        return unstretched(be, whitened, self.tails)[1] + constants[:, None]

    def log_weight_at(self, be: Backend, images: Array) -> Array:
        log_density = log_sum_exp(be, self.log_parts(be, self.whitened(be, images)), 0)
        return -log_density - be.xp.sum(images * images, axis=0) / 2
