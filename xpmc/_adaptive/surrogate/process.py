"""Gaussian process regression, once it is tuned."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from .hyperparameters import Tuning

NAME = "Gaussian process"


class Process(NamedTuple):
    """Of the values themselves, so its tuning has no exponent."""

    tuning: Tuning
    nodes: Array
    """The points that it was fitted to, in units of the lengths."""
    inverse_root: Array
    weights: Array
    center: float
    scale: float
    """The standard deviation far from all the nodes."""

    @property
    def name(self) -> str:
        return NAME

    @classmethod
    def through(cls, tuning: Tuning, z: Array, values: Array) -> "Process":
        from scipy import linalg

        nodes, center = tuning.scaled(z), float(values.mean())
        inverse_root = linalg.lapack.dtrtri(tuning.root(tuning.kernel(nodes, nodes)), lower=1)[0]
        white = inverse_root @ (values - center)
        return cls(tuning, nodes, inverse_root, white @ inverse_root, center, math.sqrt(white @ white / len(white)))

    def __call__(self, z: Array) -> Array:
        return self.center + self.weights @ self.tuning.kernel(self.nodes, self.tuning.scaled(z))

    @property
    def left_out(self) -> Array:
        """At each node, what a fit without it would lack."""
        return self.weights / np.sum(self.inverse_root**2, axis=0)

    def with_spread(self, z: Array) -> tuple[Array, Array]:
        """The means and the standard deviations of a run there."""
        explained = self.inverse_root @ (kernel := self.tuning.kernel(self.nodes, self.tuning.scaled(z)))
        left = np.maximum(1 - np.einsum("ij,ij->j", explained, explained), 0.0) + math.exp(self.tuning.log_noise)
        return self.center + self.weights @ kernel, self.scale * np.sqrt(left)

    def covariance(self, z: Array) -> Array:
        """Of runs there, over the square of `scale`."""
        explained = self.inverse_root @ self.tuning.kernel(self.nodes, scaled := self.tuning.scaled(z))
        own = self.tuning.kernel(scaled, scaled)
        return own - explained.T @ explained + math.exp(self.tuning.log_noise) * np.eye(len(own))


def processes(tuning: Tuning, z: Array, values: Array, subsets: Array) -> Callable[[Array], Array]:
    """One for each row of `subsets`, through the runs that it marks. Their predictions are (subsets, rows)."""
    from scipy import linalg

    kernel, targets = tuning.kernel(nodes := tuning.scaled(z), nodes), tuning.power.forward(values)
    weights, centers = np.zeros(subsets.shape), subsets @ targets / subsets.sum(axis=1)
    for own, is_used, center in zip(weights, subsets, centers, strict=True):
        root = tuning.root(kernel[is_used][:, is_used])
        own[is_used] = linalg.lapack.dpotrs(root, targets[is_used] - center, lower=1)[0]
    return lambda at: tuning.power.back(centers[:, None] + weights @ tuning.kernel(nodes, tuning.scaled(at)))
