"""For a sharp peak that has slopes: when Laplace's method and a transport get a turn, and when they settle the matter.

The mixture's turn comes after theirs. In a few dimensions it can follow shapes that they cannot, so there they leave it
room.
"""

from ..learners.laplace.ellipsoids import Ellipsoids
from ..learners.mixture.searcher import SOUND_SEARCH
from ..pilot.importance import mass_share
from ..pilot.protocols import Candidate, Learner
from ..pilot.stages import is_transform
from ..survey import VERY_SPARSE
from .contest import Contest, Offer

_FEW_DIMENSIONS = 16  # past this, a mixture's rounds seldom close in on a narrow peak
_FITS = {"laplace": 2 / 3, "transport": 1 / 4}
"""A stage fits if this share of its trial's points carry the mass. A transport is wider than the mass by design."""
_EVEN_TERMS = 1 / 4  # the same share for the terms, which for a ratio are never all alike
_LONG_STEP = 0.6  # a funnel lets the chains take longer ones, and a slanted curve does not
_NEAR = 1 / 32  # with so many, a stage's points are a quicker start than the distribution's own


def _evenness(c: Contest, candidate: Candidate) -> float:
    return float(mass_share(c.pilot.be, candidate.trial.observation))


def _fitting(c: Contest) -> Candidate | None:
    fits = (each for each in c.candidates if each.stage.tag in _FITS and _evenness(c, each) >= _FITS[each.stage.tag])
    return next((each for each in fits if not c.is_doubted(each) and c.passes(each)), None)


def _unneeded(c: Contest) -> str | None:
    if c.survey.share >= VERY_SPARSE:
        return "f is not peaked enough to need it"
    # A likelihood can grow along every ray from plain points, only because they are all so far from its peak.
    if not (c.pilot.baseline.observation.log or c.pilot.baseline.ratio) and c.survey.is_singular:
        return "f is singular, so it has no mode"
    trials = (each.trial for each in c.candidates if is_transform(each.stage) and each.sample is None)
    if any(float(trial.share()) >= _EVEN_TERMS for trial in trials) and c.passes(c.leader()):
        return "a trial already evened out the terms, and passed the audit"
    return (found := _fitting(c)) and f"the {found.stage.tag} fits the mass, and passed the audit"


def _offer(learner: Learner, c: Contest, share: float) -> Offer | str:
    """In a few dimensions it gets a `share` of what is left."""
    spare, is_few = c.pilot.spare, c.pilot.dimension <= _FEW_DIMENSIONS
    budget = min(int(share * spare), spare - 2 * SOUND_SEARCH) if is_few else spare
    return _unneeded(c) or Offer(learner, budget, "no simpler stage covers the mass", c.bettered_by)


def offer_laplace(learner: Learner, c: Contest) -> Offer | str:
    return _offer(learner, c, 1 / 2)


def offer_transport(learner: Learner, c: Contest) -> Offer | str:
    """In many dimensions it starts from Laplace's points, if they came near. In a few, it soon yields to the mixture."""
    found = next((each for each in c.candidates if isinstance(each.stage, Ellipsoids)), None)
    if found is not None and found.stage.shares.shape[0] > 1:  # type: ignore[attr-defined]
        return "f has several modes"
    if c.pilot.dimension <= _FEW_DIMENSIONS:
        return _offer(learner._replace(least_step=_LONG_STEP), c, 2 / 3)
    return _offer(learner._replace(start=found.stage if found and _evenness(c, found) >= _NEAR else None), c, 1.0)


def spares_search(c: Contest) -> str | None:
    """Why the mixture needs no turn, if that is so. It does for a rare event under a posterior that fits."""
    found = _fitting(c)
    is_settled = found is not None and float(found.trial.share()) >= _EVEN_TERMS * _evenness(c, found)
    return f"the {found.stage.tag} evened out the terms, and passed the audit" if found and is_settled else None
