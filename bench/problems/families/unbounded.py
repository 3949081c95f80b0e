"""Integrals over infinite ranges, and infinite sums."""

import math
from functools import partial

import numpy as np
from scipy import special

import xpmc
from bench.problems.families.case import Case, direction, log_uniform, rotation, whole
from bench.problems.families.references import quadrature


def two_scales(rng):
    """Two exponential decays of like mass, whose lifetimes differ by one to nine orders of magnitude."""
    short = log_uniform(rng, 1e-6, 1e3)
    long, mass = short * log_uniform(rng, 10, 1e9), rng.uniform(0.1, 3)
    f = lambda t: np.exp(-t / short) / short + mass / long * np.exp(-t / long)
    return Case(partial(xpmc.integrate, f, 0, np.inf), 1 + mass)


def logarithmic_series(rng):
    """The sum of xᵏ/k, with a geometric proposal that falls off more slowly than xᵏ."""
    x = rng.uniform(0.2, 0.97)
    proposal = xpmc.Geometric((1 - x) * rng.uniform(0.3, 1))
    return Case(partial(xpmc.series, lambda k: x**k / k, proposal), -np.log1p(-x))


def ringing(rng):
    """A damped oscillation on the half line, in any unit of time, which may swell before it decays."""
    lifetime, quality = log_uniform(rng, 1e-9, 1e6), log_uniform(rng, 0.3, 30)
    power, phase = whole(rng, 0, 2), rng.uniform(0, 2 * np.pi)

    def f(time):
        t = time / lifetime
        return t**power * np.exp(-t) * np.cos(quality * t + phase)

    exact = lifetime * math.factorial(power) * (np.exp(1j * phase) / (1 - 1j * quality) ** (power + 1)).real
    return Case(partial(xpmc.integrate, f, 0, np.inf), exact, unit=lifetime)


def tilted_gaussian(rng):
    """A correlated Gaussian over all of space. Each axis has a unit of its own, and the peak is near the origin."""
    d = whole(rng, 2, 5)
    units, centre = log_uniform(rng, 1e-3, 1e3, d), rng.uniform(-2, 2, d)
    axes, widths = rotation(rng, d), log_uniform(rng, 0.25, 1.5, d)
    f = lambda x: np.exp(-(((x / units - centre) @ axes / widths) ** 2).sum(axis=1) / 2)
    return Case(partial(xpmc.integrate, f, [(-np.inf, np.inf)] * d), np.prod(np.sqrt(2 * np.pi) * units * widths))


def hollow_shell(rng):
    """A ring or a spherical shell about the origin, with a Gaussian profile, over all of space."""
    d, radius = whole(rng, 2, 4), log_uniform(rng, 0.5, 50)
    width = radius * log_uniform(rng, 0.03, 0.3)
    profile = lambda r: np.exp(-(((r - radius) / width) ** 2) / 2)
    radial = quadrature(lambda r: r ** (d - 1) * profile(r), [0, radius + 12 * width])
    call = partial(xpmc.integrate, lambda x: profile(np.linalg.norm(x, axis=1)), [(-np.inf, np.inf)] * d)
    return Case(call, 2 * np.pi ** (d / 2) / special.gamma(d / 2) * radial)


def line_on_a_continuum(rng):
    """Planck's spectrum plus a Lorentzian line, whose width is 0.5% to 10% of its energy."""
    temperature, place, strength = log_uniform(rng, 1e-4, 1e4), log_uniform(rng, 0.5, 20), log_uniform(rng, 0.01, 10)
    width = place * log_uniform(rng, 0.005, 0.1)

    def f(energy):
        x = energy / temperature
        return x**2 / special.exprel(x) + strength * width / ((x - place) ** 2 + width**2)

    exact = temperature * (np.pi**4 / 15 + strength * (np.pi / 2 + np.arctan(place / width)))
    return Case(partial(xpmc.integrate, f, 0, np.inf), exact)


def bessel_series(rng):
    """The power series of I₀(2x), whose terms peak near k = x, with a Poisson proposal that is roughly aimed there."""
    x = log_uniform(rng, 1, 40)
    term = lambda k: np.exp(2 * (k * np.log(x) - special.gammaln(k + 1)))
    return Case(partial(xpmc.series, term, xpmc.Poisson(x * rng.uniform(0.8, 1.25))), special.i0(2 * x), 1e-12)


def two_centre_integral(rng):
    """An overlap, resonance or Coulomb integral of two hydrogen atoms. It has a cusp or a pole at each nucleus."""
    bohr, bond, kind = rng.choice([1, 0.529, 5.29e-11]), log_uniform(rng, 0.5, 6), rng.integers(3)
    nucleus = bond * direction(rng, 3)

    def f(x):
        near, far = np.linalg.norm(x / bohr, axis=1), np.linalg.norm(x / bohr - nucleus, axis=1)
        density = np.exp(-near - (near if kind == 2 else far)) / (np.pi * bohr**3)
        return density / far if kind else density

    overlap, resonance = np.exp(-bond) * (1 + bond + bond**2 / 3), np.exp(-bond) * (1 + bond)
    coulomb = (1 - np.exp(-2 * bond) * (1 + bond)) / bond
    return Case(partial(xpmc.integrate, f, [(-np.inf, np.inf)] * 3), [overlap, resonance, coulomb][kind])


def second_virial_coefficient(rng):
    """Mayer's function of a Lennard-Jones gas, by radius or over all of space. Its core and its well may cancel."""
    diameter, temperature, radial = rng.choice([1, 3.4, 3.4e-10]), log_uniform(rng, 0.4, 10), rng.random() < 0.3

    def mayer(r):
        attraction = np.maximum(r / diameter, 0.1) ** -6
        return -np.expm1(4 * attraction * (1 - attraction) / temperature)

    j = np.arange(80)
    terms = 2 ** (j - 1.5) * special.gamma(j / 2 - 0.25) / special.factorial(j) * temperature ** (-j / 2 - 0.25)
    hard_spheres = 2 * np.pi / 3 * diameter**3
    if radial:
        call = partial(xpmc.integrate, lambda r: 2 * np.pi * r**2 * mayer(r), 0, np.inf)
    else:
        call = partial(xpmc.integrate, lambda x: mayer(np.linalg.norm(x, axis=1)) / 2, [(-np.inf, np.inf)] * 3)
    return Case(call, -hard_spheres * terms.sum(), unit=hard_spheres)


def fermi_liquid_rate(rng):
    """The scattering rate of an electron, over two energies in any unit. The mass is a triangle with soft edges."""
    temperature, excess, level = log_uniform(rng, 1e-3, 30), rng.uniform(-8, 40), rng.uniform(0, 15)

    def f(energies):
        partner, first = energies.T / temperature - level
        return special.expit(-partner) * special.expit(first) * special.expit(excess + partner - first)

    exact = temperature**2 * (excess**2 + np.pi**2) / 2 * special.expit(excess)
    return Case(partial(xpmc.integrate, f, [(-np.inf, np.inf)] * 2), exact)


def rotational_partition_sum(rng):
    """A molecule's rotational partition sum, or an energy moment. Nuclear spin weights odd and even levels apart."""
    temperature, spin, power = log_uniform(rng, 2, 20_000), rng.choice([0, 0.5, 1, 1.5]), whole(rng, 0, 2)
    favoured = whole(rng, 0, 1)

    def term(k):
        energy = k * (k - 1) / temperature
        return (spin + (k % 2 == favoured)) * (2 * k - 1) * energy**power * np.exp(-energy)

    proposal = xpmc.Geometric(1 / (1 + np.sqrt(temperature) * log_uniform(rng, 0.5, 4)))
    return Case(partial(xpmc.series, term, proposal), term(np.arange(1.0, 1500)).sum())


FAMILIES = [
    two_scales,
    logarithmic_series,
    ringing,
    tilted_gaussian,
    hollow_shell,
    line_on_a_continuum,
    bessel_series,
    two_centre_integral,
    second_virial_coefficient,
    fermi_liquid_rate,
    rotational_partition_sum,
]
