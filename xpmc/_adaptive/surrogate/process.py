"""Gaussian process regression, with a length for each coordinate by maximum likelihood (Rasmussen and Williams)."""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array

_MOST_TUNING_ROWS = 256  # the lengths need no more, and each step costs their cube
_FIRST, _LEAST, _MOST = -4.0, -16.0, 3.0  # logs of one over a squared length, for coordinates of variance 1
_FIRST_NOISE, _LEAST_NOISE = -10.0, -25.0  # logs of a share of the variance; with less, the factoring would fail
_USUAL_BEND, _MOST_BEND, _NUDGE = 0.15, 0.6, 1e-4  # for each unit of a coordinate; with more, its tail would go unseen
_COLD_STEPS, _WARM_STEPS = 40, 20  # of the optimiser; later ones change the predictions little


def _squared_distances(left: Array, right: Array) -> Array:
    squares = (-2 * left.T) @ right
    squares += np.sum(left * left, axis=0)[:, None]
    squares += np.sum(right * right, axis=0)
    return np.maximum(squares, 0.0, out=squares)


def _kernel(squares: Array, is_smooth: bool) -> Array:
    """Gauss's, or else Matérn's of order 5/2."""
    if is_smooth:
        return np.exp(-squares)
    distances = np.sqrt(squares := 6 * squares)
    return (1 + distances + squares / 3) * np.exp(-distances)


def _kernel_slope(squares: Array, is_smooth: bool) -> Array:
    return -np.exp(-squares) if is_smooth else -(1 + np.sqrt(6 * squares)) * np.exp(-np.sqrt(6 * squares))


def _scaled(places: Array, logs: Array) -> Array:
    """In units of the lengths, each of which may shrink along its coordinate, as a ratio's does toward its pole."""
    sizes, bends = logs[:-1].reshape(2, -1, 1)
    return np.exp(sizes / 2) * (np.expm1(bends * places) / (bends + (bends == 0)) + (bends == 0) * places)


def _inverse_root(kernel: Array, log_noise: float) -> Array:
    from scipy import linalg

    root, fault = linalg.lapack.dpotrf(kernel + math.exp(log_noise) * np.eye(len(kernel)), lower=1, clean=1)
    # Between nodes that are far out, round-off in the distances can outweigh so little noise.
    return _inverse_root(kernel, log_noise + 3) if fault and log_noise < 0 else linalg.lapack.dtrtri(root, lower=1)[0]


def _loss(logs: Array, places: Array, values: Array, is_smooth: bool) -> tuple[float, Array]:
    """Minus the log likelihood at the best variance, and its slopes."""
    squares = _squared_distances(scaled := _scaled(places, logs), scaled)
    root = _inverse_root(_kernel(squares, is_smooth), logs[-1])
    weights = (inverse := root.T @ root) @ values
    size = np.sum((root @ values) ** 2) / len(values)
    pulls = (inverse - np.outer(weights, weights) / size) / 2
    along = pulls * _kernel_slope(squares, is_smooth)
    by_place, nudge = 4 * (scaled * along.sum(axis=1) - scaled @ along), np.r_[np.repeat([0, _NUDGE], len(places)), 0]
    by_bend = (_scaled(places, logs + nudge) - _scaled(places, logs - nudge)) / (2 * _NUDGE)
    bends = logs[len(places) : -1] / _USUAL_BEND
    slopes = np.sum(by_place * scaled, axis=1) / 2, np.sum(by_place * by_bend, axis=1) + bends / _USUAL_BEND
    loss = len(values) * math.log(size) / 2 - np.sum(np.log(np.diagonal(root))) + bends @ bends / 2
    return loss, np.r_[*slopes, math.exp(logs[-1]) * np.trace(pulls)]


class Process(NamedTuple):
    is_smooth: bool
    logs: Array
    """Of one over each squared length; then each length's bend; and last, the log of the noise."""
    loss: float
    nodes: Array
    """The points that it was fitted to, in units of the lengths."""
    inverse_root: Array
    weights: Array
    center: float
    scale: float
    """The standard deviation far from all the nodes."""

    def _with_nodes(self, places: Array) -> Array:
        return _kernel(_squared_distances(self.nodes, _scaled(places, self.logs)), self.is_smooth)

    def __call__(self, places: Array) -> Array:
        return self.center + self.weights @ self._with_nodes(places)

    @property
    def left_out(self) -> Array:
        """At each node, what a fit without it would lack."""
        return self.weights / np.sum(self.inverse_root**2, axis=0)

    def with_spread(self, places: Array) -> tuple[Array, Array]:
        """The means and the standard deviations of a run there."""
        explained = self.inverse_root @ (kernel := self._with_nodes(places))
        left = np.maximum(1 - np.einsum("ij,ij->j", explained, explained), 0.0) + math.exp(self.logs[-1])
        return self.center + self.weights @ kernel, self.scale * np.sqrt(left)

    def covariance(self, places: Array) -> Array:
        """Of runs there, over the square of `scale`."""
        explained, scaled = self.inverse_root @ self._with_nodes(places), _scaled(places, self.logs)
        own = _kernel(_squared_distances(scaled, scaled), self.is_smooth)
        return own - explained.T @ explained + math.exp(self.logs[-1]) * np.eye(len(own))


def fit_process(places: Array, values: Array, is_smooth: bool = True, start: Process | None = None) -> Process:
    from scipy import optimize  # only now, so that `import xpmc` stays quick

    (dimension, rows), center = places.shape, float(values.mean())
    unit = float(np.ptp(values)) or 1.0
    standard = (values - center) / unit + (np.ptp(values) == 0) * np.finfo(float).eps
    few = np.linspace(0, rows - 1, min(rows, _MOST_TUNING_ROWS)).astype(int)
    found = optimize.minimize(
        _loss,
        np.r_[np.full(dimension, _FIRST), np.zeros(dimension), _FIRST_NOISE] if start is None else start.logs,
        args=(places[:, few], standard[few], is_smooth),
        jac=True,
        bounds=[*[(_LEAST, _MOST)] * dimension, *[(-_MOST_BEND, _MOST_BEND)] * dimension, (_LEAST_NOISE, 0.0)],
        options={"maxfun": _COLD_STEPS if start is None else _WARM_STEPS},
    )
    nodes = _scaled(places, found.x)
    root = _inverse_root(_kernel(_squared_distances(nodes, nodes), is_smooth), found.x[-1])
    white = unit * (root @ standard)
    return Process(is_smooth, found.x, found.fun, nodes, root, root.T @ white, center, math.sqrt(white @ white / rows))
