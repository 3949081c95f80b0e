"""Decide whether f needs a search for its mass, and make a mixture of what the search finds."""

import enum
import math

from xpmc._backends.base import Backend, compiled
from xpmc._backends.trees import Array, Record
from xpmc._statistics.checks.verdict import Check
from ...pilot.evaluations import MOST_SEARCHED_DIMENSIONS, VERY_SPARSE, Pilot
from ...pilot.growth import is_singular, runs_past_floats
from ...pilot.rounds import SPARSE, Observation, Round, log_sum_exp
from ...pilot.stages import Invertible, Points, is_invertible, is_transform
from ...policy.scoring import Candidate
from .basins import Basins, Sites, scouts_among, sites_in
from .clustering import refit
from .stage import NormalMixture
from .tempering import LARGEST_TERM, LEAST_ROUNDS, Search, Searcher, tempered
from .tiers import as_original, with_best_shares, with_tiers

_UNEVEN, _EVEN = 1 / 16, 1 / 4
"""Shares of the points that carry the sum."""
_SCOUTS, _ANCHORS, _PLAIN_HITS = 128, 64, 8
_PAYS, _STARVED = 0.1, 1e-3
_CONCENTRATED, _SEVERAL = 0.2, 4.0


class _Need(enum.Enum):
    NONE = enum.auto()
    POSSIBLE = enum.auto()
    """The mixture is used if its trial errs least."""
    LIKELY = enum.auto()
    """It is used unless another stage is both better and safe."""
    CERTAIN = enum.auto()


class MixtureLearner(Record):
    def learn(self, pilot: Pilot) -> Candidate | None:
        be, searcher = pilot.be, Searcher(pilot)
        if pilot.dimension > MOST_SEARCHED_DIMENSIONS or searcher.rounds_left() <= LEAST_ROUNDS:
            return None
        if (need := _Need.CERTAIN if pilot.required else _need(pilot, searcher)) is _Need.NONE:
            return None
        search, doubt = searcher.find_modes()
        if be.holds(~search.found):
            return None
        search, z, seen, before = searcher.last_round(search)
        mixture, weights = _final_mixture(be, search, z, seen, before)
        checks = {
            "unsearched": Check(doubt & pilot.baseline.peaked_outputs()),
            "unbounded": Check(runs_past_floats(pilot, z, weights) & be.xp.ones_like(pilot.baseline.peaked_outputs())),
        }
        # An outlier on a broad f is a singularity inside the domain, which a mixture would only hide.
        if need is _Need.LIKELY and be.holds(_concentrated_share(be, z, weights, before) < _CONCENTRATED):
            return None
        trial = pilot.round(pilot.net(1), mixture)
        if need is _Need.LIKELY and be.holds(_is_a_plain_event(be, pilot.baseline) & (trial.share() < _UNEVEN)):
            return None
        if need is _Need.LIKELY and any(
            _is_safe_and_better(be, rival, trial, z, weights, before) for rival in pilot.choice.candidates
        ):
            return None
        return Candidate(mixture, trial, pilot.pays(_PAYS) if need is _Need.POSSIBLE else math.inf, checks)


@compiled
def _is_a_plain_event(be: Backend, baseline: Round) -> Array:
    """Whether f is an indicator that plain points hit often. It can hide no mass, so a poor mixture only does harm."""
    xp, f = be.xp, baseline.observation.f
    is_unweighted = baseline.observation.other_log_weights is None
    return xp.all((f == 0) | (f == 1)) & xp.all(xp.sum(f, axis=1) >= _PLAIN_HITS) & is_unweighted


def _is_safe_and_better(
    be: Backend, rival: Candidate, trial: Round, z: Array, weights: Array, drew: NormalMixture
) -> bool:
    """Whether its trial erred less, and it starves none of the mass at the points `z`, which a trial cannot show."""
    stage = rival.stage
    if not (is_invertible(stage) and be.holds(be.xp.all(rival.trial.net_error() < trial.net_error()))):
        return False
    return be.holds(_starved_share(be, stage, z, weights, drew) < _STARVED)


@compiled
def _concentrated_share(be: Backend, z: Array, weights: Array, drew: NormalMixture) -> Array:
    """Of the mass, that where f is several times its mean."""
    sizes = be.xp.log(weights * z.shape[1]) + drew.log_density(be, z)
    return be.dot(weights, be.asarray(sizes > math.log(_SEVERAL)))


@compiled
def _starved_share(be: Backend, stage: Invertible, z: Array, weights: Array, drew: NormalMixture) -> Array:
    log_weights = stage.log_weight_at(be, Points(z, "normal").in_space(be, stage.space).values)
    terms = be.xp.log(weights * z.shape[1]) + drew.log_density(be, z) + log_weights
    return be.dot(weights, be.asarray(terms > math.log(LARGEST_TERM)))


def _need(pilot: Pilot, searcher: Searcher) -> _Need:
    if pilot.traced or pilot.previous is not None:
        return _Need.NONE
    be, baseline = pilot.be, pilot.baseline
    if is_singular(pilot):
        return _Need.CERTAIN
    if pilot.is_blind():
        return _Need.LIKELY
    if (share := float(baseline.share())) >= (VERY_SPARSE if searcher.is_thin else SPARSE):
        return _Need.NONE
    best = _most_even(pilot)
    if share < VERY_SPARSE and _starves_a_point(pilot, searcher):
        return _Need.LIKELY
    is_event = be.holds(baseline.is_mostly_zero())
    scouts, step = searcher.scouts if is_event else scouts_among(be, sites_in(be, baseline), _SCOUTS)
    if be.holds(be.xp.any(Basins(anchors=_anchors_of(be, best), step=step).are_outside(pilot, scouts))):
        return _Need.LIKELY if share < VERY_SPARSE else _Need.POSSIBLE
    if float(best.share()) >= _EVEN or (share >= _UNEVEN and be.holds(pilot.lead() < 1)):
        return _Need.NONE
    return _Need.LIKELY if share < VERY_SPARSE else _Need.POSSIBLE


def _starves_a_point(pilot: Pilot, searcher: Searcher) -> bool:
    """Whether a rival would give some plain point a huge term. That may be all there is to see of another peak."""
    for stage, trial, *_ in pilot.choice.candidates:
        if is_invertible(stage):
            searcher.widen_baseline()
            return any(pilot.be.holds(_has_huge_term(pilot.be, stage, trial, seen)) for seen in searcher.plain_rounds())
    return False


@compiled
def _has_huge_term(be: Backend, stage: Invertible, trial: Round, plain: Round) -> Array:
    log_weights = stage.log_weight_at(be, plain.drawn.in_space(be, stage.space).values)
    mean = log_sum_exp(be, trial.observation.log_mass(), 0) - math.log(trial.weight.shape[0])
    return be.xp.max(plain.observation.log_mass() + log_weights) > mean + math.log(LARGEST_TERM)


def _most_even(pilot: Pilot) -> Round:
    trials = (candidate.trial for candidate in pilot.choice.candidates if is_transform(candidate.stage))
    return max((pilot.baseline, *trials), key=lambda seen: float(seen.share()))


@compiled
def _anchors_of(be: Backend, seen: Round) -> Sites:
    return sites_in(be, seen).resampled(be, seen.importance(), _ANCHORS)


@compiled
def _final_mixture(
    be: Backend, search: Search, z: Array, seen: Observation, before: NormalMixture
) -> tuple[NormalMixture, Array]:
    """The components, fitted again to the points `z` that `before` drew; and those points' weights."""
    xp, weights = be.xp, tempered(be, seen, None)[0]
    found, yes = xp.any(weights > 0), be.adopt(True)
    mixture = with_tiers(be, refit(be, search.fit, z, weights), yes, yes)
    mixture = with_best_shares(be, mixture, z, 2 * xp.log(weights) + before.log_density(be, z))
    return be.select(found, mixture, be.select(search.found, before, as_original(be, before))), weights
