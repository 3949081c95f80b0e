"""Brownian paths as sums of independent steps. A rotation decides how each coordinate moves the steps."""

from typing import Any

import numpy as np

from xpmc import _arguments
from xpmc._backends import Array, Backend, Static
from xpmc._backends.trees import is_traced
from xpmc._statistics.readout import safe_sqrt
from ..base import Distribution, coarsening_at
from ..parameters import FINITE, POSITIVE, checked, common_shape, is_by_point, on_host, require, shape_of
from .continuous import LOG_ROOT_TWO_PI
from .path_rotations import rotated, rotation_for


class BrownianMotion(Distribution):
    """Brownian motion, seen at the given times. A draw has shape ``(len(times),)``.

    Parameters
    ----------
    times : 1-D array
        Rising, from 0 up. If they include 0, there is no density.
    factor : {"pca", "bridge", "steps"}
        How a path is built; its law is the same. "pca" gives the first coordinates the most variance, which suits
        Sobol points and averages along the path. "bridge" draws the end first, and then halves each interval.
        "steps" goes from left to right, and is the quickest. For over 16,384 uneven times, "pca" gives the components
        of the path at 256 of them, and a bridge fills in the rest.
    start, drift, volatility : float
        The path is ``start + drift * t + volatility * W(t)``, for a standard W that is 0 at time 0.

    References
    ----------
    See [Glasserman2004]_.

    Examples
    --------
    >>> paths = xpmc.BrownianMotion([0.5, 1, 2])
    >>> print(xpmc.expect(lambda w: w**2, paths, rng=0).value.round(3))
    [0.5 1.  2. ]
    """

    _everywhere = True
    _prefers_normal = True
    times: Array
    factor: Static[str]
    start: Array
    drift: Array
    volatility: Array
    _rotation: Array | None
    """The orthogonal matrix that takes independent normals to the standardised steps, or for a long path turns the
    first few of them."""
    _splits: Array | None = None
    """For a long bridge, how each interval is divided."""

    def __init__(
        self, times: Any, factor: str = "pca", *, start: Any = 0.0, drift: Any = 0.0, volatility: Any = 1.0
    ) -> None:
        numbers = {"start": checked("start", start, FINITE), "drift": checked("drift", drift, FINITE)}
        numbers["volatility"] = checked("volatility", volatility, POSITIVE)
        if any(len(shape_of(number)) > is_by_point() for number in numbers.values()):
            raise ValueError("start, drift and volatility must each be one number; for several paths, use a list")
        rows = common_shape(**numbers)
        numbers = {name: number[:, None] if shape_of(number) else number for name, number in numbers.items()}
        times, factor = checked("times", times, FINITE), _arguments.choice("factor", factor, ("pca", "bridge", "steps"))
        if len(shape := shape_of(times)) != 1 or shape == (0,):
            raise ValueError(f"times must be a 1-D array that is not empty, but has shape {shape}")
        times = require(times, lambda t: (t[0] >= 0) & (t[1:] > t[:-1]).all(), "times must rise, from 0 up")
        # Any rotation gives the right law, so traced times get that of equal steps.
        steps = np.ones(shape) if is_traced(times) else np.diff(on_host(times).astype(float), prepend=0.0)
        dtype = np.float32 if str(times.dtype).endswith("float32") else float
        rotation, splits = (None if part is None else part.astype(dtype) for part in rotation_for(steps, factor))
        tables = {"_rotation": rotation, "_splits": splits}
        super().__init__(
            times=times, factor=factor, shape=rows + shape, _has_density=bool(steps[0] > 0), **tables, **numbers
        )

    def _spreads(self, be: Backend) -> Array:
        return self.volatility * safe_sqrt(be, _steps_of(be, self.times))

    def _mean(self) -> Array:
        return self.start + self.drift * self.times

    def _coarsening(self, be: Backend) -> Array:
        return be.xp.max(coarsening_at(be, self._mean(), 2 * self.volatility * safe_sqrt(be, self.times)))

    def _icdf(self, be: Backend, u: Array) -> Array:
        if u.shape[-1:] != self.shape:
            raise ValueError(f"u must end with an axis of length {self.shape[0]}, but has shape {u.shape}")
        return be.xp.reshape(self._draw_normal(be, be.xp.reshape(be.special("ndtri", u), (-1, *self.shape))), u.shape)

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        steps = z.T if self.factor == "steps" else rotated(be, z.T, self._rotation, self._splits, self._has_density)
        spreads = be.xp.reshape(self._spreads(be), (-1, *self.shape)).T
        return self._mean() + be.xp.cumulative_sum(steps * spreads, axis=0).T

    def _logpdf(self, be: Backend, x: Array) -> Array:
        if not self._has_density:
            raise self._lacks("logpdf, as its times include 0")
        spreads = self._spreads(be)
        z = _steps_of(be, x - self._mean()) / spreads
        return -be.xp.sum(z**2 / 2 + be.xp.log(spreads) + LOG_ROOT_TWO_PI, axis=-1)


def _steps_of(be: Backend, path: Array) -> Array:
    return be.xp.concat([path[..., :1], path[..., 1:] - path[..., :-1]], axis=-1)
