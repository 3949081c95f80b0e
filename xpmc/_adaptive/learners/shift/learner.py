"""Give each way to fail a shift of its own, until fresh descents find nothing more that the shifts leave out."""

import math

from xpmc._backends import Array, Backend
from xpmc._statistics.checks.verdict import Check
from ...pilot.importance import WeightedSample, sample_at
from ...pilot.observer import Pilot
from ...pilot.protocols import Candidate, Learner
from ...pilot.stages import Points
from ...pilot.weights import log_sum_exp
from ...survey import Survey
from .shifted_normals import ShiftedNormals
from .subsets import STEPS, Descent, Event, descend
from .way_fit import Way, fit_way, least_cost

MOST_SHIFTED_DIMENSIONS = 8192  # beyond that, even the fewest chains would take too much memory
_LEAST_BUDGET = 12_000  # a descent to 1 in 10⁴, a fit, and two more descents take 70% of this
_PAYS = 0.4  # it costs about as much as turning the points into normal scores
_PLAIN = 1 / 16  # of the points are not shifted, which bounds the weights
_NEARER = (1.0, 0.7, 0.4)  # with several outputs each shift has shorter copies, which serve milder thresholds
_COVERED, _LOST = 1 / 256, 1 / 16  # times the run's size: terms, over the mean, that it draws often, and all but never
_NEGLIGIBLE, _WORTH_A_WAY = 0.15, 0.4  # shares of the mass, times √n; a run's own error is at least 2 in these units
_UNSHIFTED = 4.0  # with a larger weight, a point owes nearly all its density to the plain share
_POOR_SHARE, _POOR_FITS = 1 / 16, 2  # after so many fits that cover less of what was found, the ways are too many
_FOR_EACH_INPUT = 12  # evaluations in a fit, at most; a plane takes about 5, and a boolean event all of them
_FEW_PLAIN, _ENOUGH_PLAIN = 8, 64  # hits of plain points, which then beat a doubtful shift, and need no descent
_LOG_FLOOR = math.log(1e-30)  # no search for anything rarer could finish


class ShiftLearner(Learner):
    tag, kind, traceable = ShiftedNormals.tag, "transform", False  # the host steers its chains
    holds_rounds = False

    def least_budget(self, dimension: int) -> int:
        return _LEAST_BUDGET

    def learn(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        be, seen = pilot.be, pilot.baseline.observation
        cover, outputs = _Cover(pilot, seen.f.shape[0]), range(seen.f.shape[0])
        # The rarest event goes first, since its shifts may serve the others.
        nearness = -be.xp.sum(be.asarray(seen.f != 0), axis=1) if seen.margin is None else be.xp.min(seen.margin, axis=1)
        doubts = {i: not cover.take_in(Event(pilot, i)) for i in sorted(outputs, key=lambda i: -float(nearness[i]))}
        if not cover.ways:
            return "it ran out of evaluations" if cover.ran_out else "the search found no point where f is not 0"
        if any(doubts.values()) and min(cover.log_masses) + cover.log_size > math.log(_FEW_PLAIN):
            return "it could not follow every way to fail, and plain points hit the event often enough"
        stage, checks = cover.stage(), {"unsearched": Check(be.adopt([doubts[i] for i in outputs]))}
        return Candidate(stage, pilot.round(pilot.net(1), stage), pilot.pays(_PAYS), checks, cover.sample())


class _Cover:
    """The ways that have been found so far, and the mass that they were seen to leave out."""

    def __init__(self, pilot: Pilot, outputs: int) -> None:
        self.pilot, self.be, self.lengths = pilot, pilot.be, _NEARER[: 1 if outputs == 1 else None]
        self.ways: list[tuple[Way, float]] = []
        """Each with its share of the event that it was found for."""
        self.left_out: list[Descent] = []
        self.log_masses = [-math.inf] * outputs
        """Rough figures for the events' probabilities."""
        self.log_size, self.ran_out = math.log(pilot.run_size), False

    def stage(self) -> ShiftedNormals:
        """Minor ways get more than their share of the points, as no share is known well."""
        be, xp, ones = self.be, self.be.xp, self.be.full((self.pilot.dimension,), 1.0)
        parts = [(way, math.sqrt(share), length) for way, share in self.ways for length in self.lengths]
        total = sum(share for _, share, _ in parts) / (1 - _PLAIN)
        return ShiftedNormals(
            means=xp.stack([0 * ones, *(way.mean * length for way, _, length in parts)]),
            scales=xp.stack([ones, *(way.scales**length for way, _, length in parts)]),
            shares=be.asarray([_PLAIN if parts else 1.0, *(share / total for _, share, _ in parts)]),
        )

    def spare(self, event: Event) -> int:
        """Less the trial, and the sample for the audit."""
        return self.pilot.spare - self.pilot.size - (len(self.left_out) + 2) * event.chains

    def take_in(self, event: Event) -> bool:
        """Add ways for this event. False if the descents could not rule out others."""
        has_margin, log_mass, poor_fits = self.pilot.baseline.observation.margin is not None, self.log_mass(event), 0
        for is_stretched in (False, True) if has_margin else (True,):
            while log_mass + self.log_size < math.log(_ENOUGH_PLAIN / _PLAIN):
                found = self.descent(event, is_stretched, log_mass)
                self.log_masses[event.output] = whole = max(self.log_masses[event.output], log_mass, found.log_mass)
                self.ran_out = not found.is_finished
                if self.ran_out or (found.is_swamped and not has_margin and found.hits is None):
                    return False
                start = self.lost_point(found, log_mass)
                if start is None or poor_fits == _POOR_FITS or not (budget := self.fit_budget(event, whole)):
                    self.left_out += [found] * (found.hits is not None)
                    if start is not None or (found.is_swamped and not has_margin):
                        return False
                    break
                self.ways.append((fit_way(event, start, found.log_mass, budget), math.exp(found.log_mass - whole)))
                log_mass = max(self.log_mass(event), log_mass)
                poor_fits += log_mass < found.log_mass + math.log(_POOR_SHARE)
        return True

    def descent(self, event: Event, is_stretched: bool, log_mass: float) -> Descent:
        """Chains that follow the margin would crowd at the edge of a known way, so they are kept far from any."""
        most = log_mass + self.log_size + math.log(_COVERED) if is_stretched else math.log(_UNSHIFTED)
        floor, stage = max(log_mass + math.log(_NEGLIGIBLE) - self.log_size / 2, _LOG_FLOOR), self.stage()
        is_open = lambda z, by: (stage.log_weight_at(self.be, z, by) > most) | (not self.ways)
        return descend(event, is_stretched, is_open, floor, self.spare(event))

    def lost_point(self, found: Descent, log_mass: float) -> Array | None:
        """The hit with the largest weight, if enough of the mass lies at weights that a run would never draw."""
        if found.hits is None:
            return None
        be, log_weights = self.be, self.stage().log_weight_at(self.be, found.hits)
        lost = float(be.xp.mean(be.asarray(log_weights > log_mass + self.log_size + math.log(_LOST))))
        matters = lost and found.log_mass + math.log(lost / _WORTH_A_WAY) > log_mass - self.log_size / 2
        return be.at_largest(log_weights, found.hits.T) if matters else None

    def fit_budget(self, event: Event, log_mass: float) -> int:
        """It leaves enough for the descents that will test the fit, if it can. 0 if there is no room for a fit."""
        levels = (self.log_size / 2 - math.log(_NEGLIGIBLE) - log_mass) / math.log(STEPS) + 1
        spare, least = self.spare(event) - event.level_rows, least_cost(event)
        budget = min(spare - int(2 * levels * event.level_rows), 2 * least + _FOR_EACH_INPUT * self.pilot.dimension)
        return max(budget, least) if least <= spare else 0

    def log_mass(self, event: Event) -> float:
        """A rough figure for what the shifts cover of the event."""
        be, xp, stage, logs = self.be, self.be.xp, self.stage(), []
        if not self.ways or self.spare(event) < event.level_rows:
            return -math.inf
        for _ in range(STEPS):
            z, log_weights = stage.apply(be, event.noise(self.pilot.dimension))
            logs.append(xp.where(event.margins(z) < 0, log_weights, -math.inf))
        return float(log_sum_exp(be, xp.concat(logs), 0)) - math.log(event.level_rows)

    def sample(self) -> WeightedSample | None:
        """Of all that the last descents found. Two of them may have counted the same mass, which errs on the safe side."""
        if not self.left_out:
            return None
        z, rows = self.be.xp.concat([found.hits for found in self.left_out], axis=1), len(self.left_out)
        logs = self.be.asarray([[found.log_mass + math.log(rows)] * (z.shape[1] // rows) for found in self.left_out])
        return sample_at(self.pilot, Points(z, "normal", log_weight=self.be.xp.reshape(logs, (-1,))))
