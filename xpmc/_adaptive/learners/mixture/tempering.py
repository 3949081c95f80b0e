"""One round of a search: fit a mixture to importance samples, in tempered steps.

Each round draws from the last mixture q, and fits the next to q^(1−γ)·(|f|φ)^γ, with the largest γ up to 1 that leaves
enough effective points.
"""

import math

from xpmc._backends import Array, Backend, Record, compiled
from ...pilot.basins import Sites
from ...pilot.importance import WeightedSample
from ...pilot.rounds import Observation
from ...pilot.weights import bounded_exp, largest_power, less_largest, log_sum_exp
from .clustering import Components
from .normal_mixture import NormalMixture
from .tiers import with_tiers

_EFFECTIVE_SHARE = 1 / 8  # of a round's points stay effective after tempering, so that the next fit is steady
_FEW_HITS = 1 / 64  # with a smaller share of hits, a fit to the hits alone would be noise
_CLOSE_POWER, _STILL = 0.3, 0.2  # a fit is close at a higher tempering power γ, or a lower gain in log likelihood
_CLIMB = 2.0  # if the log of the mass rose by more, the search is still on its way
_INWARD, _INNER_MASS = 0.75, 0.5  # an inner copy lies near enough to its component to overlap it
_SMALL_MASS, NEGLIGIBLE = 0.1, 1e-4  # modes with a share between these get extra weight, so that a fit keeps them


class Search(Record):
    fit: Components
    found: Array
    """Whether any round has had something to fit."""
    is_close: Array
    """Whether the last round needed little tempering, or hardly changed the components' size."""
    is_far: Array
    """Whether it needed much, and had many points at which f is 0."""
    power: Array
    """The last round's γ."""
    settled: Array
    """Grows over rounds in a row that needed little tempering, or gained nothing."""
    log_mass: Array
    anchors: Sites
    """Draws from what the last round was fitted to."""


@compiled
def advanced(
    be: Backend, old: Search, fit: Components, sites: Sites, tempering: tuple[Array, Array, Array], seen: Observation
) -> Search:
    weights, power, log_mass = tempering
    xp, z, is_close = be.xp, sites.z, power > _CLOSE_POWER
    gains = log_sum_exp(be, fit.log_joint(be, z), 0) - log_sum_exp(be, old.fit.log_joint(be, z), 0)
    is_still = old.found & (power > 0) & (be.dot(gains, weights) - fit.optimism < _STILL)
    is_climbing = (old.log_mass > -math.inf) & (log_mass > old.log_mass + _CLIMB)
    new = Search(
        fit=fit,
        found=xp.any(weights > 0),
        is_close=is_close | (xp.abs(fit.log_size(be) - old.fit.log_size(be)) < 0.1),
        is_far=~is_close & (xp.mean(be.asarray(seen.log_sizes() == -math.inf)) > 0.1),
        settled=xp.where((is_close | is_still) & ~is_climbing, old.settled + be.clip(power, _CLOSE_POWER, 1.0), 0.0),
        power=power,
        log_mass=log_mass,
        anchors=sites.resampled(be, weights, old.anchors.heights.shape[0]),
    )
    return be.select(new.found, new, old) if fit.masses.shape == old.fit.masses.shape else new


@compiled
def mixture_of(be: Backend, search: Search) -> NormalMixture:
    return with_tiers(be, search.fit, search.is_close, search.found)


@compiled
def is_starved(be: Backend, search: Search, sample: WeightedSample, largest_term: Array) -> Array:
    """For each point of the `sample`, whether the search's mixture would give it over `largest_term` times the mean."""
    log_weights = mixture_of(be, search).log_weight_at(be, sample.points.values) - sample.log_weight
    return sample.seen.log_mass() + log_weights > search.log_mass + be.xp.log(largest_term)


@compiled
def with_inner_copies(be: Backend, search: Search) -> Search:
    """An event is first hit far out, and its mass lies further in. Copies nearer the origin get there sooner."""
    fit, share = search.fit, be.xp.where(search.is_far, be.asarray(_INNER_MASS), 0.0)
    ones = be.xp.ones_like(fit.widths)
    inner = fit._replace(masses=fit.masses * share, means=fit.means * _INWARD, units=ones, widths=ones)
    return search._replace(fit=fit.joined(be, inner))


@compiled
def favouring_small(be: Backend, fit: Components, z: Array, weights: Array) -> tuple[Array, Array]:
    """`weights`, raised in minor components so that the next fit keeps them; and the components' mean variances."""
    logs = fit.log_joint(be, z)
    belongs = bounded_exp(be, logs - log_sum_exp(be, logs, 0))
    weights = weights * (be.clip(_SMALL_MASS / (belongs @ weights + NEGLIGIBLE), 1.0, be.huge) ** 0.75 @ belongs)
    return weights / (be.xp.sum(weights) + be.tiny), fit.masses @ fit.variances(be)


@compiled
def joined_searches(be: Backend, search: Search, other: Search) -> Search:
    """Both searches as one. Each keeps at least 5% of the points, as neither mass is known well yet."""
    total = be.xp.logaddexp(search.log_mass, other.log_mass)
    first, second = (
        part.fit._replace(masses=part.fit.masses * be.clip(be.xp.exp(part.log_mass - total), 0.05, 0.95))
        for part in (search, other)
    )
    anchors = search.anchors.joined(be, other.anchors)
    return search._replace(fit=first.joined(be, second), log_mass=total, anchors=anchors)


@compiled
def tempered(be: Backend, seen: Observation, counted: Array | None) -> tuple[Array, Array, Array]:
    """Weights that sum to 1 or are all 0, their γ, and the log of the mass, for the points that are `counted`.

    γ is given as 0 if the weights rest on near misses or on few hits.
    """
    xp, rows, guided = be.xp, seen.jacobian.shape[0], be.adopt(False)
    if seen.margin is not None:
        # Where an output has few hits, its nearest misses count as hits. A point that breaks a condition is neither.
        nearest = int(rows * _EFFECTIVE_SHARE)
        margins = xp.where(xp.isnan(seen.margin) | (seen.log_weight == -math.inf), math.inf, seen.margin)
        level = -be.largest(-margins, nearest)[:, -1:]
        few = xp.sum(be.asarray(margins < 0), axis=1, keepdims=True) < rows * _FEW_HITS
        guided, inside = xp.any(few), (margins < 0) | (few & (margins < level))
        seen = seen._replace(f=be.asarray(inside))
    logs, masses = seen.log_sizes(), seen.log_mass()
    if counted is not None:
        logs, masses = (xp.where(counted, part, -math.inf) for part in (logs, masses))
    hits = xp.sum(be.asarray(logs > -math.inf))
    logs = less_largest(be, logs)
    power = largest_power(be, logs, be.clip(hits / 3, 0.0, rows * _EFFECTIVE_SHARE))
    weights = xp.exp(power * logs)
    power = xp.where(guided | (hits < max(rows * _FEW_HITS, 4)), 0.0, power)
    return weights / (xp.sum(weights) + be.tiny), power, log_sum_exp(be, masses, 0) - math.log(rows)
