"""A learned control variate: a polynomial in one index, which is a sum of functions of single coordinates.

Many integrands are nearly of that form: any function of a linear combination, of a distance, or of a
product. The index's terms are independent, so the polynomial's exact mean follows from their cumulants.
"""

import functools
import math
from typing import Any, ClassVar, Self

import numpy as np

from xpmc._backends import Array, Backend, compiled, fusable
from ..pilot.observer import Pilot
from ..pilot.protocols import Candidate, Learner
from ..pilot.rounds import Round
from ..pilot.stages import Stage
from ..survey import Survey

DEGREE, FEATURES = 6, 4  # a higher degree errs wildly in the tails; stored stages and a CuPy kernel fix both
_STEPS, _DAMPING = 3, 1e-9  # Gauss–Newton starts from a linear fit, and its features may be nearly dependent
_PAYS = 0.3  # it costs two logarithms for each coordinate
_MOST_ROWS = 4096  # the fit takes time in proportion, and has at most a few hundred unknowns
_TAME = 6.0  # a light-tailed round has no term so many standard deviations from its mean


class RidgeControl(Stage):
    tag: ClassVar[str] = "ridge"
    weights: Array
    """(FEATURES, dimension): the index's load on u, u², log u and log(1 − u)."""
    center: Array
    """The mean of that sum, which the index leaves out."""
    coefficients: Array
    """Of the polynomial, from the constant up, which makes the integral 0."""
    noise: Array
    """How far round-off may put its integral from 0."""

    def centered(self, be: Backend, u: Array) -> Array:
        return ridge_values(be, u, self.weights, self.center, self.coefficients)

    def round_off(self, be: Backend) -> Array:
        return self.noise

    def bound(self, be: Backend) -> Self | None:
        return super().bound(be) if be.bits == 64 and str(self.weights.dtype) == "float64" else None


@fusable
def ridge_values(be: Backend, u: Array, weights: Array, center: Array, coefficients: Array) -> Array:
    xp, (linear, square, low, high) = be.xp, (weights[i, :, None] for i in range(FEATURES))
    terms = square * u
    terms += linear
    terms *= u
    for weight, logs in ((low, xp.log(u)), (high, xp.log(1 - u))):
        logs *= weight
        terms += logs
    index, value = xp.sum(terms, axis=0) - center, coefficients[DEGREE]
    for power in reversed(range(DEGREE)):
        value = value * index + coefficients[power]
    return value


class RidgeLearner(Learner):
    """For one real output, in float64."""

    tag, kind = RidgeControl.tag, "control"
    sample: Round | None = None
    """An unweighted round other than the baseline. Without one, it draws its own."""
    wanted: Array = True
    """Whether to make the fit. Under a trace this flag is abstract, and an unwanted control is 0."""

    def learn(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        if pilot.size < 8 * FEATURES * pilot.dimension:
            return "a round has too few points to fit it"
        be, baseline, sample = pilot.be, pilot.baseline, self.sample or pilot.round(pilot.net(1))
        wanted = _are_tame(be, baseline, sample) & self.wanted
        if be.holds(~wanted):
            return "f has outliers, which a control would hide from the checks"
        control, correction = be.zeros_unless(wanted, functools.partial(_fit_and_try, be, sample, baseline))
        return Candidate(control, baseline.less(correction), _PAYS)


@compiled
def _are_tame(be: Backend, *rounds: Round) -> Array:
    """Whether the terms have no outliers, whose tail a control could hide from the diagnostics."""
    xp, verdicts = be.xp, []
    for seen in rounds:
        deviations = seen.target()[0, :] - xp.mean(seen.target())
        squares = deviations * deviations
        verdicts.append((xp.max(squares) < _TAME**2 * xp.mean(squares)) & (xp.abs(seen.log_scale[0]) < 200))
    return xp.all(xp.stack(verdicts))


@compiled
def _fit_and_try(be: Backend, sample: Round, baseline: Round) -> tuple[RidgeControl, Array]:
    """The better fit to `sample`, and its values at the points of `baseline`, on that round's scale."""
    xp, stride = be.xp, max(sample.columns.shape[-1] // _MOST_ROWS, 1)
    u = sample.images._replace(values=sample.images.values[:, ::stride]).in_space(be, "cube").values
    full, tame = fit_ridges(be, u, sample.target()[0, ::stride])
    factor = 2 ** (sample.log_scale[0] - baseline.log_scale[0])
    of_full, of_tame = (factor * fit.centered(be, baseline.drawn.values) for fit in (full, tame))
    # A small net cannot see the tails, where a high degree errs most; so that must win clearly.
    clearly = baseline.less(of_full).net_error()[0] < baseline.less(of_tame).net_error()[0] - 1
    scale = 2 ** sample.log_scale[0]
    best = full._replace(
        coefficients=xp.where(clearly, full.coefficients, tame.coefficients) * scale,
        noise=xp.where(clearly, full.noise, tame.noise) * scale,
    )
    return best, xp.where(clearly, of_full, of_tame)


def fit_ridges(be: Backend, u: Array, values: Array) -> tuple[RidgeControl, RidgeControl]:
    """Least-squares fits to `values` at the points `u`: one of full degree, and one with tamer tails."""
    xp = be.xp
    # Centred, and with the square made orthogonal to u, for a well-conditioned fit.
    features = xp.concat([u - 0.5, u * (u - 1) + 1 / 6, xp.log(u) + 1, xp.log(1 - u) + 1], axis=0)
    values, count = values - xp.mean(values), features.shape[0]

    def standardised(loads: Array) -> tuple[Array, Array]:
        """Loads that give the index a mean square of 1, and its powers."""
        index = loads @ features
        size = xp.sqrt(xp.mean(index * index) + be.tiny)
        powers = [xp.ones_like(index), index / size]
        for _ in range(DEGREE - 1):
            powers.append(powers[-1] * powers[1])
        return loads / size, xp.stack(powers)

    def gauss_newton(loads: Array) -> Array:
        loads, powers = standardised(loads)
        slope = (_regress(be, powers, values)[1:] * (be.arange(DEGREE) + 1)) @ powers[:-1, :]
        return loads + _regress(be, xp.concat([features * slope, powers], axis=0), values)[:count]

    loads, powers = standardised(be.repeat(gauss_newton, _regress(be, features, values), _STEPS))
    linear, square, low, high = (xp.reshape(loads, (FEATURES, -1))[i, :] for i in range(FEATURES))
    weights = xp.stack([linear - square, square, low, high])
    center, moments = _moments(be, weights)

    def of_degree(degree: int) -> RidgeControl:
        fitted = xp.concat([_regress(be, powers[: degree + 1, :], values)[1:], be.full((DEGREE - degree,), 0.0)])
        coefficients = xp.concat([-xp.sum(fitted * moments, keepdims=True), fitted])
        size = xp.sum(xp.abs(fitted) * (1 + xp.abs(moments))) * (1 + xp.sum(xp.abs(weights)))
        return RidgeControl(weights=weights, center=center, coefficients=coefficients, noise=8 * be.eps * size)

    return of_degree(DEGREE), of_degree(DEGREE - 2)


def _regress(be: Backend, rows: Array, values: Array) -> Array:
    gram = rows @ rows.T
    damping = be.eye(gram.shape[0]) * (_DAMPING * gram + be.eps**2)
    return be.solve_definite(gram + damping, rows @ values)


def _moments(be: Backend, weights: Array) -> tuple[Array, Array]:
    """The mean of the weighted sum, and its central moments of orders 1 to DEGREE."""
    xp, (features, masses) = be.xp, map(be.asarray, _quadrature())
    terms = weights.T @ features
    means = terms @ masses
    m2, m3, m4, m5, m6 = ((terms - means[:, None]) ** power @ masses for power in range(2, DEGREE + 1))
    cumulants = (m2, m3, m4 - 3 * m2**2, m5 - 10 * m2 * m3, m6 - 15 * m2 * m4 - 10 * m3**2 + 30 * m2**3)
    k2, k3, k4, k5, k6 = map(xp.sum, cumulants)
    moments = [0 * k2, k2, k3, k4 + 3 * k2**2, k5 + 10 * k2 * k3, k6 + 15 * k2 * k4 + 10 * k3**2 + 15 * k2**3]
    return xp.sum(means), xp.stack(moments)


@functools.cache
def _quadrature() -> tuple[Any, Any]:
    """The features at the nodes of a tanh-sinh rule, and its weights. It is exact to round-off despite the logs."""
    t = np.arange(-64, 65) / 16
    logit = math.pi * np.sinh(t)
    log_u, log_v = -np.logaddexp(0, -logit), -np.logaddexp(0, logit)
    masses = np.cosh(t) * np.exp(log_u + log_v)
    return np.stack([np.exp(log_u), np.exp(2 * log_u), log_u, log_v]), masses / masses.sum()
