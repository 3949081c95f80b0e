"""Assemble a tensor train from a skeleton and resolved axes, as in Strössner, Sun and Kressner (2024).

The fibers of an axis span a few functions, so f is needed at only as many of its nodes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xpmc._backends import Array, Backend
from .cross import Skeleton, eliminate
from .fibers import Axis
from .pieces import NODES, rule_of
from .term_sampler import TermSampler
from .train import TensorTrain

_NEAR_END = 4  # this node is near enough to the last normal score to show the slope there
_ROUNDINGS = 4  # each number in the train has been rounded a few times


class _Basis(NamedTuple):
    """Functions of one axis, each of which is 1 at its own node and 0 at the others'."""

    nodes: Array
    series: Array
    """(pieces, functions, degree + 1)."""
    means: Array
    sizes: Array
    """The means' terms, summed without their signs."""


def interpolant(
    sampler: TermSampler, skeleton: Skeleton | None, ranks: list[int], axes: list[Axis], most: int, tolerance: float
) -> tuple[TensorTrain, Array]:
    """On the sampler's scale, with up to `most` functions an axis; and the share of its mass that is in doubt."""
    be, xp, outputs = sampler.be, sampler.be.xp, len(sampler.columns)
    bounds = [min(before * after, most) for before, after in zip([1, *ranks], [*ranks, outputs], strict=True)]
    bases = _bases(sampler, axes, bounds, tolerance)
    cores = _cores(sampler, skeleton, ranks, bases, tolerance)
    mean, size = _mean_and_size(be, cores, bases)
    pieces, typical = [axis.pieces() for axis in axes], xp.mean(xp.abs(sampler.baseline), axis=1)
    doubt = sum(_doubt(sampler, axis, typical) for axis in axes)
    train = TensorTrain(
        is_normal=tuple(own[0].is_normal for own in pieces),
        order=be.asarray(sampler.order),
        pieces=tuple(be.asarray(np.array([(p.start, p.center, p.radius) for p in own]).T) for own in pieces),
        series=tuple(basis.series for basis in bases),
        cores=tuple(cores),
        exponent=sampler.exponent,
        mean=mean[:, None],
        noise=(_ROUNDINGS * sampler.eps * size + doubt * xp.maximum(typical, xp.abs(mean)))[:, None],
    )
    return train, doubt


def _bases(sampler: TermSampler, axes: list[Axis], bounds: list[int], tolerance: float) -> list[_Basis]:
    be, xp = sampler.be, sampler.be.xp
    rules = [[rule_of(piece) for piece in axis.pieces()] for axis in axes]
    weights = [np.sqrt(np.concatenate([rule.masses for rule in own]))[:, None] for own in rules]
    fibers = [
        xp.concat([axis.values[piece] for piece in axis.pieces()]) * w for axis, w in zip(axes, weights, strict=True)
    ]
    length = max(map(len, weights))
    fibers = xp.stack([xp.concat([own, be.full((length - own.shape[0], own.shape[1]), 0.0)]) for own in fibers])
    least = tolerance * xp.max(xp.abs(fibers), axis=(1, 2))
    pivots = eliminate(be, fibers, min(*fibers.shape[1:], max(bounds)), least)
    is_alive = (pivots.sizes > least[:, None]) & (np.arange(pivots.sizes.shape[1]) < np.array(bounds)[:, None])
    square = _with_identity(be, pivots.lower[np.arange(len(axes))[:, None], pivots.rows, :], is_alive)
    cardinal = (pivots.lower * is_alive[:, None, :]) @ be.inverse(square)
    bases = []
    for i, (own, weight) in enumerate(zip(rules, weights, strict=True)):
        count = min(is_alive.shape[1], bounds[i]) if sampler.pilot.traced else max(int(is_alive[i].sum()), 1)
        rows = pivots.rows[i, :count]
        values = cardinal[i, : len(weight), :count] * (be.asarray(weight)[rows, 0] / weight)
        series = be.asarray(np.array([rule.to_series for rule in own])) @ xp.reshape(values, (len(own), NODES, count))
        means = be.asarray(np.array([rule.means for rule in own]))[..., None]
        if not sampler.pilot.traced:  # terms below round-off only cost time
            matters = (np.abs(series) * np.sqrt(means[:, :1]) > tolerance / 64).any(axis=(0, 2))
            terms = NODES - int(matters[::-1].argmax()) if matters.any() else 1
            series, means = series[:, :terms], means[:, :terms]
        nodes = be.asarray(np.concatenate([rule.nodes for rule in own]))[rows]
        mean, size = xp.sum(series * means, axis=(0, 1)), xp.sum(xp.abs(series) * means[:, :1], axis=(0, 1))
        bases.append(_Basis(nodes, xp.permute_dims(series, (0, 2, 1)), mean, size))
    return bases


def _with_identity(be: Backend, matrices: Array, is_alive: Array) -> Array:
    """With the rows and columns of negligible pivots taken from the identity, so that they can be inverted."""
    return be.xp.where(is_alive[..., None] & is_alive[..., None, :], matrices, be.asarray(np.eye(matrices.shape[-1])))


def _cores(
    sampler: TermSampler, skeleton: Skeleton | None, ranks: list[int], bases: list[_Basis], tolerance: float
) -> list[Array]:
    """f at each axis's nodes, between the pivots' rows on one side and their columns on the other."""
    be, xp, dimension, outputs = sampler.be, sampler.be.xp, len(bases), len(sampler.columns)
    if skeleton is None:
        return [sampler(bases[0].nodes[None, :])[..., None]]
    rows, columns = ([own[i, :rank] for i, rank in enumerate(ranks)] for own in skeleton.pivots[:2])
    places, first, points = np.arange(dimension)[:, None, None, None], np.zeros(1, int), []
    for axis, (basis, before, after) in enumerate(zip(bases, [first, *rows], [*columns, first], strict=True)):
        left, right = skeleton.anchors[:, None, None, before], skeleton.anchors[:, after // outputs, None, None]
        points.append(xp.where(places == axis, basis.nodes[:, None], xp.where(places < axis, left, right)))
    values = sampler(xp.concat([xp.reshape(part, (dimension, -1)) for part in points], axis=1))
    cores, start = [], 0
    for axis, part in enumerate(points):
        after, count, before = part.shape[1:]
        core = xp.reshape(values[:, start : (start := start + after * count * before)], (outputs, after, -1))
        if axis < dimension - 1:
            is_alive = skeleton.sizes[axis, :after] > tolerance
            pivots = _with_identity(be, skeleton.matrices[axis][rows[axis][None, :], columns[axis][:, None]], is_alive)
            core = be.solve(pivots, core[columns[axis] % outputs, np.arange(after)] * is_alive[:, None])
        cores.append(xp.reshape(core, (-1, count, before)))
    return cores


def _mean_and_size(be: Backend, cores: list[Array], bases: list[_Basis]) -> tuple[Array, Array]:
    """For each output, the mean; and how far it would move if each number in turn were off by its own size."""
    xp, means, lefts = be.xp, [basis.means @ core for core, basis in zip(cores, bases, strict=True)], [be.full((1,), 1)]
    for mean in means:
        lefts.append(mean @ lefts[-1])
    right, size = be.asarray(np.eye(lefts[-1].shape[0])), 0.0
    for core, basis, mean, left in reversed(list(zip(cores, bases, means, lefts, strict=False))):
        size = size + xp.abs(right @ (core @ left)) @ basis.sizes
        size = size + xp.abs(right) @ (xp.abs(basis.means) @ xp.abs(core)) @ xp.abs(left) / 2
        right = right @ mean
    return lefts[-1], size


def _doubt(sampler: TermSampler, axis: Axis, typical: Array) -> Array:
    """The share of the mass that the series of an axis may misplace where no point of a run or an audit will fall.

    Each fiber is judged against its own mean size, or the `typical` one of its output if that is larger.
    """
    be, xp = sampler.be, sampler.be.xp
    rules, values = [rule_of(piece) for piece in axis.values], xp.stack(list(axis.values.values()))
    sizes = xp.sum(be.asarray(np.array([rule.masses for rule in rules]))[..., None] * xp.abs(values), axis=(0, 1))
    chances = np.array([rule.means[0] for rule in rules])
    unsampled = chances / (1 + (chances * sampler.pilot.run_size) ** 3)
    lasts = be.asarray(np.array([rule.to_series[-2:] for rule in rules]) * unsampled[:, None, None])
    lost = xp.sum(xp.abs(lasts @ values), axis=(0, 1)) + _beyond_ends(be, axis)
    lost, sizes = (xp.reshape(part, (-1, typical.shape[0])) for part in (lost, sizes))
    return axis.doubt + xp.max(lost / (xp.maximum(sizes, typical) + be.tiny))


def _beyond_ends(be: Backend, axis: Axis) -> Any:
    """Past the last normal score the series are constant. For each fiber, this is about the mass that that leaves out.

    If f grows at the rate g beyond the score z, it adds its slope over z − g, times the chance of lying there.
    """
    xp, pieces, lost = be.xp, axis.pieces(), 0.0
    if not pieces[0].is_normal:
        return lost
    for piece, end, near in ((pieces[0], 0, _NEAR_END), (pieces[-1], -1, -1 - _NEAR_END)):
        last, before, score = axis.values[piece][end], axis.values[piece][near], -pieces[0].low
        gap = piece.radius * (1 - math.cos(math.pi * _NEAR_END / (NODES - 1)))
        rate = be.clip(xp.log((xp.abs(last) + be.tiny) / (xp.abs(before) + be.tiny)) / gap, 0.0, score - 0.5)
        lost = lost + xp.maximum(xp.abs(last - before) / gap, rate * xp.abs(last)) / (score - rate)
    return float(rule_of(pieces[0]).nodes[0]) * lost
