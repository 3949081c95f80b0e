"""Find every mode of f, where one search can settle on one of several.

It takes in any peak or way to fail that it would starve, and starts again from points in other basins.
"""

import math

from xpmc._backends import Array, Backend, compiled
from ...pilot.basins import Basins, Sites, look_at, mirrored, scouts_among, sites_in, sites_of
from ...pilot.importance import WeightedSample
from ...pilot.rounds import Observation
from ...pilot.weights import log_sum_exp
from ...survey import VERY_SPARSE
from .clustering import cluster, standard_component
from .normal_mixture import NormalMixture
from .searcher import LEAST_ROUNDS, SETTLED, Searcher
from .tempering import NEGLIGIBLE, Search, is_starved, joined_searches, mixture_of, tempered
from .tiers import first_mixture
from .ways import with_lost_ways

_MOST_SEARCHES = 4  # each takes several rounds, and can follow several modes
_SLIGHT_ERROR, _MOST_SLIGHT = 0.25, 0.005  # of a standard error, and of the mass; more searches would only cost points
_TELLING_STRAYS = 3  # one or two points outside the known basins may be chance
_FEWEST_SCOUTS = 1000  # fewer plain points often miss the whole basin of a narrow peak
_FEWEST_HITS, _AMPLE_HITS = 8, 16  # all of n hits fall in the same one of two equal modes once in 2^(n−1) runs


def find_modes(searcher: Searcher) -> tuple[Search, Array]:
    """What all the searches found; and whether there may be modes that none of them followed."""
    be, pilot, no = searcher.be, searcher.pilot, searcher.be.adopt(False)
    peaks = searcher.survey.peaks if searcher.survey.may_be_peaked and not pilot.traced else None
    scouts, step = _scouts(searcher)
    is_blind = scouts.hits(be) < (_FEWEST_HITS if searcher.is_short else 0)
    if searcher.survey.share < VERY_SPARSE and not searcher.survey.is_mostly_zero:
        # An event's hits show each of its modes, but a few points may see only one of two peaks.
        plain = searcher.survey.scouts
        is_blind = is_blind | (plain is not None and plain.heights.shape[0] < _FEWEST_SCOUTS)
    start = searcher.start(standard_component(be, pilot.dimension), False)
    search = searcher.settle(searcher.updated(start, *searcher.first_round, None), None)
    if searcher.gave_up or be.holds(~search.found):
        return search, no
    if peaks is not None:
        search = _with_lost_peaks(searcher, search, peaks, step)
    search, has_every_way = with_lost_ways(searcher, search)
    # In a short search, following strays by sampling would take all that is left.
    if (has_every_way and searcher.is_short) or (searcher.rounds_left() < 0 and not pilot.traced):
        return search, is_blind | (not has_every_way)
    scouts = scouts.joined(be, look_at(pilot, mirrored(be, search.anchors.z)))
    if searcher.visited:
        scouts = scouts.joined(be, *_left_behind(searcher, search))
    telling = 1 if searcher.is_short and peaks is None else _TELLING_STRAYS
    search, doubt = _with_strays(searcher, search, scouts, step, telling)
    if searcher.visited and be.holds(_is_numerator_rare(be, searcher.visited[-1][1])):
        search, of_numerator = _with_numerators_strays(searcher, search)
        doubt = doubt | of_numerator
    return search, search.found & (is_blind | doubt)


def _with_strays(searcher: Searcher, search: Search, scouts: Sites, step: Array, telling: int) -> tuple[Search, Array]:
    """With further searches from any `scouts` in other basins; and whether `telling` many could not be followed."""
    be, pilot = searcher.be, searcher.pilot
    while True:
        basins = Basins(anchors=search.anchors, step=step)
        strays = basins.are_outside(pilot, scouts)
        count = be.xp.sum(be.asarray(strays))
        if not be.holds(count > 0) or searcher.searches >= _MOST_SEARCHES or searcher.rounds_left() < LEAST_ROUNDS:
            return search, count >= telling
        fit = cluster(be, scouts.z, be.asarray(strays) / count, be.full((pilot.dimension,), 1.0), searcher.most)
        other = searcher.settle(searcher.start(fit, True), basins)
        unseen = _unseen_share(be, search, other, be.asarray(searcher.largest_term))
        if be.holds(unseen > NEGLIGIBLE):
            search = joined_searches(be, search, other)
        if not be.holds(unseen > _slight_share(be, searcher.visited[-1][1], pilot.run_size)):
            return search, searcher.is_short & (other.settled < SETTLED)
        scouts = scouts._replace(heights=be.xp.where(strays, scouts.heights, -math.inf))


def _with_numerators_strays(searcher: Searcher, search: Search) -> tuple[Search, Array]:
    """A rare event under a condition or a posterior has basins of its own, which the denominator does not show."""
    be = searcher.be
    if searcher.rounds_left() < 0:
        return search, be.adopt(True)
    *earlier, last = (_of_numerator(be, *each) for each in (searcher.first_round, *searcher.visited))
    weights, _, log_mass = tempered(be, searcher.visited[-1][1]._replace(ratio=False), None)
    alone = search._replace(anchors=last.resampled(be, weights, searcher.rows // 8), log_mass=log_mass)
    best, steps = zip(*(scouts_among(be, sites, searcher.rows // 8) for sites in earlier[:4]), strict=True)
    with searcher.pilot.numerator_alone():
        scouts = look_at(searcher.pilot, mirrored(be, alone.anchors.z)).joined(be, *best)
        found, doubt = _with_strays(searcher, alone, scouts, steps[0], 1 if searcher.is_short else _TELLING_STRAYS)
    hits = (earlier[0] if searcher.is_short else scouts).hits(be)
    return search._replace(fit=found.fit), doubt | (hits < _FEWEST_HITS)


def _with_lost_peaks(searcher: Searcher, search: Search, peaks: WeightedSample, step: Array) -> Search:
    """With a further search from any of the `peaks` that this one would starve."""
    be = searcher.be
    is_lost = is_starved(be, search, peaks, be.asarray(searcher.largest_term))
    weights, _, log_mass = tempered(be, peaks.seen, is_lost)
    if not be.holds(log_mass > search.log_mass + math.log(NEGLIGIBLE)):
        return search
    sites = sites_of(be, peaks.points.values, peaks.seen, peaks.log_weight)
    fit = cluster(be, sites.z, weights, _spread(be, sites.z, weights), searcher.most)
    start = searcher.start(fit, True)
    start = start._replace(log_mass=log_mass, anchors=sites.resampled(be, weights, start.anchors.heights.shape[0]))
    return joined_searches(be, search, searcher.settle(start, Basins(anchors=search.anchors, step=step)))


def _scouts(searcher: Searcher) -> tuple[Sites, Array]:
    """The best of the points that no fit has guided, and the step with which to test them.

    While few of them have hit anything, more are drawn, at the scale that hit most.
    """
    be, pilot, wide = searcher.be, searcher.pilot, searcher.first_round[0]
    plain, rounds = sites_in(be, pilot.baseline), searcher.rounds_left() // 3
    for index in range(rounds if not pilot.traced else 0):
        if not 0 < (hits := float(wide.hits(be) + plain.hits(be))) < _AMPLE_HITS:
            break
        net = pilot.other_net(index, searcher.rows, purpose=2)
        if 2 * float(plain.hits(be)) >= hits:
            more = look_at(pilot, net.in_space(be, "normal").values)
            plain = scouts_among(be, plain.joined(be, more), searcher.rows)[0]
        else:
            more = searcher.observed(net, first_mixture(be, pilot.dimension))[0]
            wide = scouts_among(be, wide.joined(be, more), searcher.rows)[0]
    wide, step = scouts_among(be, wide, searcher.rows // 2)
    return wide.joined(be, scouts_among(be, plain, searcher.rows // 4)[0]), step


def _left_behind(searcher: Searcher, search: Search) -> list[Sites]:
    """The highest early points that the fit has moved away from. They may be on a mode that it lost."""
    be, mixture, count = searcher.be, mixture_of(searcher.be, search), max(searcher.rows // 32, 8)
    plain = (searcher.survey.is_known("scouts") and searcher.survey.scouts) or sites_in(be, searcher.pilot.baseline)
    return [
        _highest_outside(be, plain, mixture, 2 * count),
        *(_highest_outside(be, sites, mixture, count) for sites, _ in searcher.visited[:4]),
    ]


@compiled
def _slight_share(be: Backend, seen: Observation, run_size: int) -> Array:
    """A share of the mass that is small against the error of a run whose terms spread as those `seen` do."""
    logs = seen.log_sizes()
    squares = be.xp.exp(log_sum_exp(be, 2 * logs, 0) - 2 * log_sum_exp(be, logs, 0)) * logs.shape[0]
    return be.clip(_SLIGHT_ERROR * be.xp.sqrt(be.xp.abs(squares - 1) / run_size), NEGLIGIBLE, _MOST_SLIGHT)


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
def _spread(be: Backend, z: Array, weights: Array) -> Array:
    return (z - (z @ weights)[:, None]) ** 2 @ weights + be.eps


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
