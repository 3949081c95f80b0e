"""An interpolant as a control for Sobol indices: its own pick-and-freeze terms, whose means are known exactly."""

import functools
from typing import Any, ClassVar, Self

import numpy as np

from .._backends.base import Backend
from .._backends.trees import Array
from .._distributions.continuous import LOG_ROOT_TWO_PI
from .._statistics.pick_freeze import pick_freeze
from .tensor_train import TensorTrain

_NODES = 64  # exact for the product of two series, with room for the normal density
_ROUNDINGS = 256


class VarianceParts(TensorTrain):
    """It reads two independent points side by side. Its `mean` and `noise` are those of the pick-and-freeze terms."""

    tag: ClassVar[str] = "tensor for indices"

    @classmethod
    def of(cls, be: Backend, train: TensorTrain) -> Self:
        xp, (parts, variance, mismatch) = be.xp, _variance_parts(be, train)
        parts = xp.take(parts, be.falling_order(-train.order), axis=1)
        noise = _ROUNDINGS * be.eps * variance + 8 * mismatch + 4 * train.noise[:, 0] * xp.sqrt(xp.abs(variance))

        def by_column(numerator: Array, denominator: Array) -> Array:
            return xp.reshape(xp.stack([numerator + 0 * parts, denominator + 0 * parts], axis=-1), (-1, 2))

        return cls._from_fields(vars(train) | {"mean": by_column(parts, variance), "noise": by_column(noise, noise)})

    def centered(self, be: Backend, u: Array) -> Array:
        count = u.shape[0] // 2
        terms = pick_freeze(be, lambda points: self.values(be, points.T).T, u[:count, :].T, u[count:, :].T)
        return be.xp.permute_dims(be.xp.reshape(terms, (u.shape[1], 2, -1)), (2, 1, 0)) - self.mean[..., None]


def _variance_parts(be: Backend, train: TensorTrain) -> tuple[Array, Array, Array]:
    """The first-order and total variances (2, axes, P), the whole variance, and how far two ways to it disagree.

    The axes are independent, so the first two moments pass through the train one core at a time.
    """
    xp, outputs = be.xp, train.cores[-1].shape[0]
    moments = [_moments(be, *axis) for axis in zip(train.pieces, train.series, train.is_normal, strict=True)]

    def sweep(cores: Any, order: Any, start: Array) -> list[tuple[Array, Array]]:
        """Before each core, the mean's outer square and the second moment of the product so far."""
        found = [(start, start)]
        for core, (square, spread) in zip(cores, order, strict=True):
            found.append((_through(be, core, square, found[-1][0]), _through(be, core, square + spread, found[-1][1])))
        return found[:-1]

    each = be.asarray(np.eye(outputs))
    lefts = sweep(train.cores, moments, be.full((1, 1, 1), 1.0))
    backward = [xp.permute_dims(core, (2, 1, 0)) for core in train.cores[::-1]]
    rights = sweep(backward, moments[::-1], each[:, :, None] * each[:, None, :])[::-1]
    # An axis's own spread, with the axes on each side of it either averaged over (0) or left to vary (1).
    table = [
        [[xp.sum(_through(be, core, spread, before) * after, axis=(1, 2)) for after in right] for before in left]
        for core, (_, spread), left, right in zip(train.cores, moments, lefts, rights, strict=True)
    ]
    first, late, early, total = (xp.stack([own[i][j] for own in table]) for i in (0, 1) for j in (0, 1))
    return xp.stack([first, total]), xp.sum(early, axis=0), xp.abs(xp.sum(early - late, axis=0))


def _through(be: Backend, core: Array, gram: Array, moment: Array) -> Array:
    """A second `moment` (…, before, before) after a core, given that of the core's functions."""
    xp, after = be.xp, core.shape[0]
    moved = xp.reshape(be.matmul(xp.reshape(core, (-1, core.shape[2])), moment), (moment.shape[0], after, -1))
    return be.matmul(moved, xp.reshape(be.matmul(gram, core), (after, -1)).T)


def _moments(be: Backend, pieces: Array, series: Array, is_normal: bool) -> tuple[Array, Array]:
    """Of one axis's functions: the outer square of their mean, and their covariance."""
    xp, (nodes, weights) = be.xp, map(be.asarray, _rule())
    start, center, radius = (pieces[i, :, None] for i in range(3))
    stop = xp.concat([start[1:, :], be.full((1, 1), np.inf if is_normal else 1.0)])
    masses, before, after = radius * weights, center - radius - start, stop - center - radius
    if is_normal:
        cdf = functools.partial(be.special, "ndtr")
        masses = masses * xp.exp(-((center + radius * nodes[1:-1]) ** 2) / 2 - LOG_ROOT_TWO_PI)
        before, after = cdf(center - radius) - cdf(start), cdf(-center - radius) - cdf(-stop)
    masses = xp.reshape(xp.concat([before, masses, after], axis=1), (-1,))
    values = xp.permute_dims(be.matmul(series, be.chebyshev(nodes, series.shape[2])), (1, 0, 2))
    values, masses = xp.reshape(values, (series.shape[1], -1)), masses / xp.sum(masses)
    mean = be.dot(values, masses)[:, None]
    return mean * mean.T, be.matmul((values - mean) * masses, (values - mean).T)


@functools.cache
def _rule() -> tuple[Any, Any]:
    """Gauss–Legendre nodes between −1 and 1, beyond which a series is constant; and the inner nodes' weights."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return np.r_[-1, nodes, 1], weights
