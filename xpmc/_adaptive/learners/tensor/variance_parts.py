"""An interpolant as a control for Sobol indices: its own pick-and-freeze terms, whose means are known exactly."""

import functools
from typing import Any, ClassVar, Self

import numpy as np

from xpmc._backends import Array, Backend
from xpmc._distributions.families.continuous import LOG_ROOT_TWO_PI
from xpmc._statistics.pick_freeze import pick_freeze
from .train import UNUSED, TensorTrain, through_core

_NODES = 64  # exact for the product of two series, with room for the normal density
_ROUNDINGS = 256  # units in the last place that a sweep of QR factorisations may lose
_INSIDE = 0.9  # of an end's normal score; the growth from there to the end is carried on beyond it
_STEEPEST = 0.999  # at a power of 1 the variance is infinite


class VarianceParts(TensorTrain):
    """Its points are pairs of f's points. Its `mean` and `noise` are those of the pick-and-freeze terms."""

    tag: ClassVar[str] = "tensor for indices"

    @classmethod
    def of(cls, be: Backend, train: TensorTrain) -> Self:
        xp, (parts, variance, mismatch, beyond) = be.xp, _variance_parts(be, train)
        unseen = _shifts(be, parts / (variance + be.tiny), beyond)
        parts, unseen = (xp.take(each, be.falling_order(-train.order), axis=1) for each in (parts, unseen))
        noise = _ROUNDINGS * be.eps * variance + 8 * mismatch + 4 * train.noise[:, 0] * xp.sqrt(xp.abs(variance))

        def by_column(numerator: Array, denominator: Array) -> Array:
            return xp.reshape(xp.stack([numerator + 0 * parts, denominator + 0 * parts], axis=-1), (-1, 2))

        own = {"mean": by_column(parts, variance), "noise": by_column(noise + unseen, noise)}
        return cls._from_fields(vars(train) | own)

    def toward_mass(self, be: Backend, u: Array) -> None:
        """Its train has been tested there."""

    def centered(self, be: Backend, u: Array) -> Array:
        count = u.shape[0] // 2
        terms = pick_freeze(be, lambda points: self.values(be, points.T).T, u[:count, :].T, u[count:, :].T)
        return be.xp.permute_dims(be.xp.reshape(terms, (u.shape[1], 2, -1)), (2, 1, 0)) - self.mean[..., None]


def _variance_parts(be: Backend, train: TensorTrain) -> tuple[Array, Array, Array, Array]:
    """The first-order and total variances (2, axes, P); the whole variance; how far two ways to it disagree; and
    what the first two leave out past each axis's ends.

    The axes are independent, so the first two moments pass through the train one core at a time. They are held as
    square roots, since any digits that the cores cancel would be lost twice over in their squares.
    """
    xp, outputs, means, spreads = be.xp, train.cores[-1].shape[0], [], []
    for core, *axis in zip(train.cores, train.pieces, train.series, train.is_normal, strict=True):
        mean, root = _moments(be, *axis)
        means.append(xp.permute_dims(be.matmul(mean, core), (1, 0, 2)))
        spreads.append(xp.permute_dims(be.matmul(root, core), (1, 0, 2)))

    def sweep(means: list[Array], spreads: list[Array], start: Array) -> list[tuple[Array, Array]]:
        """Before each core, the mean of the product so far, and a root of its second moment."""
        found = [(start, start)]
        for mean, spread in zip(means[:-1], spreads[:-1], strict=True):
            whole = _through(be, xp.concat([mean, spread]), found[-1][1])
            found.append((_through(be, mean, found[-1][0]), xp.linalg.qr(whole)[1]))
        return found

    lefts = sweep(means, spreads, be.full((1, 1, 1), 1.0))
    backward = ([xp.matrix_transpose(part) for part in parts[::-1]] for parts in (means, spreads))
    rights = sweep(next(backward), next(backward), be.asarray(np.eye(outputs))[:, None, :])[::-1]

    def square(axis: int, matrices: Array, i: int, j: int) -> Array:
        """The mean square with these `matrices`, and the axes on each side averaged over (0) or left to vary (1)."""
        product = be.matmul(rights[axis][j], xp.matrix_transpose(_through(be, matrices, lefts[axis][i])))
        return xp.sum(product**2, axis=(1, 2))

    def part(i: int, j: int) -> Array:
        return xp.stack([square(axis, own, i, j) for axis, own in enumerate(spreads)])

    def left_out(axis: int) -> Array:
        if not train.is_normal[axis]:  # an axis on which f grows toward an end is fitted in normal scores
            return be.full((2, outputs), 0.0)
        scores, matrices = _near_ends(be, train.pieces[axis], train.series[axis], train.cores[axis])
        deviations = [matrices[k : k + 1, ...] - means[axis] for k in range(scores.shape[0])]
        squares = (xp.stack([square(axis, own, i, i) for own in deviations]) for i in (0, 1))
        return xp.stack([_beyond_ends(be, scores, each) for each in squares])

    variance, beyond = xp.sum(part(1, 0), axis=0), xp.stack([left_out(axis) for axis in range(len(means))], axis=1)
    return xp.stack([part(0, 0), part(1, 1)]), variance, xp.abs(variance - xp.sum(part(0, 1), axis=0)), beyond


def _shifts(be: Backend, indices: Array, beyond: Array) -> Array:
    """The most that the variances `beyond` the ends can move the `indices`, times the whole variance.

    What joins an index's own part moves it toward 1, and all else toward 0. An interaction may join any total.
    """
    xp, indices = be.xp, be.clip(indices, 0.0, 1.0)
    first, total = xp.minimum(beyond[0, ...], beyond[1, ...]), beyond[1, ...]
    whole = xp.sum(total, axis=0)
    least, most = xp.stack([first, total]), xp.stack([first, first + xp.sum(total - first, axis=0)])
    return (1 - indices) * most + indices * (whole - least)


def _near_ends(be: Backend, pieces: Array, series: Array, core: Array) -> tuple[Array, Array]:
    """The normal scores at an axis's two ends, then those a little inside them; and its matrix at each."""
    xp, (after, _, before) = be.xp, core.shape
    high = xp.max(xp.where(pieces[0, :] < UNUSED, pieces[1, :] + pieces[2, :], 0.0))
    ends = xp.stack([pieces[1, 0] - pieces[2, 0], high])
    scores = xp.concat([ends, _INSIDE * ends])
    # Each score is taken once with each column of the identity.
    columns, x = be.asarray(np.tile(np.eye(before), 4)), be.lookup(scores, be.integers(np.repeat(range(4), before)))
    matrices = xp.reshape(through_core(be, columns, x, pieces, series, core), (after, 4, before))
    return scores, xp.permute_dims(matrices, (1, 0, 2))


def _beyond_ends(be: Backend, scores: Array, squares: Array) -> Array:
    """The variance past an axis's ends, where the series are constant and no point falls to correct them.

    The `squares` (4, P) of f's deviation at the `scores` are taken to go on growing as a power of the tail's
    probability. That is exact for a pole, and too much for a lighter tail.
    """
    xp, tails, logs = be.xp, be.special("ndtr", -be.xp.abs(scores))[:, None], be.xp.log(squares + be.tiny)
    power = be.clip((logs[:2, :] - logs[2:, :]) / xp.log(tails[2:, :] / tails[:2, :]), 0.0, _STEEPEST)
    return xp.sum(tails[:2, :] * squares[:2, :] * power / (1 - power), axis=0)


def _through(be: Backend, matrices: Array, rows: Array) -> Array:
    """The images of `rows` (P, m, before) under each of the `matrices` (k, after, before), as (P, m·k, after)."""
    images = be.matmul(rows, be.xp.reshape(matrices, (-1, matrices.shape[2])).T)
    return be.xp.reshape(images, (rows.shape[0], -1, matrices.shape[1]))


def _moments(be: Backend, pieces: Array, series: Array, is_normal: bool) -> tuple[Array, Array]:
    """Of one axis's functions: their mean as a row, and a root of their covariance."""
    xp, (nodes, weights) = be.xp, map(be.asarray, _rule())
    start, center, radius = (pieces[i, :, None] for i in range(3))
    stop = xp.concat([start[1:, :], be.full((1, 1), UNUSED)])
    stop = stop if is_normal else be.clip(stop, 0.0, 1.0)
    masses, before, after = radius * weights, center - radius - start, stop - center - radius
    if is_normal:
        cdf = functools.partial(be.special, "ndtr")
        masses = masses * xp.exp(-((center + radius * nodes[1:-1]) ** 2) / 2 - LOG_ROOT_TWO_PI)
        before, after = cdf(center - radius) - cdf(start), cdf(-center - radius) - cdf(-stop)
    masses = xp.reshape(xp.where(start < UNUSED, xp.concat([before, masses, after], axis=1), 0.0), (-1,))
    values = xp.permute_dims(be.matmul(series, be.chebyshev(nodes, series.shape[2])), (1, 0, 2))
    values, masses = xp.reshape(values, (series.shape[1], -1)), masses / xp.sum(masses)
    mean = be.dot(values, masses)[:, None]
    return mean.T, xp.linalg.qr(((values - mean) * xp.sqrt(be.clip(masses, 0.0, 1.0))).T)[1]


@functools.cache
def _rule() -> tuple[Any, Any]:
    """Gauss–Legendre nodes between −1 and 1, beyond which a series is constant; and the inner nodes' weights."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return np.r_[-1, nodes, 1], weights
