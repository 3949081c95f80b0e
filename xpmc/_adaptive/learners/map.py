"""A smooth, separable importance map of the unit cube onto itself, after Lepage's VEGAS (1978)."""

import functools
import math
from typing import Any, ClassVar, Self

import numpy as np

from xpmc._backends import Array, Backend, Static, compiled, fusable
from xpmc._designs.base import floor_power_of_two
from xpmc._distributions.spaces import Space
from ..pilot.observer import Pilot
from ..pilot.protocols import Candidate, Learner
from ..pilot.rounds import Round
from ..pilot.stages import Stage, Weight
from ..survey import Survey

DEFENSIVE = 0.02  # each axis keeps this share of its density, which bounds its Jacobian
_PAYS = 0.13  # its table look-ups cost several times what a cheap f does
_BROAD = 1 / 3  # if more of the points carry the sum, one round shows all that a map could gain
_SETTLED = 0.9  # a round that leaves more of the terms' variance than this has changed the map by little but noise
_POWERS = tuple(2 ** (-k / 2) for k in range(20))  # of f, down to one that makes even a sharp peak nearly flat
_ENOUGH_POINTS = 96  # effective ones; with more, no single point can steer the map
_NOISE_MULTIPLE = 1.5  # a cosine of the density is halved where its square is this many times the noise's
_PRIOR_POINTS = 4.0  # the old map counts for so many points, which keeps a round with few hits from collapsing it
_KEEP = 0.3  # smoothing must leave each cell this share of the mass that was seen in it
_CLIFF = 0.8  # a cell with less than this share of a neighbour's density is taken to lie at an edge of f
_STEEP = 4.0  # a region that gets so many times fewer points could hide mass, and calls for an audit


def _sums_before(be: Backend, widths: Array) -> Array:
    return be.xp.cumulative_sum(be.xp.concat([0 * widths[:, :1], widths[:, :-1]], axis=1), axis=1)


def _starts(be: Backend, widths: Array) -> Array:
    """`_sums_before` with one rounding only. The roundings of equal widths would add up, and bias a narrow peak."""
    xp = be.xp
    whole = xp.round(widths / be.eps) * be.eps  # sums of these are exact
    rest = widths - whole
    excess = (xp.sum(whole, axis=1, keepdims=True) - 1) + xp.sum(rest, axis=1, keepdims=True)
    # Any difference between the total and 1 goes to the widest bins, where f matters least.
    widest = be.asarray(widths == xp.max(widths, axis=1, keepdims=True))
    return _sums_before(be, whole) + _sums_before(be, rest - excess * widest / xp.sum(widest, axis=1, keepdims=True))


class VegasMap(Stage):
    """On each axis a rising quadratic spline. Its slope has no jumps, which would cost Sobol points their rate."""

    tag: ClassVar[str] = "map"
    method: ClassVar[str] = "vegas"
    space: ClassVar[Space] = "cube"
    weight: ClassVar[Weight] = "jacobian"
    slopes: Array
    """(dimension, bins + 1), at equally spaced nodes. Their trapezoid sum is 1."""
    tables: tuple[Array, Array, Array] | None = None

    def _tables(self, be: Backend) -> tuple[Array, Array, Array]:
        """For each bin: the value and slope at its start, and the rise of the slope."""
        left, right = self.slopes[:, :-1], self.slopes[:, 1:]
        return self.tables or (_starts(be, (left + right) * (0.5 / left.shape[1])), be.copy(left), right - left)

    def prepared(self, be: Backend) -> Self:
        return self._replace(tables=self._tables(be))

    def bound(self, be: Backend) -> Self:
        # In a wider float type, their sum would miss 1 by the narrower one's round-off.
        slopes = be.asarray(self.slopes)
        return self._replace(slopes=slopes / be.dot(slopes, be.asarray(_cells(slopes.shape[1] - 1)[0]))[:, None])

    def coarsening(self, be: Backend) -> Array:
        places = be.xp.cumulative_sum(self.slopes, axis=1) / self.slopes.shape[1]
        return be.clip(be.xp.max(places / self.slopes), 1.0, be.huge)

    def apply(self, be: Backend, u: Array) -> tuple[Array, Array]:
        return spline_images(be, u, *self._tables(be))

    def invert(self, be: Backend, x: Array) -> tuple[Array, Array]:
        """The points (…, dimension) whose images are `x`, and the slope of each axis there."""
        xp, (dimension, nodes), tables = be.xp, self.slopes.shape, self._tables(be)
        starts, first = xp.reshape(tables[0], (-1,)), be.integers(be.arange(dimension) * (nodes - 1))

        def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            index, step = bracket
            return xp.where(x >= be.lookup(starts, index + step), index + step, index), step // 2

        halvings = (nodes - 2).bit_length()  # the bins are a power of two
        index = be.repeat(bisect, (xp.broadcast_to(first, x.shape), be.integers(2**halvings // 2)), halvings)[0]
        bins = be.asarray(index - first)
        start, left, rise = (be.lookup(xp.reshape(table, (-1,)), index) for table in tables)
        area = 2 * (x - start) * (nodes - 1)
        slope = xp.sqrt(be.clip(left * left + rise * area, be.tiny, be.huge))
        return (bins + area / (left + slope)) / (nodes - 1), slope

    def starves(self, be: Backend) -> Array:
        return be.compiled(_starves, be, self.slopes)

    def log_weight_at(self, be: Backend, images: Array) -> Array:
        return be.xp.sum(be.xp.log(self.invert(be, images.T)[1]), axis=-1)


@fusable
def spline_images(be: Backend, u: Array, starts: Array, slopes: Array, rises: Array) -> tuple[Array, Array]:
    """The images of `u`, which may be overwritten, and their Jacobians. The tables are (dimension, bins)."""
    xp, (dimension, count) = be.xp, starts.shape
    starts, slopes, rises = (xp.reshape(table, (-1,)) for table in (starts, slopes, rises))
    # Augmented assignment works in place where arrays allow it, which keeps the block in cache.
    u *= count
    bins = xp.floor(u)
    u -= bins
    bins += be.arange(dimension)[:, None] * count
    index = be.integers(bins)
    slope, x = be.lookup(rises, index), be.lookup(slopes, index)
    slope *= u
    slope += x
    x += slope
    x *= u
    x *= 0.5 / count
    x += be.lookup(starts, index)
    return be.below_one(x), xp.prod(slope, axis=0)


def _starves(be: Backend, slopes: Array) -> Array:
    """Whether one axis is steep, or all the axes' log slopes add up to a large weight on a few percent of the cube."""
    xp, widths, logs = be.xp, slopes * be.asarray(_cells(slopes.shape[1] - 1)[0]), be.xp.log(slopes)
    means = be.dot(widths, logs)
    spread = xp.sqrt(xp.sum(be.dot(widths, (logs - means[:, None]) ** 2)))
    return (xp.max(slopes) > _STEEP) | (xp.sum(means) + 2 * spread > math.log(_STEEP**2))


def identity_map(be: Backend, dimension: int, bins: int) -> VegasMap:
    return VegasMap(slopes=be.full((dimension, bins + 1), 1.0))


class MapLearner(Learner):
    """Refines a map on the baseline and on each later round. The last of them is its trial."""

    tag, kind = VegasMap.tag, "transform"
    bins: Static[int | None] = None
    defensive: Static[float] = DEFENSIVE
    spare_rounds: Static[int] = 0
    """How many of the pilot's rounds it must leave unused."""

    def learn(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        be, size, dimension, start = pilot.be, pilot.size, pilot.dimension, 1 + self.spare_rounds
        bins = self.bins or max(floor_power_of_two(min(math.isqrt(size), size // (2 * dimension), 64)), 4)
        last, pays = pilot.baseline, pilot.pays(_PAYS)

        def improve(index: Any, state: tuple[VegasMap, Round]) -> tuple[VegasMap, Round]:
            seen = pilot.round(pilot.net(index), state[0])
            return refine(be, state[0], seen, self), seen

        def is_in_vain(index: int, state: tuple[VegasMap, Round]) -> bool:
            nonlocal last
            before, last = last, state[1]
            return (
                index > start and not pilot.required and be.holds(_is_hopeless(be, last, before, pilot.baseline, pays))
            )

        first = refine(be, identity_map(be, dimension, bins), pilot.baseline, self)
        return Candidate(*pilot.repeat(improve, (first, last), start, pilot.rounds, is_in_vain), pays)


@compiled
def _is_hopeless(be: Backend, trial: Round, before: Round, baseline: Round, pays: float) -> Array:
    """Whether more rounds would be wasted: the map gains nothing on a broad f, or has settled and does not pay."""
    gain = be.xp.max(baseline.net_error() - trial.net_error())
    has_settled = (before.share() > _BROAD) & (1 / trial.share() - 1 > _SETTLED * (1 / before.share() - 1))
    return ((baseline.share() > _BROAD) & (gain < 0.25)) | (has_settled & (4**-gain > pays))


@compiled
def refine(be: Backend, old: VegasMap, seen: Round, learner: MapLearner) -> VegasMap:
    """A map that evens out the sizes of the terms `seen` under `old`: Lepage's step, tempered and cleaned of noise."""
    xp, bins, defensive, u = be.xp, old.slopes.shape[1] - 1, learner.defensive, seen.drawn.values
    weights = _tempered(be, seen.importance(), seen.weight)
    # A cell surrounds each node. The points of each half are a net, and the halves' difference shows the noise.
    sizes, edges, cosines = map(be.asarray, _cells(bins))
    halves = (be.arange(u.shape[1]) % 2) * (bins + 1) + 0.5
    sums = be.bin_sums(be.integers(u * bins + halves), weights, 2 * (bins + 1))
    even, odd = sums[:, : bins + 1], sums[:, bins + 1 :]
    found = even + odd
    noise = xp.sum((even - odd) ** 2, axis=1, keepdims=True)
    waves = (found - sizes) @ cosines
    waves = waves * waves * waves / (waves * waves + _NOISE_MULTIPLE * noise + be.tiny)
    density = xp.maximum(1 + waves @ cosines.T, _KEEP * found / sizes)
    # A cell at an edge of f takes its neighbour's density, which moves the map's steep part to where f is 0.
    padded = xp.concat([density[:, :1], density, density[:, -1:]], axis=1)
    beside = xp.maximum(padded[:, :-2], padded[:, 2:])
    masses = sizes * xp.where(density < _CLIFF * beside, beside, density)
    doubt = be.clip(_PRIOR_POINTS * be.dot(weights, weights), 0.0, 0.5)
    masses = (1 - doubt) * masses / xp.sum(masses, axis=1, keepdims=True) + doubt * sizes
    widths = old.slopes * sizes
    masses = (1 - defensive) * masses + defensive * widths

    # Each new cell takes an equal mass, and the width of whatever parts of old cells hold it.
    before = xp.cumulative_sum(masses, axis=1) - masses
    taken = be.clip((edges[:, None] - before[:, None, :]) / masses[:, None, :], 0.0, 1.0)
    slopes = be.dot(taken[:, 1:, :] - taken[:, :-1, :], widths[:, None, :]) / sizes
    # A slope that fell to nearly 0 at an end would hide a singularity there from the diagnostics.
    ends = xp.maximum(slopes[:, :1], slopes[:, 1:2] / 2), xp.maximum(slopes[:, -1:], slopes[:, -2:-1] / 2)
    slopes = xp.concat([ends[0], slopes[:, 1:-1], ends[1]], axis=1)
    # The floor keeps neighbouring points distinct as floats.
    slopes = be.clip(slopes, be.eps ** (1 / 3), be.huge)
    return VegasMap(slopes=slopes / be.dot(slopes, sizes)[:, None])


def _tempered(be: Backend, importance: Array, jacobian: Array) -> Array:
    """Weights that sum to 1, for the highest power of f that leaves enough effective points.

    A low power widens every peak. So all of them stay in view, not just the one that a point came nearest.
    """
    xp, rows = be.xp, importance.shape[0]
    wanted = min(2 * math.sqrt(rows), rows / 4, _ENOUGH_POINTS)
    total = xp.sum(importance)
    whole = xp.where(total > 0, importance / total, 1 / rows)

    def temper() -> Array:
        powers = be.asarray(_POWERS)[:, None]
        logs = powers * xp.log(whole) + (1 - powers) * xp.log(jacobian + be.tiny)
        weights = xp.exp(logs - xp.max(logs, axis=1, keepdims=True))
        totals = xp.sum(weights, axis=1)
        best = be.at_largest(be.clip(totals * totals / be.dot(weights, weights), 0.0, wanted), weights)
        return best / xp.sum(best)

    return be.unless_in_loop(be.dot(whole, whole) * wanted <= 1, temper, lambda: whole)


@functools.cache
def _cells(bins: int) -> tuple[Any, Any, Any]:
    """The cells' sizes and edges, and cosines at the nodes that are orthonormal under those sizes."""
    sizes = np.r_[0.5, np.ones(bins - 1), 0.5] / bins
    cosines = np.cos(np.pi * np.outer(np.arange(bins + 1), np.arange(1, bins + 1)) / bins)
    return sizes, np.r_[0, np.cumsum(sizes)], cosines / np.sqrt(sizes @ cosines**2)
