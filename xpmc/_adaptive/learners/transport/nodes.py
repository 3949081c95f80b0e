"""Laplace's method for the other coordinates, with the leading ones held still at each *node*. On the host."""

from collections.abc import Sequence

import numpy as np

from xpmc._backends import Array
from ...pilot.ascent import FLATTEST, Climbers, curvature_cost, curvatures_at, step_cost, stepped
from ...pilot.basins import look_at
from ...pilot.observer import Pilot

_STEPS, _TRIES = 2, 3  # quasi-Newton steps before the curvature is measured; and how often that may be done over
_FORESEEN = 0.1  # in the log; a last step whose gain is further from Newton's figure did not end at a mode


def node_cost(others: int) -> int:
    return curvature_cost(others) + _STEPS * step_cost(others) + 2


class Nodes:
    """With a `turn`, an orthogonal matrix, the coordinates are those along its columns."""

    def __init__(self, pilot: Pilot, leading: Sequence[int], turn: Array | None = None) -> None:
        self.pilot, self.leading, self.turn = pilot, list(leading), turn
        self.others = [j for j in range(pilot.dimension) if j not in leading]
        self.basis = (np.eye(pilot.dimension) if turn is None else turn)[:, [*leading, *self.others]]
        count = len(self.others)
        self.places, self.cost = np.zeros((len(leading), 0)), node_cost(count)
        self.means, self.roots = np.zeros((0, count)), np.zeros((0, count, count))
        """Of the others at each node. The roots of their covariances are lower triangular."""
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
        pilot, z, span = self.pilot, self._points(places, means.T), self.basis[:, len(places) :]
        frames = (span @ roots).astype(z.dtype)
        for _ in range(_TRIES):
            if not 0 < len(frames) * self.cost <= pilot.spare - pilot.size:
                break
            climbers = Climbers.at(pilot.be, look_at(pilot, z), frames)
            for _ in range(_STEPS):
                climbers = climbers if climbers.is_done.all() else stepped(pilot, climbers)
            modes, frames = curvatures_at(pilot, climbers)
            heights, own = look_at(pilot, modes.T).heights, span.T @ frames
            gains = np.sum(np.linalg.solve(own, ((modes - climbers.z) @ span)[..., None]) ** 2, axis=(1, 2)) / 2
            # One measurement can widen a frame only so far.
            widened = np.linalg.norm(np.linalg.solve(span.T @ climbers.frames, own), 2, axis=(1, 2))
            is_mode = (np.abs(heights - climbers.heights - gains) < _FORESEEN) & (widened**-2 > 1.05 * FLATTEST)
            self._record(modes[is_mode] @ self.basis, own[is_mode], heights[is_mode])
            z, frames = np.where(heights > climbers.heights, modes.T, climbers.z.T)[:, ~is_mode], frames[~is_mode]

    def _record(self, modes: Array, frames: Array, heights: Array) -> None:
        roots = np.linalg.qr(frames.mT, mode="r").mT
        diagonals = np.einsum("nii->ni", roots)
        self.places = np.hstack([self.places, modes[:, : len(self.leading)].T])
        self.means = np.vstack([self.means, modes[:, len(self.leading) :]])
        self.roots = np.vstack([self.roots, roots * np.sign(diagonals)[:, None, :]])
        self.log_masses = np.r_[self.log_masses, heights + np.sum(np.log(np.abs(diagonals)), axis=1)]

    def departures(self, y: Array) -> Array:
        """(2, rows): how far the log density is above the first node's normal law, at its standard points ±`y`."""
        y, root = np.hstack([y, -y]), self.roots[0]
        heights = self.heights(np.repeat(self.places[:, :1], y.shape[1], axis=1), self.means[0, :, None] + root @ y)
        top = self.log_masses[0] - np.sum(np.log(np.diagonal(root)))
        return (heights + np.sum(y * y, axis=0) / 2 - top).reshape(2, -1)
