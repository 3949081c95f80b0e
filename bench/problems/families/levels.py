"""Limits of simulations as their step shrinks."""

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, by_levels, log_uniform, normals


def _euler(payoff):
    """The call for the limit of a `payoff` of Brownian increments over a unit of time, with 2^level steps."""

    def difference(z, level):
        steps = z / np.sqrt(2**level)
        return payoff(steps) - (payoff(steps[:, ::2] + steps[:, 1::2]) if level else 0)

    return by_levels(difference, lambda level: normals(2**level))


def growth_by_euler_steps(rng):
    """The mean square of a geometric Brownian motion."""
    drift, volatility = rng.uniform(0.02, 0.3), rng.uniform(0.1, 0.4)
    payoff = lambda steps: np.prod(1 + drift / steps.shape[1] + volatility * steps, axis=1) ** 2
    return Case(_euler(payoff), np.exp(2 * drift + volatility**2))


def digital_by_euler_steps(rng):
    """The chance that a geometric Brownian motion ends above a strike. Each correction is nearly always 0."""
    drift, volatility, score = rng.uniform(0, 0.1), rng.uniform(0.1, 0.5), rng.uniform(-1, 1)
    strike = np.exp(drift - volatility**2 / 2 + volatility * score)
    payoff = lambda steps: 1.0 * (np.prod(1 + drift / steps.shape[1] + volatility * steps, axis=1) > strike)
    return Case(_euler(payoff), special.ndtr(-score))


def value_of_information(rng):
    """The worth of learning one input before a choice. It is a nested mean, with 2^level skewed inner draws."""
    usual, noise, shape = rng.uniform(-0.7, 1), log_uniform(rng, 0.3, 2), rng.uniform(0.2, 0.8)
    worth = lambda benefits: np.maximum(benefits.mean(axis=1), 0)

    def difference(z, level):
        benefits = usual + z[:, :1] + noise * np.expm1(shape * z[:, 1:] - shape**2 / 2) / shape
        return worth(benefits) - ((worth(benefits[:, ::2]) + worth(benefits[:, 1::2])) / 2 if level else 0)

    exact = usual * special.ndtr(usual) + stats.norm.pdf(usual)
    return Case(by_levels(difference, lambda level: normals(1 + 2**level)), exact, unit=1)


def spring_by_implicit_steps(rng):
    """The step response of a spring of uncertain frequency. Coarse steps damp or delay it, so corrections flip sign."""
    centre, spread, implicitness = rng.uniform(2, 9), rng.uniform(0.5, 1.2), rng.choice([0.5, 0.55, 1])

    def response(frequency, steps):
        # Each step of the theta method scales and turns the state by the same amounts.
        new, old = implicitness * frequency / steps, (1 - implicitness) * frequency / steps
        size = np.exp(steps * (np.log1p(old**2) - np.log1p(new**2)) / 2)
        return 1 - size * np.cos(steps * (np.arctan(new) + np.arctan(old)))

    def difference(frequency, level):
        return response(frequency, 4 * 2**level) - (response(frequency, 2 * 2**level) if level else 0)

    call = by_levels(difference, lambda level: xpmc.Normal(centre, spread))
    return Case(call, 1 - np.cos(centre) * np.exp(-(spread**2) / 2))


FAMILIES = [growth_by_euler_steps, digital_by_euler_steps, value_of_information, spring_by_implicit_steps]
