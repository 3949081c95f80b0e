"""A proposal for thousands of inputs: normal laws with independent axes, each shifted toward one way to fail."""

from typing import ClassVar, Self

from xpmc._backends import Array, Backend
from xpmc._distributions.spaces import Space
from ...pilot.importance import WeightedSample
from ...pilot.observer import Pilot
from ...pilot.stages import Stage, Weight
from ...pilot.weights import log_sum_exp, picked
from .gaps import sample_gaps


class ShiftedNormals(Stage):
    """A point of component k is means[k] + scales[k]·z, for standard normal z. Its weight is that of the mixture."""

    tag: ClassVar[str] = "shift"
    space: ClassVar[Space] = "normal"
    weight: ClassVar[Weight] = "log"
    means: Array
    """(K, dimension)."""
    scales: Array
    """(K, dimension)."""
    shares: Array
    """(K,). They sum to 1. The first component is the standard normal law."""

    def bound(self, be: Backend) -> Self:
        # In a wider float type, the sum of the shares would be off by the narrower one's round-off.
        own = super().bound(be)
        assert own is not None
        return own._replace(shares=own.shares / be.xp.sum(own.shares))

    def coarsening(self, be: Backend) -> Array:
        return be.clip(be.xp.max(be.xp.abs(self.means) / self.scales), 1.0, be.huge)

    def starves(self, be: Backend) -> Array:
        return be.adopt(False)  # in so many dimensions, the audit's wide points have no weight

    def sample_gaps(self, pilot: Pilot) -> WeightedSample | None:
        return sample_gaps(pilot, self)

    def apply(self, be: Backend, points: Array) -> tuple[Array, Array]:
        xp = be.xp
        own, images = picked(be, points, xp.cumulative_sum(self.shares), self.shares)
        images *= xp.take(self.scales.T, own, axis=1)
        images += xp.take(self.means.T, own, axis=1)
        return images, self.log_weight_at(be, images)

    def log_weight_at(self, be: Backend, images: Array, stretch: Array = 1.0) -> Array:
        """With a `stretch`, the images lie so many times further along each shift, but keep their spread."""
        xp, precisions = be.xp, self.scales**-2
        constants = xp.log(self.shares) - xp.sum(xp.log(self.scales) + self.means**2 * precisions / 2, axis=1)
        logs = be.matmul(self.means * precisions, images) * stretch + be.matmul((1 - precisions) / 2, images * images)
        return -log_sum_exp(be, logs + constants[:, None], 0)
