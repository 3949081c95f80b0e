"""Smooth functions of a few coordinates, through values at scattered nodes (Hardy's multiquadrics, cubed).

They converge quickly between the nodes, and are nearly straight beyond them, as a log scale is in a funnel's neck.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from xpmc._backends import Array, Backend, Record

_LENGTHS = (1.0, 3.0, 9.0)  # times the spreads; longer ones are more accurate on a smooth function, but less steady
_SMOOTHINGS = (1e-6, 1e-3)  # the less of them keeps the weights within the digits of float32
_STRETCH, _SWEEPS = 2.0, 2  # each length is then tried at this factor each way; finer steps gain nothing


def _basis(be: Backend, places: Array, nodes: Array) -> Array:
    squares = 1 + be.xp.sum((places[:, None, :] - nodes[..., None]) ** 2, axis=0)
    return be.xp.concat([be.full((1, places.shape[1]), 1.0), places, squares * be.xp.sqrt(squares)], axis=0)


class _Trial(NamedTuple):
    loss: float
    lengths: Array
    smoothing: float
    weights: Array


class Spline(Record):
    origin: Array
    """(coordinates, 1), like the `lengths`. The `nodes` (coordinates, count) are in those units."""
    lengths: Array
    nodes: Array
    weights: Array
    """(outputs, 1 + coordinates + count)."""

    def at(self, be: Backend, places: Array) -> Array:
        """(outputs, rows), for `places` (coordinates, rows)."""
        return be.matmul(self.weights, _basis(be, (places - self.origin) / self.lengths, self.nodes))

    @classmethod
    def through(cls, be: Backend, places: Array, values: Array, spreads: Array, loss: Callable[[Array], float]) -> Self:
        """On the host, for `values` (count, outputs).

        It has the lengths with the least `loss`, which reads the error at each node of a fit without it (Rippa, 1999).
        """
        (coordinates, count), origin = places.shape, places.mean(axis=1, keepdims=True)
        first = 1 + coordinates

        def tried(lengths: Array, smoothing: float) -> _Trial:
            nodes = (places - origin) / lengths
            basis = _basis(be, nodes, nodes)
            system = np.block([[np.zeros((first, first)), basis[:first]], [basis.T]])
            # The slopes get a slight penalty too, so that fewer nodes than coordinates still have a fit.
            inverse = np.linalg.inv(system + np.diag(np.r_[0, np.full(coordinates, -1e-9), np.full(count, smoothing)]))
            weights = inverse[:, first:] @ values
            errors = weights[first:] / np.maximum(np.diagonal(inverse)[first:, None], be.eps)
            return _Trial(loss(errors), lengths, smoothing, weights)

        least = lambda trials: min(trials, key=lambda trial: trial.loss)
        best = tried(_LENGTHS[1] * spreads, _SMOOTHINGS[-1])
        if count > 2 * first:
            best = least(tried(a * spreads, b) for a, b in itertools.product(_LENGTHS, _SMOOTHINGS))
            for axis in [*np.eye(coordinates)[..., None]] * _SWEEPS * (coordinates > 1):
                best = least([best, *(tried(best.lengths * _STRETCH ** (s * axis), best.smoothing) for s in (-1, 1))])
        return cls(origin=origin, lengths=best.lengths, nodes=(places - origin) / best.lengths, weights=best.weights.T)
