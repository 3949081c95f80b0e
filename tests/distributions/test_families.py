"""Every distribution against SciPy, on every backend."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xpmc
from tests.support import assert_covers, cauchy, host, put, unreliable, xp

CONTINUOUS = [
    (xpmc.Uniform(-1, 3), stats.uniform(-1, 4)),
    (xpmc.Normal(1, 2), stats.norm(1, 2)),
    (xpmc.HalfNormal(2), stats.chi(1, scale=2)),
    (xpmc.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=math.exp(0.5))),
    (xpmc.Exponential(3), stats.expon(scale=1 / 3)),
    (xpmc.Cauchy(1, 2), cauchy(1, 2)),
    (xpmc.StudentT(3.5, 1, 2), stats.t(3.5, 1, 2)),
    (xpmc.Gamma(0.4, 2), stats.gamma(0.4, scale=0.5)),
    (xpmc.Gamma(30, 2), stats.gamma(30, scale=0.5)),
    (xpmc.Beta(0.6, 4), stats.beta(0.6, 4)),
    (xpmc.Weibull(1.7, 3), stats.weibull_min(1.7, scale=3)),
    (xpmc.Gumbel(1, 2), stats.gumbel_r(1, 2)),
    (xpmc.Triangular(-1, 0, 3), stats.triang(0.25, -1, 4)),
    (xpmc.Triangular(1, 1, 3), stats.triang(0, 1, 2)),
    (xpmc.Truncated(xpmc.Normal(), 8, math.inf), stats.truncnorm(8, math.inf)),
    (xpmc.Truncated(xpmc.Normal(), -1, 2), stats.truncnorm(-1, 2)),
]
DISCRETE = [
    (xpmc.Geometric(0.3), stats.geom(0.3)),
    (xpmc.Poisson(0.3), stats.poisson(0.3)),
    (xpmc.Poisson(1234.5), stats.poisson(1234.5)),
    (xpmc.Binomial(40, 0.93), stats.binom(40, 0.93)),
    (xpmc.Discrete([5, 1, 2], [0.45, 0.2, 0.35]), stats.rv_discrete(values=([1, 2, 5], [0.2, 0.35, 0.45]))),
]
LEVELS = np.array([1e-9, 1e-3, 0.21, 0.5, 0.77, 1 - 1e-6])


@pytest.mark.parametrize(("dist", "theirs"), CONTINUOUS + DISCRETE, ids=lambda d: type(d).__name__)
def test_against_scipy(on, dist, theirs):
    x = theirs.ppf(LEVELS)
    assert host(dist.icdf(put(LEVELS, on))) == pytest.approx(x, rel=1e-8, abs=1e-30)
    assert host(dist.cdf(put(x, on))) == pytest.approx(theirs.cdf(x), rel=1e-5, abs=1e-13)
    density, x = getattr(theirs, "logpmf" if dist._discrete else "logpdf"), np.r_[x, -7.5]
    assert host(dist.logpdf(put(x, on))) == pytest.approx(density(x), rel=1e-9)


@pytest.mark.parametrize("dist", [dist for dist, _ in CONTINUOUS], ids=repr)
@given(u=st.floats(1e-6, 1 - 1e-6))
def test_icdf_inverts_cdf(dist, u):
    assert pickle.loads(pickle.dumps(dist)).cdf(dist.icdf(u)) == pytest.approx(u, rel=1e-6)


@given(rate=st.floats(0, 1e6), p=st.floats(0, 1), trials=st.integers(0, 10**6), u=st.floats(1e-12, 1 - 1e-9))
def test_a_count_is_the_least_that_reaches_its_level(rate, p, trials, u):
    for dist in (xpmc.Poisson(rate), xpmc.Binomial(trials, p)):
        assert dist.cdf(dist.icdf(u) - 1) < u <= dist.cdf(dist.icdf(u)) * (1 + 1e-14)


@pytest.mark.parametrize(
    ("dist", "theirs"),
    [
        (xpmc.Weibull(1.7, 3), stats.weibull_min(1.7, scale=3)),
        (xpmc.Gumbel(1, 2), stats.gumbel_r(1, 2)),
        (xpmc.Triangular(-1, 0, 3), stats.triang(0.25, -1, 4)),
        (xpmc.Poisson(4), stats.poisson(4)),
        (xpmc.Binomial(60, 0.1), stats.binom(60, 0.1)),
    ],
    ids=lambda d: type(d).__name__,
)
def test_moments_and_far_tails(dist, theirs):
    assert_covers(xpmc.expect(lambda x: [x, x * x], dist, method="plain", rng=0), [theirs.moment(1), theirs.moment(2)])
    far = theirs.isf(1e-10)
    est = xpmc.probability(lambda x: x, dist, above=far, rng=0)
    assert_covers(est, theirs.sf(far))
    assert est.stderr < 0.02 * est.value


@pytest.mark.parametrize("factor", ["pca", "cholesky"])
def test_multivariate_normal(on, factor):
    mean, cov = [1.0, -2.0], np.array([[2.0, 0.9], [0.9, 1.0]])
    dist = xpmc.MultivariateNormal(mean, cov, factor)
    est = xpmc.expect(lambda x: x[:, :, None] * x[:, None, :], dist, method="sobol", rng=0, **on)
    assert_covers(est, cov + np.outer(mean, mean))
    assert host(dist.logpdf(put([[0, 1]], on))) == pytest.approx(stats.multivariate_normal(mean, cov).logpdf([0, 1]))


def test_joint_and_mixture(on):
    mixture = xpmc.Mixture([xpmc.Normal(-2), xpmc.Exponential(0.5)], [0.25, 0.75])
    joint = xpmc.Joint(xpmc.Uniform([0, 2], 4), mixture, xpmc.Geometric(0.25))
    assert_covers(xpmc.expect(lambda x: x, joint, method="sobol", rng=0, **on), np.array([2, 3, 1, 4]))
    density = 0.25 * stats.norm.pdf(1, -2) + 0.75 * stats.expon.pdf(1, scale=2)
    assert float(joint.logpdf(put([1, 3, 1, 2], on))) == pytest.approx(math.log(density / 8 * 0.75 * 0.25))
    assert host(mixture.cdf(mixture.icdf(put(LEVELS, on)))) == pytest.approx(LEVELS)


def half_disc(x):
    return xp(x).log1p(-x * x) / 2


def test_rejection(on):
    dist = xpmc.Rejection(half_disc, xpmc.Uniform(-1, 1), math.log(2))
    assert_covers(xpmc.expect(lambda x: x * x, dist, rng=0, **on), 0.25)
    assert stats.kstest(host(xpmc.sample(dist, 5000, rng=0, **on)), "semicircular").pvalue > 1e-5


@pytest.mark.parametrize(("log_bound", "cause"), [(0, "bound was exceeded"), (40, "accepts almost nothing")])
def test_rejection_reports_its_faults(on, log_bound, cause):
    dist = xpmc.Rejection(half_disc, xpmc.Uniform(-1, 1), log_bound)
    unreliable(cause, xpmc.expect, lambda x: x, dist, rng=0, **on)
    with pytest.warns(xpmc.ReliabilityWarning, match=cause):
        xpmc.sample(dist, 100, rng=0)


def test_a_sampler_gets_the_backends_own_generator(on):
    def draw(rng, n):
        if on["backend"] == "jax":
            return pytest.importorskip("jax").random.normal(rng, (n, 2))
        if on["backend"] == "torch":
            return pytest.importorskip("torch").randn(n, 2, generator=rng, device=rng.device)
        return rng.standard_normal((n, 2))

    est = xpmc.expect(lambda x: x * x, xpmc.Sampler(draw), n=2**19, rng=0, **on)
    assert_covers(est, np.ones(2))
    assert host(est.stderr) == pytest.approx(2**-9, rel=0.03)


def test_a_users_discrete_inverse_serves_a_series():
    halves = xpmc.Inverse(lambda u: np.ceil(-np.log2(1 - u)), lambda k: -k * math.log(2), discrete=True)
    assert_covers(xpmc.series(lambda k: 3.0**-k, halves, rng=0), 0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: xpmc.Normal(0, -1), "scale"),
        (lambda: xpmc.Normal([0, 0], [1, 1, 1]), "loc and scale"),
        (lambda: xpmc.Uniform(1, 0), "less than b"),
        (lambda: xpmc.Geometric(0), "p must"),
        (lambda: xpmc.Poisson(-1), "rate must"),
        (lambda: xpmc.Binomial(2.5, 0.5), "trials must"),
        (lambda: xpmc.Binomial(2, 1.5), "p must"),
        (lambda: xpmc.Weibull(0, 1), "shape must"),
        (lambda: xpmc.Triangular(0, 2, 1), "in that order"),
        (lambda: xpmc.Discrete([1, 2], [0.5, 0.6]), "sum to 1"),
        (lambda: xpmc.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: xpmc.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: xpmc.Truncated(xpmc.Exponential(), -2, -1), "no probability"),
        (lambda: xpmc.Mixture([xpmc.Normal(), xpmc.Normal([0, 0])]), "one shape"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_truncated_tail_is_judged_in_the_float_type_of_the_run():
    far, exact = xpmc.Truncated(xpmc.Normal(), 15), stats.truncnorm(15, math.inf).sf(15.05)
    assert_covers(xpmc.probability(lambda x: x > 15.05, far, method="plain", rng=0), exact)
    with pytest.raises(ValueError, match=r"float32 can hold.*float64"):
        xpmc.probability(lambda x: x > 15.05, far, dtype=np.float32, rng=0)
    with pytest.raises(ValueError, match="float32 can hold"):
        xpmc.sample(xpmc.Joint(xpmc.Normal(), far), 4, dtype=np.float32, rng=0)


@pytest.mark.parametrize("order", [1, -1])
def test_a_truncation_keeps_a_mixtures_atom_at_its_lower_end(order):
    claims = xpmc.Mixture([xpmc.Exponential(), xpmc.Discrete([0.0])][::order])
    est = xpmc.expect(lambda x: [x, x == 0], xpmc.Truncated(claims, 0), method="sobol", n=2**10, rng=0)
    assert est.value == pytest.approx([0.5, 0.5], abs=0.01)


@pytest.mark.parametrize(("inner", "outer"), [((0, math.inf), (7.5, 9)), ((-math.inf, -7.5), (-7.55, 0))])
def test_a_truncation_of_a_truncation_keeps_its_far_tail(inner, outer):
    dist = xpmc.Truncated(xpmc.Truncated(xpmc.Normal(), *inner), *outer)
    exact = stats.truncnorm(max(inner[0], outer[0]), min(inner[1], outer[1]))
    assert dist.icdf([0.1, 0.9]) == pytest.approx(exact.ppf([0.1, 0.9]), rel=1e-10)
