"""An interval of one axis on which functions are Chebyshev series, known by their values at its nodes."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

NODES = 25  # enough to take most smooth functions to round-off in one piece
_UNIT_NODES = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))
"""They include both ends, so that no jump can hide between two pieces."""
_FROM_VALUES = np.linalg.inv(np.cos(np.outer(np.arccos(_UNIT_NODES), np.arange(NODES))))  # to coefficients
HIGH_PASS = np.linalg.solve(_FROM_VALUES, (np.arange(NODES) > NODES // 2)[:, None] * _FROM_VALUES)
"""Turns values at the nodes into the part of them that the upper half of the series holds."""
_FARTHEST_SCORE = {64: 7.6, 32: 4.3}  # beyond it, neighbouring nodes would round to one float below 1
_NEAREST_END = {64: 2.0**-36, 32: 2.0**-18}  # f may be undefined on a face of the cube


class Piece(NamedTuple):
    is_normal: bool
    """Whether the coordinate is the normal score of u, and not u itself."""
    start: float
    stop: float
    low: float
    """The series spans `low` to `high`. That leaves out the ends of the axis, and the narrow gaps around a jump."""
    high: float
    bits: int

    @property
    def center(self) -> float:
        return (self.low + self.high) / 2

    @property
    def radius(self) -> float:
        return (self.high - self.low) / 2

    def cut(self, low: float, high: float) -> tuple["Piece", "Piece"]:
        """The pieces on either side of a gap, which may be empty."""
        middle = (low + high) / 2
        return self._replace(stop=middle, high=low), self._replace(start=middle, low=high)

    def in_cube(self, x: Any) -> Any:
        return _special().ndtr(x) if self.is_normal else x

    def density(self, x: Any) -> Any:
        return np.exp(-x * x / 2) / math.sqrt(2 * math.pi) if self.is_normal else np.ones_like(x)


def whole_axis(is_normal: bool, bits: int) -> list[Piece]:
    if not is_normal:
        return [Piece(False, 0.0, 1.0, _NEAREST_END[bits], 1 - _NEAREST_END[bits], bits)]
    far = _FARTHEST_SCORE[bits]
    lower, rest = Piece(True, -math.inf, math.inf, -far, far, bits).cut(-far / 3, -far / 3)
    return [lower, *rest.cut(far / 3, far / 3)]


class Rule(NamedTuple):
    nodes: Any
    """In the cube."""
    to_series: Any
    """The matrix that turns values at the nodes into coefficients."""
    masses: Any
    """About the probability that each node stands for."""
    means: Any
    """What each Chebyshev polynomial adds to a mean over the whole axis."""


@functools.lru_cache(maxsize=512)
def rule_of(piece: Piece) -> Rule:
    x, to_series, orders = piece.center + piece.radius * _UNIT_NODES, _FROM_VALUES, np.arange(NODES)
    nodes = np.asarray(piece.in_cube(x), f"float{piece.bits}").astype(float)
    if piece.is_normal and piece.high > 0:  # floats are coarse near 1, so rounding has moved the nodes
        moved = np.clip((_special().ndtri(nodes) - piece.center) / max(piece.radius, 1e-300), -2, 2)
        to_series = np.linalg.pinv(np.polynomial.chebyshev.chebvander(moved, NODES - 1))
    t, weighted = _gauss_rule()
    means = piece.radius * piece.density(piece.center + piece.radius * t) @ weighted
    before = piece.in_cube(piece.low) - piece.in_cube(piece.start)
    after = piece.in_cube(-piece.high) - piece.in_cube(-piece.stop) if piece.is_normal else piece.stop - piece.high
    masses = piece.density(x) * (2 * piece.radius / NODES)
    return Rule(nodes, to_series, masses, means + before * (-1.0) ** orders + after)


@functools.cache
def _gauss_rule() -> tuple[Any, Any]:
    """Gauss–Legendre nodes that are exact for a series times the normal density; and the weighted polynomials."""
    count = 40
    t: Any = np.polynomial.legendre.leggauss(count)[0].astype(np.longdouble)
    # NumPy's own weights lose two digits, which would bias a result that is good to round-off.
    for _ in range(2):
        before, value = np.ones_like(t), t
        for k in range(2, count + 1):
            before, value = value, ((2 * k - 1) * t * value - (k - 1) * before) / k
        slope = count * (before - t * value) / (1 - t * t)
        t = t - value / slope
    weighted = (2 / ((1 - t * t) * slope * slope))[:, None] * np.cos(np.arccos(t)[:, None] * np.arange(NODES))
    return t.astype(float), weighted.astype(float)


def _special() -> Any:
    import scipy.special

    return scipy.special
