"""Search for the mass of f, and make a mixture of what the search finds."""

import math

from xpmc._backends import Array, Backend, Static, compiled
from xpmc._statistics.checks.verdict import Check
from ...pilot.growth import runs_past_floats
from ...pilot.importance import WeightedSample
from ...pilot.observer import Pilot
from ...pilot.protocols import Candidate, Learner
from ...pilot.rounds import round_of
from ...pilot.sizes import BRIEF_PILOT
from ...survey import Survey
from .clustering import refit
from .modes import find_modes
from .normal_mixture import NormalMixture
from .searcher import NO_ROOM, Searcher
from .tempering import Search, tempered
from .tiers import as_original, with_best_shares, with_tiers

MOST_SEARCHED_DIMENSIONS = 256  # each component has a full covariance, whose cost grows as the cube of this
_PAYS = 0.1  # its densities cost several times what Sobol points do
_SEVERAL = 4.0  # mass counts as concentrated where f is this many times its mean


class MixtureLearner(Learner):
    tag, kind, traceable = NormalMixture.tag, "transform", False  # a trace takes every round of the search
    searcher: Static[Searcher | None] = None
    """One that the policy has asked about its budget, and will ask about what it saw."""
    least_concentration: Static[float] = 0.0
    """It declines unless this share of the mass is concentrated."""

    def least_budget(self, dimension: int) -> int:
        return BRIEF_PILOT.least_budget(dimension)

    def learn(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        be, searcher = pilot.be, self.searcher or Searcher(pilot, survey)
        if not (self.searcher or searcher.has_room()):
            return NO_ROOM
        search, doubt = find_modes(searcher)
        if searcher.gave_up:
            return "the search was not closing in, and plain points hit the mass often enough"
        if be.holds(~search.found):
            return "the search found no point where f is not 0"
        search, sample, before = searcher.last_round(search)
        mixture, weights, concentration = _final_mixture(be, search, sample, before)
        outputs = pilot.baseline.peaked_outputs()
        checks = {
            "unsearched": Check(doubt & outputs),
            "unbounded": Check(runs_past_floats(pilot, sample.points.values, weights) & be.xp.ones_like(outputs)),
        }
        if be.holds(concentration < self.least_concentration):
            return "most of the mass is broad, so the outliers are a singularity, which a mixture would only hide"
        return Candidate(mixture, pilot.round(pilot.net(1), mixture), pilot.pays(_PAYS), checks, sample)


@compiled
def _final_mixture(
    be: Backend, search: Search, sample: WeightedSample, before: NormalMixture
) -> tuple[NormalMixture, Array, Array]:
    """The components, fitted again to the `sample` that `before` drew; its weights; and their concentrated share."""
    xp, z, log_density = be.xp, sample.points.values, -sample.log_weight
    weights, power, _ = tempered(be, sample.seen, None)
    found, yes = xp.any(weights > 0), be.adopt(True)
    wanted = _with_residuals(be, sample, weights, power) if sample.seen.ratio else weights
    mixture = with_tiers(be, refit(be, search.fit, z, wanted), yes, yes)
    mixture = with_best_shares(be, mixture, z, 2 * xp.log(wanted) + log_density)
    concentration = be.dot(weights, be.asarray(xp.log(weights * z.shape[1]) + log_density > math.log(_SEVERAL)))
    return be.select(found, mixture, be.select(search.found, before, as_original(be, before))), weights, concentration


def _with_residuals(be: Backend, sample: WeightedSample, weights: Array, power: Array) -> Array:
    """A ratio errs where f is far from its mean, so a slight mode can hold most of the error and need many points."""
    sizes = round_of(be, sample.seen, sample.points, sample.points).importance()
    sizes = be.xp.where(sizes > 0, sizes**power, 0.0)
    both = weights + be.asarray(power > 0) * sizes / (be.xp.sum(sizes) + be.tiny)
    return both / (be.xp.sum(both) + be.tiny)
