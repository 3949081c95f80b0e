"""Nested Laplace approximations (Rue, Martino and Chopin, 2009). On the host.

A spline through the nodes' masses shows where the leading coordinates have theirs, even in a neck that no particle has
entered. A *cloud* of points follows it, at no cost in evaluations. New nodes go where f then belies the splines.
"""

import math

import numpy as np

from xpmc._backends import Array
from .conditional_normals import ConditionalNormals
from .leading import Choice, least_nodes
from .particles import Chains, Particles
from .splines import Spline

_CLOUD, _SHUFFLES = 1024, 16  # its points, and the Metropolis steps that bring them to a changed spline
_STATES = 4  # of the cloud; the map of the leading coordinates is then right to a few percent
_POWER = 0.6  # of the mass that the cloud follows, so that it reaches far into the tails
_DEEPEST = 9.0  # in the log, below the best node, and ½ more for each coordinate; a ten-thousandth of the mass is left
_IRRELEVANT = 16.0  # greater depths are shrunk, or a spline through them would ripple where the mass is
_TRUSTED, _HIGHEST = 1.5, 3.0  # a spline is believed up to so many spreads from a node, and so far above the best
_TESTS = 64  # places in each test of the splines; they cover the cloud's edge in a few coordinates
_CLOSE, _LOOSER = 0.5, 0.15  # in the log: the error that is allowed at the top, and the more for each unit of depth
_PASSES = 3  # tests in a row, each of which lets the cloud go further, if it is still held back
_MOST_NODES = 160  # each adds a term to every point of the run
_WRONG, _SHALLOW = 4.0, 4.0  # times the allowed error, and the depth above which such an error may cost a percent


def _gaps(places: Array, others: Array) -> Array:
    """From each of the `places` to the nearest of the `others`."""
    squares = np.min(np.sum(others * others, axis=0)[:, None] - 2 * others.T @ places, axis=0)
    return np.sqrt(np.maximum(squares + np.sum(places * places, axis=0), 0.0))


class Nesting:
    def __init__(self, chains: Chains, choice: Choice, particles: Particles) -> None:
        self.chains, self.be, self.nodes = chains, chains.be, choice.nodes
        few = particles.taken(np.arange(_CLOUD) * len(particles.heights) // _CLOUD)
        self.cloud, others = np.split(self.nodes.basis.T @ few.z, [len(self.nodes.leading)])
        self._particles = self.cloud, others, few.heights
        self._tried = self._passed = self.nodes.places
        """The places of all the climbs, and those at which the last test bore the splines out."""
        # Where the others are not quite normal, even a node departs from its own law.
        self._noise = 3 * math.sqrt(np.mean(choice.departures.mean(axis=0) ** 2))
        self._interpolate()

    def _allowed(self, depths: Array) -> Array:
        return (_CLOSE + _LOOSER * np.maximum(depths, 0.0)) * (1 + self._noise / _CLOSE)

    def _interpolate(self) -> None:
        be, nodes, self._spreads = self.be, self.nodes, self.cloud.std(axis=1, keepdims=True) + self.be.eps
        self.normals = ConditionalNormals.through(be, nodes.places, nodes.means, nodes.roots, self._spreads)
        self._top = nodes.log_masses.max()
        slack = self._allowed(depths := self._top - nodes.log_masses) / 4
        loss = lambda errors: float(np.mean(np.log(errors[:, 0] ** 2 + slack**2)))
        depths = np.minimum(depths, _IRRELEVANT) + _IRRELEVANT * np.log(np.maximum(depths / _IRRELEVANT, 1.0))
        # The normal density of the leading coordinates is known, and makes the mass fall far from the nodes.
        values = np.sum(nodes.places**2, axis=0) / 2 - depths
        self._masses = Spline.through(be, nodes.places, values[:, None], self._spreads, loss)

    def _depths(self, places: Array) -> Array:
        return np.sum(places**2, axis=0) / 2 - self._masses.at(self.be, places)[0]

    def _beyond_trust(self, places: Array) -> Array:
        known = np.hstack([self.nodes.places, self._passed])
        return np.maximum(_gaps(places / self._spreads, known / self._spreads) - _TRUSTED, 0.0)

    def _believed_depths(self, places: Array) -> Array:
        return np.maximum(self._depths(places), -_HIGHEST) + 4 * self._beyond_trust(places) ** 2

    def _shuffle(self) -> Array:
        """Metropolis steps along the differences of other points (ter Braak, 2006). Gives the cloud's new depths."""
        cloud, depths, (count, rows) = self.cloud, self._believed_depths(self.cloud), self.cloud.shape
        for u in self.chains.uniform(_SHUFFLES, 4, rows):
            first, second = (u[:2] * rows).astype(int) % rows
            tried = cloud + (cloud[:, first] - cloud[:, second]) * (0.2 + 2 * u[2]) / math.sqrt(count)
            takes = np.log(u[3]) < _POWER * (depths - (others := self._believed_depths(tried)))
            cloud, depths = np.where(takes, tried, cloud), np.where(takes, others, depths)
        self.cloud = cloud
        return depths

    def _untried(self, places: Array, merits: Array, count: int) -> list[int]:
        """Up to `count` of the `places`, each with the largest merit times distance from those before and the nodes."""
        chosen: list[int] = []
        gaps = _gaps(places := places / self._spreads, self._tried / self._spreads)
        while len(chosen) < count and (scores := gaps * merits).max() > 0:
            chosen.append(int(np.argmax(scores)))
            gaps = np.minimum(gaps, np.linalg.norm(places - places[:, chosen[-1:]], axis=0))
        return chosen

    def _errors(self, places: Array, y: Array, log_volumes: Array, heights: Array) -> Array:
        """How far f is above the splines, over what is allowed."""
        depths = self._depths(places)
        return (heights + log_volumes + np.sum(y * y, axis=0) / 2 - self._top + depths) / self._allowed(depths)

    def _tested(self) -> tuple[Array, Array]:
        """Places that cover the mass, and the sizes of the errors there.

        Each is read from two opposite points, in whose mean a skew cancels. Particles that the splines would starve
        are added, unless a node is near, as the fault is then not the splines'.
        """
        is_material = (depths := self._shuffle()) < max(depths.min(), 0.0) + _DEEPEST + len(self.cloud) / 2
        places = self.cloud[:, self._untried(self.cloud, is_material, _TESTS) or [0]]
        twice, y = np.tile(places, 2), self.chains.normal(places.shape[1])[self.nodes.others]
        others, log_volumes = self.normals.apply(self.be, twice, y := np.hstack([y, -y]))
        errors = self._errors(twice, y, log_volumes, self.nodes.heights(twice, others)).reshape(2, -1).mean(axis=0)
        own, others, heights = self._particles
        is_starved = self._errors(own, *self.normals.invert(self.be, own, others), heights) > _WRONG
        own = own[:, is_starved & (_gaps(own / self._spreads, self._tried / self._spreads) > _TRUSTED / 3)]
        return np.hstack([places, own]), np.r_[np.fmin(np.abs(errors), _WRONG), np.full(own.shape[1], _WRONG / 2)]

    def explore(self, reserve: int) -> bool:
        """Add nodes until f bears the splines out, or only `reserve` evaluations are left. False if they stay wrong."""
        nodes, passes = self.nodes, 0
        while self.chains.spare >= 2 * _TESTS:
            is_known = len(nodes) >= least_nodes(len(self.cloud))
            places, errors = self._tested() if is_known else (self.cloud, np.full(_CLOUD, _WRONG))
            passes = 0 if np.any(errors >= 1) else passes + 1 if self._beyond_trust(places).any() else _PASSES
            self._passed, affordable = places[:, errors < 1], (self.chains.spare - reserve - 2 * _TESTS) // nodes.cost
            # Where most climbs fail, the others have no mode, or f is 0.
            if passes == _PASSES or affordable < 1 or self._tried.shape[1] > min(2 * len(nodes) + 8, _MOST_NODES):
                return is_known and not np.any((errors == _WRONG) & (self._depths(places) < _SHALLOW))
            if not passes and not self._has_added(places, (errors >= 1) * errors, affordable):
                break
        return False

    def _has_added(self, places: Array, merits: Array, most: int) -> bool:
        """False if all the `places` of any merit have been tried."""
        if chosen := self._untried(places, merits, min(most, len(places) + 1)):
            self.nodes.add(places[:, chosen], *self.normals.moments(self.be, places[:, chosen]))
            self._tried = np.hstack([self._tried, places[:, chosen]])
            self._interpolate()
        return bool(chosen)

    def imagined(self) -> tuple[Array, Array]:
        """Some states of the cloud, with standard normal points for the others; and their weights under the mass."""
        states = [(self._shuffle(), self.cloud) for _ in range(_STATES)]
        depths, places = (np.stack(parts, axis=-1) for parts in zip(*states, strict=True))
        z = self.chains.normal(depths.size)
        z[self.nodes.leading] = places.reshape(len(places), -1)
        return z, np.exp((_POWER - 1) * depths.ravel())
