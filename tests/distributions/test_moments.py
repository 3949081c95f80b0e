"""Families as priors and engineering tables state them."""

import numpy as np
import pytest
from scipy import special, stats

import xpmc
from tests.support import host, put

IN_SCIPY = {
    "LogNormal": lambda d: stats.lognorm(d.sigma, scale=np.exp(d.mu)),
    "Gumbel": lambda d: stats.gumbel_r(d.loc, d.scale),
    "Weibull": lambda d: stats.weibull_min(d.concentration, scale=d.scale),
    "Gamma": lambda d: stats.gamma(d.concentration, scale=1 / d.rate),
    "Beta": lambda d: stats.beta(d.a, d.b),
}


@pytest.mark.parametrize("name", IN_SCIPY)
def test_from_moments_has_those_moments(name):
    std = np.array([0.003, 0.04, 0.06, 0.2, 0.45] + [3, 300] * (name != "Beta"))
    dist = IN_SCIPY[name](getattr(xpmc, name).from_moments(0.3, std))
    assert dist.mean() == pytest.approx(0.3, rel=1e-12)
    assert dist.std() == pytest.approx(std, rel=1e-10)


def test_a_weibull_of_tiny_spread_keeps_its_digits(on):
    dist = xpmc.Weibull.from_moments(put([1.0], on), 1e-10)
    assert host(dist.concentration) == pytest.approx(np.pi / 6**0.5 * 1e10, rel=1e-9)


def test_plain_numbers_leave_the_float_type_open():
    assert xpmc.sample([xpmc.Weibull.from_moments(2, 1), xpmc.Normal(np.float32([0]))], 2).dtype == np.float32


@pytest.mark.parametrize("name", IN_SCIPY)
def test_from_moments_under_jit_and_grad(name):
    jax = pytest.importorskip("jax")
    parameters = lambda both: jax.tree.leaves(getattr(xpmc, name).from_moments(both[0], both[1]))
    at, slopes = np.array([0.4, 0.1]), jax.jit(jax.jacrev(parameters))
    quotients = [np.subtract(parameters(at + step), parameters(at - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert np.array(slopes(at)) == pytest.approx(np.transpose(quotients), rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "mean", "std", "message"),
    [
        ("Beta", 0.5, 0.5, "std must be below"),
        ("Beta", 1.5, 0.1, "mean must be strictly between 0 and 1"),
        ("Gamma", -1, 1, "mean must be finite and above 0"),
        ("Gumbel", -1, 0, "std must be finite and above 0"),
        ("Weibull", [1, 2], [1, 2, 3], "mean and std must have the same length"),
    ],
)
def test_moments_that_no_member_has(name, mean, std, message):
    with pytest.raises(ValueError, match=message):
        getattr(xpmc, name).from_moments(mean, std)


def test_a_half_normal_keeps_both_tails():
    dist, u = xpmc.HalfNormal(2), np.array([1e-200, 1e-9, 0.039, 0.041, 0.5, 0.9])
    assert dist.icdf(u) == pytest.approx(8**0.5 * special.erfinv(u), rel=1e-14, abs=0)
    assert dist.cdf(dist.icdf(u)) == pytest.approx(u, rel=1e-14, abs=0)
    assert xpmc.Truncated(dist, 20).icdf(0.5) == pytest.approx(2 * stats.norm.isf(stats.norm.sf(10) / 2), rel=1e-12)
