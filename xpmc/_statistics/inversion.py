"""Quantiles and shortfalls from a tally.

The groups' distribution functions are pooled and inverted once, as the mean of each group's own quantile would keep
its bias (Kaplan, Li, Nakayama and Tuffin, 2019). The interval holds the values at which the pooled function is within
its own error of p (Woodruff, 1952). That needs no density, so it holds at an atom too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from xpmc._backends import Array, Backend
from .checks.messages import LEAST_BEYOND
from .jump_allowance import JUMP_FACTOR
from .readout import safe_sqrt
from .tally import Tally, anchors_of

_LEVEL = 0.95
_MOST_SEARCHED = 2**18  # bins at a time, over all levels and outputs
_LEAST_ON_ATOM = 1.5  # effective points; a bin with one point has one value too
_MOST_RISE = 2.0
"""A map starves the inner side of a step, but at the step itself its weight is only about this many times the outer
side's. Set by simulation."""


class Inverted(NamedTuple):
    """Each field begins with the shape (levels, P)."""

    value: Array
    stderr: Array
    residuals: Array
    """Along a last axis, each group's deviation from the pooled result, up to a factor. They give the correlations."""
    points_beyond: Array
    """The effective number of points in the tail."""


class TailFunction:
    """The probability beyond each bin edge, summed from the upper or the lower end, whichever is each level's tail.

    A *table* has the axes (2, P, groups, bins), with the lower tail and then the upper one. Values are negated for a
    lower tail, so they always fall along the bins, and the empty bins come last. `outer` and `inner` are the largest
    and least values seen in each bin. The levels share the tables, and `at` reads one as (levels, P, groups, 1).
    `share` is the probability of the tail that is asked for, and `place` is the bin that holds the quantile.
    """

    def __init__(
        self, be: Backend, tally: Tally, shares: Array, is_upper: Array, rows: Array | None, unseen: Array
    ) -> None:
        """`rows` is None if the weights are to be normalised. `unseen` is the relative error that no group shows."""
        xp, self.be, (_, self.groups, self.bins) = be.xp, be, tally.masses.shape
        self.share, self.is_upper = (xp.reshape(part, (-1, 1, 1, 1)) for part in (shares, is_upper))
        self.unseen = xp.reshape(unseen, (*unseen.shape, 1, 1)) * self.share
        totals = xp.sum(tally.masses, axis=-1, keepdims=True)[None, ...]
        unit = 1 / xp.sum(totals, axis=2, keepdims=True) if rows is None else be.ldexp(1 / rows, tally.exponent)
        self.unit = self.groups * unit
        self.totals = totals * self.unit if rows is None else None
        highs, lows = (part[:, None, :] for part in (tally.highs, tally.lows))
        self.order = be.falling_order(xp.stack([-lows, highs]))
        self.outer, self.inner = self.table(highs, -lows), self.table(lows, -highs)
        self.masses = self.table(tally.masses) * self.unit
        self.beyond = xp.cumulative_sum(self.masses, axis=-1, include_initial=True)
        self.squares = be.stop_gradient(self.table(tally.squares[:, None, :]) * (self.unit / self.groups) ** 2)
        self.pooled = xp.mean(be.stop_gradient(self.beyond), axis=2, keepdims=True)
        self.spread = be.stop_gradient(self.error(self.beyond))
        held = xp.sum(be.asarray(self.outer > -math.inf), axis=-1, keepdims=True)
        self.last = xp.where(self.is_upper, held[1:, ...], held[:1, ...]) - 1
        self.place = xp.minimum(self._bins_within_share(), self.last)
        self.point_weight = self._point_weight()

    def table(self, upper: Array, lower: Array | None = None) -> Array:
        """From arrays (P, groups, bins) in the tally's order."""
        xp = self.be.xp
        both = xp.stack([upper if lower is None else lower, upper])
        return xp.take_along_axis(both, xp.broadcast_to(self.order, both.shape), axis=3)

    def at(self, table: Array, place: Array) -> Array:
        """The entry of `table` in bin `place`, or in the nearest that there is."""
        be, (_, outputs, groups, bins) = self.be, table.shape
        lines = be.xp.reshape(be.arange(outputs * groups, be.xp.int32), (outputs, groups, 1))
        lines = lines + be.integers(self.is_upper) * (outputs * groups)
        return be.lookup(be.xp.reshape(table, (-1,)), lines * bins + be.integers(be.clip(place, 0.0, bins - 1.0)))

    def _bins_within_share(self) -> Array:
        """By bisection. The next bin has the least value at which the function reaches p: at a tie, the lower one."""
        xp, eps, count = self.be.xp, self.be.eps, 0 * self.last
        above, below = self.share * (1 + 8 * eps), self.share * (1 - 8 * eps)
        for bit in reversed(range(self.bins.bit_length())):
            pooled = self.at(self.pooled, count + 2**bit)
            count = xp.where(xp.where(self.is_upper, pooled > above, pooled >= below), count, count + 2**bit)
        return count

    def _nearest(self, is_wanted: Callable[[Array], Array], direction: int, end: Array) -> Array:
        """The first bin from `place` to `end` that is wanted, or else `end`. Only a window is in memory at a time."""
        be, xp, length = self.be, self.be.xp, direction * (end - self.place)
        width = min(self.bins, _MOST_SEARCHED // math.prod(length.shape))

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            steps = state[0] + be.arange(width)
            found = xp.min(xp.where(is_wanted(self.place + direction * steps), steps, math.inf), axis=-1, keepdims=True)
            return state[0] + width, xp.minimum(state[1], found)

        distance = be.loop(lambda state: xp.any(state[0] < state[1]), step, (be.asarray(0.0), length))[1]
        return self.place + direction * distance

    def crossing(self, place: Array, margin: Array | None = None) -> tuple[Array, Array]:
        """The value in that bin at which the `curve` meets the level, and the share of the bin that lies beyond it."""
        xp, before, after = self.be.xp, self.curve(place, margin), self.curve(place + 1, margin)
        part = self.be.clip((self.share - before) / xp.where(after > before, after - before, 1.0), 0.0, 1.0)
        outer, inner = self.at(self.outer, place), self.at(self.inner, place)
        return xp.where(outer == inner, outer, outer + part * (inner - outer)), part

    def curve(self, place: Array, margin: Array | None) -> Array:
        """The pooled function before bin `place`, plus any `margin` of standard errors."""
        pooled = self.at(self.pooled, place)
        return pooled if margin is None else pooled + margin * self.errors(place)

    def residuals(self, each: Array) -> Array:
        mean = self.be.xp.mean(each, axis=2, keepdims=True)
        return each - (mean if self.totals is None else mean * self.totals)

    def error(self, each: Array) -> Array:
        """The standard error of the mean of `each` over the groups."""
        xp, residuals = self.be.xp, self.residuals(each)
        scale = self.be.stop_gradient(xp.max(xp.abs(residuals), axis=2, keepdims=True)) + self.be.tiny
        squares = xp.sum((residuals / scale) ** 2, axis=2, keepdims=True)
        return scale * safe_sqrt(self.be, squares / (self.groups * (self.groups - 1)))

    def _point_weight(self) -> Array:
        """The weight of a typical point in the tail.

        The quantile's own bin may be an atom whose points have far larger weights than those beyond it. If enough
        points lie beyond that bin, the smaller of the weights with and without it is used.
        """
        xp, squares = self.be.xp, self.be.xp.cumulative_sum(self.squares, axis=-1, include_initial=True)
        weights = xp.where(self.pooled > 0, squares / self.pooled, math.inf)
        with_own, without = self.at(weights, self.place + 1), self.at(weights, self.place)
        is_found = self.at(self.pooled, self.place) > LEAST_BEYOND * without
        return xp.where(is_found, xp.minimum(with_own, without), with_own)

    def errors(self, place: Array) -> Array:
        """The standard errors of `pooled`. Groups that all agree may still be wrong by the weight of one point."""
        xp = self.be.xp
        return xp.hypot(self.at(self.spread, place), xp.hypot(JUMP_FACTOR * self.point_weight, self.unseen))

    def reach(self, value: Array, margin: Array) -> Array:
        """The half-width of the range of values at which the function is within `margin` errors of the level."""
        outward = self._nearest(lambda place: self.curve(place, margin) <= self.share, -1, 0 * self.last)
        inward = self._nearest(lambda place: self.curve(place + 1, -margin) >= self.share, 1, self.last)
        return self.be.xp.maximum(self.crossing(outward, margin)[0] - value, value - self.crossing(inward, -margin)[0])

    def mass(self, place: Array) -> Array:
        return self.at(self.pooled, place + 1) - self.at(self.pooled, place)

    def resolution(self) -> Array:
        """The error of interpolating linearly in the quantile's bin, from how its neighbours' densities differ."""
        xp, before, after = self.be.xp, self.place - 1, self.place + 1
        outer, inner = self.at(self.outer, self.place), self.at(self.inner, self.place)
        densities = [
            self.mass(before) / (self.at(self.outer, before) - outer),
            self.mass(after) / (inner - self.at(self.inner, after)),
        ]
        own = self.mass(self.place) / (self.at(self.inner, before) - inner)
        unlike = xp.maximum(*(xp.abs(density / own - 1) for density in densities))
        is_inside = (before >= 0) & (after <= self.last) & (unlike < 1)
        return xp.where(outer > inner, (outer - inner) * xp.where(is_inside, unlike, 1.0) / 2, 0.0)

    def largest_step(self) -> Array:
        """The most that one point adds to the tail's sum by crossing a step of f, on either side of an atom.

        Evenly spread groups may all have equally many points on each side of it, so their spread need not show it.
        """
        be, xp = self.be, self.be.xp
        masses = xp.mean(be.stop_gradient(self.masses), axis=2, keepdims=True)
        weights = self.squares / masses
        is_atom = (self.outer == self.inner) & (masses > _LEAST_ON_ATOM * weights)
        at_step = be.clip(weights[..., 1:], weights[..., :-1], _MOST_RISE * weights[..., :-1])
        steps = (self.inner[..., :-1] - self.outer[..., 1:]) * at_step
        steps = xp.where((is_atom[..., :-1] | is_atom[..., 1:]) & xp.isfinite(steps), steps, 0.0)
        steps = xp.concat([xp.zeros_like(steps[..., :1]), steps], axis=-1)
        for shift in (2**bit for bit in range((self.bins - 1).bit_length())):  # a running maximum
            steps = xp.concat([steps[..., :shift], xp.maximum(steps[..., shift:], steps[..., :-shift])], axis=-1)
        return self.at(steps, self.place)


def quantiles_of(be: Backend, tails: TailFunction) -> Inverted:
    xp, (value, part) = be.xp, tails.crossing(tails.place)
    critical = be.t_quantile(be.asarray(tails.groups - 1.0), _LEVEL)
    # At an atom the 95% interval may have no width. Twice its margin keeps an error bar if the next atom is plausible.
    spread = xp.maximum(*(tails.reach(value, k * critical) / (k * critical) for k in (1, 2)))
    sign = xp.where(tails.is_upper, be.asarray(1.0), -1.0)
    each = tails.at(tails.beyond, tails.place) + part * tails.at(tails.masses, tails.place)
    stderr = xp.hypot(spread, tails.resolution())
    found = (sign * value + 0.0, stderr, sign * tails.residuals(each), tails.share / tails.point_weight)
    return _without_bins(*be.stop_gradient(found))


def shortfalls_of(be: Backend, tails: TailFunction, tally: Tally, edges: Array) -> Inverted:
    """q + E[(f − q)⁺]/(1 − p), after Rockafellar and Uryasev (2002). It is least at the true quantile.

    So an error in q counts only to second order, and an atom at q is split as the level demands.
    """
    xp, quantiles, place = be.xp, quantiles_of(be, tails), tails.place
    value, error = (part[..., None, None] for part in quantiles[:2])
    part = tails.crossing(place)[1]
    anchors, excesses = tails.table(anchors_of(be, edges)[:, None, :]), tails.table(tally.excesses) * tails.unit
    # Summed from one anchor to the next, the excess of all that lies beyond a bin loses no digits to a large f.
    gains = excesses[..., :-1] + tails.beyond[..., 1:-1] * (anchors[..., :-1] - anchors[..., 1:])
    gap = tails.at(anchors, place) - value
    outside = tails.at(xp.cumulative_sum(gains, axis=-1, include_initial=True), place)
    within = part * (tails.at(excesses, place) + tails.at(tails.masses, place) * gap)
    each = (outside + tails.at(tails.beyond, place) * gap + within) / tails.share
    mean = xp.mean(each, axis=2, keepdims=True)
    # Within the quantile's own bin, the values beyond it are taken to be evenly spread.
    own = be.stop_gradient(xp.mean(within, axis=2, keepdims=True)) / tails.share
    mass = tails.mass(place) * part / tails.share
    even = mass * (tails.at(tails.outer, place) - value) / 2
    hidden = (error * tails.errors(place) + JUMP_FACTOR * tails.largest_step() + mean * tails.unseen) / tails.share
    slack = be.stop_gradient(hidden + mass * tails.resolution())
    stderr, points_beyond = xp.hypot(tails.error(each), slack + be.tiny), quantiles.points_beyond[..., None, None]
    return _without_bins(value + mean + (even - own), stderr, tails.residuals(each), points_beyond)


def _without_bins(value: Array, stderr: Array, residuals: Array, points_beyond: Array) -> Inverted:
    return Inverted(value[..., 0, 0], stderr[..., 0, 0], residuals[..., 0], points_beyond[..., 0, 0])
