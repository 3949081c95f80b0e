"""Quantiles and shortfalls from a tally.

The groups' distribution functions are pooled and inverted once, as the mean of each group's own quantile would keep
its bias (Kaplan, Li, Nakayama and Tuffin, 2019). The interval holds the values at which the pooled function is within
its own error of p (Woodruff, 1952). That needs no density, so it holds at an atom too.
"""

import math
from typing import NamedTuple

from xpmc._backends import Array, Backend
from .checks.messages import LEAST_BEYOND
from .jump_allowance import JUMP_FACTOR
from .readout import safe_sqrt
from .tally import Tally, anchors_of

_LEVEL = 0.95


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

    Arrays have the axes (levels, P, groups, bins), of which any may have length 1. Values are negated for a lower
    tail, so they always fall along the bins. `outer` and `inner` are the largest and least values seen in each bin,
    `share` is the probability of the tail that is asked for, and `place` is the bin that holds the quantile.
    """

    def __init__(
        self, be: Backend, tally: Tally, shares: Array, is_upper: Array, rows: Array | None, unseen: Array
    ) -> None:
        """`rows` is None if the weights are to be normalised. `unseen` is the relative error that no group shows."""
        xp, self.be, self.groups = be.xp, be, tally.masses.shape[1]
        self.share, self.is_upper = (xp.reshape(part, (-1, 1, 1, 1)) for part in (shares, is_upper))
        self.unseen = xp.reshape(unseen, (*unseen.shape, 1, 1)) * self.share
        totals = xp.sum(tally.masses, axis=-1, keepdims=True)[None, ...]
        unit = 1 / xp.sum(totals, axis=2, keepdims=True) if rows is None else be.ldexp(1 / rows, tally.exponent)
        self.unit = self.groups * unit
        self.totals = totals * self.unit if rows is None else None
        self.masses = self.inward(tally.masses) * self.unit
        self.beyond = xp.cumulative_sum(self.masses, axis=-1, include_initial=True)
        highs, lows = (part[:, None, :] for part in (tally.highs, tally.lows))
        self.outer, self.inner = self.inward(highs, -lows), self.inward(lows, -highs)
        self.squares = self.inward(tally.squares[:, None, :]) * (self.unit / self.groups) ** 2
        self.places = be.arange(self.masses.shape[-1])
        self.pooled = xp.mean(be.stop_gradient(self.beyond), axis=2, keepdims=True)
        # The least value at which the function reaches p: at a tie, the lower one.
        above, below = self.share * (1 + 8 * be.eps), self.share * (1 - 8 * be.eps)
        is_past = xp.where(self.is_upper, self.pooled > above, self.pooled >= below)
        self.place = xp.minimum(self._first(is_past[..., 1:]), self._last(self.outer > -math.inf))

    def inward(self, upper: Array, lower: Array | None = None) -> Array:
        return self.be.xp.where(self.is_upper, self.be.xp.flip(upper, axis=-1), upper if lower is None else lower)

    def _first(self, flags: Array) -> Array:
        return self.be.xp.min(self.be.xp.where(flags, self.places, math.inf), axis=-1, keepdims=True)

    def _last(self, flags: Array) -> Array:
        return self.be.xp.max(self.be.xp.where(flags, self.places, -1.0), axis=-1, keepdims=True)

    def at(self, array: Array, place: Array) -> Array:
        """The entry of `array` in bin `place`, or 0 if there is no such bin."""
        return self.be.xp.sum(self.be.xp.where(self.places == place, array, 0.0), axis=-1, keepdims=True)

    def crossing(self, curve: Array, place: Array) -> tuple[Array, Array]:
        """The value in that bin at which `curve` meets the level, and the share of the bin that lies beyond it."""
        xp, before, after = self.be.xp, self.at(curve[..., :-1], place), self.at(curve[..., 1:], place)
        part = self.be.clip((self.share - before) / xp.where(after > before, after - before, 1.0), 0.0, 1.0)
        outer, inner = self.at(self.outer, place), self.at(self.inner, place)
        return xp.where(outer == inner, outer, outer + part * (inner - outer)), part

    def residuals(self, each: Array) -> Array:
        mean = self.be.xp.mean(each, axis=2, keepdims=True)
        return each - (mean if self.totals is None else mean * self.totals)

    def error(self, each: Array) -> Array:
        """The standard error of the mean of `each` over the groups."""
        xp, residuals = self.be.xp, self.residuals(each)
        scale = self.be.stop_gradient(xp.max(xp.abs(residuals), axis=2, keepdims=True)) + self.be.tiny
        squares = xp.sum((residuals / scale) ** 2, axis=2, keepdims=True)
        return scale * safe_sqrt(self.be, squares / (self.groups * (self.groups - 1)))

    def sum_beyond(self, array: Array) -> Array:
        """The sum over the quantile's bin and all beyond it."""
        return self.be.xp.sum(self.be.xp.where(self.places <= self.place, array, 0.0), axis=-1, keepdims=True)

    def point_weight(self) -> Array:
        """The weight of a typical point in the tail.

        The quantile's own bin may be an atom whose points have far larger weights than those beyond it. If enough
        points lie beyond that bin, the smaller of the weights with and without it is used.
        """
        xp, squares = self.be.xp, self.be.xp.cumulative_sum(self.squares, axis=-1, include_initial=True)
        weights = xp.where(self.pooled > 0, squares / self.pooled, math.inf)
        with_own, without = (self.at(part, self.place) for part in (weights[..., 1:], weights[..., :-1]))
        is_found = self.at(self.pooled[..., :-1], self.place) > LEAST_BEYOND * without
        return xp.where(is_found, xp.minimum(with_own, without), with_own)

    def errors(self) -> Array:
        """The standard errors of `pooled`. Groups that all agree may still be wrong by the weight of one point."""
        xp = self.be.xp
        return xp.hypot(self.error(self.beyond), xp.hypot(JUMP_FACTOR * self.point_weight(), self.unseen))

    def reach(self, value: Array, margin: Array) -> Array:
        """The half-width of the range of values at which the pooled function is within `margin` of the level."""
        xp, high, low, is_held = self.be.xp, self.pooled + margin, self.pooled - margin, self.outer > -math.inf
        outward = self._last(is_held & (high[..., :-1] <= self.share) & (self.places <= self.place))
        inward = self._first(is_held & (low[..., 1:] >= self.share) & (self.places >= self.place))
        outward, inward = xp.maximum(outward, self._first(is_held)), xp.minimum(inward, self._last(is_held))
        return xp.maximum(self.crossing(high, outward)[0] - value, value - self.crossing(low, inward)[0])

    def resolution(self) -> Array:
        """The error of interpolating linearly in the quantile's bin, from how its neighbours' densities differ."""
        xp, is_held, masses = self.be.xp, self.outer > -math.inf, self.pooled[..., 1:] - self.pooled[..., :-1]
        width = self.at(self.outer, self.place) - self.at(self.inner, self.place)
        before = self._last(is_held & (self.places < self.place))
        after = self._first(is_held & (self.places > self.place))
        outermost = self.at(self.inner, before) - self.at(self.inner, self.place)
        densities = [
            self.at(masses, before) / (self.at(self.outer, before) - self.at(self.outer, self.place)),
            self.at(masses, after) / (self.at(self.inner, self.place) - self.at(self.inner, after)),
        ]
        own = self.at(masses, self.place) / outermost
        unlike = xp.maximum(*(xp.abs(density / own - 1) for density in densities))
        is_inside = (before >= 0) & (after < math.inf) & (unlike < 1)
        return xp.where(width > 0, width * xp.where(is_inside, unlike, 1.0) / 2, 0.0)


def quantiles_of(be: Backend, tails: TailFunction) -> Inverted:
    xp, (value, part) = be.xp, tails.crossing(tails.pooled, tails.place)
    errors, critical = tails.errors(), be.t_quantile(be.asarray(tails.groups - 1.0), _LEVEL)
    # At an atom the 95% interval may have no width. Twice its margin keeps an error bar if the next atom is plausible.
    spread = xp.maximum(*(tails.reach(value, k * critical * errors) / (k * critical) for k in (1, 2)))
    sign = xp.where(tails.is_upper, be.asarray(1.0), -1.0)
    each = tails.at(tails.beyond[..., :-1] + part * tails.masses, tails.place)
    stderr = xp.hypot(spread, tails.resolution())
    found = (sign * value + 0.0, stderr, sign * tails.residuals(each), tails.share / tails.point_weight())
    return _without_bins(*be.stop_gradient(found))


def shortfalls_of(be: Backend, tails: TailFunction, tally: Tally, edges: Array) -> Inverted:
    """q + E[(f − q)⁺]/(1 − p), after Rockafellar and Uryasev (2002). It is least at the true quantile.

    So an error in q counts only to second order, and an atom at q is split as the level demands.
    """
    xp, quantiles = be.xp, quantiles_of(be, tails)
    value, error = (part[..., None, None] for part in quantiles[:2])
    part = tails.crossing(tails.pooled, tails.place)[1]
    anchors = tails.inward(anchors_of(be, edges)[:, None, :])
    excesses = tails.inward(tally.excesses) * tails.unit + tails.masses * (anchors - value)
    each = (tails.sum_beyond(excesses) - (1 - part) * tails.at(excesses, tails.place)) / tails.share
    mean = xp.mean(each, axis=2, keepdims=True)
    # Within the quantile's own bin, the values beyond it are taken to be evenly spread.
    own = be.stop_gradient(xp.mean(tails.at(excesses, tails.place), axis=2, keepdims=True)) * part / tails.share
    mass = tails.at(tails.pooled[..., 1:] - tails.pooled[..., :-1], tails.place) * part / tails.share
    even = mass * (tails.at(tails.outer, tails.place) - value) / 2
    second_order = error * tails.at(be.stop_gradient(tails.errors())[..., :-1], tails.place) / tails.share
    slack = be.stop_gradient(second_order + mass * tails.resolution() + mean * tails.unseen / tails.share)
    stderr, points_beyond = xp.hypot(tails.error(each), slack + be.tiny), quantiles.points_beyond[..., None, None]
    return _without_bins(value + mean + (even - own), stderr, tails.residuals(each), points_beyond)


def _without_bins(value: Array, stderr: Array, residuals: Array, points_beyond: Array) -> Inverted:
    return Inverted(value[..., 0, 0], stderr[..., 0, 0], residuals[..., 0], points_beyond[..., 0, 0])
