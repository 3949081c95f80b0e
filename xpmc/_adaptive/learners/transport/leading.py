"""Find a few coordinates, given which the others are nearly normal. On the host."""

from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from ...pilot.basins import look_at
from .nodes import Nodes, node_cost
from .particles import Chains

_MOST_NESTED = 5  # a spline of more coordinates needs hundreds of nodes
_PROBES, _PROBE_LENGTH, _NUDGE = 6, 0.5, 0.3  # lines; and in spreads, how far to go along each, and then aside
_PAIRS, _FAR_OFF = 32, 10.0  # of points that test a normal law; and in the log, the most that one of them counts for
NORMAL, _NEAR = 0.1, 2.0  # variances of the log weights: where no further coordinate is needed, and where one is
SLIGHT = 0.01  # with more, and no leading coordinate yet, the weights may have a tail in a neck
_EXACT = 1e-4  # with more, the leading coordinate may only lie close to a ridge's direction
_GAIN, _PATIENCE = 0.6, 2  # to be worth their nodes, so many further coordinates must lower it by this factor
_RIDGE_NOISE = 0.01  # of the squared differences of Hessians may lie off a ridge's direction, as round-off does
_ROOM = 1.5  # times the fewest nodes; with fewer, none would be left for the tails


class Choice(NamedTuple):
    nodes: Nodes
    """With one node, at the particles' mean."""
    departures: Array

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


def _ridge_turn(chains: Chains, z: Array) -> Array | None:
    """An orthogonal matrix whose first column w is the one direction along which the mass bends; if there is one.

    Any two Hessians of such a ridge differ by w·vᵀ + v·wᵀ, and only w is a factor of all those differences.
    """
    (dimension, rows), step = z.shape, chains.pilot.be.eps**0.25
    left, right = np.triu_indices(dimension + 1)
    nudges, centers = step * np.eye(dimension, dimension + 1, 1), z[:, rows // 6 :: rows // 3 + 1, None]
    points = (centers + (nudges[:, left] + nudges[:, right])[:, None, :]).reshape(dimension, -1)
    grid = np.zeros((centers.shape[1], dimension + 1, dimension + 1))
    grid[:, left, right] = look_at(chains.pilot, points.astype(chains.pilot.be.dtype)).heights.reshape(len(grid), -1)
    grid[:, right, left] = grid[:, left, right]
    changes = np.diff(grid[:, 1:, 1:] - grid[:, 1:, :1] - grid[:, :1, 1:] + grid[:, :1, :1], axis=0)
    if not np.isfinite(changes := changes / np.linalg.norm(changes, axis=(1, 2), keepdims=True)).all():
        return None
    values, vectors = np.linalg.eigh(changes[0])
    factors = vectors[:, [0, -1]] * np.sqrt(np.abs(values[[0, -1]])) @ np.array([[1, 1], [1, -1]])
    turns = np.linalg.qr(factors.T[..., None], mode="complete").Q
    left_over = np.sum((turns[:, None, :, 1:].mT @ changes @ turns[:, None, :, 1:]) ** 2, axis=(1, 2, 3))
    return turns[np.argmin(left_over)] if left_over.min() < _RIDGE_NOISE else None


def _tried(chains: Chains, z: Array, y: Array, leading: list[int], turn: Array | None = None) -> Choice | None:
    nodes, count = Nodes(chains, leading, turn), len(leading)
    center, spread = (z := nodes.basis.T @ z).mean(axis=1), np.cov(z)
    root = np.linalg.cholesky(spread + np.diag(1e-6 * np.diagonal(spread) + chains.be.eps**2))
    nodes.add(center[:count, None], center[None, count:], root[None, count:, count:])
    return Choice(nodes, np.clip(nodes.departures(y[count:]), -_FAR_OFF, _FAR_OFF)) if len(nodes) else None


def choose_leading(chains: Chains, z: Array, misfit: float) -> Choice | None:
    """For the particles `z` (dimension, rows), which have this `misfit` with none. It must be able to afford nodes."""
    y, best, in_vain = chains.normal(_PAIRS), None, 0
    leading: list[int] = []
    enough = SLIGHT
    while (count := len(leading) + 1) <= min(_MOST_NESTED, len(z) // 2) and misfit > enough and in_vain < _PATIENCE:
        if chains.spare < _ROOM * least_nodes(count) * node_cost(len(z) - count):
            break
        leading = [*leading, _most_nonlinear(chains, z, leading)]
        choice, in_vain = _tried(chains, z, y, leading), in_vain + (misfit < _NEAR)
        if count == 1 and (rival := min(choice.misfit if choice else _NEAR, NORMAL)) > _EXACT:
            turn = _ridge_turn(chains, z)
            if turn is not None and (ridge := _tried(chains, z, y, [0], turn)) and ridge.misfit < rival:
                return ridge
        if choice and choice.misfit < _GAIN * misfit:
            best, misfit, in_vain, enough = choice, choice.misfit, 0, NORMAL
    return _pruned(chains, z, y, best) if best is not None and misfit < _NEAR else None


def _pruned(chains: Chains, z: Array, y: Array, choice: Choice) -> Choice:
    """Without any early pick that the later ones have made needless, as each multiplies the nodes."""
    for spare in choice.nodes.leading[:-1] if len(choice.nodes.leading) > 2 else ():
        fewer = _tried(chains, z, y, [j for j in choice.nodes.leading if j != spare])
        if fewer and _GAIN * fewer.misfit < choice.misfit + SLIGHT:
            choice = fewer
    return choice
