"""Give a search the ways to fail that it would starve. Rays suggest them, and fresh points show their mass."""

import math

from xpmc._backends import Array, Backend, compiled
from ...pilot.basins import Sites, look_at
from ...pilot.weights import log_sum_exp
from .clustering import Components, standard_component
from .design_points import DesignPoints, Margins, between_sides, design_points
from .searcher import Searcher, as_sample
from .tempering import NEGLIGIBLE, Search, is_starved, joined_searches, mixture_of, tempered

_WAY_ROWS, _WAY_HITS = 16, 3  # half of them hit at a flat boundary; with fewer hits the mass lies elsewhere


def with_lost_ways(searcher: Searcher, search: Search) -> tuple[Search, bool]:
    """With a component at each design point that the search would starve; and whether no others are left."""
    be, pilot = searcher.be, searcher.pilot
    if pilot.traced or not searcher.survey.is_mostly_zero:
        return search, False
    search = _with_other_side(searcher, search) if searcher.rounds_left() >= 0 else search
    points, are_all = _design_points(searcher)
    for index, z in enumerate(points):
        if not be.holds(_is_starved_at(be, search, z, be.asarray(searcher.largest_term))):
            continue
        if searcher.rounds_left() < -1:
            return search, False
        offsets = pilot.other_net(index, _WAY_ROWS, purpose=6).in_space(be, "normal").values
        around = look_at(pilot, z[:, None] + offsets)
        if be.holds(around.hits(be) < _WAY_HITS):
            are_all = False
        elif be.holds((way := _way_at(be, search, z, around)).log_mass > search.log_mass + math.log(NEGLIGIBLE)):
            search = joined_searches(be, search, way)
    return search, are_all


def _with_other_side(searcher: Searcher, search: Search) -> Search:
    """The other side of a two-sided event has about the shape of the first, however thin that is."""
    be, pilot, fit = searcher.be, searcher.pilot, search.fit
    if (middle := between_sides(pilot, _main_side(be, fit))) is None:
        return search
    mixture = mixture_of(be, other := search._replace(fit=fit._replace(means=2 * middle - fit.means)))
    sites, seen = searcher.observed(pilot.other_net(0, searcher.rows // 8, purpose=7), mixture)
    is_lost = is_starved(be, search, as_sample(be, sites.z, seen, mixture), be.asarray(searcher.largest_term))
    weights, _, log_mass = tempered(be, seen, is_lost)
    if not be.holds(log_mass > search.log_mass + math.log(NEGLIGIBLE)):
        return search
    anchors = sites.resampled(be, weights, searcher.rows // 16)
    return joined_searches(be, search, other._replace(log_mass=log_mass, anchors=anchors))


def _design_points(searcher: Searcher) -> DesignPoints:
    """There are none unless f is one rare event with a margin, and has no weights of its own."""
    be, pilot, (wide, seen), plain = (
        searcher.be,
        searcher.pilot,
        searcher.first_round,
        searcher.pilot.baseline.observation,
    )
    is_weighted = plain.ratio or plain.other_log_weights is not None
    is_suited = searcher.survey.is_blind and not is_weighted
    if not is_suited or seen.margin is None or plain.margin is None or seen.margin.shape[0] > 1:
        return DesignPoints([], are_all=False)
    z, budget = pilot.baseline.drawn.in_space(be, "normal").values, min(searcher.rounds_left() + 1, 2) * searcher.rows
    return design_points(pilot, Margins(z, plain.margin[0, :]), Margins(wide.z, seen.margin[0, :]), budget)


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
