"""When the default searches for the mass of f, and when the mixture that it finds goes before better trials.

A trial cannot show mass that its own points miss. So where f is sparse, these rules ask whether the other candidates
would miss some.
"""

import functools
import math

from xpmc._backends import Array, Backend, compiled
from ..learners.mixture.basins import Basins, Sites, scouts_among, sites_in
from ..learners.mixture.tempering import LARGEST_TERM, NO_ROOM, Searcher
from ..pilot.protocols import Candidate, Learner, Mass
from ..pilot.rounds import SPARSE, Round
from ..pilot.stages import Invertible, Points, is_invertible, is_transform
from ..pilot.weights import log_sum_exp
from ..survey import VERY_SPARSE
from .contest import Contest, Offer

_UNEVEN, _EVEN = 1 / 16, 1 / 4  # shares of a trial's points that carry the sum: a poor proposal's, and a good one's
_SCOUTS, _ANCHORS = 128, 64  # points that are tested for another basin, and that stand for the known one
_PLAIN_HITS = 8  # with so many in the first look, plain points will estimate an event well enough
_STARVED = 1e-3  # the share of the mass that a rival may leave to huge, rare terms
_CONCENTRATED = 0.2  # with less of its mass in peaks, f is broad and its outliers are a singularity inside the domain


def offer_search(learner: Learner, c: Contest) -> Offer | str:
    """A search is needed, is worth a trial like any other learner, or is not worth its cost."""
    searcher, share = Searcher(c.pilot), c.survey.share
    learner, is_very_sparse = learner._replace(searcher=searcher), share < VERY_SPARSE

    def needed(because: str) -> Offer:
        wary = learner._replace(least_concentration=_CONCENTRATED)
        return Offer(wary, needed_because=because, objection=functools.partial(_objection, c))

    if not searcher.has_room():
        return NO_ROOM
    if c.survey.is_singular:
        return Offer(learner, needed_because="f is singular, which a map would only hide")
    if c.survey.is_blind:
        return needed("only a search can find the mass")
    if share >= (VERY_SPARSE if searcher.is_thin else SPARSE):
        return "f is not peaked enough to be worth a search"
    if is_very_sparse and _starves_a_point(c, searcher):
        return needed("another stage would starve a point of the first look")
    trials = (candidate.trial for candidate in c.candidates if is_transform(candidate.stage))
    best = max((c.pilot.baseline, *trials), key=lambda seen: float(seen.share()))
    if _shows_another_basin(c, searcher, best):
        return needed("the first look hit more than one peak") if is_very_sparse else Offer(learner)
    if float(best.share()) >= _EVEN or (share >= _UNEVEN and c.pilot.be.holds(c.best_score() < 1)):
        return "a trial already evened out the terms, and probes found no second peak"
    return needed("no other stage covers the mass") if is_very_sparse else Offer(learner)


def _shows_another_basin(c: Contest, searcher: Searcher, trial: Round) -> bool:
    be, baseline = c.pilot.be, c.pilot.baseline
    scouts, step = searcher.scouts if c.survey.is_mostly_zero else scouts_among(be, sites_in(be, baseline), _SCOUTS)
    return be.holds(be.xp.any(Basins(anchors=_anchors_of(be, trial), step=step).are_outside(c.pilot, scouts)))


@compiled
def _anchors_of(be: Backend, seen: Round) -> Sites:
    return sites_in(be, seen).resampled(be, seen.importance(), _ANCHORS)


def _starves_a_point(c: Contest, searcher: Searcher) -> bool:
    """Whether a candidate would give some plain point a huge term. That may be all there is to see of another peak."""
    be = c.pilot.be
    for stage, trial, *_ in c.candidates:
        if is_invertible(stage):
            searcher.widen_baseline()
            return any(be.holds(_has_huge_term(be, stage, trial, seen)) for seen in searcher.plain_rounds)
    return False


@compiled
def _has_huge_term(be: Backend, stage: Invertible, trial: Round, plain: Round) -> Array:
    log_weights = stage.log_weight_at(be, plain.drawn.in_space(be, stage.space).values)
    mean = log_sum_exp(be, trial.observation.log_mass(), 0) - math.log(trial.weight.shape[0])
    return be.xp.max(plain.observation.log_mass() + log_weights) > mean + math.log(LARGEST_TERM)


def _objection(c: Contest, found: Candidate) -> str | None:
    """Why the mixture is not needed after all."""
    be = c.pilot.be
    assert found.mass is not None
    if be.holds(_is_a_plain_event(be, c.pilot.baseline) & (found.trial.share() < _UNEVEN)):
        return "it fits poorly, and plain points hit the event often enough"
    for stage, trial, *_ in c.candidates:
        if not (is_invertible(stage) and be.holds(be.xp.all(trial.net_error() < found.trial.net_error()))):
            continue
        if be.holds(_starved_share(be, stage, found.mass) < _STARVED):
            return "another stage did better, and covers all the mass that the search found"
    return None


@compiled
def _is_a_plain_event(be: Backend, baseline: Round) -> Array:
    xp, f = be.xp, baseline.observation.f
    is_unweighted = baseline.observation.other_log_weights is None
    return xp.all((f == 0) | (f == 1)) & xp.all(xp.sum(f, axis=1) >= _PLAIN_HITS) & is_unweighted


@compiled
def _starved_share(be: Backend, stage: Invertible, mass: Mass) -> Array:
    terms = mass.log_sizes + stage.log_weight_at(be, Points(mass.z, "normal").in_space(be, stage.space).values)
    return be.dot(mass.weights, be.asarray(terms > math.log(LARGEST_TERM)))
