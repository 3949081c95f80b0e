"""Integrals over infinite ranges, and infinite sums."""

import math
from functools import partial

import numpy as np
from scipy import special

import xpmc
from bench.problems.families.case import Case, log_uniform, rotation, whole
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


FAMILIES = [two_scales, logarithmic_series, ringing, tilted_gaussian, hollow_shell, line_on_a_continuum, bessel_series]
