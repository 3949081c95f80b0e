"""Integrals over a finite box."""

import math
from functools import partial

import numpy as np
from scipy import optimize, special

import xpmc
from bench.problems.families.case import Case, direction, log_uniform, over_cube, whole
from bench.problems.families.references import gauss_rule, quadrature, ramp_moment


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


def plane_wave(rng):
    """A cosine that runs through one to fifty periods across the cube, in a random direction. It nearly cancels."""
    d, phase = whole(rng, 1, 5), rng.uniform(0, 2 * np.pi)
    wave = log_uniform(rng, 6, 300) * direction(rng, d)
    exact = np.cos(phase + wave.sum() / 2) * np.prod(np.sinc(wave / (2 * np.pi)))
    return Case(over_cube(lambda x: np.cos(phase + x @ wave), d), exact, unit=1)


def inclusion(rng):
    """A polynomial, plus a round bump on 0.4% to 10% of the cube. Outside its rim, the bump leaves no trace."""
    d, power, height = whole(rng, 1, 4), whole(rng, 0, 3), log_uniform(rng, 0.05, 20)
    volume, bends = log_uniform(rng, 0.004, 0.1), rng.uniform(0.2, 2, d)
    radius = (volume * special.gamma(1 + d / 2)) ** (1 / d) / np.sqrt(np.pi)
    centre = rng.uniform(radius, 1 - radius, d)

    def f(x):
        depth = 1 - ((x - centre) ** 2).sum(axis=1) / radius**2
        return np.prod(1 + bends * x**2, axis=1) + height * np.where(depth > 0, depth**power, 0)

    return Case(over_cube(f, d), np.prod(1 + bends / 3) + height * volume / special.binom(power + d / 2, power))


def lookup_tables(rng):
    """A product of one to three tabulated curves of 5 to 200 cells, read as steps or by straight lines."""
    d, stepped = whole(rng, 1, 3), rng.random() < 0.5
    sizes = log_uniform(rng, 5, 200, d).astype(int)
    tables = [np.exp(rng.normal(0, 0.7 / np.sqrt(size), size + 1).cumsum()) for size in sizes]

    def read(table, x):
        place = x * (len(table) - 1)
        return np.interp(np.floor(place) if stepped else place, np.arange(len(table)), table)

    means = [(table[:-1] if stepped else (table[:-1] + table[1:]) / 2).mean() for table in tables]
    return Case(over_cube(lambda x: math.prod(map(read, tables, x.T)), d), math.prod(means))


def singular_kernel(rng):
    """The interaction |x − y|⁻ᵖ of a rod with itself, or with one that overlaps it. Its variance is finite."""
    power = rng.uniform(0.05, 0.4)
    low, high = (0, 1) if rng.random() < 0.5 else rng.uniform([-0.5, 0.6], [0.4, 1.5])
    twice_integrated = lambda gap: abs(gap) ** (2 - power) / ((1 - power) * (2 - power))
    exact = twice_integrated(np.array([1 - low, high, 1 - high, low])) @ [1, 1, -1, -1]
    return Case(partial(xpmc.integrate, lambda x: abs(x[:, 0] - x[:, 1]) ** -power, [(0, 1), (low, high)]), exact)


def order_statistic(rng):
    """A power of the k-th smallest of up to twelve coordinates, which has a kink wherever two of them cross."""
    d, power = whole(rng, 2, 12), rng.uniform(0.5, 4)
    k = whole(rng, 1, d)
    ranks = np.arange(k, d + 1)
    return Case(over_cube(lambda x: np.sort(x, axis=1)[:, k - 1] ** power, d), np.prod(ranks / (ranks + power)))


def density_of_states(rng):
    """The broadened density of states of a tight-binding band. The mass lies on a thin, curved Fermi surface."""
    d, broadening = whole(rng, 2, 4), log_uniform(rng, 0.02, 0.3)
    hoppings = rng.uniform(0.4, 1, d)
    energy = rng.uniform(-0.9, 0.9) * hoppings.sum()
    f = lambda k: broadening / ((energy - np.cos(np.pi * k) @ hoppings) ** 2 + broadening**2)
    # In the time domain, each axis gives a Bessel function.
    echo = lambda t: np.exp(-broadening * t) * np.cos(energy * t) * special.j0(t[:, None] * hoppings).prod(axis=1)
    return Case(over_cube(f, d), quadrature(echo, [0, 36 / broadening], int(12 / broadening)), 1e-12)


def loop_above_threshold(rng):
    """A Feynman bubble with two masses. Above threshold it has two logarithmic poles, and just below, a sharp dip."""
    first, second = log_uniform(rng, 0.2, 2, 2)
    excess = log_uniform(rng, 0.01, 5) if rng.random() < 0.7 else -log_uniform(rng, 1e-4, 0.3)
    s = (first + second) ** 2 * (1 + excess)
    f = lambda x: np.log(abs(first**2 * x + second**2 * (1 - x) - s * x * (1 - x)))
    gap = np.sqrt(complex((s - (first + second) ** 2) * (s - (first - second) ** 2)))
    zeros = (s + second**2 - first**2 + np.array([gap, -gap])) / (2 * s)
    exact = np.log(s) + ((1 - zeros) * np.log(1 - zeros) + zeros * np.log(-zeros) - 1).sum().real
    return Case(partial(xpmc.integrate, f, 0, 1), exact, 1e-12, unit=1)


def light_through_blinds(rng):
    """The light from a square window behind 2 to 40 slats, which may be nearly level. Each slat makes two jumps."""
    count, tilt, gap = log_uniform(rng, 2, 40), log_uniform(rng, 0.01, 0.8), rng.uniform(0.1, 0.9)
    across, up = count * np.sin(tilt), count * np.cos(tilt)
    phase, distance, foot = rng.random(), rng.uniform(0.5, 2), rng.random(2)
    light = lambda x, y: distance**2 / (distance**2 + (x - foot[0]) ** 2 + (y - foot[1]) ** 2) ** 2
    is_open = lambda height: (height - phase) % 1 < gap
    f = lambda x: light(*x.T) * is_open(x @ [across, up])
    # Integrate along each line that runs with the slats, and then across them.
    edges = np.append(np.arange(-1, 60)[:, None] + [phase, phase + gap], [across, up])
    heights, weights = gauss_rule(np.unique(edges.clip(0, across + up)))
    left, right = np.maximum((heights - up) / across, 0), np.minimum(heights / across, 1)
    steps, step_weights = gauss_rule([0, 1], 2)
    x = left + steps[:, None] * (right - left)
    lines = step_weights @ light(x, (heights - across * x) / up) * (right - left) / up
    return Case(over_cube(f, 2), weights @ (lines * is_open(heights)), 1e-12)


def antenna_power(rng):
    """The power that a steered array sends into the sky. It has a narrow beam, side lobes and perhaps grating lobes."""
    counts, spacing = np.array([whole(rng, 3, 24), whole(rng, 1, 24)]), 2 * np.pi * rng.uniform(0.4, 1.3)
    aim = rng.uniform(-0.65, 0.65, 2)

    def f(angles):
        sine = np.sin(angles[:, 0])
        across, along = sine * np.cos(angles[:, 1]) - aim[0], sine * np.sin(angles[:, 1]) - aim[1]
        # The tiny shift keeps 0/0 away from the middle of the beam.
        row = lambda count, phase: np.sin(count * (phase + 1e-100)) / np.sin(phase + 1e-100)
        return sine * (row(counts[0], spacing * across / 2) * row(counts[1], spacing * along / 2)) ** 2

    # Each pair of elements adds a sinc of their distance.
    i, j = np.meshgrid(*[np.arange(1 - count, count) for count in counts])
    pairs = (counts[0] - abs(i)) * (counts[1] - abs(j))
    terms = pairs * np.cos(spacing * (aim[0] * i + aim[1] * j)) * np.sinc(spacing * np.hypot(i, j) / np.pi)
    return Case(partial(xpmc.integrate, f, [(0, np.pi / 2), (0, 2 * np.pi)]), 2 * np.pi * terms.sum(), 1e-12)


def stack_of_mirrors(rng):
    """The mean transmission of three to six partial mirrors at random spacings. Resonances carry much of it."""
    d = whole(rng, 2, 5)
    passes = log_uniform(rng, 0.15, 0.85, d + 1)
    reflections = np.sqrt(1 - passes)

    def transmission(x):
        total, echo = passes.prod(), reflections[0]
        for tangent, reflection in zip(np.tan(np.pi * x.T), reflections[1:], strict=True):
            echo = echo * (1 + 1j * tangent) ** 2 / (1 + tangent**2)
            loop = 1 + reflection * echo
            total, echo = total / (loop.real**2 + loop.imag**2), (reflection + echo) / loop
        return total

    # The mean over each phase multiplies conical functions, which come from Laplace's integral.
    orders, weights = gauss_rule([0, 1, 2, 4, 8, 14])
    cosines = np.cos(np.pi * (np.arange(256) + 0.5) / 256)
    bases = (2 - passes[:, None] + 2 * reflections[:, None] * cosines) / passes[:, None]
    conical = (np.cos(orders[:, None, None] * np.log(bases)) / np.sqrt(bases)).mean(axis=2)
    kernel = 2 * np.pi * orders * np.tanh(np.pi * orders) / np.cosh(np.pi * orders)
    return Case(over_cube(transmission, d), weights @ (kernel * conical.prod(axis=1)), 1e-12)


FAMILIES = [
    smooth,
    slanted_edge,
    softened_pole,
    plane_wave,
    inclusion,
    lookup_tables,
    singular_kernel,
    order_statistic,
    density_of_states,
    loop_above_threshold,
    light_through_blinds,
    antenna_power,
    stack_of_mirrors,
]
