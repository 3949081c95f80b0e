"""Integrals over a finite box."""

import numpy as np
from scipy import optimize

from bench.problems.families.case import Case, log_uniform, over_cube, whole
from bench.problems.families.references import ramp_moment


def _growth(rng, d):
    """The exponential of a random linear function, and its integral over the cube."""
    rates = rng.choice([-1, 1], d) * rng.uniform(0.1, 1, d)
    return lambda x: np.exp(x @ rates), np.prod(np.expm1(rates) / rates)


def smooth(rng):
    """The exponential of a linear function of up to twelve variables."""
    d = whole(rng, 1, 12)
    f, integral = _growth(rng, d)
    return Case(over_cube(f, d), integral)


def slanted_edge(rng):
    """A smooth function with a step or a ramp added, beyond a plane that cuts off part of the cube."""
    d = whole(rng, 2, 5)
    base, integral = _growth(rng, d)
    slopes, volume = rng.uniform(0.3, 1, d), log_uniform(rng, 0.005, 0.5)
    height, power = log_uniform(rng, 0.1, 10), whole(rng, 0, 1)
    level = optimize.brentq(lambda t: ramp_moment(slopes, t, 0) - volume, 0, slopes.sum(), xtol=1e-3)

    def f(x):
        beyond = x @ slopes - level
        return base(x) + height * np.where(beyond > 0, beyond**power, 0)

    return Case(over_cube(f, d), integral + height * ramp_moment(slopes, level, power))


def softened_pole(rng):
    """√(xy) up to some height z, and above it 1/√(xy + ε), which is nearly singular along two faces."""
    height, epsilon = rng.uniform(0.2, 0.8), log_uniform(rng, 1e-7, 1e-3)
    low, high = np.sqrt(epsilon), np.sqrt(1 + epsilon)
    above = 4 * (high - low - low * np.log((high + low) / (2 * low)))

    def f(p):
        x, y, z = p.T
        return np.where(z > height, (x * y + epsilon) ** -0.5, np.sqrt(x * y))

    return Case(over_cube(f, 3), height * 4 / 9 + (1 - height) * above)


FAMILIES = [smooth, slanted_edge, softened_pole]
