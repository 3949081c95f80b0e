"""Problems on which each learner engages, and a way to force stages."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import xpmc
from tests.support import exp, xp
from xpmc._adaptive.methods import Auto
from xpmc._adaptive.policy.table import POLICY, Row


class Problem(NamedTuple):
    f: Callable
    dist: Any
    exact: float

    def __call__(self, **options):
        return xpmc.expect(self.f, self.dist, **options)


def call(strike, dimension=8):
    def payoff(z):
        excess = xp(z).sum(z, axis=1) / math.sqrt(dimension) - strike
        return (excess + xp(z).abs(excess)) / 2

    return Problem(payoff, xpmc.Normal(np.zeros(dimension)), stats.norm.pdf(strike) - strike * stats.norm.sf(strike))


def peak(center):
    side = math.sqrt(math.pi / 50) * (stats.norm.cdf(10 - 10 * center) - stats.norm.cdf(-10 * center))
    return Problem(lambda x: exp(-50 * xp(x).sum((x - center) ** 2, axis=1)), xpmc.Uniform(np.zeros(4), 1), side**4)


def both(one, other):
    return Problem(lambda x: one.f(x) + other.f(x), one.dist, one.exact + other.exact)


def creased(problem):
    """With a slanted kink, which no interpolant fits. It adds nothing to the mean of an f that is symmetric."""
    bend = lambda x: (x[:, 0] - x[:, 1]) * xp(x).abs(x[:, 0] - x[:, 1])
    return problem._replace(f=lambda x: problem.f(x) * (1 + bend(x)))


def wave(frequency):
    exact = math.cos(1.5 * frequency) * (2 * math.sin(frequency / 2) / frequency) ** 3
    return Problem(lambda x: xp(x).cos(frequency * xp(x).sum(x, axis=1)), xpmc.Uniform(np.zeros(3), 1), exact)


def slanted_peak(noise, dimension=6):
    """The likelihood of each input's sum with the next, which are all known closely."""
    sums = np.eye(dimension) + np.eye(dimension, k=1)
    # This power of the misfit is a normal density whose precision is scaled by a gamma variable.
    scales, gram = stats.gamma(400, scale=1 / 400), sums @ sums.T
    given = lambda s: stats.multivariate_normal.pdf(
        np.full(dimension, 0.5), cov=gram + noise**2 / s * np.eye(dimension)
    )
    nodes, weights = special.roots_legendre(60)
    exact = sum(
        w / 2 * scales.pdf(s) * given(s) * s ** (-dimension / 2) for s, w in zip(1 + nodes / 2, weights, strict=True)
    )

    def likelihood(z):
        misfits = (xp(z).concat([z[:, :-1] + z[:, 1:], z[:, -1:]], axis=1) - 0.5) / noise
        return (1 + xp(z).sum(misfits**2, axis=1) / 800) ** -400 / (2 * math.pi * noise**2) ** (dimension / 2)

    return Problem(likelihood, xpmc.Normal(np.zeros(dimension)), exact)


PEAK, WAVE = peak(0.4), wave(1)
TWO_PEAKS, BELLS = both(peak(0.25), peak(0.75)), creased(both(PEAK, peak(0.42)))
CREASE = Problem(lambda x: 1 + xp(x).abs(x[:, 0] - x[:, 1]) ** 5 * (1 + x[:, 2]), WAVE.dist, 1 + 1.5 / 21)
ENGAGES = {
    "tensor": CREASE,
    "map": BELLS,
    "rotation": call(0),
    "ridge": WAVE,
    "mixture": creased(TWO_PEAKS),
    "laplace": slanted_peak(0.4),
}
"""For the tag of each of the default's learners, a problem that suits it and leaves a sampling error."""


@dataclass(frozen=True)
class Forced(Auto):
    """The stages of these learners, in this order, whether or not they pay."""

    learners: tuple = ()

    def _plan_learning(self, request):
        plan, rows = super()._plan_learning(request), tuple(Row(learner=learner) for learner in self.learners)
        return plan._replace(learning=plan.learning._replace(rows=rows, required=True))


LEARNER = {row.learner.tag: row.learner for row in POLICY}


def forced(*tags):
    return Forced(tuple(LEARNER[tag] for tag in tags))


def decision(est, tag):
    """That of the learner's first turn."""
    return next(row for row in est.explain().decisions if row.stage == tag)


def assert_honest(runs, exact, reliable=0.85):
    """Unbiased, with error bars of the right size, as far as so many runs can tell."""
    errors, stderrs = np.array([(est.value - exact, est.stderr) for est in runs]).T
    assert abs(errors.mean()) < 4.5 * errors.std() / len(runs) ** 0.5
    assert 0.7 < np.sqrt(np.mean((errors / stderrs) ** 2)) < 1.6  # Student's t on 10 degrees of freedom has 1.12
    # The mean size of that ratio is about 0.865 if the error bars are right, and scatters less than its square does.
    assert np.abs(errors / stderrs).mean() < 0.865 * (1 + 4 / len(runs) ** 0.5), "error bars are too small"
    assert np.mean([low <= exact <= high for low, high in (est.interval() for est in runs)]) > 0.85
    assert np.mean([est.reliable for est in runs]) > reliable
