"""For a peak that has slopes: when Laplace's method gets a turn, when it settles the matter, and when a transport does.

The mixture's turn comes between theirs. It is the surest in a few dimensions, so there the others only take its place
where they clearly do well, or follow it where it has done badly.
"""

from ..learners.laplace.learner import LaplaceLearner
from ..learners.mixture.searcher import SOUND_SEARCH
from ..learners.transport.learner import MOST_TRANSPORTED_DIMENSIONS, TransportLearner
from ..pilot.importance import mass_share
from ..pilot.protocols import Candidate, Learner
from ..pilot.stages import is_transform, is_weighted
from ..survey import VERY_SPARSE
from .contest import Contest, Offer

_FEW_DIMENSIONS = 16  # past this, a mixture's rounds seldom close in on a narrow peak
_NEARLY_NORMAL = 0.5  # if more of its trial's points carry the mass, Laplace's method leaves a search nothing to gain
_GOOD_FIT = 1 / 3  # if fewer do, the weights of any stage may have a tail that the run cannot judge
_EVEN_TERMS = 1 / 4  # the same for the terms, which for a ratio are never all alike
_NEAR = 1 / 32  # with so many, a stage's points are a quicker start than the distribution's own
_NOT_PEAKED, _EVENED_OUT = "f is not peaked enough to need it", "a trial already evened out the terms, and passed the audit"


def _is_sharp(c: Contest) -> bool:
    return c.survey.share < VERY_SPARSE and not c.survey.is_mostly_zero and not c.survey.is_singular


def _evenness(c: Contest, candidate: Candidate) -> float:
    return float(mass_share(c.pilot.be, candidate.trial.observation))


def _evenest(c: Contest) -> Candidate | None:
    weighted = [candidate for candidate in c.candidates if is_weighted(candidate.stage)]
    return max(weighted, key=lambda candidate: _evenness(c, candidate), default=None)


def offer_laplace(learner: Learner, c: Contest) -> Offer | str:
    """In a few dimensions it leaves most of the budget for the mixture."""
    if not _is_sharp(c):
        return _NOT_PEAKED
    trials = (candidate.trial for candidate in c.candidates if is_transform(candidate.stage))
    if any(float(trial.share()) >= _EVEN_TERMS for trial in trials) and c.passes(c.leader()):
        return _EVENED_OUT
    spare = c.pilot.spare
    budget = min(spare // 3, spare - 2 * SOUND_SEARCH) if c.pilot.dimension <= _FEW_DIMENSIONS else spare
    return Offer(learner, budget, "its trial found the mass", c.bettered_by)


def spares_search(c: Contest) -> str | None:
    """Why the mixture needs no turn, if that is so."""
    found = next((each for each in c.candidates if each.stage.tag == LaplaceLearner.tag), None)
    if found is not None and _evenness(c, found) >= _NEARLY_NORMAL:
        is_settled = float(found.trial.share()) >= _EVEN_TERMS and not c.is_doubted(found) and c.passes(found)
        return "Laplace's method evened out the terms, and passed the audit" if is_settled else None
    has_room = 2 * c.pilot.spare >= TransportLearner().least_budget(c.pilot.dimension)
    if _FEW_DIMENSIONS < c.pilot.dimension <= MOST_TRANSPORTED_DIMENSIONS and has_room and _is_sharp(c):
        return "in so many dimensions, a transport is the better search for a peak"
    return None


def nearest_start(c: Contest) -> Candidate | None:
    best = _evenest(c)
    return best if best is not None and _evenness(c, best) >= _NEAR else None


def offer_transport(learner: Learner, c: Contest) -> Offer | str:
    if not _is_sharp(c):
        return _NOT_PEAKED
    leader, start = c.leader(), nearest_start(c)
    if leader is not None and not c.is_doubted(leader) and c.passes(leader):
        if not is_weighted(leader.stage) or _evenness(c, leader) >= _GOOD_FIT:
            return f"the {leader.stage.tag} fits well, and passed the audit"
    learner = learner._replace(start=start and start.stage)
    return Offer(learner, needed_because="no other stage fits the mass", objection=c.bettered_by)
