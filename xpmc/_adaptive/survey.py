"""The facts about f that a pilot's first look shows."""

import functools
import math

from .pilot.growth import is_singular
from .pilot.observer import FIRST_LOOK, Pilot
from .pilot.rounds import SPARSE, Round
from .pilot.stages import is_transform, is_weighted

VERY_SPARSE = 1 / 48  # of the points; a short round then has only a handful on the peak
_BLIND_POINTS, _FEW_HITS = 2.5, 5  # too few effective points, or hits of an event, for any fit to start from


class Survey:
    """Each fact is worked out once, when it is first wanted. A trace hides f's values, so there none of them holds.

    After a stage is kept, a new survey describes the integrand that the stage makes. `previous` is that stage's trial.
    """

    def __init__(self, pilot: Pilot, previous: Round | None = None) -> None:
        self._pilot, self.previous = pilot, previous
        self.is_rotated = any(is_transform(stage) and not is_weighted(stage) for stage in pilot.state.stages[-1:])
        """Whether the last stage is a transform with no weights, which must have put most of f on the first axis."""

    @functools.cached_property
    def share(self) -> float:
        """The effective share of the points that carry the sum. Below `SPARSE`, f counts as peaked."""
        return math.nan if self._pilot.traced else float(self._pilot.baseline.share())

    @functools.cached_property
    def is_mostly_zero(self) -> bool:
        return self._pilot.be.holds(self._pilot.baseline.is_mostly_zero())

    @functools.cached_property
    def is_blind(self) -> bool:
        """Whether f is a rare event, or so few points carry it that they cannot show its shape."""
        if self._pilot.be.holds(self._pilot.baseline.fewest_hits() < _FEW_HITS):
            return True
        return self.share < VERY_SPARSE and (self.share * self._pilot.size < _BLIND_POINTS or self.is_mostly_zero)

    @functools.cached_property
    def is_singular(self) -> bool:
        """Whether f grows without bound toward an end of an axis. If it has outliers, this takes a few evaluations."""
        with self._pilot.spending_on(FIRST_LOOK):
            return is_singular(self._pilot)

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
        shape += " and singular" if vars(self).get("is_singular") else ""  # without paying for a probe
        return f"{look}. The terms are {shape}, with an effective number of {self.share * size:,.0f}."
