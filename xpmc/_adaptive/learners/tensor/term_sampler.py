"""The terms at points that an interpolant chooses, as plain numbers of about size 1."""

import math

import numpy as np

from xpmc._backends import Array, Backend, compiled
from xpmc._backends.select import rebuild
from ...pilot.observer import OutOfReach, OverBudget, Pilot
from ...pilot.rounds import Observation
from ...pilot.stages import Points, rescaled

_BATCHES = (4096, 256, 32)  # a backend that compiles f for each size of batch gets only these
_LARGEST = 1e100  # times the baseline's largest term; a product of two must not overflow
_LEAST_TOLERANCE = 64  # units in the last place; f's own round-off would show as rank below that


class TermSampler:
    """Its arrays are the host's, in float64, as their shapes keep changing and a device would gain nothing on them.

    Under a trace they are the trace's own. Each *output* is a column of the terms that is not a user's control.
    """

    def __init__(self, pilot: Pilot, dimension: int) -> None:
        self.pilot, self.dimension = pilot, dimension
        self.be: Backend = pilot.be if pilot.traced else rebuild("numpy", None, 64)
        self.eps = pilot.be.eps
        # The run averages what is left, so a fit need only be so close that the mean reaches round-off.
        self.tolerance = self.eps * (max(_LEAST_TOLERANCE, 2 * math.sqrt(pilot.budget)) if pilot.be.bits == 64 else 8)
        seen = pilot.baseline.observation
        count, width = seen.columns.shape[:2]
        self.columns = np.arange(count * width).reshape(count, width)[:, [0, -1] if seen.ratio else [0]].ravel()
        self.exponent = None if seen.shift is None else self.received(seen.shift) + self.be.full((count, width), 0.0)
        terms = self._terms(seen)
        largest = self.be.xp.max(self.be.xp.abs(terms), axis=1, keepdims=True)
        self.scales = self.be.xp.where(largest > 0, largest, 1.0)
        self.baseline = terms / self.scales
        """(outputs, rows)."""
        self.order = np.arange(dimension)
        """The axis of f that each coordinate here stands for. Any others are held at their medians."""

    def baseline_points(self) -> Array:
        return self.received(self.pilot.baseline.drawn.values)[self.order, :]

    @property
    def spare(self) -> int:
        return self.pilot.spare - _BATCHES[-1]

    def received(self, array: Array) -> Array:
        return array if self.pilot.traced else self.be.asarray(self.pilot.be.to_host(array))

    def __call__(self, u: Array) -> Array:
        """(outputs, rows) at `u` (dimension, rows), with 0 for any term that is not finite."""
        pilot, rows, u = self.pilot, u.shape[1], u[np.argsort(self.order), :]
        if self.dimension < pilot.dimension:
            u = self.be.xp.concat([u, self.be.full((pilot.dimension - self.dimension, rows), 0.5)])
        if pilot.traced:
            return self._terms(pilot.explore(Points(u))) / self.scales
        # A few sizes of batch keep compiling short. All backends count the same points.
        u = np.concatenate([u, np.repeat(u[:, :1], -rows % _BATCHES[-1], axis=1)], axis=1)
        if u.shape[1] > pilot.spare:
            raise OverBudget
        parts, start = [], 0
        while (left := u.shape[1] - start) > 0:
            size = next(size for size in _BATCHES if size <= left) if pilot.compiles_each_shape else left
            parts.append(self._terms(pilot.explore(Points(pilot.be.asarray(u[:, start : start + size])))))
            start += size
        values = np.concatenate(parts, axis=1)[:, :rows] / self.scales
        if np.abs(values).max() > _LARGEST:
            raise OutOfReach
        return values

    def _terms(self, seen: Observation) -> Array:
        return self.received(_finite_terms(self.pilot.be, seen, self.pilot.baseline.observation.shift))[self.columns, :]


@compiled
def _finite_terms(be: Backend, seen: Observation, exponent: Array | None) -> Array:
    terms = seen.columns * seen.jacobian
    terms = rescaled(be, be.xp.where(be.xp.isfinite(terms), terms, 0.0), seen.shift, exponent)
    return be.xp.reshape(terms, (-1, terms.shape[-1]))
