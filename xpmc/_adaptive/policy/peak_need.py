"""For a sharp peak that has slopes: when Laplace's method and a transport get a turn, and when they settle the matter.

The mixture's turn comes after theirs. In a few dimensions it can follow shapes that they cannot, so there they leave it
room.
"""

from typing import cast

from ..learners.laplace.ellipsoids import Ellipsoids
from ..learners.mixture.searcher import SOUND_SEARCH
from ..pilot.importance import mass_share
from ..pilot.protocols import Candidate, Learner
from ..pilot.rounds import Round
from ..pilot.stages import is_transform
from ..survey import VERY_SPARSE
from .contest import Contest, Offer

FEWEST_AXES = 4  # up to here, a map or a mixture can follow a peak of any shape
_FEW_DIMENSIONS = 16  # past this, a mixture's rounds seldom close in on a narrow peak
_FITS = {"laplace": (2 / 3, 0.4), "transport": (1 / 4, 1 / 4)}
"""A stage fits if this share of its trial's points carry the mass: in a few dimensions, and in many, where the later
learners do less well. A transport is wider than the mass by design."""
_EVEN_TERMS = 1 / 4  # the same share for the terms, which for a ratio are never all alike
_LONG_STEP = 0.6  # a funnel lets the chains take longer ones, and a slanted curve does not
_PROMISING = 0.06  # in a few dimensions, a first fit with a lower share is seldom mended, and a search needs the points
_PEAKED = 1 / 12  # with more effective plain points, a neck in a posterior is wide enough for them
_NEAR = 1 / 32  # with so many, a stage's points are a quicker start than the distribution's own


def _evenness(c: Contest, candidate: Candidate) -> float:
    return float(mass_share(c.pilot.be, candidate.trial.observation))


def _fits(c: Contest, candidate: Candidate) -> bool:
    least = _FITS.get(candidate.stage.tag)
    return least is not None and _evenness(c, candidate) >= least[c.pilot.dimension > _FEW_DIMENSIONS]


def _fitting(c: Contest) -> Candidate | None:
    return next((each for each in c.candidates if _fits(c, each) and not c.is_doubted(each) and c.passes(each)), None)


def _is_likelihood(c: Contest) -> bool:
    return c.pilot.baseline.observation.log or c.pilot.baseline.ratio


def is_sharp_likelihood(c: Contest) -> bool:
    """Whether the earlier learners would only spend evaluations that these can use."""
    is_served = c.survey.previous is None and c.pilot.dimension > FEWEST_AXES and "transport" not in c.unfit
    return is_served and _is_likelihood(c) and c.survey.share < VERY_SPARSE and not c.survey.is_mostly_zero


def _has_even_terms(c: Contest, trial: Round) -> bool:
    return float(trial.share()) >= _EVEN_TERMS * float(mass_share(c.pilot.be, trial.observation))


def has_rare_numerator(c: Contest) -> bool:
    """Whether the stage before fits a posterior, but not f. A search can then start from the points that it makes."""
    trial = c.survey.previous
    return trial is not None and trial.ratio and c.pilot.state.tags[-1] in _FITS and not _has_even_terms(c, trial)


def _unneeded(c: Contest) -> str | None:
    if c.survey.share >= (_PEAKED if _is_likelihood(c) and c.pilot.dimension > FEWEST_AXES else VERY_SPARSE):
        return "f is not peaked enough to need it"
    # A likelihood can grow along every ray from plain points, only because they are all so far from its peak.
    if not _is_likelihood(c) and c.survey.is_singular:
        return "f is singular, so it has no mode"
    trials = (each.trial for each in c.candidates if is_transform(each.stage) and each.sample is None)
    is_even = any(float(trial.share()) >= _EVEN_TERMS for trial in trials) and c.passes(c.leader())
    return "a trial already evened out the terms, and passed the audit" if is_even else None


def _offer(learner: Learner, c: Contest, in_few: float, in_many: float = 1.0) -> Offer | str:
    """With those shares of what is left, by the number of dimensions."""
    spare, is_few = c.pilot.spare, c.pilot.dimension <= _FEW_DIMENSIONS
    budget = min(int(in_few * spare), spare - 2 * SOUND_SEARCH) if is_few else int(in_many * spare)
    return _unneeded(c) or Offer(learner, budget, "no simpler stage covers the mass", c.bettered_by)


def offer_laplace(learner: Learner, c: Contest) -> Offer | str:
    is_few = c.pilot.dimension <= _FEW_DIMENSIONS
    return _offer(learner._replace(least_share=_PROMISING * is_few), c, 1 / 2)


def offer_transport(learner: Learner, c: Contest) -> Offer | str:
    """It starts from Laplace's points if they fit, or in many dimensions if they came near. In a few, it gives way."""
    is_few = c.pilot.dimension <= _FEW_DIMENSIONS
    found = next((each for each in c.candidates if isinstance(each.stage, Ellipsoids)), None)
    if found is not None and (evenness := _evenness(c, found)) >= _NEAR:
        if evenness >= _EVEN_TERMS and cast(Ellipsoids, found.stage).shares.shape[0] > 1:
            return "f has several modes"
        # If the terms are uneven under a fit of the posterior, it fails the audit for a tail of f.
        if _fits(c, found) and (c.passes(found) or not _has_even_terms(c, found.trial)):
            return _offer(learner._replace(start=found.stage, start_fits=True), c, 2 / 3, 2 / 3)
        learner = learner if is_few else learner._replace(start=found.stage)
    if is_few and not _is_likelihood(c):
        return "f is no likelihood, and in so few dimensions a mixture suits more shapes"
    return _offer(learner._replace(least_step=_LONG_STEP) if is_few else learner, c, 2 / 3)


def spares_search(c: Contest) -> str | None:
    """Why the mixture needs no turn at this place in the stack, if that is so."""
    if (found := _fitting(c)) is None:
        return None
    if _has_even_terms(c, found.trial):
        return f"the {found.stage.tag} evened out the terms, and passed the audit"
    is_later = found.trial.ratio and (c.pilot.dimension > _FEW_DIMENSIONS or found.stage.tag == "transport")
    return f"the {found.stage.tag} fits the posterior, so a search can start from it" if is_later else None
