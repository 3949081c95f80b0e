"""Tasks like those in the manuals of SciPy, vegas, QMCPy and OpenTURNS, as their users would first type them here."""

import math

import numpy as np
import pytest
from scipy import special, stats

import xpmc
from tests.support import assert_covers

INF, PI = math.inf, math.pi
SQUARE = [(0, 1), (0, 1)]


def peak(x):
    return np.exp(-100 * ((x - 0.5) ** 2).sum(axis=-1))


def weighted_peak(x):
    return {"1": peak(x), "x": peak(x) * x[:, 0]}


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + x[:, 2] ** 4 / 10) + 7 * np.sin(x[:, 1]) ** 2


WORKING = {
    "quad of a Bessel function": (lambda: xpmc.integrate(special.j1, 0, 4.5, rng=0), 1 - special.j0(4.5)),
    "quad with args, to infinity": (
        lambda: xpmc.integrate(lambda t, n, x: np.exp(-x * t) / t**n, 1, INF, args=(3, 1.0), rng=0),
        special.expn(3, 1.0),
    ),
    "quad of a density": (lambda: xpmc.integrate(stats.norm.pdf, -INF, 1.96, rng=0), stats.norm.cdf(1.96)),
    "nquad's ranges": (
        lambda: xpmc.integrate(lambda x: np.exp(-x[:, 0] * x[:, 1]) / x[:, 0] ** 5, [[1, INF], [0, INF]], rng=0),
        0.2,
    ),
    "qmc_quad of a density": (
        lambda: xpmc.integrate(stats.multivariate_normal(np.zeros(8)).pdf, np.zeros(8), np.ones(8), rng=0),
        (stats.norm.cdf(1) - 0.5) ** 8,
    ),
    "cubature of an array": (
        lambda: xpmc.integrate(lambda x, n: x**n, [0], [1], args=(np.arange(3),), rng=0),
        1 / np.arange(1, 4),
    ),
    "a distribution that is not frozen": (lambda: xpmc.expect(np.square, stats.norm, rng=0), 1),
    "vegas's ranges": (lambda: xpmc.integrate(peak, 2 * [(0, 1)], rng=0), PI / 100 * math.erf(5) ** 2),
    "vegas's dict, and a ratio": (
        lambda: xpmc.integrate(weighted_peak, SQUARE, cov=True, rng=0).apply(lambda r: r["x"] / r["1"]),
        0.5,
    ),
    "QMCPy's Keister": (
        lambda: xpmc.expect(
            lambda x: np.cos(np.linalg.norm(x, axis=1)), xpmc.MultivariateNormal(0, np.eye(3) / 2), atol=1e-3, rng=0
        ),
        special.hyp1f1(1.5, 0.5, -0.25),
    ),
    "OpenTURNS's list of marginals": (lambda: xpmc.expect(ishigami, [xpmc.Uniform(-PI, PI)] * 3, rng=0), 3.5),
    "OpenTURNS's threshold event": (
        lambda: xpmc.probability(lambda x: x[:, 0] - x[:, 1], [stats.norm(4), stats.norm(2)], below=0, rng=0),
        stats.norm.cdf(-(2**0.5)),
    ),
}


@pytest.mark.parametrize("name", WORKING)
def test_first_guesses_that_work(name):
    call, exact = WORKING[name]
    assert_covers(call(), exact)


class OpenTurnsLike:
    """A stand-in with the one method by which its distributions are known."""

    def computeQuantile(self, p):
        return p


def unpacked():
    _, _ = xpmc.integrate(np.square, 0, 4, n=512)


EXPLAINED = {
    "quad's pair": (unpacked, r"\.value and \.stderr"),
    "quad's args in fourth place": (lambda: xpmc.integrate(np.multiply, 0, 1, (3,)), "args="),
    "quad's points": (lambda: xpmc.integrate(np.abs, -1, 1, points=[0]), "no hint"),
    "dblquad's four limits": (lambda: xpmc.integrate(peak, 0, 2, 0, 1), "one list"),
    "dblquad's curved limit": (lambda: xpmc.integrate(peak, [(0, 1), (0, lambda x: 1 - x)]), "xpmc.Region"),
    "dblquad's f(y, x)": (lambda: xpmc.integrate(lambda y, x: x * y, SQUARE, vectorized=False), r"x\[i\]"),
    "expect's bounds": (lambda: xpmc.expect(np.abs, stats.expon(), ub=2), "Truncated"),
    "the distribution first": (lambda: xpmc.expect(stats.norm(), np.square), "swapped"),
    "one limit": (lambda: xpmc.integrate(np.exp, 1), "limits a and b"),
    "vegas's nitn": (lambda: xpmc.integrate(peak, SQUARE, nitn=10), "whole budget as n"),
    "vegas's mean": (lambda: xpmc.integrate(np.exp, 0, 1, n=512).mean, r"use \.value"),
    "vegas's ratio": (lambda: (r := xpmc.integrate(weighted_peak, SQUARE, rng=0))["x"] / r["1"], "apply"),
    "QMCPy's tolerance": (lambda: xpmc.expect(np.abs, xpmc.Normal(), abs_tol=1e-3), "'atol'"),
    "a sum over one axis too many": (lambda: xpmc.expect(lambda x: x.sum(1), xpmc.Normal()), "it has one axis"),
    "OpenTURNS's distributions": (lambda: xpmc.expect(ishigami, [OpenTurnsLike()] * 3), "Inverse"),
}


@pytest.mark.parametrize("name", EXPLAINED)
def test_first_guesses_that_are_explained(name):
    call, advice = EXPLAINED[name]
    with pytest.raises((TypeError, ValueError, AttributeError), match=advice):
        call()
