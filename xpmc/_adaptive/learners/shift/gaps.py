"""Test a proposal with fresh points: how much of each event it covers, and what it leaves out."""

import math
from typing import Protocol

from xpmc._backends import Array, Backend
from ...pilot.importance import WeightedSample, sample_at
from ...pilot.observer import Pilot
from ...pilot.stages import Points
from ...pilot.weights import log_sum_exp
from .subsets import STEPS, Descent, Events, descend

_COVERED, _LOST = 1 / 256, 1 / 16  # times the run's size: terms, over the mean, that it draws often, and all but never
_NEGLIGIBLE, _MATERIAL = 0.15, 0.4  # shares of the mass, times √n; a run errs by 2, and a descent may read 3× too low
_UNSHIFTED = 1 / 4  # a point that owes more of its density to the plain component is far from every known way
_ENOUGH_PLAIN = 64  # hits of the plain component, which then shows any gap by itself
_LOG_FLOOR = math.log(1e-30)  # no descent to anything rarer could finish


class Proposal(Protocol):
    shares: Array
    """The first is that of the plain component."""

    def apply(self, be: Backend, points: Array) -> tuple[Array, Array]: ...

    def log_weight_at(self, be: Backend, images: Array, stretch: Array = 1.0) -> Array: ...


class Gaps:
    def __init__(self, pilot: Pilot, proposal: Proposal, reserve: int = 0) -> None:
        """It leaves the pilot a `reserve` of evaluations."""
        self.pilot, self.be, self.events, self._reserve = pilot, pilot.be, Events(pilot), reserve
        self.log_size = math.log(pilot.run_size)
        self.left_out: list[Descent] = []
        self.measure(proposal)

    def measure(self, proposal: Proposal) -> None:
        """Turn to this `proposal`, and find roughly the log of what it covers of each event."""
        be, events, logs = self.be, self.events, []
        for _ in range(STEPS):
            z, log_weights = proposal.apply(be, events.noise(self.pilot.dimension))
            logs.append(be.xp.where(events.margins(z) < 0, log_weights - math.log(events.level_rows), -math.inf))
        self.proposal, self.log_masses = proposal, be.to_host(log_sum_exp(be, be.xp.concat(logs, axis=1), 1)).tolist()

    @property
    def spare(self) -> int:
        """After enough is kept for the `sample`."""
        return self.pilot.spare - self._reserve - (len(self.left_out) + 1) * self.events.chains

    def kinds(self) -> tuple[bool, ...]:
        """Whether each descent that an event needs is stretched."""
        return (False, True) if self.events.have_margins else (True,)

    def is_common(self, output: int) -> bool:
        return self.log_masses[output] + self.log_size > math.log(_ENOUGH_PLAIN / float(self.proposal.shares[0]))

    def descent_cost(self, log_mass: float) -> int:
        """About that of one which finds nothing, in an event of this probability."""
        levels = (self.log_size / 2 - math.log(_NEGLIGIBLE) - log_mass) / math.log(STEPS) + 1
        return int(levels * self.events.level_rows)

    def descent(self, output: int, is_stretched: bool) -> Descent:
        """Where stretched points hit through a known way, another can die out by chance. So it gets a second try."""
        before, found = self.spare, self._descent(output, is_stretched)
        is_crowded = is_stretched and not found.is_blind and before - self.spare > 2 * self.events.level_rows
        has_room = len(self.log_masses) == 1 and self.spare > before - self.spare  # further outputs need what is left
        if not (is_crowded and has_room) or self.lost_point(output, found) is not None:
            return found
        again = self._descent(output, True)
        return found if self.lost_point(output, again) is None else again

    def _descent(self, output: int, is_stretched: bool) -> Descent:
        """Chains that follow the margin would crowd at the edge of a known way, so they are kept far from any."""
        be, proposal, log_mass = self.be, self.proposal, self.log_masses[output]
        far = math.log(_UNSHIFTED / float(proposal.shares[0]))
        most = min(log_mass + self.log_size + math.log(_COVERED), far) if is_stretched else far
        floor = max(log_mass + math.log(_NEGLIGIBLE) - self.log_size / 2, _LOG_FLOOR)
        is_open = lambda z, stretch: proposal.log_weight_at(be, z, stretch) > most
        return descend(self.events, output, is_stretched, is_open, floor, self.spare)

    def lost_point(self, output: int, found: Descent) -> Array | None:
        """The hit with the largest weight, if enough of the mass lies at weights that a run would never draw."""
        if found.hits is None:
            return None
        be, log_mass, log_weights = self.be, self.log_masses[output], self.proposal.log_weight_at(self.be, found.hits)
        least = min(log_mass + self.log_size + math.log(_LOST), math.log(_UNSHIFTED / float(self.proposal.shares[0])))
        lost = float(be.xp.mean(be.asarray(log_weights > least)))
        is_material = lost and found.log_mass + math.log(lost / _MATERIAL) > log_mass - self.log_size / 2
        return be.at_largest(log_weights, found.hits.T) if is_material else None

    def leave(self, found: Descent) -> None:
        """Keep it for the audit."""
        if found.hits is not None:
            self.left_out.append(found)

    def sample(self) -> WeightedSample | None:
        """Of all that was left. Two descents may have counted the same mass, which errs on the safe side."""
        if not (count := len(self.left_out)):
            return None
        logs = [found.log_mass + math.log(count) for found in self.left_out for _ in range(self.events.chains)]
        z = self.be.xp.concat([found.hits for found in self.left_out], axis=1)
        return sample_at(self.pilot, Points(z, "normal", log_weight=self.be.asarray(logs)))


def sample_gaps(pilot: Pilot, proposal: Proposal) -> WeightedSample | None:
    """For a proposal that was learned in another run. The rarest events go first, in case the budget ends."""
    gaps = Gaps(pilot, proposal)
    for output in sorted(range(len(gaps.log_masses)), key=gaps.log_masses.__getitem__):
        for is_stretched in () if gaps.is_common(output) else gaps.kinds():
            gaps.leave(found := gaps.descent(output, is_stretched))
            if gaps.lost_point(output, found) is not None:
                break
    return gaps.sample()
