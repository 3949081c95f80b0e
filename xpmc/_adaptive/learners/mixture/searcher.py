"""Find where the mass of f lies, by rounds of tempering.

The first round draws at several scales, so it hits events far out in the tails. Such a search can settle on one mode of
several. So it takes in any peak or way to fail that it would starve, and starts again from points in other basins.
"""

import functools
import math
import statistics
from typing import Any

from xpmc._backends import Array, Backend, compiled
from xpmc._designs.base import floor_power_of_two
from ...pilot.basins import Basins, Sites, look_at, mirrored, scouts_among, sites_in, sites_of
from ...pilot.importance import WeightedSample
from ...pilot.observer import Pilot
from ...pilot.rounds import Observation
from ...pilot.stages import Points
from ...pilot.weights import log_sum_exp
from ...survey import VERY_SPARSE, Survey
from .clustering import Components, cluster, standard_component
from .design_points import DesignPoints, Margins, design_points, opposite
from .normal_mixture import NormalMixture
from .tempering import (
    NEGLIGIBLE,
    Search,
    advanced,
    favouring_small,
    joined_searches,
    mixture_of,
    tempered,
    with_inner_copies,
)
from .tiers import first_mixture

NO_ROOM = "too few evaluations were left for a search"
LEAST_ROUNDS = 4  # a search needs about so many to settle
_MOST_ROUNDS, _MOST_BARREN_ROUNDS, _MOST_SEARCHES = 24, 16, 4  # these bound the time of a search that gets nowhere
_LEAST_ROWS, _USUAL_ROWS, _MOST_ROWS = 64, 1024, 4096  # in a round; enough for a covariance, and quick to fit
_ROUNDS_IN_BUDGET, _FOR_CHECKS = 16, 128  # rounds are small enough to leave room for several searches, and for probes
_THIN_ROWS, _SHORT_ROWS = 256, 512  # smaller rounds can miss a second peak, or a second way to fail
SOUND_SEARCH = _THIN_ROWS * _ROUNDS_IN_BUDGET  # the fewest evaluations that can rule out a second peak
_TRIAL_ROUNDS, _HOPELESS_POWER = 6, 0.2  # a search that suits f needs less tempering than this after so many rounds
_ENOUGH_PLAIN = 16  # effective points; the rounds of a poor search mostly understate them
_SETTLED = 2.5  # the sum of γ over close rounds in a row, which takes at least three of them
LARGEST_TERM = 200  # times the mean; a long run draws smaller terms often enough for its error bar to show them
_TELLING_STRAYS = 3  # one or two points outside the known basins may be chance
_FEWEST_SCOUTS = 1000  # fewer plain points often miss the whole basin of a narrow peak
_WAY_ROWS, _WAY_HITS = 16, 3  # half of them hit at a flat boundary; with fewer hits the mass lies elsewhere
_FEWEST_HITS, _AMPLE_HITS = 8, 16  # all of n hits fall in the same one of two equal modes once in 2^(n−1) runs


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
        self.largest_term = min(LARGEST_TERM, spare / 256)
        self._searches = 0
        self._visited: list[tuple[Sites, Observation]] = []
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

    @functools.cached_property
    def scouts(self) -> tuple[Sites, Array]:
        """The best of the points that no fit has guided, and the step with which to test them.

        While few of them have hit anything, more are drawn, at the scale that hit most.
        """
        be, pilot, wide = self.be, self.pilot, self.first_round[0]
        plain, rounds = sites_in(be, pilot.baseline), self.rounds_left() // 3
        for index in range(rounds if not pilot.traced else 0):
            if not 0 < (hits := float(wide.hits(be) + plain.hits(be))) < _AMPLE_HITS:
                break
            net = pilot.other_net(index, self.rows, purpose=2)
            if 2 * float(plain.hits(be)) >= hits:
                more = look_at(pilot, net.in_space(be, "normal").values)
                plain = scouts_among(be, plain.joined(be, more), self.rows)[0]
            else:
                more = self._observed(net, first_mixture(be, pilot.dimension))[0]
                wide = scouts_among(be, wide.joined(be, more), self.rows)[0]
        wide, step = scouts_among(be, wide, self.rows // 2)
        return wide.joined(be, scouts_among(be, plain, self.rows // 4)[0]), step

    def last_round(self, search: Search) -> tuple[Search, WeightedSample, NormalMixture]:
        """A larger round for the final fit. If it hits mass that was missed, the search first goes on from there."""
        be = self.be
        self._searches += 1
        sites, seen = self._draw(0, self.last_rows, mixture := mixture_of(be, search))
        if self.rounds_left() >= LEAST_ROUNDS and be.holds(_is_surprised(be, search, seen)):
            search = self._search(self._updated(search, sites, seen, None)._replace(settled=be.asarray(0.0)), None)
            return self.last_round(search)
        return search, _as_sample(be, sites.z, seen, mixture), mixture

    def find_modes(self) -> tuple[Search, Array]:
        """What all the searches found; and whether there may be modes that none of them followed."""
        be, pilot, no = self.be, self.pilot, self.be.adopt(False)
        peaks = self.survey.peaks if self.survey.may_be_peaked and not pilot.traced else None
        scouts, step = self.scouts
        is_blind = scouts.hits(be) < (_FEWEST_HITS if self.is_short else 0)
        if self.survey.share < VERY_SPARSE and not self.survey.is_mostly_zero:
            # An event's hits show each of its modes, but a few points may see only one of two peaks.
            plain = self.survey.scouts
            is_blind = is_blind | (plain is not None and plain.heights.shape[0] < _FEWEST_SCOUTS)
        start = self._start(standard_component(be, pilot.dimension), False)
        search = self._search(self._updated(start, *self.first_round, None), None)
        if self.gave_up or be.holds(~search.found):
            return search, no
        if peaks is not None:
            search = self._with_lost_peaks(search, peaks, step)
        search, has_every_way = self._with_lost_ways(search)
        # In a short search, following strays by sampling would take all that is left.
        if (has_every_way and self.is_short) or (self.rounds_left() < 0 and not pilot.traced):
            return search, is_blind | (not has_every_way)
        scouts = scouts.joined(be, look_at(pilot, mirrored(be, search.anchors.z)))
        if self._visited:
            scouts = functools.reduce(lambda a, b: a.joined(be, b), [scouts, *self._left_behind(search)])
        telling = 1 if self.is_short and peaks is None else _TELLING_STRAYS
        search, doubt = self._with_strays(search, scouts, step, telling)
        if self._visited and be.holds(_is_numerator_rare(be, self._visited[-1][1])):
            search, of_numerator = self._with_numerators_strays(search)
            doubt = doubt | of_numerator
        return search, search.found & (is_blind | doubt)

    def _with_strays(self, search: Search, scouts: Sites, step: Array, telling: int) -> tuple[Search, Array]:
        """With further searches from any `scouts` in other basins; and whether `telling` many could not be followed."""
        be, pilot = self.be, self.pilot
        while True:
            basins = Basins(anchors=search.anchors, step=step)
            strays = basins.are_outside(pilot, scouts)
            count = be.xp.sum(be.asarray(strays))
            if not be.holds(count > 0) or self._searches == _MOST_SEARCHES or self.rounds_left() < LEAST_ROUNDS:
                return search, count >= telling
            fit = cluster(be, scouts.z, be.asarray(strays) / count, be.full((pilot.dimension,), 1.0), self.most)
            other = self._search(self._start(fit, True), basins)
            if not be.holds(_unseen_share(be, search, other, be.asarray(self.largest_term)) > NEGLIGIBLE):
                return search, self.is_short & (other.settled < _SETTLED)
            search = joined_searches(be, search, other)
            scouts = scouts._replace(heights=be.xp.where(strays, scouts.heights, -math.inf))

    def _with_numerators_strays(self, search: Search) -> tuple[Search, Array]:
        """A rare event under a condition or a posterior has basins of its own, which the denominator does not show."""
        be = self.be
        if self.rounds_left() < 0:
            return search, be.adopt(True)
        *earlier, last = (_of_numerator(be, *each) for each in (self.first_round, *self._visited))
        weights, _, log_mass = tempered(be, self._visited[-1][1]._replace(ratio=False), None)
        alone = search._replace(anchors=last.resampled(be, weights, self.rows // 8), log_mass=log_mass)
        best = (scouts_among(be, sites, self.rows // 8) for sites in earlier[:4])
        scouts, step = functools.reduce(lambda a, b: (a[0].joined(be, b[0]), a[1]), best)
        with self.pilot.numerator_alone():
            scouts = scouts.joined(be, look_at(self.pilot, mirrored(be, alone.anchors.z)))
            found, doubt = self._with_strays(alone, scouts, step, 1 if self.is_short else _TELLING_STRAYS)
        return search._replace(fit=found.fit), doubt | ((earlier[0] if self.is_short else scouts).hits(be) < _FEWEST_HITS)

    def _with_lost_peaks(self, search: Search, peaks: WeightedSample, step: Array) -> Search:
        """With a further search from any of the `peaks` that this one would starve."""
        be = self.be
        is_lost = _is_starved(be, search, peaks, be.asarray(self.largest_term))
        weights, _, log_mass = tempered(be, peaks.seen, is_lost)
        if not be.holds(log_mass > search.log_mass + math.log(NEGLIGIBLE)):
            return search
        sites = sites_of(be, peaks.points.values, peaks.seen, peaks.log_weight)
        fit = cluster(be, sites.z, weights, _spread(be, sites.z, weights), self.most)
        start = self._start(fit, True)
        start = start._replace(log_mass=log_mass, anchors=sites.resampled(be, weights, start.anchors.heights.shape[0]))
        return joined_searches(be, search, self._search(start, Basins(anchors=search.anchors, step=step)))

    def _with_lost_ways(self, search: Search) -> tuple[Search, bool]:
        """With a component at each design point that the search would starve; and whether no others are left.

        A ray only suggests a way to fail. Fresh points around it then show what mass it has.
        """
        be, pilot = self.be, self.pilot
        if pilot.traced or not self.survey.is_mostly_zero:
            return search, False
        mirror = opposite(pilot, _main_side(be, search.fit))
        points, are_all = self._design_points()
        for index, z in enumerate([*points, *mirror]):
            if not be.holds(_is_starved_at(be, search, z, be.asarray(self.largest_term))):
                continue
            if self.rounds_left() < -1:
                return search, False
            offsets = pilot.other_net(index, _WAY_ROWS, purpose=6).in_space(be, "normal").values
            around = look_at(pilot, z[:, None] + offsets)
            if be.holds(around.hits(be) < _WAY_HITS):
                are_all = False
            elif be.holds((way := _way_at(be, search, z, around)).log_mass > search.log_mass + math.log(NEGLIGIBLE)):
                search = joined_searches(be, search, way)
        return search, are_all

    def _design_points(self) -> DesignPoints:
        """There are none unless f is one rare event with a margin, and has no weights of its own."""
        be, pilot, (wide, seen), plain = self.be, self.pilot, self.first_round, self.pilot.baseline.observation
        is_weighted = plain.ratio or plain.other_log_weights is not None
        is_suited = self.survey.is_blind and not is_weighted
        if not is_suited or seen.margin is None or plain.margin is None or seen.margin.shape[0] > 1:
            return DesignPoints([], are_all=False)
        z, budget = pilot.baseline.drawn.in_space(be, "normal").values, min(self.rounds_left() + 1, 2) * self.rows
        return design_points(pilot, Margins(z, plain.margin[0, :]), Margins(wide.z, seen.margin[0, :]), budget)

    def _draw(self, index: Any, rows: int, mixture: NormalMixture) -> tuple[Sites, Observation]:
        return self._observed(self.pilot.other_net(self._searches * _MOST_ROUNDS + index, rows), mixture)

    def _left_behind(self, search: Search) -> list[Sites]:
        """The highest early points that the fit has moved away from. They may be on a mode that it lost."""
        be, mixture, count = self.be, mixture_of(self.be, search), max(self.rows // 32, 8)
        plain = (self.survey.is_known("scouts") and self.survey.scouts) or sites_in(be, self.pilot.baseline)
        return [
            _highest_outside(be, plain, mixture, 2 * count),
            *(_highest_outside(be, sites, mixture, count) for sites, _ in self._visited[:4]),
        ]

    def _observed(self, net: Points, mixture: NormalMixture) -> tuple[Sites, Observation]:
        points = _through(self.be, net, mixture)
        seen = self.pilot.explore(points)
        return sites_of(self.be, points.values, seen, points.log_weight), seen

    def _start(self, fit: Components, found: bool) -> Search:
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

    def _search(self, search: Search, avoided: Basins | None) -> Search:
        """Rounds until the fit settles. Avoiding known basins takes a second evaluation for each point."""
        be, rows = self.be, self.rows if avoided is None else self.rows // 2
        self._searches += 1

        def step(index: Any, search: Search) -> Search:
            mixture = mixture_of(be, search if be.holds(~search.is_far) else with_inner_copies(be, search))
            sites, seen = self._draw(index, rows, mixture)
            if avoided is None and not self.pilot.traced:
                self._visited.append((sites, seen))
                self._plain_shares.append(float(_plain_share(be, sites, seen)))
            return self._updated(search, sites, seen, avoided and avoided.are_outside(self.pilot, sites))

        def is_over(index: int, search: Search) -> bool:
            if self._searches == 1 and index == _TRIAL_ROUNDS and not self.pilot.required:
                self.gave_up = be.holds(search.power < _HOPELESS_POWER) and self.plain_points_would_do()
            if self.gave_up:
                return True
            return be.holds(search.settled >= _SETTLED) or (index >= _MOST_BARREN_ROUNDS and be.holds(~search.found))

        return self.pilot.repeat(step, search, 0, min(self.rounds_left(), _MOST_ROUNDS), is_over)

    def _updated(self, search: Search, sites: Sites, seen: Observation, counted: Array | None) -> Search:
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
    return search.is_close & (largest > math.log(LARGEST_TERM))


@compiled
def _is_numerator_rare(be: Backend, seen: Observation) -> Array:
    """Whether it was hit, but is 0 on nearly all of the denominator's mass."""
    logs = seen.log_mass()
    hits = be.xp.where(seen._replace(ratio=False).log_mass() > -math.inf, logs, -math.inf)
    return be.xp.any(hits > -math.inf) & (log_sum_exp(be, hits, 0) < log_sum_exp(be, logs, 0) + math.log(VERY_SPARSE))


@compiled
def _of_numerator(be: Backend, sites: Sites, seen: Observation) -> Sites:
    gains = seen._replace(ratio=False).log_mass() - be.clip(seen.log_mass(), -be.huge, be.huge)
    return sites._replace(heights=be.xp.where(sites.heights > -math.inf, sites.heights + gains, -math.inf))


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
def _is_starved(be: Backend, search: Search, sample: WeightedSample, largest_term: Array) -> Array:
    log_weights = mixture_of(be, search).log_weight_at(be, sample.points.values) - sample.log_weight
    return sample.seen.log_mass() + log_weights > search.log_mass + be.xp.log(largest_term)


@compiled
def _main_side(be: Backend, fit: Components) -> Array:
    """A direction: that of the components' mean, without those that lie opposite to the largest."""
    return (fit.masses * be.asarray(fit.means @ be.at_largest(fit.masses, fit.means) > 0)) @ fit.means


@compiled
def _is_starved_at(be: Backend, search: Search, z: Array, largest_term: Array) -> Array:
    """Terms are least in the middle of a way to fail, just beyond its design point `z`. So the limit is stricter."""
    log_weight = mixture_of(be, search).log_weight_at(be, _beyond(be, z))[0]
    return log_weight > search.log_mass + be.xp.log(largest_term) / 2


def _beyond(be: Backend, z: Array) -> Array:
    """(dimension, 1): about the mean of what lies beyond the tangent plane at `z`."""
    return z[:, None] * (1 + 1 / (1 + be.dot(z, z)))


@compiled
def _way_at(be: Backend, search: Search, z: Array, around: Sites) -> Search:
    """What a search would find beyond the design point `z`, by standard normal draws `around` it."""
    xp, rows = be.xp, around.heights.shape[0]
    logs = around.heights + xp.sum((around.z - z[:, None]) ** 2, axis=0) / 2
    total = log_sum_exp(be, logs, 0)
    anchors = around.resampled(be, xp.exp(logs - be.clip(total, -be.huge, be.huge)), rows // 4)
    fit = standard_component(be, z.shape[0])._replace(means=_beyond(be, z).T)
    return search._replace(fit=fit, log_mass=total - math.log(rows), anchors=anchors)


@compiled
def _spread(be: Backend, z: Array, weights: Array) -> Array:
    return (z - (z @ weights)[:, None]) ** 2 @ weights + be.eps


@compiled
def _as_sample(be: Backend, z: Array, seen: Observation, mixture: NormalMixture) -> WeightedSample:
    return WeightedSample(points=Points(z, "normal", log_weight=mixture.log_weight_at(be, z)), seen=seen)


@compiled
def _through(be: Backend, net: Points, mixture: NormalMixture) -> Points:
    return net.through(be, mixture)


@compiled
def _highest_outside(be: Backend, sites: Sites, mixture: NormalMixture, count: int) -> Sites:
    logs = mixture.log_tiers(be, sites.z)
    is_outside = be.xp.max(logs[:-1, :-1, :], axis=(0, 1)) < be.xp.max(logs[-1, ...], axis=0)
    return scouts_among(be, sites._replace(heights=be.xp.where(is_outside, sites.heights, -math.inf)), count)[0]


@compiled
def _unseen_share(be: Backend, search: Search, other: Search, largest_term: Array) -> Array:
    """The mass of `other` that the mixture of `search` would hardly ever draw, against that of `search`."""
    gap, anchors = other.log_mass - search.log_mass, other.anchors.z
    terms = gap + mixture_of(be, other).log_density(be, anchors) - mixture_of(be, search).log_density(be, anchors)
    return be.xp.mean(be.asarray(terms > be.xp.log(largest_term))) * be.xp.exp(be.clip(gap, -50.0, 50.0))
