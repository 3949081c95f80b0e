"""When the default searches for the mass of f, and when the mixture that it finds goes before better trials."""

import functools

from ..learners.mixture.searcher import NO_ROOM, Searcher
from ..pilot.protocols import Candidate, Learner
from ..pilot.rounds import SPARSE
from ..pilot.stages import is_transform
from ..survey import VERY_SPARSE
from .contest import Contest, Offer
from .peak_need import spares_search

_UNEVEN, _EVEN = 1 / 16, 1 / 4  # shares of a trial's points that carry the sum: a poor proposal's, and a good one's
_CONCENTRATED = 0.2  # with less of its mass in peaks, f is broad and its outliers are a singularity inside the domain


def offer_search(learner: Learner, c: Contest) -> Offer | str:
    """A search is needed, is worth a trial like any other learner, or is not worth its cost."""
    searcher, share = Searcher(c.pilot, c.survey), c.survey.share
    learner = learner._replace(searcher=searcher)

    def needed(because: str) -> Offer:
        wary = learner._replace(least_concentration=_CONCENTRATED)
        return Offer(wary, needed_because=because, objection=functools.partial(_objection, c, searcher))

    if reason := spares_search(c):
        return reason
    if not searcher.has_room():
        return NO_ROOM
    if c.survey.is_singular:
        return Offer(learner, needed_because="f is singular, which a map would only hide")
    if c.survey.is_blind:
        return needed("only a search can find the mass")
    if not c.passes(c.leader()):
        return needed("the audit found mass that a run without it would miss") if searcher.has_room() else NO_ROOM
    if share >= (VERY_SPARSE if searcher.is_thin else SPARSE):
        return "f is not peaked enough to be worth a search"
    trials = (candidate.trial for candidate in c.candidates if is_transform(candidate.stage))
    evenest = max(float(seen.share()) for seen in (c.pilot.baseline, *trials))
    if evenest >= _EVEN or (share >= _UNEVEN and c.pilot.be.holds(c.best_score() < 1)):
        return "a trial already evened out the terms, and passed the audit"
    if not searcher.has_room():
        return NO_ROOM
    return needed("no other stage covers the mass") if share < VERY_SPARSE else Offer(learner)


def _objection(c: Contest, searcher: Searcher, found: Candidate) -> str | None:
    """Why the mixture is not needed after all. The search's own points are in the audit by now."""
    is_poor = c.is_doubted(found) or c.pilot.be.holds(found.trial.share() < _UNEVEN)
    if is_poor and c.survey.is_mostly_zero and searcher.plain_points_would_do() and c.passes(None):
        return "it fits poorly, and plain points hit the mass often enough"
    return c.bettered_by(found)
