"""Find a few coordinates, given which the others are nearly normal. On the host."""

import os
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from ...pilot.basins import look_at
from .nodes import Nodes, node_cost
from .particles import Chains

V = os.environ.get("V")
_MOST_NESTED = 5  # a spline of more coordinates needs hundreds of nodes
_PROBES, _PROBE_LENGTH, _NUDGE = 6, 0.5, 0.3  # lines; and in spreads, how far to go along each, and then aside
_PAIRS, _FAR_OFF = 32, 10.0  # of points that test a normal law; and in the log, the most that one of them counts for
NORMAL, _NEAR = 0.1, 2.0  # variances of the log weights: where no further coordinate is needed, and where one is
_GAIN, _PATIENCE = 0.7, 2  # to be worth their nodes, so many further coordinates must lower it by this factor
_ROOM = 1.5  # times the fewest nodes; with fewer, none would be left for the tails


class Choice(NamedTuple):
    nodes: Nodes
    """With one node, at the particles' mean."""
    departures: Array
    places: Array
    """(leading, rows), of the particles."""

    @property
    def misfit(self) -> float:
        return float(np.var(self.departures))


def least_nodes(leading: int) -> int:
    """Enough for a quadratic, and some to spare."""
    return (leading + 1) * (leading + 2) // 2 + leading


def _most_nonlinear(chains: Chains, z: Array, leading: list[int]) -> int:
    """The other coordinate whose slope bends most along random lines that hold the `leading` ones still."""
    pilot, dimension, spreads = chains.pilot, len(z), z.std(axis=1)
    spreads[leading] = 0.0
    ways = _PROBE_LENGTH * spreads[:, None] * chains.normal(_PROBES)
    bases = z.mean(axis=1, keepdims=True) + np.hstack([ways, -ways, np.zeros((dimension, 1))])
    points = bases[..., None] + _NUDGE * spreads[:, None, None] * np.eye(dimension, dimension + 1)[:, None, :]
    heights = look_at(pilot, points.reshape(dimension, -1).astype(pilot.be.dtype)).heights.reshape(-1, dimension + 1)
    slopes = heights[:, :-1] - heights[:, -1:]
    bends = np.nan_to_num(slopes[:_PROBES] + slopes[_PROBES:-1] - 2 * slopes[-1], posinf=0.0, neginf=0.0) ** 2
    scores = np.mean(bends / (np.sum(bends, axis=1, keepdims=True) + chains.be.tiny), axis=0)
    return int(np.argmax(np.where(spreads > 0, scores, -1.0)))


def _tried(chains: Chains, z: Array, leading: list[int], y: Array) -> Choice | None:
    nodes, center, count = Nodes(chains.pilot, leading), z.mean(axis=1), len(leading)
    spread = np.cov(z[[*leading, *nodes.others]])
    root = np.linalg.cholesky(spread + np.diag(1e-6 * np.diagonal(spread) + chains.be.eps**2))
    nodes.add(center[leading, None], center[None, nodes.others], root[None, count:, count:])
    if not len(nodes):
        return None
    return Choice(nodes, np.clip(nodes.departures(y[nodes.others]), -_FAR_OFF, _FAR_OFF), z[leading])


def choose_leading(chains: Chains, z: Array, misfit: float) -> Choice | None:
    """For the particles `z` (dimension, rows), which have this `misfit` with none. It must be able to afford nodes."""
    pilot, y, best, in_vain = chains.pilot, chains.normal(_PAIRS), None, 0
    leading: list[int] = []
    while (count := len(leading) + 1) <= min(_MOST_NESTED, len(z) - 1) and misfit > NORMAL and in_vain < _PATIENCE:
        if pilot.spare - pilot.size < _ROOM * least_nodes(count) * node_cost(len(z) - count):
            break
        leading = [*leading, _most_nonlinear(chains, z, leading)]
        choice, in_vain = _tried(chains, z, leading, y), in_vain + (misfit < _NEAR)
        if V: print("  leading", leading, choice and choice.misfit, chains.pilot.evaluations)
        if choice and choice.misfit < _GAIN * misfit - NORMAL / 2:
            best, misfit, in_vain = choice, choice.misfit, 0
    return best if misfit < _NEAR else None
