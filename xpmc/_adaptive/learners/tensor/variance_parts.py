"""An interpolant as a control for Sobol indices: its own pick-and-freeze terms, whose means are known exactly."""

import functools
from typing import Any, ClassVar, Self

import numpy as np

from xpmc._backends import Array, Backend, Static
from xpmc._distributions.families.continuous import LOG_ROOT_TWO_PI
from xpmc._statistics.pick_freeze import index_terms, pick_freeze
from .train import UNUSED, TensorTrain, through_core

_NODES = 64  # exact for the product of two series, with room for the normal density
_ROUNDINGS = 256  # units in the last place that a sweep of QR factorisations may lose
_INSIDE = 0.9  # of an end's normal score; the growth from there to the end is carried on beyond it
_STEEPEST = 0.999  # at a power of 1 the variance is infinite


class VarianceParts(TensorTrain):
    """Its points are pairs of f's points. Its `mean` and `noise` are those of the pick-and-freeze terms."""

    tag: ClassVar[str] = "tensor for indices"
    owners: Static[tuple[int, ...] | None] = None
    """If some inputs are groups, the input of each coordinate."""
    second_order: Static[bool] = False

    @classmethod
    def of(cls, be: Backend, train: TensorTrain, owners: tuple[int, ...] | None, second_order: bool) -> Self:
        xp, axes = be.xp, _axis_moments(be, train)
        parts, variance, mismatch, beyond = _variance_parts(be, train, *axes)
        # (inputs, axes of the train): 1 where the axis belongs to the input.
        members = be.asarray(np.eye(len(train.cores)) if owners is None else np.eye(owners[-1] + 1)[:, list(owners)])
        members = xp.take(members, be.integers(train.order), axis=1)
        if owners is None:
            parts = xp.take(parts, be.falling_order(-train.order), axis=1)
        else:
            parts = xp.stack([_explained(be, members, *axes), variance - _explained(be, 1 - members, *axes)])
        if second_order:
            parts = xp.concat([parts, _pair_parts(be, members, parts[0, ...], *axes)])
        unseen = _shifts(be, parts / (variance + be.tiny), beyond, members)
        noise = _ROUNDINGS * be.eps * variance + 8 * mismatch + 4 * train.noise[:, 0] * xp.sqrt(xp.abs(variance))

        def by_column(numerator: Array, denominator: Array) -> Array:
            return xp.reshape(xp.stack([numerator + 0 * parts, denominator + 0 * parts], axis=-1), (-1, 2))

        own = {"mean": by_column(parts, variance), "noise": by_column(noise + unseen, noise)}
        return cls._from_fields(vars(train) | own | {"owners": owners, "second_order": second_order})

    def toward_mass(self, be: Backend, u: Array) -> None:
        """Its train has been tested there."""

    def centered(self, be: Backend, u: Array) -> Array:
        count = u.shape[0] // 2
        runs = pick_freeze(be, lambda points: self.values(be, points.T).T, u[:count, :].T, u[count:, :].T, self.owners)
        terms = index_terms(be, runs, self.second_order)
        return be.xp.permute_dims(be.xp.reshape(terms, (u.shape[1], 2, -1)), (2, 1, 0)) - self.mean[..., None]


def _axis_moments(be: Backend, train: TensorTrain) -> tuple[list[Array], list[Array]]:
    """Of each axis's matrix: its mean (1, after, before), and a root of its covariance (k, after, before)."""
    xp, means, spreads = be.xp, [], []
    for core, *axis in zip(train.cores, train.pieces, train.series, train.is_normal, strict=True):
        mean, root = _moments(be, *axis)
        means.append(xp.permute_dims(be.matmul(mean, core), (1, 0, 2)))
        spreads.append(xp.permute_dims(be.matmul(root, core), (1, 0, 2)))
    return means, spreads


def _explained(be: Backend, sets: Array, means: list[Array], spreads: list[Array]) -> Array:
    """(S, P). For each of the `sets` (S, axes), the variance of the train's mean given the axes that it marks with 1.

    The mean is carried apart from a root of the covariance, so that a constant in f costs no digits.
    """
    xp, center, root = be.xp, be.full((sets.shape[0], 1, 1), 1.0), be.full((sets.shape[0], 1, 1), 0.0)
    for axis, (mean, spread) in enumerate(zip(means, spreads, strict=True)):
        added = sets[:, axis, None, None] * _through(be, spread, xp.concat([center, root], axis=1))
        center, root = _through(be, mean, center), xp.concat([_through(be, mean, root), added], axis=1)
        root = root if axis == len(means) - 1 else xp.linalg.qr(root)[1]
    return xp.sum(root**2, axis=1)


def _pair_parts(be: Backend, members: Array, first: Array, means: list[Array], spreads: list[Array]) -> Array:
    """(inputs, inputs, P). What two inputs explain together, less their `first` parts."""
    xp, places = be.xp, be.arange(members.shape[0])
    both = be.stack_over(lambda i: _explained(be, _with_row(be, members, i), means, spreads), members.shape[0])
    both = (both + xp.moveaxis(both, 0, 1)) / 2  # so that round-off leaves it symmetric
    return xp.where((places[:, None] == places)[..., None], 0.0, both - (first[:, None, :] + first))


def _with_row(be: Backend, members: Array, index: Any) -> Array:
    chosen = be.asarray(be.arange(members.shape[0]) == index)
    return be.xp.maximum(members, be.matmul(chosen[None, :], members))


def _variance_parts(
    be: Backend, train: TensorTrain, means: list[Array], spreads: list[Array]
) -> tuple[Array, Array, Array, Array]:
    """The first-order and total variances (2, axes, P); the whole variance; how far two ways to it disagree; and
    what the first two leave out past each axis's ends.

    The axes are independent, so the first two moments pass through the train one core at a time. They are held as
    square roots, since any digits that the cores cancel would be lost twice over in their squares.
    """
    xp, outputs = be.xp, train.cores[-1].shape[0]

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


def _shifts(be: Backend, indices: Array, beyond: Array, members: Array) -> Array:
    """The most that the variances `beyond` the ends can move the `indices`, times the whole variance.

    What joins an index's own part moves it toward 1, and all else toward 0. An interaction may join any total,
    any pair that its axis is in, and the first-order part of its axis's group.
    """
    xp, indices = be.xp, be.clip(indices, 0.0, 1.0)
    first, total = (be.matmul(members, own) for own in (xp.minimum(beyond[0, ...], beyond[1, ...]), beyond[1, ...]))
    whole, joint, is_group = xp.sum(total, axis=0), total - first, xp.sum(members, axis=1, keepdims=True) > 1
    least, most = xp.stack([first, total]), xp.stack([xp.where(is_group, total, first), first + xp.sum(joint, axis=0)])
    if indices.shape[0] > 2:
        pairs = joint[:, None, :] + joint
        least, most = xp.concat([least, 0 * pairs]), xp.concat([most, pairs])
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
