"""Means for which the user supplies control variates or a proposal."""

from functools import partial

import numpy as np
from scipy import stats

import xpmc
from bench.problems.families.case import Case, direction, log_uniform, normals, whole
from bench.problems.families.references import gauss_rule, quadrature


def slowest_task(rng):
    """The time until all of a few exponential tasks are done. Their total and the slowest on average are controls."""
    means = log_uniform(rng, 0.2, 5, whole(rng, 2, 8))
    controls = [(lambda x: x.sum(axis=1), means.sum()), (lambda x: x[:, means.argmax()], means.max())]
    unfinished = lambda t: 1 - np.prod(-np.expm1(-t[:, None] / means), axis=1)
    call = partial(xpmc.expect, lambda x: x.max(axis=1), xpmc.Exponential(1 / means), controls=controls)
    return Case(call, quadrature(unfinished, [0, 10, 220]))


def double_well(rng):
    """The mean position in a tilted double well, from its unnormalised Boltzmann density and a wide proposal."""
    barrier, tilt = log_uniform(rng, 1, 30), rng.uniform(-2, 2)
    log_density = lambda x: -barrier * (x**2 - 1) ** 2 - tilt * x
    proposal = xpmc.Normal(rng.uniform(-0.5, 0.5), rng.uniform(1, 3))
    nodes, weights = gauss_rule([-4, 4], 80)
    exact = np.average(nodes, weights=weights * np.exp(log_density(nodes)))
    return Case(partial(xpmc.expect, lambda x: x, xpmc.Unnormalized(log_density), proposal=proposal), exact, unit=1)


def roughly_aimed_proposal(rng):
    """The damage from a rare overload, with a proposal that is a little too wide and somewhat off its target."""
    d, level = whole(rng, 1, 6), rng.uniform(2.5, 5)
    axis = direction(rng, d)
    proposal = xpmc.Normal(level * rng.uniform(0.6, 1.2) * axis + rng.normal(0, 0.3, d), rng.uniform(1, 1.5))
    call = partial(xpmc.expect, lambda z: np.maximum(z @ axis - level, 0) ** 2, normals(d), proposal=proposal)
    return Case(call, quadrature(lambda t: t**2 * stats.norm.pdf(level + t), [0, 10]))


FAMILIES = [slowest_task, double_well, roughly_aimed_proposal]
