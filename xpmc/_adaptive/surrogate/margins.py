"""Learn a model's value where it decides some events, in batches (after Echard, Gayton and Lemaire, 2011)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from .branches import Branches, fit_branches, typical_size
from .hyperparameters import Tuning, tuned
from .population import Population
from .process import Process
from .scales import Power
from .study import Study
from .warps import Warp, best_warp

_FIRST_WIDTH, _FIRST_REACH = 1.3, 3.0  # of the first runs, in normal scores; any answer needs so much of the range
_FURTHER = 1.5  # in normal scores; a batch goes no further beyond those before, since real models break far out
_CAUTION = 2.0  # times its own spread; a process is too sure of a margin that is not like its kernel
_ROWS, _CANDIDATES, _CHUNK = 4096, 320, 512  # of a population; of those that a batch is chosen from; and at a time
_EXPLORING = 0.3  # of each batch goes in all directions, where another way to fail would matter
_BEYOND, _FARTHEST = 0.5, 7.0  # in normal scores: past the events' distance, a way to fail is under a tenth of them
_OFF_AXIS = 0.1  # in normal scores; a model may be singular where an input is at its very median
_TO_SPREAD = 1.48  # from the median size of normal errors
_SMOOTH = 1e-3  # of the values' spread; a process that typically errs by less has met no kink
NEGLIGIBLE = 0.003  # of the least event; where an input's tail holds less, the process is believed without a run
_SETTLING = 2  # batches, after which the events' distance is about known
_MOST_ROWS = 512  # of the runs, nearest to the events first; each costs a product at every point of a population


class Events(NamedTuple):
    """Each is lows < value < highs, as columns. For quantiles, the finite ends follow the `shares` of the events."""

    lows: Array
    highs: Array
    shares: Array | None = None

    @property
    def ends(self) -> Array:
        """(events,). For quantiles, the finite ones."""
        return np.ravel(np.where(self.highs == math.inf, self.lows, self.highs))

    def hold(self, values: Array) -> Array:
        return ((self.lows < values) | (self.lows == -math.inf)) & ((values < self.highs) | (self.highs == math.inf))

    def gaps(self, values: Array) -> Array:
        """(events, rows): from the nearest end."""
        return np.minimum(np.abs(values - self.lows), np.abs(values - self.highs))

    def mapped(self, rising: Callable[[Array], Array]) -> "Events":
        return self._replace(lows=rising(self.lows), highs=rising(self.highs))

    def at_shares(self, values: Array, weights: Array) -> "Events":
        if self.shares is None:
            return self
        order = np.argsort(values)
        lower = np.interp(self.shares, np.cumsum(weights[order]), values[order])
        upper = np.interp(self.shares, np.cumsum(weights[order[::-1]]), values[order[::-1]])
        is_upper = self.highs == math.inf
        return self._replace(lows=np.where(is_upper, upper, -math.inf), highs=np.where(is_upper, math.inf, lower))


class View(NamedTuple):
    """What the process says of a population."""

    population: Population
    means: Array
    spreads: Array
    events: Events
    is_rare_side: Array
    """(events, rows): on the less likely side of each event's ends."""
    is_flipped: Array
    """(events, 1): whether that is its outside."""

    @property
    def scores(self) -> Array:
        """(events, rows): the gaps, in spreads."""
        return self.events.gaps(self.means) / self.spreads

    @property
    def sizes(self) -> Array:
        return self.is_rare_side @ self.population.weights

    @property
    def depths(self) -> Array:
        """The mean gap on each rare side."""
        return (self.is_rare_side * self.events.gaps(self.means)) @ self.population.weights / (self.sizes + 1e-300)


def _within(z: Array, reach: float) -> Array:
    """Clipping would make coordinates equal, where a model may be singular."""
    return z * (reach / np.maximum(np.abs(z).max(axis=0), reach))


def run_first_batch(study: Study, count: int, is_plain: bool) -> None:
    z = study.net(count)
    study.run(z if is_plain else _within(_FIRST_WIDTH * z, _FIRST_REACH), is_plain)


def _informative(process: Process | Branches, z: Array, merits: Array, count: int) -> list[int]:
    """Those of the points `z` that would in turn explain most of the others' doubt, as weighted by their `merits`."""
    chosen: list[int] = []
    covariance = process.covariance(z)
    covariance /= np.outer(spreads := np.sqrt(np.maximum(np.diagonal(covariance), 1e-300)), spreads)
    for _ in range(count):
        left = np.maximum(np.diagonal(covariance), 1e-6)
        gains = (covariance * covariance) @ merits / left
        gains[chosen] = -1.0
        chosen.append(pick := int(np.argmax(gains)))
        covariance = covariance - np.outer(covariance[pick], covariance[pick] / left[pick])
    return chosen


class Margin:
    """The process of the model's first output, with the population that follows it.

    It works on a warped scale, which `events` and all its predictions are on.
    """

    process: Process | Branches
    _whole: Process

    def __init__(self, study: Study, events: Events) -> None:
        self.study, self.asked, self.events, self.warp = study, events, events, Warp()
        self._branches: Branches | None = None
        self._lead = 0.0
        """The log of the factor by which the branches have lately beaten the whole process on new runs."""
        self.overconfidence = 1.0
        """Its errors near the events in the last batch, over the spreads that it gave."""
        self._probed = np.zeros(2 * study.dimension)
        self._tunings = self._untuned()
        self._clusters, self.reach = (np.zeros((study.dimension, 0)), np.zeros(0)), _FIRST_REACH
        """How far from the origin the runs may go."""

    def _untuned(self) -> list[Tuning]:
        return [Tuning.first(is_smooth, self.study.scales, Power(1.0, math.inf)) for is_smooth in (False, True)]

    def target(self, values: Array) -> Array:
        """What is fitted for f's `values`. An infinity lies well past all the others, and past the events' ends."""
        seen = np.r_[self.warp.forward(self.study.values[:, 0]), self.events.lows.ravel(), self.events.highs.ravel()]
        seen = seen[np.isfinite(seen)]
        return np.clip(self.warp.forward(values), seen.min() - np.ptp(seen), seen.max() + np.ptp(seen))

    def _rewarp(self) -> None:
        rows = np.flatnonzero(np.isfinite(values := self.study.values[:, 0]))[-_MOST_ROWS:]
        if (warp := best_warp(self.warp, self._whole.tuning, self.study.z[:, rows], values[rows])) != self.warp:
            self.warp, self.events = warp, self.asked.mapped(warp.forward)
            self._tunings, self._branches = self._untuned(), None

    def refit(self) -> None:
        if self._tunings[0].loss < math.inf and self._lead <= 0:  # a kink, too, makes another scale look better
            self._rewarp()
        values = self.target(self.study.values[:, 0])
        rows = np.flatnonzero(~np.isnan(values))
        if len(rows) > _MOST_ROWS and self.events.shares is None:  # half are kept at any distance, to show the shape
            order = rows[np.argsort(self.events.gaps(values[rows]).min(axis=0), stable=True)]
            rows = np.r_[order[_MOST_ROWS // 2 :: 2 * len(rows) // _MOST_ROWS], order[: _MOST_ROWS // 2]]
        z, values = self.study.z[:, rows[-_MOST_ROWS:]], values[rows[-_MOST_ROWS:]]
        starts = (own._replace(power=Power.for_values(values, None)) for own in self._tunings)
        self._tunings = [tuned(start, z, values, self.study.scales) for start in starts]
        self._whole = Process.through(min(self._tunings, key=lambda own: own.loss), z, values)
        if np.median(np.abs(self._whole.left_out)) > _SMOOTH * (spread := values.std()) > 0:
            nearness = 1 / (1 + np.minimum(self.events.gaps(values).min(axis=0) / spread, 1e6) ** 2)
            self._branches = fit_branches(self.study, self._branches, z, values, nearness)
        else:
            self._branches = None
        self.process = self._branches if self._branches and self._lead > 0 else self._whole

    def predicted(self, z: Array) -> tuple[Array, Array]:
        parts = [self.process.with_spread(z[:, start : start + _CHUNK]) for start in range(0, z.shape[1], _CHUNK)]
        means, spreads = map(np.concatenate, zip(*parts, strict=True))
        return means, spreads + np.finfo(float).tiny ** 0.5

    def means(self, z: Array) -> Array:
        return np.concatenate([self.process(z[:, start : start + _CHUNK]) for start in range(0, z.shape[1], _CHUNK)])

    def population(self, rows: int) -> Population:
        return Population.around(self.study, *self._clusters, rows)

    def view(self, rows: int = _ROWS) -> View:
        """Of a new population. The next one is aimed at the rare sides that this shows, and at the doubt about them."""
        population = self.population(rows)
        (means, spreads), weights = self.predicted(population.z), population.weights
        self.events = self.events.at_shares(means, weights)
        is_flipped = ((is_inside := self.events.hold(means)) @ weights > weights.sum() / 2)[:, None]
        view = View(population, means, spreads, self.events, is_inside ^ is_flipped, is_flipped)
        masses = self.shared(view.is_rare_side * weights) + self.doubts(view) / 2
        self._clusters = population.clusters(self.study, masses)
        return view

    @staticmethod
    def shared(masses: Array) -> Array:
        """With each event counting alike."""
        return np.sum(masses / (masses.sum(axis=1, keepdims=True) + np.finfo(float).tiny), axis=0)

    def doubts(self, view: View, caution: float = _CAUTION) -> Array:
        """The mass at each point that may be on the wrong side, with the same sum for each event."""
        logs = -(np.minimum(view.scores / caution, 1e6) ** 2) / 2 + np.log(view.population.weights + 1e-300)
        return self.shared(np.exp(logs - logs.max(axis=1, keepdims=True)))

    def distance(self, view: View) -> float:
        """From the origin, in normal scores, at which a way to fail would still matter."""
        least = max(view.sizes.min(), np.finfo(float).tiny)
        return min(_BEYOND - float(self.study.be.special("ndtri", least)), _FARTHEST, self.reach)

    def limit(self, view: View) -> float:
        """The largest normal score that the answer needs."""
        least = max(NEGLIGIBLE * view.sizes.min(), np.finfo(float).tiny)
        return float(np.clip(-self.study.be.special("ndtri", least), _FIRST_REACH, _FARTHEST))

    def around(self, view: View, count: int) -> Array:
        """Points in all directions, at that distance."""
        z = self.study.net(count)
        return z * (self.distance(view) / np.linalg.norm(z, axis=0))

    def _next_axes(self, view: View, most: int) -> Array:
        """A single input can fail a model by itself, and a process that has not seen it do so takes it for idle."""
        distance = min(self.distance(view) + _BEYOND, self.reach)
        ends = np.flatnonzero(self._probed < distance - _FURTHER / 2)[: most * (self.study.batches > _SETTLING)]
        self._probed[ends] = distance
        offsets = _OFF_AXIS * (self.study.uniform(self.study.dimension, 2 * self.study.dimension) - 0.5)
        return (distance * np.hstack([eye := np.eye(self.study.dimension), -eye]) + offsets)[:, ends]

    def learn(self, view: View, count: int) -> None:
        """One batch of `count` runs."""
        study, exploring = self.study, int(_EXPLORING * count)
        self.reach = min(max(self.reach, min(np.abs(study.z).max(), self.reach) + _FURTHER), self.limit(view))
        places, chances = view.population.drawn_once(study, doubts := self.doubts(view), _CANDIDATES)
        near, shares = _within(view.population.z[:, places], self.reach), doubts[places] / chances[places]
        axes, far = self._next_axes(view, exploring), self.around(view, _CANDIDATES)
        means, spreads = self.predicted(far)
        merits = 1 / (1 + np.min(self.events.gaps(means) / spreads, axis=0) ** 2)
        chosen = [
            near[:, _informative(self.process, near, shares / shares.max(), count - exploring)],
            far[:, _informative(self.process, far, merits / merits.max(), exploring - axes.shape[1])],
            axes,
        ]
        z, values = study.run(np.hstack(chosen), is_plain=False)
        if self._branches is not None:
            errors = (np.nan_to_num(self.target(values[:, 0]) - own(z)) for own in (self._whole, self._branches))
            whole, branched = map(typical_size, errors)
            self._lead = self._lead / 2 + math.log(whole) - math.log(branched)
        means, spreads = self.predicted(z)
        scores = np.nan_to_num((self.target(values[:, 0]) - means) / spreads)[: count - exploring]
        self.overconfidence = max(_TO_SPREAD * float(np.median(np.abs(scores))), 1.0)
        self.refit()
