"""Limits of simulations as their step shrinks."""

import numpy as np
from scipy import special

from bench.problems.families.case import Case, by_levels, normals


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


FAMILIES = [growth_by_euler_steps, digital_by_euler_steps]
