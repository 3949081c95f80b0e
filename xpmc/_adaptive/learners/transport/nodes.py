"""Laplace's method for the other coordinates, with the leading ones held still at each *node*. On the host."""

from collections.abc import Sequence

import numpy as np

from xpmc._backends import Array
from ...pilot.ascent import Climbers, curvature_cost, measured, step_cost, stepped
from ...pilot.basins import look_at
from .particles import Chains

_STEPS, _TRIES = 2, 3  # quasi-Newton steps before the curvature is measured; and how often that may be done over


def node_cost(others: int) -> int:
    return curvature_cost(others) + _STEPS * step_cost(others) + 2


class Nodes:
    """With a `turn`, an orthogonal matrix, the coordinates are those along its columns."""

    def __init__(self, chains: Chains, leading: Sequence[int], turn: Array | None = None) -> None:
        self.chains, self.pilot, self.leading, self.turn = chains, (pilot := chains.pilot), list(leading), turn
        self.others = [j for j in range(pilot.dimension) if j not in leading]
        self.basis = (np.eye(pilot.dimension) if turn is None else turn)[:, [*leading, *self.others]]
        count = len(self.others)
        self.places, self.cost = np.zeros((len(leading), 0)), node_cost(count)
        self.means, self.roots = np.zeros((0, count)), np.zeros((0, count, count))
        """Of the others at each node, and of their covariances."""
        self.log_masses = np.zeros(0)
        """Of their integrals, up to a constant."""

    def __len__(self) -> int:
        return len(self.log_masses)

    def _points(self, places: Array, others: Array) -> Array:
        return (self.basis @ np.vstack([places, others])).astype(self.pilot.be.dtype)

    def heights(self, places: Array, others: Array) -> Array:
        return look_at(self.pilot, self._points(places, others)).heights.astype(float)

    def add(self, places: Array, means: Array, roots: Array) -> None:
        """At those `places` (leading, count) where a climb from these guesses ends at a mode."""
        pilot, span = self.pilot, self.basis[:, len(places) :]
        starts = look_at(pilot, self._points(places, means.T))
        climbers = Climbers.at(pilot.be, starts, (span @ roots).astype(pilot.be.dtype))
        for _ in range(_TRIES):
            if not 0 < len(climbers.z) * self.cost <= self.chains.spare:
                break
            for _ in range(_STEPS):
                climbers = climbers if climbers.is_done.all() else stepped(pilot, climbers)
            done = (climbers := measured(pilot, climbers)).is_done
            self._record(climbers.z[done] @ self.basis, span.T @ climbers.frames[done], climbers.heights[done])
            climbers = climbers.taken(pilot.be, np.flatnonzero(~done))

    def _record(self, modes: Array, frames: Array, heights: Array) -> None:
        self.places = np.hstack([self.places, modes[:, : len(self.leading)].T])
        self.means = np.vstack([self.means, modes[:, len(self.leading) :]])
        self.roots = np.vstack([self.roots, frames])
        self.log_masses = np.r_[self.log_masses, heights + np.linalg.slogdet(frames)[1]]

    def departures(self, y: Array) -> Array:
        """(2, rows): how far the log density is above the first node's normal law, at its standard points ±`y`."""
        y, root = np.hstack([y, -y]), self.roots[0]
        heights = self.heights(np.repeat(self.places[:, :1], y.shape[1], axis=1), self.means[0, :, None] + root @ y)
        top = self.log_masses[0] - np.linalg.slogdet(root)[1]
        return (heights + np.sum(y * y, axis=0) / 2 - top).reshape(2, -1)
