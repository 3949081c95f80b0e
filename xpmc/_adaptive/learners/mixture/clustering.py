"""Fit normal components to weighted points by expectation–maximisation, with as many as the points support."""

import math

import numpy as np

from xpmc._backends import Array, Backend, Record, compiled
from ...pilot.spectra import denoised, median_of_rising
from ...pilot.weights import bounded_exp, log_sum_exp

_STEPS, _MOST_ROWS = 3, 512  # every round fits again, so a rough fit on a sample serves
_LEAST_GAIN = 0.06  # in the mean log likelihood; twice the components cost the run twice the time
_PRIOR_POINTS = 2.0  # a component's earlier spread counts for so many points, so that one cannot collapse it
_PENALTY = 1.2  # Akaike's is 1, but effective counts of weighted points are optimistic
_DISTINCT_UNITS = 3.0  # an axis whose log variance stands further out is rescaled before the eigendecomposition


class Components(Record):
    """K normal distributions, with the fields of a `NormalMixture` but one width for each axis."""

    masses: Array
    """(K,). Their shares of the weight."""
    means: Array
    units: Array
    axes: Array
    widths: Array
    """(K, dimension), rising."""
    optimism: Array
    """How far their mean log likelihood on the fitted points overstates that on new ones."""

    def log_joint(self, be: Backend, z: Array) -> Array:
        """(K, rows): each one's log density at `z` (dimension, rows), with its mass, up to a constant."""
        xp = be.xp
        whitening = xp.matrix_transpose(self.axes) / (self.units[:, None, :] * self.widths[..., None])
        along = whitening @ (z - self.means[..., None])
        constants = xp.log(self.masses + be.tiny) - xp.sum(xp.log(self.widths * self.units), axis=-1)
        return constants[:, None] - be.clip(xp.sum(along * along, axis=1), 0.0, math.sqrt(be.huge)) / 2

    def variances(self, be: Backend) -> Array:
        """(K, dimension), of each coordinate."""
        return self.units**2 * be.dot(self.axes**2, self.widths[:, None, :] ** 2)

    def log_size(self, be: Backend) -> Array:
        """The log of a typical width."""
        return be.dot(self.masses, be.xp.mean(be.xp.log(self.widths * self.units), axis=1))

    def joined(self, be: Backend, other: "Components") -> "Components":
        fields = (name for name in vars(self) if name != "optimism")
        return self._replace(**{name: be.xp.concat([getattr(self, name), getattr(other, name)]) for name in fields})

    def padded(self, be: Backend, count: int) -> "Components":
        """With copies of no mass, to make `count`."""
        own = self.masses.shape[0]
        if own == count:
            return self
        source = be.integers(be.arange(count) % own)
        fields = {key: be.xp.take(getattr(self, key), source, axis=0) for key in ("means", "units", "axes", "widths")}
        return self._replace(masses=be.xp.concat([self.masses, be.full((count - own,), 0.0)]), **fields)


def standard_component(be: Backend, dimension: int) -> Components:
    ones = be.full((1, dimension), 1.0)
    axes = be.eye(dimension)[None, ...]
    return Components(masses=ones[:, 0], means=0 * ones, units=ones, axes=axes, widths=ones, optimism=be.asarray(0.0))


def cluster(
    be: Backend, z: Array, weights: Array, spread: Array, most: int, earlier: Components | None = None
) -> Components:
    """The best fit of 1, 2, 4, … `most` components to `z` (dimension, rows), whose `weights` sum to 1.

    `spread` (dimension,) holds variances to fall back on. Under a trace the result is padded to `most`.
    It stops once more components do not help. Any `earlier` components are fitted again and compete too, since a few
    steps from a fresh split often leave a minor mode's component halfway to the major one.
    """
    z, weights = thinned(be, z, weights, _MOST_ROWS)
    fit, score = _fit_one(be, z, weights, spread)
    best, best_score, setbacks = fit, score, 0
    while fit.masses.shape[0] < most and setbacks < (2 if z.shape[0] <= 8 else 1):
        fit, score = _split_and_fit(be, fit, z, weights)
        better = score > best_score
        if be.is_traced(better):
            kept = best.padded(be, fit.masses.shape[0])
            best, best_score = be.select(better, fit, kept), be.xp.where(better, score, best_score)
        elif be.holds(better):
            best, best_score, setbacks = fit, score, 0
        else:  # two may be no better than one where four are, as around a ring
            setbacks += 1
    if earlier is None or earlier.masses.shape[0] == 1:
        return best
    fit, score = _fit_again(be, earlier, z, weights)
    if be.is_traced(score):
        return be.select(score > best_score, fit, best)
    return fit if be.holds(score > best_score) else best


@compiled
def thinned(be: Backend, z: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """At most `count` of the points, with weights that stand for them all: a priority sample."""
    xp, rows = be.xp, weights.shape[0]
    if rows <= count:
        return z, weights
    priorities = weights / be.asarray((np.arange(1, rows + 1) * (math.sqrt(5) - 1) / 2) % 1)
    order = be.falling_order(priorities)
    kept, level = xp.take(weights, order[:count]), xp.take(priorities, order[count : count + 1])
    kept = xp.maximum(kept, level)
    return xp.take(z, order[:count], axis=1), kept / (xp.sum(kept) + be.tiny)


@compiled
def refit(be: Backend, fit: Components, z: Array, weights: Array) -> Components:
    def step(current: Components) -> Components:
        logs = current.log_joint(be, z)
        shares = bounded_exp(be, logs - be.xp.max(logs, axis=0))
        return _maximised(be, z, shares * (weights / be.xp.sum(shares, axis=0)), current.means, current.variances(be))

    return be.repeat(step, fit, _STEPS)


@compiled
def _fit_one(be: Backend, z: Array, weights: Array, spread: Array) -> tuple[Components, Array]:
    fit = _maximised(be, z, weights[None, :], 0 * spread[None, :], spread[None, :])
    return fit, _score(be, fit, z, weights)


@compiled
def _split_and_fit(be: Backend, fit: Components, z: Array, weights: Array) -> tuple[Components, Array]:
    """Each component is halved across its longest axis."""
    xp, step = be.xp, 0.8 * fit.units * fit.axes[..., -1] * fit.widths[:, -1:]
    widths = xp.concat([fit.widths[:, :-1], 0.6 * fit.widths[:, -1:]], axis=1)
    halves = fit._replace(
        masses=xp.concat([fit.masses, fit.masses]) / 2,
        means=xp.concat([fit.means + step, fit.means - step]),
        units=xp.concat([fit.units, fit.units]),
        axes=xp.concat([fit.axes, fit.axes]),
        widths=xp.concat([widths, widths]),
    )
    return _fit_again(be, halves, z, weights)


@compiled
def _fit_again(be: Backend, fit: Components, z: Array, weights: Array) -> tuple[Components, Array]:
    fit = refit(be, fit, z, weights)
    return fit, _score(be, fit, z, weights)


def _score(be: Backend, fit: Components, z: Array, weights: Array) -> Array:
    likelihood = be.dot(log_sum_exp(be, fit.log_joint(be, z), 0), weights)
    return likelihood - _PENALTY * fit.optimism - _LEAST_GAIN * math.log2(fit.masses.shape[0])


def _maximised(be: Backend, z: Array, weights: Array, old_means: Array, old_variances: Array) -> Components:
    """A component for each row of `weights` (K, rows). One with no weight stays where it was."""
    xp, dimension = be.xp, z.shape[0]
    masses = xp.sum(weights, axis=1)
    is_empty = masses[:, None] < be.eps
    weights = xp.where(is_empty, 0.0, weights / (masses[:, None] + be.tiny))
    counts = xp.where(is_empty, 1.0, 1 / (be.dot(weights, weights)[:, None] + be.tiny))
    means = xp.where(is_empty, old_means, weights @ z.T)
    deviations = z - means[..., None]
    scatter = (deviations * weights[:, None, :]) @ xp.matrix_transpose(deviations)
    # The earlier spread matters while points are few. Its share falls as the square of their number.
    doubt = 1 / (1 + ((counts - 1) / _PRIOR_POINTS) ** 2)
    identity = be.eye(dimension)
    least = (64 * be.eps * means) ** 2 + be.tiny**0.25
    scatter = scatter + identity * (doubt * old_variances + least)[:, None, :]

    logs = xp.log(xp.linalg.diagonal(scatter))
    apart = logs - median_of_rising(be, xp.sort(logs, axis=1))
    units = xp.exp(xp.where(xp.abs(apart) > _DISTINCT_UNITS, apart, 0.0) / 2)
    values, axes = xp.linalg.eigh(scatter / (units[:, None, :] * units[..., None]))
    values, kept = denoised(be, xp.maximum(values, 16 * be.eps * values[:, -1:]), counts)
    # An eigenvector's sign is arbitrary, and libraries differ in it.
    leaning = xp.sqrt(2 + be.arange(dimension)) @ axes
    parameters = 2 + dimension + kept * (dimension - kept / 2)
    return Components(
        masses=masses,
        means=means,
        units=units,
        axes=axes * xp.where(leaning < 0, be.asarray(-1.0), 1.0)[:, None, :],
        widths=xp.sqrt(values),
        optimism=be.dot(masses, parameters / counts[:, 0]),
    )
