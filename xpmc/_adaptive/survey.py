"""The facts about f that a pilot's first look shows, and the samples of f that every audit shares."""

import functools
import math

from xpmc._backends import Array, Backend, compiled
from xpmc._designs.base import floor_power_of_two
from .pilot.basins import Sites, look_at, sites_in, sites_of
from .pilot.climbing import MOST_SCOUTS, sample_peaks
from .pilot.growth import is_singular
from .pilot.importance import WeightedSample, half_widened, mass_share, sample_at
from .pilot.observer import FIRST_LOOK, Pilot
from .pilot.rounds import SPARSE, Round
from .pilot.stages import is_transform, is_weighted, unweighted
from .pilot.weights import effective_share

VERY_SPARSE = 1 / 48  # of the points; a short round then has only a handful on the peak
_SCOUTS = 2.5  # times the audit's size; so many reach a basin of 1 in 400 even in a short run
_SPARING = 4  # the sample in the tails is then as large as that of a run of 8,192
_BLIND_POINTS, _FEW_HITS = 2.5, 5  # too few effective points, or hits of an event, for any fit to start from


class Survey:
    """Each fact is worked out once, when it is first wanted. A trace hides f's values, so there none of them holds.

    After a stage is kept, a new survey describes the integrand that the stage makes. `previous` is that stage's trial.
    """

    def __init__(self, pilot: Pilot, previous: Round | None = None, has_first_look: bool = True) -> None:
        self._pilot, self.previous, self._has_first_look = pilot, previous, has_first_look
        self.is_rotated = any(is_transform(stage) and not is_weighted(stage) for stage in pilot.state.stages[-1:])
        """Whether the last stage is a transform with no weights, which must have put most of f on the first axis."""
        self.needs_few_tails = False
        """Set by the policy, while a small sample in the tails would do."""

    @functools.cached_property
    def share(self) -> float:
        """The effective share of the points that carry the sum. Below `SPARSE`, f counts as peaked."""
        return math.nan if self._pilot.traced else float(self._pilot.baseline.share())

    @functools.cached_property
    def is_sparse_throughout(self) -> bool:
        """Whether the first look is very sparse even without its largest term, which may be a chance hit."""
        return self.share < VERY_SPARSE and float(_share_of_rest(self._pilot.be, self._pilot.baseline)) < VERY_SPARSE

    @functools.cached_property
    def is_mostly_zero(self) -> bool:
        return self._pilot.be.holds(self._pilot.baseline.is_mostly_zero())

    @functools.cached_property
    def is_blind(self) -> bool:
        """Whether f is a rare event, or so few points carry it that they cannot show its shape."""
        if self._pilot.be.holds(self._pilot.baseline.fewest_hits() < _FEW_HITS):
            return True
        return self.share < VERY_SPARSE and (self.is_nearly_empty or self.is_mostly_zero)

    @property
    def is_nearly_empty(self) -> bool:
        """Whether so few points carry the first look that it cannot even show its own error."""
        return self.share * self._pilot.size < _BLIND_POINTS

    @functools.cached_property
    def is_singular(self) -> bool:
        """Whether f grows without bound toward an end of an axis. If it has outliers, this takes a few evaluations."""
        with self._pilot.spending_on(FIRST_LOOK):
            return is_singular(self._pilot)

    @functools.cached_property
    def tails(self) -> WeightedSample | None:
        """Half of its points are plain, and half lie far out. Like each sample, it is None if it cannot be had."""
        pilot, rows = self._pilot, self._pilot.audit_size // (_SPARING if self.needs_few_tails else 1)
        if not rows:
            return None
        be, net = pilot.be, pilot.other_net(0, rows, purpose=1)
        wide = pilot.for_audit(lambda: sample_at(pilot, half_widened(be, net)))
        # If f fails far out, plain points can still test a stage.
        return wide or pilot.for_audit(lambda: sample_at(pilot, unweighted(be, net.in_space(be, "normal").values)))

    @functools.cached_property
    def plain(self) -> WeightedSample | None:
        """A sample that shows f as a run with no transform would see it."""
        if not self._has_first_look:
            return self.tails
        seen = self._pilot.baseline
        return WeightedSample(points=seen.drawn._replace(log_weight=0 * seen.weight), seen=seen.observation)

    @functools.cached_property
    def may_be_peaked(self) -> bool:
        if self._pilot.traced or self.plain is None:
            return self._pilot.traced
        is_sparse = self._has_first_look and self.share < SPARSE
        return is_sparse or self._pilot.be.holds(mass_share(self._pilot.be, self.plain.seen) <= SPARSE)

    @functools.cached_property
    def scouts(self) -> Sites | None:
        """All the plain points that have been evaluated, and more if they are few. None for an event."""
        pilot, be, plain = self._pilot, self._pilot.be, self.plain
        if plain is None or be.holds(_is_level(be, plain)):
            return None
        parts = [sites_in(be, pilot.baseline)] if self._has_first_look else []
        if self.is_known("tails") and self.tails is not None:
            parts.append(_plain_half(be, self.tails))
        lacking = min(int(_SCOUTS * pilot.audit_size), MOST_SCOUTS) - sum(part.heights.shape[0] for part in parts)

        def more() -> Sites | None:
            if (rows := min(lacking, pilot.spare - pilot.audit_size)) < pilot.audit_size // 2:
                return None
            return look_at(pilot, pilot.other_net(0, floor_power_of_two(rows), 3).in_space(be, "normal").values)

        if self._has_first_look and pilot.audit_size and not pilot.traced:
            parts.extend(filter(None, [pilot.for_audit(more)]))
        return parts[0].joined(be, *parts[1:])

    @functools.cached_property
    def peaks(self) -> WeightedSample | None:
        """Its points lie around the peaks that the scouts lead to."""
        pilot, scouts = self._pilot, self.scouts
        if scouts is None:
            return None
        return sample_peaks(pilot, scouts, lambda z: look_at(pilot, z).heights)

    def is_known(self, fact: str) -> bool:
        """Whether it has been worked out, so that it now costs nothing."""
        return fact in vars(self)

    def __str__(self) -> str:
        if not self._pilot.spent[FIRST_LOOK]:
            return "There was no first look at f."
        size, dimension = self._pilot.size, self._pilot.dimension
        look = f"First look: {size:,} points in {dimension:,} dimension{'s' * (dimension > 1)}"
        if self._pilot.traced:
            return f"{look}, whose values a JAX trace hides."
        if self.share == 0:
            return f"{look}. All the terms are 0."
        shape = "mostly zero" if self.is_mostly_zero else "peaked" if self.share < SPARSE else "broad"
        shape += " and singular" if self.is_known("is_singular") and self.is_singular else ""
        return f"{look}. The terms are {shape}, with an effective number of {self.share * size:,.0f}."


@compiled
def _share_of_rest(be: Backend, seen: Round) -> Array:
    sizes = be.xp.sort(seen.importance())[:-1]
    return effective_share(be, sizes / (sizes[-1] + be.tiny))


@compiled
def _is_level(be: Backend, sample: WeightedSample) -> Array:
    """Whether f is the same wherever it is not 0, so that it has no slope to climb."""
    logs = sample.seen.log_mass() - sample.log_weight
    hits, top = logs > -math.inf, be.xp.max(logs)
    is_telling = (be.xp.sum(be.asarray(hits)) != 1) | (be.xp.abs(top) < 64 * be.eps)  # one hit is level only if f is 1
    return is_telling & be.xp.all(~hits | (top - logs < 64 * be.eps))


@compiled
def _plain_half(be: Backend, tails: WeightedSample) -> Sites:
    sites = sites_of(be, tails.points.values, tails.seen, tails.log_weight)
    return Sites(z=sites.z[:, ::2], heights=sites.heights[::2])
