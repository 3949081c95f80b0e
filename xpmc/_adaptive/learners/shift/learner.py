"""Give each way to fail a shift of its own, until fresh descents find nothing more that the shifts leave out."""

import math

from xpmc._statistics.checks.verdict import Check
from ...pilot.observer import OverBudget, Pilot
from ...pilot.protocols import Candidate, Learner
from ...survey import Survey
from .gaps import Gaps
from .shifted_normals import ShiftedNormals
from .way_fit import Way, fit_way, least_cost

MOST_SHIFTED_DIMENSIONS = 8192  # beyond that, a first look that fits in memory is too short to tell a rare event
_LEAST_BUDGET = 12_000  # a descent to 1 in 10⁴, a fit, and two more descents take 70% of this
_PAYS = 0.4  # it costs about as much as turning the points into normal scores
_PLAIN, _PLAIN_FOR_SEVERAL = 1 / 16, 1 / 4  # unshifted points bound the weights, and serve any common events
_LENGTHS = (1.0, 0.7, 0.4)  # with several outputs each shift has shorter copies, which serve milder thresholds
_POOR_SHARE, _POOR_FITS = 1 / 16, 2  # after so many fits that cover less of what was found, the ways are too many
_FOR_EACH_INPUT = 12  # evaluations in a fit, at most; a plane takes about 6, and a boolean event all of them
_FEW_PLAIN = 8  # hits, with which plain points are better than shifts that are in doubt


class ShiftLearner(Learner):
    tag, kind, traceable = ShiftedNormals.tag, "transform", False  # the host steers its chains

    def least_budget(self, dimension: int) -> int:
        return _LEAST_BUDGET

    def learn(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        be, seen = pilot.be, pilot.baseline.observation
        cover, outputs = _Cover(pilot, seen.f.shape[0]), range(seen.f.shape[0])
        # The rarest event goes first, since its shifts may serve the others.
        rarity = -be.xp.sum(be.asarray(seen.f != 0), axis=1) if seen.margin is None else be.xp.min(seen.margin, axis=1)
        doubts = {i: not cover.take_in(i) for i in sorted(outputs, key=lambda i: -float(rarity[i]))}
        if not cover.ways:
            return OverBudget.reason if cover.ran_out else "the search found no rare event"
        if any(doubts.values()) and min(cover.log_masses) + cover.gaps.log_size > math.log(_FEW_PLAIN):
            return "it could not follow every way to fail, and plain points hit the event often enough"
        stage, checks = cover.stage(), {"unsearched": Check(be.adopt([doubts[i] for i in outputs]))}
        return Candidate(stage, pilot.round(pilot.net(1), stage), pilot.pays(_PAYS), checks, cover.gaps.sample())


class _Cover:
    """The ways that have been found so far."""

    def __init__(self, pilot: Pilot, outputs: int) -> None:
        self.pilot, self.outputs, self.ran_out = pilot, outputs, False
        self.ways: list[tuple[Way, float]] = []
        """Each with its share of the event that it was found for."""
        self.gaps = Gaps(pilot, self.stage(), reserve=pilot.size)
        self.log_masses = list(self.gaps.log_masses)
        """The most that each event has been seen to hold."""

    def stage(self) -> ShiftedNormals:
        """Minor ways get more than their share of the points, as no share is known well."""
        be, ones = self.pilot.be, self.pilot.be.full((self.pilot.dimension,), 1.0)
        plain, lengths = (_PLAIN, _LENGTHS[:1]) if self.outputs == 1 else (_PLAIN_FOR_SEVERAL, _LENGTHS)
        parts = [(way, math.sqrt(share), length) for way, share in self.ways for length in lengths]
        total = sum(share for _, share, _ in parts) / (1 - plain)
        return ShiftedNormals(
            means=be.xp.stack([0 * ones, *(way.mean * length for way, _, length in parts)]),
            scales=be.xp.stack([ones, *(way.scales**length for way, _, length in parts)]),
            shares=be.asarray([plain if parts else 1.0, *(share / total for _, share, _ in parts)]),
        )

    def take_in(self, output: int) -> bool:
        """Add ways for this event. False if the descents could not rule out others."""
        gaps, poor_fits, blind = self.gaps, 0, 0
        for is_stretched in gaps.kinds():
            while not (self.ways and gaps.is_common(output)):
                found = gaps.descent(output, is_stretched)
                self.ran_out = not found.is_finished
                whole = self.log_masses[output] = max(self.log_masses[output], gaps.log_masses[output], found.log_mass)
                start = gaps.lost_point(output, found)
                if start is None or poor_fits == _POOR_FITS or not (budget := self._fit_budget(whole)):
                    gaps.leave(found)
                    if start is not None or self.ran_out:
                        return False
                    blind += found.is_blind
                    break
                way = fit_way(gaps.events, output, start, found.log_mass, budget)
                self.ways.append((way, math.exp(found.log_mass - whole)))
                gaps.measure(self.stage())
                poor_fits += gaps.log_masses[output] < found.log_mass + math.log(_POOR_SHARE)
        return blind < len(gaps.kinds())

    def _fit_budget(self, log_mass: float) -> int:
        """It leaves enough for the descents that will test the fit, if it can. 0 if there is no room for a fit."""
        gaps, least = self.gaps, least_cost(self.gaps.events)
        spare, ample = gaps.spare - gaps.events.level_rows, 2 * least + _FOR_EACH_INPUT * self.pilot.dimension
        budget = min(spare - len(gaps.kinds()) * gaps.descent_cost(log_mass), ample)
        return max(budget, least) if least <= spare else 0
