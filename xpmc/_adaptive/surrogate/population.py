"""Weighted points that cover where a regression puts some events. They cost no run of the model."""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from ..pilot.weights import log_sum_exp
from .study import Study

NETS = 8  # independent ones, which show the population's own error
_CENTERS, _CLUSTERING_STEPS = 24, 4  # enough for a boundary that curves all around; each is then a mean of many points
_LEAST_MASS = 1e-9  # of the whole is spread over all the points, so that there are always enough to draw
_WIDTHS, _WIDE_SHARES = (1.0, 1.7, 2.6), (0.06, 0.08, 0.06)  # about the origin; they find what the centers have not


class Population(NamedTuple):
    z: Array
    weights: Array
    """They sum to about 1."""

    @classmethod
    def around(cls, study: Study, centers: Array, shares: Array, rows: int) -> "Population":
        """From standard normal laws at the `centers` (dimension, count), and wider ones at the origin."""
        be, dimension = study.be, study.dimension
        centers, widths = np.pad(centers, ((0, 0), (len(_WIDTHS), 0))), np.r_[_WIDTHS, np.ones(len(shares))]
        shares = np.r_[_WIDE_SHARES, (1 - sum(_WIDE_SHARES)) * shares]
        shares, scores = shares / shares.sum(), study.nets(NETS, rows // NETS, dimension + 1)
        own = np.searchsorted(np.cumsum(shares)[:-1], be.special("ndtr", scores[0]))
        z = centers[:, own] + widths[own] * scores[1:]
        squares = np.sum(z * z, axis=0)
        distances = squares - 2 * centers.T @ z + np.sum(centers * centers, axis=0)[:, None]
        logs = (np.log(shares) - dimension * np.log(widths))[:, None] - distances / (2 * widths[:, None] ** 2)
        return cls(z, np.exp(-squares / 2 - log_sum_exp(be, logs, 0)) / rows)

    def drawn(self, study: Study, masses: Array, count: int) -> Array:
        """The places of `count` points, each about as often as its mass says."""
        ends = np.cumsum(masses)
        return np.searchsorted(ends[:-1], (np.arange(count) + study.uniform(1)) * (ends[-1] / count), "right")

    def drawn_once(self, study: Study, masses: Array, count: int, reach: float = math.inf) -> tuple[Array, Array]:
        """The places of `count` distinct points; and the chance that each point had, which follows its mass up to 1.

        A point with a score past the `reach` has none.
        """
        masses = masses / masses.sum() + _LEAST_MASS * (self.weights / self.weights.sum() + 1 / len(masses))
        masses *= np.abs(self.z).max(axis=0) <= reach
        ranked = np.sort(masses)[::-1]
        factors = (count - np.arange(count)) / np.cumsum(ranked[::-1])[::-1][:count]  # if those before it are certain
        chances = np.minimum(masses * factors[np.argmax(factors * ranked[:count] <= 1)], 1.0)
        order = np.argsort(study.uniform(len(masses)))  # a net's own order has periods, which a fixed step could meet
        return order[self.drawn(study, chances[order], count)], chances

    def clusters(self, study: Study, masses: Array) -> tuple[Array, Array]:
        """The centers and shares for another population. A small cluster gets more than its mass."""
        z = self.z[:, self.drawn(study, masses, 32 * _CENTERS)]
        centers = z[:, self.drawn(study, np.ones(z.shape[1]), _CENTERS)]
        for _ in range(_CLUSTERING_STEPS):
            nearest = np.argmin(np.sum(centers * centers, axis=0)[:, None] - 2 * centers.T @ z, axis=0)
            members = nearest == np.unique(nearest)[:, None]
            centers = z @ members.T / (counts := members.sum(axis=1))
        return centers, np.sqrt(counts) / math.fsum(np.sqrt(counts))
