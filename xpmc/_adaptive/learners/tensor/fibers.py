"""Resolve f along each axis. A *fiber* is f on the line through an anchor that is parallel to the axis.

A piece whose series has not converged is halved; or it is cut at a kink or a jump, which is found as in Pachón, Platte
and Trefethen (2010). An axis with a singular end is resolved in normal scores, in which powers and logs are smooth.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from .pieces import HIGH_PASS, NODES, Piece, rule_of, whole_axis
from .term_sampler import TermSampler

_MOST_ROUNDS, _MOST_PIECES = 7, 16  # every point of the run pays for all the pieces of an axis
_TAIL = 3  # the last coefficients show the error; symmetry can make every other one vanish
_ROUGH, _SLOW_FALL = 1e-5, 1e-3  # a smooth f has a smaller tail at first, and one that shrinks more at each halving
_SINGULAR = 1e-4  # a smooth fiber has less than this share in the upper half of its series
_GRID, _MOST_ZOOMS = 24, 16  # each zoom narrows an edge 11-fold, so these reach round-off
_STANDS_OUT, _SHEER = 3.0, 300.0  # a kink, and a jump, bend this many times more than the rest of their grid
_SLIVER = 1e-8  # of a piece; a jump so near its end is left outside the series
_COARSE_SCORE = 4.0  # further out, the rounding of points near 1 makes any f look like steps


@dataclass
class Axis:
    values: dict[Piece, Array] = field(default_factory=dict)
    """(NODES, anchors · outputs)."""
    doubt: float = 0.0
    """The share of a fiber's mass that may be misplaced in the gaps between pieces."""

    def pieces(self) -> list[Piece]:
        return sorted(self.values)


class _Rough(NamedTuple):
    """A piece that has not converged, and its worst fiber."""

    axis: int
    piece: Piece
    fiber: int
    error: float
    tail: float
    norm: float


def first_pieces(sampler: TermSampler, anchor: Array) -> list[list[Piece]]:
    """For each axis. The fiber through one `anchor` shows whether an end is singular."""
    pilot = sampler.pilot
    if pilot.traced or pilot.prefers_normal:
        return [whole_axis(pilot.prefers_normal, pilot.be.bits)] * sampler.dimension
    axes, (piece,) = [Axis() for _ in range(sampler.dimension)], whole_axis(False, pilot.be.bits)
    _evaluate(sampler, anchor, axes, [(axis, piece) for axis in range(sampler.dimension)])
    values = np.array([axis.values[piece] for axis in axes])
    ripples = np.abs(HIGH_PASS @ values).max(axis=2)
    is_rough = ripples.max(axis=1) > _SINGULAR * np.median(np.abs(values).max(axis=2), axis=1)
    is_at_end = ripples[:, [0, 1, -2, -1]].max(axis=1) > _STANDS_OUT * ripples[:, 6:-6].max(axis=1)
    first = [whole_axis(is_normal, pilot.be.bits) for is_normal in (is_rough & is_at_end).tolist()]
    for axis, coordinate in enumerate(sampler.order if not pilot.state.stages else ()):
        if 1 < (parts := pilot.parts[coordinate]) <= _MOST_PIECES:  # a search for a known jump could only misplace it
            first[axis] = [piece]
            for u in np.arange(1, parts) / parts:
                first[axis][-1:] = first[axis][-1].cut(u - 4 * sampler.eps, u + 4 * sampler.eps)
    return first


def resolve_axes(
    sampler: TermSampler, anchors: Array, first: list[list[Piece]], tolerance: float, reserve: int
) -> list[Axis]:
    """Refine until the fibers through `anchors` meet the `tolerance`, or only the `reserve` is left to spend."""
    count, axes = anchors.shape[1], [Axis() for _ in first]
    new = {(axis, piece): _ROUGH / _SLOW_FALL for axis, pieces in enumerate(first) for piece in pieces}
    for rounds_left in reversed(range(1 if sampler.pilot.traced else _MOST_ROUNDS)):
        _evaluate(sampler, anchors, axes, list(new))
        rough = _unresolved(axes, list(new), tolerance, sampler.eps) if rounds_left else []
        rough = rough[: max((sampler.spare - reserve) // (2 * count * NODES + _GRID), 0)]
        if not rough:
            break
        suspects = [part for part in rough if part.tail > _SLOW_FALL * new[part.axis, part.piece]]
        edges = _find_edges(sampler, anchors, suspects, reserve + 2 * count * NODES * len(rough))
        new = {}
        for part in rough:
            del axes[part.axis].values[part.piece]
            children, doubt = _divided(part, edges.get(part))
            axes[part.axis].doubt += doubt
            new |= {(part.axis, child): part.tail for child in children}
    return axes


def _evaluate(sampler: TermSampler, anchors: Array, axes: list[Axis], new: list[tuple[int, Piece]]) -> None:
    xp, dimension = sampler.be.xp, anchors.shape[0]
    nodes = sampler.be.asarray(np.array([rule_of(piece).nodes for _, piece in new]))
    is_own = np.arange(dimension)[:, None] == [axis for axis, _ in new]
    points = xp.where(is_own[:, :, None, None], nodes[:, :, None], anchors[:, None, None, :])
    values = xp.reshape(sampler(xp.reshape(points, (dimension, -1))).T, (len(new), NODES, -1))
    for i, (axis, piece) in enumerate(new):
        axes[axis].values[piece] = values[i]


def _unresolved(axes: list[Axis], new: list[tuple[int, Piece]], tolerance: float, eps: float) -> list[_Rough]:
    """Of the `new` pieces, the worst first."""
    rules, values = [rule_of(piece) for _, piece in new], np.array([axes[axis].values[piece] for axis, piece in new])
    tails = np.abs(np.array([rule.to_series[-_TAIL:] for rule in rules]) @ values).max(axis=1)
    norms: dict[int, Array] = {}
    peaks, rough = np.abs(values).max(axis=1), []
    tails = np.where(tails > 16 * eps * peaks, tails, 0.0)
    for i, ((axis, piece), fiber) in enumerate(zip(new, tails.argmax(axis=1).tolist(), strict=True)):
        if not (tail := tails[i, fiber]) or len(axes[axis].values) >= _MOST_PIECES:
            continue
        if axis not in norms:
            norms[axis] = sum(rule_of(other).masses @ np.abs(own) for other, own in axes[axis].values.items())
        if (error := tail * math.sqrt(rules[i].means[0]) / norms[axis].max()) > tolerance:
            rough.append(_Rough(axis, piece, fiber, error, tail / peaks[i, fiber], norms[axis][fiber]))
    return sorted(rough, key=lambda part: -part.error)


class _Edge(NamedTuple):
    low: float
    high: float
    mass: float
    """What lies between them, against the whole fiber's; infinite if f is smooth there, or singular at an end."""


def _find_edges(sampler: TermSampler, anchors: Array, suspects: list[_Rough], reserve: int) -> dict[_Rough, _Edge]:
    """Close in on the largest second difference, for as long as it stands out."""
    edges: dict[_Rough, _Edge] = {}
    steps, outputs = np.linspace(0, 1, _GRID), len(sampler.columns)
    brackets = {part: (part.piece.low, part.piece.high) for part in suspects}
    for _ in range(_MOST_ZOOMS):
        if not brackets or sampler.spare - reserve < _GRID * len(brackets):
            break
        parts, ends = list(brackets), np.array(list(brackets.values()))
        grid, each = ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * steps, np.arange(len(parts))
        anchor, output = np.divmod([part.fiber for part in parts], outputs)
        points = np.repeat(anchors[:, anchor, None], _GRID, axis=2)
        points[[part.axis for part in parts], each] = [
            part.piece.in_cube(x) for part, x in zip(parts, grid, strict=True)
        ]
        values = sampler(points.reshape(len(anchors), -1)).reshape(outputs, -1, _GRID)[output, each]
        bends = np.abs(np.diff(values, 2))
        places, largest = bends.argmax(axis=1), bends.max(axis=1)
        elsewhere = np.where(np.abs(np.arange(_GRID - 2) - places[:, None]) > 2, bends, 0.0).max(axis=1)
        brackets = {}
        for part, x, place, bend, other in zip(parts, grid, places, largest, elsewhere, strict=True):
            if not bend > _STANDS_OUT * other:
                if part in edges and edges[part].mass > math.sqrt(sampler.eps):
                    edges[part] = edges[part]._replace(mass=math.inf)
                continue
            low, high = float(x[place]), float(x[place + 2])
            width = part.piece.in_cube(high) - part.piece.in_cube(low)
            edges[part] = _Edge(low, high, 2 * width * bend / part.norm)
            # A singular end bends its neighbours too. A jump that lies on an end does not, and is closed in on.
            is_jump = bend > _SHEER * other and not (part.piece.is_normal and abs(low) > _COARSE_SCORE)
            is_at_end = (low == part.piece.low or high == part.piece.high) and not is_jump
            is_tight = width < _GRID * sampler.eps * part.piece.in_cube(high)
            if is_at_end:
                edges[part] = edges[part]._replace(mass=math.inf)
            elif not (is_tight or edges[part].mass < sampler.tolerance / 16):
                brackets[part] = low, high
    return edges


def _divided(part: _Rough, edge: _Edge | None) -> tuple[list[Piece], float]:
    """The pieces that take its place, and the doubt that a gap between them adds."""
    piece = part.piece
    if edge is None:
        return list(piece.cut(piece.center, piece.center)), 0.0
    if edge.mass < math.inf and edge.high - piece.low < _SLIVER * piece.radius:
        return [piece._replace(low=edge.high)], edge.mass
    if edge.mass < math.inf and piece.high - edge.low < _SLIVER * piece.radius:
        return [piece._replace(high=edge.low)], edge.mass
    if edge.low == piece.low or edge.high == piece.high:
        inner = piece.center + piece.radius * (-0.75 if edge.low == piece.low else 0.75)
        return list(piece.cut(inner, inner)), 0.0
    if edge.mass == math.inf:
        middle = (edge.low + edge.high) / 2
        return list(piece.cut(middle, middle)), 0.0
    return list(piece.cut(edge.low, edge.high)), edge.mass
