"""Counts with huge parameters, and SciPy's discrete distributions between their values."""

import math

import numpy as np
import pytest
from scipy import special, stats

import xpmc
from tests.support import assert_covers, host, put

COUNTS = np.array([0, 2, 9, 10, 11, 40])


@pytest.mark.parametrize(("trials", "p", "dtype"), [(10**15, 1e-14, "float64"), (10**7, 1e-6, "float32")])
def test_the_mean_of_very_many_unlikely_trials(trials, p, dtype):
    est = xpmc.expect(lambda k: k, xpmc.Binomial(trials, p), method="sobol", n=2**14, dtype=dtype, rng=0)
    assert_covers(est, 10)
    assert est.stderr < 0.0015


def test_very_many_unlikely_trials_are_a_poisson_count(on):
    dist, k = xpmc.Binomial(10**15, 1e-14), put(COUNTS, on)
    assert host(dist.cdf(k)) == pytest.approx(stats.poisson(10).cdf(COUNTS), rel=1e-11)
    assert host(dist.logpdf(k)) == pytest.approx(stats.poisson(10).logpmf(COUNTS), rel=1e-11)


def test_very_many_likely_trials_fail_as_a_poisson_count():
    dist, failures = xpmc.Binomial(2**50, 1 - 2.0**-47), stats.poisson(8)
    assert dist.cdf(2**50 - COUNTS) == pytest.approx(failures.sf(COUNTS - 1), rel=1e-10, abs=0)
    assert dist.logpdf(2**50 - COUNTS) == pytest.approx(failures.logpmf(COUNTS), rel=1e-11)


@pytest.mark.parametrize("dist", [xpmc.Poisson(2.0**48), xpmc.Binomial(2**50, 0.5)], ids=repr)
def test_a_huge_count_is_normal_far_into_both_tails(dist):
    (mean, _, _), z = dist._moments(), np.array([-8, -5, -1, 0, 1, 5, 8])
    k = mean + 2**24 * z
    assert dist.logpdf(k) == pytest.approx(stats.norm(mean, 2**24).logpdf(k), abs=1e-5)
    assert dist.cdf(k) == pytest.approx(special.ndtr(z), rel=1e-5, abs=0)
    # The median of a truncated tail is found through the upper tail's own formula.
    beyond = xpmc.Truncated(dist, k[-2]).icdf(0.5)
    assert (beyond - mean) / 2**24 == pytest.approx(-special.ndtri(special.ndtr(-5) / 2), abs=1e-5)


@pytest.mark.parametrize("p", [0, 1e-20, 1e-3, 0.3, 0.8, 1 - 1e-8, 1])
def test_small_counts_beside_a_large_one(p):
    """They share its formulas."""
    trials, k = np.array([0, 1, 2, 7, 30, 200, 10**6]), np.arange(-1, 202)[:, None]
    assert xpmc.Binomial(trials, p).cdf(k) == pytest.approx(stats.binom(trials, p).cdf(k), rel=1e-10, abs=1e-250)
    assert xpmc.Poisson(p * trials).cdf(k) == pytest.approx(stats.poisson(p * trials).cdf(k), rel=1e-10, abs=1e-250)


def test_a_traced_count_has_the_gradient_of_its_tail():
    jax = pytest.importorskip("jax")
    value, slope = jax.jit(jax.value_and_grad(lambda p: xpmc.Binomial(10**15, p).cdf(9.0)))(1e-14)
    assert float(value) == pytest.approx(stats.poisson(10).cdf(9), rel=1e-11)
    assert float(slope) == pytest.approx(-1e15 * stats.poisson(10).pmf(9), rel=1e-9)


SCIPYS = {
    "new": lambda: stats.Binomial(n=10, p=0.3) if hasattr(stats, "Binomial") else pytest.skip("SciPy is too old"),
    "interpolated": lambda: stats.yulesimon(3),
    "undefined between": lambda: stats.hypergeom(20, 7, 12),
    "shifted": lambda: stats.binom(10, 0.3, 0.5),
    "table": lambda: stats.rv_discrete(values=([1.5, 3.5, 4.5, 7], [0.1, 0.2, 0.3, 0.4])),
}


@pytest.mark.parametrize("name", SCIPYS)
@pytest.mark.parametrize(("a", "b"), [(3, 5), (2.25, 5.75), (6, math.inf)])
def test_scipys_discrete_distributions_are_truncated_at_their_values(name, a, b):
    dist, values = SCIPYS[name](), np.arange(2, 60, 0.5)
    values, b = values[(values >= a) & (values <= b)], min(b, 59.5)
    est = xpmc.expect(lambda k: k, xpmc.Truncated(dist, a, b), method="sobol", n=2**10, rng=0)
    exact = np.average(values, weights=dist.pmf(values))
    assert abs(est.value - exact) <= 4.5 * est.stderr + 1e-12
    assert est.stderr < 0.01 * exact
