"""Integrals over balls, simplices and regions with curved limits."""

from functools import partial

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, direction, log_uniform, rotation, whole
from bench.problems.families.references import quadrature


def growth_in_a_ball(rng):
    """The exponential of a linear function, over a ball away from the origin."""
    d, radius = whole(rng, 2, 6), rng.uniform(0.5, 2)
    centre, rate = rng.uniform(-1, 1, d), rng.uniform(0.3, 2)
    slopes = rate * direction(rng, d)
    exact = np.exp(slopes @ centre) * (2 * np.pi * radius / rate) ** (d / 2) * special.iv(d / 2, rate * radius)
    return Case(partial(xpmc.integrate, lambda x: np.exp(x @ slopes), xpmc.Ball(centre, radius)), exact)


def overlap_of_discs(rng):
    """The area that two discs share. The inner limits have a corner, and the range is empty over part of the way."""
    first, second = rng.uniform(0.5, 2, 2)
    apart = abs(first - second) + 2 * min(first, second) * rng.uniform(0.1, 0.9)

    def half_chord(x):
        return np.sqrt(np.maximum(np.minimum(first**2 - x[:, 0] ** 2, second**2 - (x[:, 0] - apart) ** 2), 0))

    def segment(radius, other):
        angle = 2 * np.arccos((apart**2 + radius**2 - other**2) / (2 * apart * radius))
        return radius**2 * (angle - np.sin(angle)) / 2

    region = xpmc.Region((-first, first), (lambda x: -half_chord(x), half_chord))
    return Case(partial(xpmc.integrate, lambda x: 1.0, region), segment(first, second) + segment(second, first), 1e-12)


def moment_of_a_simplex(rng):
    """A product of fractional powers of the barycentric coordinates, over a skewed simplex."""
    d = whole(rng, 2, 6)
    stretches, corner, powers = rng.uniform(0.5, 2, d), rng.uniform(-1, 1, d), rng.uniform(0, 2, d + 1)
    edges = rotation(rng, d) * stretches @ rotation(rng, d)
    inverse = np.linalg.inv(edges)

    def f(x):
        shares = (x - corner) @ inverse
        return np.prod(abs(np.column_stack([shares, 1 - shares.sum(axis=1)])) ** powers, axis=1)

    exact = stretches.prod() * special.gamma(powers + 1).prod() / special.gamma(d + 1 + powers.sum())
    return Case(partial(xpmc.integrate, f, xpmc.Simplex(np.vstack([corner, corner + edges]))), exact)


def decay_chain(rng):
    """The chance of exactly two to six decays along a chain in a unit of time, as an integral over ordered times."""
    d = whole(rng, 2, 6)
    rates = log_uniform(rng, 0.5, 40, d + 1)
    region = xpmc.Region((0, 1), *[(lambda t: t[:, -1], 1)] * (d - 1))
    f = lambda t: rates[:-1].prod() * np.exp(t @ np.diff(rates) - rates[-1])
    # Bateman's formula cancels. A Poisson clock gives a sum of positive terms.
    state, leaving, exact = np.eye(d + 1)[0], rates / 40, 0.0
    for weight in stats.poisson.pmf(np.arange(130), 40):
        exact += weight * state[-1]
        state = state * (1 - leaving) + np.append(0, (state * leaving)[:-1])
    return Case(partial(xpmc.integrate, f, region), exact, 1e-12)


def screened_potential(rng):
    """The Yukawa potential of a charged ball, at a point inside it or just outside. Inside, f has a pole."""
    radius, screening = log_uniform(rng, 1e-3, 1e3), log_uniform(rng, 0.5, 15)
    offset = rng.uniform(0.1, 1) if rng.random() < 0.6 else 1 + log_uniform(rng, 1e-3, 0.3)
    point, reach = offset * direction(rng, 3), screening * offset

    def f(x):
        distance = np.linalg.norm(x / radius - point, axis=1)
        return np.exp(-screening * distance) / distance

    inside = 1 - (1 + screening) * np.exp(-screening) * np.sinh(reach) / reach
    outside = (screening * np.cosh(screening) - np.sinh(screening)) * np.exp(-reach) / reach
    exact = 4 * np.pi * radius**3 / screening**2 * (inside if offset < 1 else outside)
    return Case(partial(xpmc.integrate, f, xpmc.Ball(np.zeros(3), radius)), exact)


def dalitz_plot(rng):
    """The rate of a decay into three like particles. A resonance in each pair makes three bands, which may cross."""
    mass = rng.uniform(0.03, 0.2)
    low, high, total = 4 * mass**2, (1 - mass) ** 2, 1 + 3 * mass**2
    poles, widths = low + (high - low) * rng.uniform(0.1, 0.9, 3), log_uniform(rng, 0.003, 0.05, 3)
    strengths = log_uniform(rng, 0.05, 1, 3) * widths
    band = lambda s, k: strengths[k] / ((s - poles[k]) ** 2 + widths[k] ** 2)
    chord = lambda s: np.sqrt(np.maximum((s - low) * (high - s) * ((1 + mass) ** 2 - s) / s, 0))
    edge = lambda sign: lambda x: (total - x[:, 0] + sign * chord(x[:, 0])) / 2
    f = lambda s: band(s[:, 0], 0) + band(s[:, 1], 1) + band(total - s[:, 0] - s[:, 1], 2)

    # By symmetry, each band is an integral over its own pair's mass. An angle removes the roots at the ends.
    def projected(angle):
        s = low + (high - low) * np.sin(angle) ** 2
        return (high - low) * np.sin(2 * angle) * chord(s) * sum(band(s, k) for k in range(3))

    region = xpmc.Region((low, high), (edge(-1), edge(1)))
    return Case(partial(xpmc.integrate, f, region), quadrature(projected, [0, np.pi / 2], 500))


FAMILIES = [growth_in_a_ball, overlap_of_discs, moment_of_a_simplex, decay_chain, screened_potential, dalitz_plot]
