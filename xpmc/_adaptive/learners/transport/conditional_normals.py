"""Normal laws for the other coordinates, whose means and whole covariances follow the leading ones smoothly."""

import math
from typing import Self

import numpy as np

from xpmc._backends import Array, Backend, Record
from .splines import Spline

_NEGLIGIBLE = 0.005  # in the log density; the shears that are left out may cost so much together
_MOST_SHEARS = 24  # each costs a matrix product at every point of the run
_GOOD = 0.05  # in the log density; a spline is not judged by errors below this


class ConditionalNormals(Record):
    """For a standard normal y, the point x has (1 + Σ load·shear) @ (x − means) = scales·y.

    So each coordinate is regressed on those before it. Unlike a covariance's root, those slopes are simple functions.
    """

    order: Array
    """Of the others, with the most tightly held last. All but the points themselves are in this order."""
    spline: Spline
    """Of the means, the log scales and the loads."""
    shears: Array
    """(R, others, others), strictly lower triangular, so that the scales alone make the determinant."""

    def _at(self, be: Backend, leading: Array) -> tuple[Array, Array, Array]:
        found, count = self.spline.at(be, leading), self.shears.shape[-1]
        return found[:count, :], be.clip(found[count : 2 * count, :], math.log(16 * be.eps), 1.0), found[2 * count :, :]

    def apply(self, be: Backend, leading: Array, y: Array) -> tuple[Array, Array]:
        """The images of `y` (others, rows), and the log determinants."""
        xp, (means, log_scales, loads) = be.xp, self._at(be, leading)
        x = means + _substituted(be, self.shears, loads, xp.exp(log_scales) * y)
        return xp.take(x, be.falling_order(-self.order), axis=0), xp.sum(log_scales, axis=0)

    def invert(self, be: Backend, leading: Array, images: Array) -> tuple[Array, Array]:
        xp, (means, log_scales, loads) = be.xp, self._at(be, leading)
        x = xp.take(images, be.integers(self.order), axis=0) - means
        sheared = sum(loads[r, :] * be.matmul(self.shears[r, ...], x) for r in range(self.shears.shape[0]))
        return (x + sheared) * xp.exp(-log_scales), xp.sum(log_scales, axis=0)

    def moments(self, be: Backend, leading: Array) -> tuple[Array, Array]:
        """On the host, the means (rows, others), and roots of the covariances."""
        (means, log_scales, loads), back = self._at(be, leading), np.argsort(self.order)
        unsheared = np.linalg.inv(np.tensordot(loads.T, self.shears, 1) + np.eye(len(means)))
        roots = unsheared * np.exp(log_scales).T[:, None]
        return means[back].T, roots[:, back]

    @classmethod
    def through(cls, be: Backend, leading: Array, means: Array, roots: Array, spreads: Array) -> Self:
        """With these `moments` at the nodes `leading`. Errors are measured in each node's own units."""
        count, others = means.shape
        order = np.argsort(np.sum(np.linalg.inv(roots[0]) ** 2, axis=0), stable=True)
        roots = np.linalg.qr(roots[:, order].mT).R.mT
        roots *= np.sign(np.einsum("nii->ni", roots))[:, None, :]
        scales, inverses = np.einsum("nii->ni", roots), np.linalg.inv(roots)
        units = np.median(scales, axis=0)[:, None] / np.median(np.linalg.norm(roots, axis=2), axis=0)
        slopes = np.tril(inverses * scales[..., None], -1) / units
        left, sizes, right = np.linalg.svd(slopes.reshape(count, -1), full_matrices=False)
        loads = (left * sizes).T[:_MOST_SHEARS]
        shears = np.tril(right[:_MOST_SHEARS].reshape(-1, others, others), -1) * units
        effects = np.array([np.sum((shear @ roots / scales[..., None]) ** 2, axis=(1, 2)) for shear in shears])
        kept = np.count_nonzero(np.cumsum(np.mean(effects * loads**2, axis=1)[::-1]) > 2 * _NEGLIGIBLE)

        def loss(errors: Array) -> float:
            of_means = np.sum((inverses @ errors[:, :others, None]) ** 2, axis=(1, 2)) / 2
            return float(np.mean(np.log(of_means + np.sum(errors[:, others : 2 * others] ** 2, axis=1) + _GOOD)))

        values = np.hstack([means[:, order], np.log(scales), loads[:kept].T])
        spline = Spline.through(be, leading, values, spreads, loss)
        return cls(order=order.astype(float), spline=spline, shears=shears[:kept])


def _substituted(be: Backend, shears: Array, loads: Array, x: Array) -> Array:
    """Solves (1 + Σ load·shear) @ y = x at each point, one half of the coordinates after the other."""
    if (half := x.shape[0] // 2) == 0 or shears.shape[0] == 0:
        return x
    first = _substituted(be, shears[:, :half, :half], loads, x[:half, :])
    rest = x[half:, :] - be.xp.sum(loads[:, None, :] * be.matmul(shears[:, half:, :half], first), axis=0)
    return be.xp.concat([first, _substituted(be, shears[:, half:, half:], loads, rest)], axis=0)
