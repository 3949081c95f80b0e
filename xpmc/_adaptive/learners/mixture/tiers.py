"""Turn fitted components into a proposal: give each its tiers, add some that explore, and share out the points."""

import math

from xpmc._backends import Array, Backend, compiled
from ...pilot.weights import bounded_exp, less_largest
from .clustering import Components, standard_component
from .normal_mixture import NormalMixture

_SCALES = (1.0, 1.6, 2.5, 4.0)  # the widths of tiers around the origin, which reach events up to about 10σ away
_EXPLORING = 1 / 32  # each of those keeps this share to the end, so that a lost mode can still be hit
_BOLD = (0.65, 1.05, 1.7)  # widths against the fitted one while that is far off, so that some tier is near the truth
_CLOSE = (-0.7, 0.1, 1.0)  # their logs times √d once it is close, as in many dimensions a wrong width gets no weight
_SHARES = (0.2, 0.45, 0.25, 0.1)  # of the three fitted tiers, and a fourth that is as wide as the original distribution
_LEAST_SHARES = (0.0, 1 / 8, 1 / 8, 1 / 16)  # the wide tiers bound the weights, so tuning may not empty them
_STEPS = 12  # the variance is flat near the best shares, so rough ones serve


@compiled
def first_mixture(be: Backend, dimension: int) -> NormalMixture:
    return with_tiers(be, standard_component(be, dimension), be.adopt(False), be.adopt(False))


def with_tiers(be: Backend, fit: Components, is_close: Array, found: Array) -> NormalMixture:
    """Unless something was `found`, all points explore. Small components get more than their mass."""
    xp, dimension, masses = be.xp, fit.means.shape[1], be.xp.sqrt(fit.masses)
    origin, close = standard_component(be, dimension), xp.exp(be.asarray(_CLOSE) / math.sqrt(max(dimension, 3)))
    fitted = fit.widths[:, None, :] * xp.where(is_close, close, be.asarray(_BOLD))[:, None]
    original = 1 / xp.sqrt(xp.sum((fit.units[..., None] * fit.axes) ** 2, axis=1))
    tiers = xp.concat([fitted, xp.maximum(fit.widths * close[1], original)[:, None, :]], axis=1)
    exploring = xp.where(found, be.full((1, len(_SCALES)), _EXPLORING), 1 / len(_SCALES))
    shares = (masses / xp.sum(masses))[:, None] * be.asarray(_SHARES) * (1 - xp.sum(exploring))
    return NormalMixture(
        means=xp.concat([fit.means, origin.means]),
        units=xp.concat([fit.units, origin.units]),
        axes=xp.concat([fit.axes, origin.axes]),
        widths=xp.concat([tiers, be.asarray(_SCALES)[None, :, None] * origin.widths]),
        shares=xp.concat([shares, exploring]),
    )


def with_best_shares(be: Backend, mixture: NormalMixture, z: Array, log_squares: Array) -> NormalMixture:
    """Shares, above their floors, that make the terms' mean square least: Σ exp(`log_squares`)/density over `z`."""
    xp = be.xp
    logs = xp.reshape(mixture.log_tiers(be, z), (-1, z.shape[1]))
    peak = xp.max(logs, axis=0)
    densities, log_squares = bounded_exp(be, logs - peak), log_squares - peak
    squares = xp.exp(less_largest(be, log_squares))
    of_components = xp.sum(mixture.shares[:-1, :], axis=1, keepdims=True) * be.asarray(_LEAST_SHARES)
    least = xp.reshape(xp.concat([of_components, mixture.shares[-1:, :]]), (-1,))
    room = 1 - xp.sum(least)

    def improve(free: Array) -> Array:
        free = free * xp.sqrt(densities @ (squares / ((least + free) @ densities + be.eps) ** 2) + be.tiny)
        return free * (room / xp.sum(free))

    free = be.repeat(improve, xp.reshape(mixture.shares, (-1,)) * room, _STEPS)
    return mixture._replace(shares=xp.reshape(least + free, mixture.shares.shape))


def as_original(be: Backend, mixture: NormalMixture) -> NormalMixture:
    """With all points drawn from the original distribution."""
    shares = be.asarray(be.arange(math.prod(mixture.shares.shape)) == math.prod(mixture.shares.shape) - len(_SCALES))
    return mixture._replace(shares=be.xp.reshape(shares, mixture.shares.shape))
