"""Search for the mass of f by rounds of tempering, within a pilot's budget.

The first round draws at several scales, so it hits events far out in the tails.
"""

import functools
import math
import statistics
from typing import Any

from xpmc._backends import Array, Backend, compiled
from xpmc._designs.base import floor_power_of_two
from ...pilot.basins import Basins, Sites, sites_of
from ...pilot.importance import WeightedSample
from ...pilot.observer import Pilot
from ...pilot.rounds import Observation
from ...pilot.stages import Points
from ...pilot.weights import log_sum_exp
from ...survey import Survey
from .clustering import Components, cluster
from .normal_mixture import NormalMixture
from .tempering import Search, advanced, favouring_small, mixture_of, tempered, with_inner_copies
from .tiers import first_mixture

NO_ROOM = "too few evaluations were left for a search"
LEAST_ROUNDS = 4  # a search needs about so many to settle
_MOST_ROUNDS, _MOST_BARREN_ROUNDS = 24, 16  # these bound the time of a search that gets nowhere
_LEAST_ROWS, _USUAL_ROWS, _MOST_ROWS = 64, 1024, 4096  # in a round; enough for a covariance, and quick to fit
_ROUNDS_IN_BUDGET, _FOR_CHECKS = 16, 128  # rounds are small enough to leave room for several searches, and for probes
_THIN_ROWS, _SHORT_ROWS = 256, 512  # smaller rounds can miss a second peak, or a second way to fail
SOUND_SEARCH = _THIN_ROWS * _ROUNDS_IN_BUDGET  # the fewest evaluations that can rule out a second peak
_TRIAL_ROUNDS, _HOPELESS_POWER = 6, 0.2  # a search that suits f needs less tempering than this after so many rounds
_ENOUGH_PLAIN = 16  # effective points; the rounds of a poor search mostly understate them
SETTLED = 2.5  # the sum of γ over close rounds in a row, which takes at least three of them
_LARGEST_TERM = 200  # times the mean; a long run draws smaller terms often enough for its error bar to show them


class Searcher:
    """Spends a pilot's budget on the rounds of a search, and keeps enough for a last and larger one."""

    def __init__(self, pilot: Pilot, survey: Survey) -> None:
        self.pilot, self.survey, self.be, dimension, spare = pilot, survey, pilot.be, pilot.dimension, pilot.spare
        wanted = min(max(_USUAL_ROWS, 32 * dimension, spare // 128), _MOST_ROWS)
        self.rows = floor_power_of_two(max(min(spare // _ROUNDS_IN_BUDGET, wanted), _LEAST_ROWS))
        self.last_rows = floor_power_of_two(min(4 * self.rows, max(spare // 8, 2 * self.rows)))
        # In many dimensions a split is more often chance than a second mode, which a second search finds anyway.
        self.most = floor_power_of_two(min(16, max(192 // dimension, 4), self.rows // 32)) if dimension <= 32 else 1
        self.is_short, self.is_thin = self.rows < _SHORT_ROWS, self.rows < _THIN_ROWS
        self.largest_term = min(_LARGEST_TERM, spare / 256)
        self.searches = 0
        self.visited: list[tuple[Sites, Observation]] = []
        """The rounds that avoided no basin."""
        self._plain_shares: list[float] = []
        self.gave_up = False

    def rounds_left(self) -> int:
        return (self.pilot.spare - self.pilot.size - self.last_rows - _FOR_CHECKS) // self.rows - 1

    def has_room(self) -> bool:
        return self.rounds_left() > LEAST_ROUNDS

    def plain_points_would_do(self) -> bool:
        """Whether, by the rounds so far, enough of them would carry the sum for a run with no stage to be sound."""
        return statistics.median(self._plain_shares or [0]) * 2 * self.pilot.run_size >= _ENOUGH_PLAIN

    @functools.cached_property
    def first_round(self) -> tuple[Sites, Observation]:
        return self._draw(0, self.rows, first_mixture(self.be, self.pilot.dimension))

    def last_round(self, search: Search) -> tuple[Search, WeightedSample, NormalMixture]:
        """A larger round for the final fit. If it hits mass that was missed, the search first goes on from there."""
        be = self.be
        self.searches += 1
        sites, seen = self._draw(0, self.last_rows, mixture := mixture_of(be, search))
        if self.rounds_left() >= LEAST_ROUNDS and be.holds(_is_surprised(be, search, seen)):
            search = self.settle(self.updated(search, sites, seen, None)._replace(settled=be.asarray(0.0)), None)
            return self.last_round(search)
        return search, as_sample(be, sites.z, seen, mixture), mixture

    def _draw(self, index: Any, rows: int, mixture: NormalMixture) -> tuple[Sites, Observation]:
        return self.observed(self.pilot.other_net(self.searches * _MOST_ROUNDS + index, rows), mixture)

    def observed(self, net: Points, mixture: NormalMixture) -> tuple[Sites, Observation]:
        points = _through(self.be, net, mixture)
        seen = self.pilot.explore(points)
        return sites_of(self.be, points.values, seen, points.log_weight), seen

    def start(self, fit: Components, found: bool) -> Search:
        be, no, count = self.be, self.be.adopt(False), self.rows // 8
        return Search(
            fit=fit.padded(be, self.most) if self.pilot.traced else fit,
            found=be.adopt(found),
            is_close=no,
            is_far=no,
            power=be.asarray(0.0),
            settled=be.asarray(0.0),
            log_mass=be.asarray(-math.inf),
            anchors=Sites(z=be.full((self.pilot.dimension, count), 0.0), heights=be.full((count,), 0.0)),
        )

    def settle(self, search: Search, avoided: Basins | None) -> Search:
        """Rounds until the fit settles. Avoiding known basins takes a second evaluation for each point."""
        be, rows = self.be, self.rows if avoided is None else self.rows // 2
        self.searches += 1

        def step(index: Any, search: Search) -> Search:
            mixture = mixture_of(be, search if be.holds(~search.is_far) else with_inner_copies(be, search))
            sites, seen = self._draw(index, rows, mixture)
            if avoided is None and not self.pilot.traced:
                self.visited.append((sites, seen))
                self._plain_shares.append(float(_plain_share(be, sites, seen)))
            return self.updated(search, sites, seen, avoided and avoided.are_outside(self.pilot, sites))

        def is_over(index: int, search: Search) -> bool:
            if self.searches == 1 and index == _TRIAL_ROUNDS and not self.pilot.required:
                self.gave_up = be.holds(search.power < _HOPELESS_POWER) and self.plain_points_would_do()
            if self.gave_up:
                return True
            return be.holds(search.settled >= SETTLED) or (index >= _MOST_BARREN_ROUNDS and be.holds(~search.found))

        return self.pilot.repeat(step, search, 0, min(self.rounds_left(), _MOST_ROUNDS), is_over)

    def updated(self, search: Search, sites: Sites, seen: Observation, counted: Array | None) -> Search:
        be = self.be
        weights, power, log_mass = tempered(be, seen, counted)
        if be.holds(be.xp.all(weights == 0)):
            return search
        favoured, spread = favouring_small(be, search.fit, sites.z, weights)
        fit = cluster(be, sites.z, favoured, spread, self.most, search.fit)
        return advanced(be, search, fit, sites, (favoured, power, log_mass), seen)


@compiled
def _is_surprised(be: Backend, search: Search, seen: Observation) -> Array:
    """Whether a few points hold most of the spread, although the rounds before needed little tempering."""
    logs = seen.log_sizes()
    largest = be.xp.max(logs) - log_sum_exp(be, logs, 0) + math.log(logs.shape[0])
    return search.is_close & (largest > math.log(_LARGEST_TERM))


@compiled
def _plain_share(be: Backend, sites: Sites, seen: Observation) -> Array:
    """The effective share of plain points that would carry the sum, by one round, for the worst output."""
    xp, terms = be.xp, seen.log_f + seen.log_weight
    terms = xp.concat([terms, seen.log_weight]) if seen.ratio else terms
    terms = xp.where(xp.isfinite(terms), terms, -math.inf)
    log_weight = seen.log_mass() - sites.heights - xp.sum(sites.z**2, axis=0) / 2
    squares = 2 * terms - xp.where(xp.isfinite(log_weight), log_weight, 0.0)
    shares = 2 * log_sum_exp(be, terms, 1) - log_sum_exp(be, squares, 1) - math.log(terms.shape[1])
    return xp.min(xp.where(xp.isfinite(shares), xp.exp(shares), 0.0))


@compiled
def as_sample(be: Backend, z: Array, seen: Observation, mixture: NormalMixture) -> WeightedSample:
    return WeightedSample(points=Points(z, "normal", log_weight=mixture.log_weight_at(be, z)), seen=seen)


@compiled
def _through(be: Backend, net: Points, mixture: NormalMixture) -> Points:
    return net.through(be, mixture)
