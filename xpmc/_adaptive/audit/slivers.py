"""Measure a region of large terms that only a few points of a sample have hit.

Their weights differ by orders of magnitude, and most of the mass lies nearer the origin than any of them. So their sum
is usually far too low, and its own error does not show that. A sample around the heaviest of them does better.
"""

import math

from xpmc._backends import Array, Backend
from ..pilot.importance import WeightedSample, around
from ..pilot.stages import Points
from ..pilot.weights import resampled
from .ranking import Ranking

_AMPLE_HITS = 8.0  # with so many effective hits, their sum is good to about a third
_UNDERRATED = 64.0  # few hits seldom fall short of the mass by a larger factor
_DUE = 1 / 16  # of a point of the run; a hit that stands for more is not far out, so its weight is fair
_ROUND_OFF = 2.0**16  # units in the last place of the mean; a smaller error is not worth more evaluations
_CENTERS = 4  # of the next sample; more would leave each too few points
_INWARD = 0.85  # the centers move so far toward the origin, which is about one standard deviation for a rare region


def largest_plain_term(be: Backend, of_tails: Ranking) -> Array:
    """(P, K, 1), as a log to base 2. Every other point of the sample in the tails is plain."""
    return be.xp.max(of_tails.terms[..., ::2], axis=-1, keepdims=True)


def doubtful_masses(be: Backend, ranking: Ranking, largest: Array, run_size: int) -> Array | None:
    """(rows,): each point's share of the mass at terms far above the `largest`, if that may matter and is in doubt."""
    xp, log_size = be.xp, math.log2(run_size)
    logs = xp.where(ranking.terms > largest + 1, ranking.masses, -math.inf)
    top = xp.max(logs, axis=-1, keepdims=True)
    # Even the best of runs errs by about one term over its length, or by round-off.
    error = xp.maximum(largest - log_size, ranking.total[..., None] + math.log2(_ROUND_OFF * be.eps))
    matters = xp.isfinite(top) & (top + math.log2(_UNDERRATED) > error)
    term = xp.max(xp.where(logs == top, ranking.terms, -math.inf), axis=-1, keepdims=True)
    masses = xp.where(matters & (top - term + log_size < math.log2(_DUE)), 2 ** (logs - top), 0.0)
    is_vague = xp.sum(masses, axis=-1) ** 2 < _AMPLE_HITS * be.dot(masses, masses)
    return xp.sum(masses * be.asarray(is_vague)[..., None], axis=(0, 1)) if be.holds(xp.any(is_vague)) else None


def closer_points(be: Backend, sample: WeightedSample, masses: Array, net: Points) -> Points:
    """The `net`, dealt around the points of the `sample` that have the most of these `masses`."""
    centers = _INWARD * resampled(be, sample.points.in_space(be, "normal").values, masses, _CENTERS)
    return around(be, net.in_space(be, "normal").values, centers, be.xp.ones_like(centers))
