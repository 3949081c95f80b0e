"""Copulas, Brownian paths and the Dirichlet distribution."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, host, put

R = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
OURS = [xpmc.Exponential(2), xpmc.Gumbel(1, 2), xpmc.Weibull(2, 1)]
THEIRS = [stats.expon(scale=0.5), stats.gumbel_r(1, 2), stats.weibull_min(2)]
TIMES = np.array([0.1, 0.25, 0.3, 1.0, 2.5])


@pytest.mark.parametrize("df", [None, 4])
def test_a_copula_keeps_its_margins_and_has_kendalls_tau(on, df):
    x = host(xpmc.sample(pickle.loads(pickle.dumps(xpmc.Joint(*OURS, correlation=R, df=df))), 6000, rng=0, **on))
    assert min(stats.kstest(column, law.cdf).pvalue for column, law in zip(x.T, THEIRS, strict=True)) > 1e-5
    taus = [stats.kendalltau(x[:, i], x[:, j]).statistic for i, j in [(0, 1), (0, 2), (1, 2)]]
    assert taus == pytest.approx(2 / math.pi * np.arcsin([0.6, -0.3, 0]), abs=0.04)


@pytest.mark.parametrize("df", [None, 4])
def test_a_copulas_density(on, df):
    x = np.array([[0.2, 3, 1], [9, -2, 0.1], [-1, 0, 1]])
    margin, joint = (
        (stats.norm, stats.multivariate_normal(cov=R))
        if df is None
        else (stats.t(df), stats.multivariate_t(shape=R, df=df))
    )
    t = np.array([margin.isf(law.sf(column)) for column, law in zip(x[:2].T, THEIRS, strict=True)]).T
    margins = sum(law.logpdf(column) for column, law in zip(x[:2].T, THEIRS, strict=True))
    exact = joint.logpdf(t) - margin.logpdf(t).sum(axis=1) + margins
    assert host(xpmc.Joint(*OURS, correlation=R, df=df).logpdf(put(x, on))) == pytest.approx([*exact, -math.inf])


def test_spearmans_rho_with_vector_and_mixed_margins():
    mixture = xpmc.Mixture([xpmc.Normal(-2), xpmc.Normal(2)])
    dist = xpmc.Joint(xpmc.Uniform([0, 0], 1), mixture, correlation=R)
    est = xpmc.expect(lambda x: 12 * x[:, :1] * np.c_[x[:, 1], mixture.cdf(x[:, 2])] - 3, dist, n=2**13, rng=0)
    assert_covers(est, 6 / math.pi * np.arcsin([0.3, -0.15]))
    assert np.all(est.stderr < 0.01)


def test_students_copula_of_its_own_margins_has_students_far_tail():
    dist = xpmc.Joint(xpmc.StudentT(5, [0, 0]), correlation=0.5, df=5)
    est = xpmc.probability(lambda x: x.sum(axis=1), dist, above=100, rng=0)
    assert_covers(est, stats.t(5).sf(100 / math.sqrt(3)))
    assert est.stderr < 0.02 * est.value


def test_a_copula_as_a_target_under_a_proposal():
    dist = xpmc.Joint(xpmc.Normal([0, 0]), correlation=0.5)
    assert_covers(xpmc.expect(lambda x: x[:, 0] * x[:, 1], dist, proposal=xpmc.Normal([0, 0], 2), rng=0), 0.5)


@pytest.mark.parametrize("factor", ["pca", "bridge", "steps"])
def test_brownian_motion(on, factor):
    paths, cov = xpmc.BrownianMotion(TIMES, factor), np.minimum.outer(TIMES, TIMES)
    est = xpmc.expect(lambda w: w[:, :, None] * w[:, None, :], paths, method="sobol", n=2**14, rng=0, **on)
    assert_covers(est, cov)
    assert host(est.stderr).max() < 0.01
    assert float(paths.logpdf(put(TIMES, on))) == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(TIMES))


@pytest.mark.parametrize("times", [TIMES, np.arange(1, 8) / 7, np.linspace(0, 2, 6), np.array([3.0])], ids=len)
def test_each_factor_is_exact_and_leads_with_what_it_promises(times):
    cov, roots = np.minimum.outer(times, times), {}
    for factor in ("pca", "bridge", "steps"):
        roots[factor] = root = xpmc.BrownianMotion(times, factor).icdf(stats.norm.cdf(np.eye(len(times)))).T
        assert root @ root.T == pytest.approx(cov, abs=1e-12)
    assert (roots["pca"] ** 2).sum(axis=0) == pytest.approx(np.linalg.eigvalsh(cov)[::-1], abs=1e-12)
    assert roots["bridge"][:, 0] == pytest.approx(times / math.sqrt(times[-1]))


def test_brownian_motion_with_a_start_a_drift_and_a_volatility():
    paths = xpmc.BrownianMotion(TIMES, start=3, drift=-2, volatility=0.5)
    law = stats.multivariate_normal(3 - 2 * TIMES, np.minimum.outer(TIMES, TIMES) / 4)
    assert_covers(xpmc.expect(lambda w: [w, (w - law.mean) ** 2], paths, rng=0), np.array([law.mean, TIMES / 4]))
    assert paths.logpdf(TIMES) == pytest.approx(law.logpdf(TIMES))


def test_dirichlet(on):
    alpha, x = [0.5, 2, 3.5], [0.2, 0.3, 0.5]
    theirs, est = (
        stats.dirichlet(alpha),
        xpmc.expect(lambda x: [x, x * x], xpmc.Dirichlet(alpha), method="sobol", n=2**13, rng=0, **on),
    )
    assert_covers(est, np.array([theirs.mean(), theirs.var() + theirs.mean() ** 2]))
    assert host(est.stderr).max() < 1e-3
    assert host(xpmc.Dirichlet(alpha).logpdf(put([x, [0.2, 0.3, 0.6]], on))) == pytest.approx(
        [theirs.logpdf(x), -math.inf]
    )


def test_dirichlet_with_shares_that_underflow():
    x = xpmc.sample(xpmc.Dirichlet([1e-4, 3e-4]), 10_000, rng=0)
    assert x.sum(axis=1) == pytest.approx(1)
    assert_covers(xpmc.mean(x), [0.25, 0.75])


def test_dirichlet_under_another():
    assert_covers(
        xpmc.expect(lambda x: x, xpmc.Dirichlet([2, 6]), proposal=xpmc.Dirichlet([1, 1]), rng=0), [0.25, 0.75]
    )


def test_gradients_in_a_correlation_and_in_time():
    jax = pytest.importorskip("jax")
    mean = lambda dist: xpmc.expect(lambda x: x[:, 0] * x[:, 1], dist, method="sobol", n=2**14, rng=0).value
    both = lambda t: [mean(xpmc.Joint(xpmc.Normal([0, 0], 2), correlation=t)), mean(xpmc.BrownianMotion(t * TIMES[3:]))]
    assert np.array(jax.jit(jax.jacrev(both))(0.5)) == pytest.approx([4, 1], rel=0.01)


PAIR = xpmc.Normal([0, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xpmc.Joint(PAIR, correlation=[[2, 0], [0, 2]]), "correlation must have 1"),
        (lambda: xpmc.Joint(PAIR, correlation=1.5), "correlation must be positive semi-definite"),
        (lambda: xpmc.Joint(PAIR, correlation=[[1, 0.5], [0.2, 1]]), "correlation must be symmetric"),
        (lambda: xpmc.Joint(PAIR, correlation=R), r"shape \(2, 2\)"),
        (lambda: xpmc.Joint(PAIR, df=3), "needs correlation"),
        (lambda: xpmc.Joint(PAIR, correlation=0.1, df=0), "df must"),
        (lambda: xpmc.Joint(xpmc.Dirichlet([1, 1]), correlation=0.1), "independent coordinates"),
        (lambda: xpmc.Truncated(xpmc.Joint(PAIR, correlation=0.1), 0), "not independent"),
        (lambda: xpmc.Joint(xpmc.Poisson([1, 1]), correlation=0.1).logpdf([1, 1]), "continuous"),
        (lambda: xpmc.BrownianMotion([1, 1]), "times must rise"),
        (lambda: xpmc.BrownianMotion([-1, 1]), "times must rise"),
        (lambda: xpmc.BrownianMotion([1], "cholesky"), "factor must"),
        (lambda: xpmc.Dirichlet([1]), "at least two"),
        (lambda: xpmc.integrate(np.sum, [0, 0], [1, 1], proposal=xpmc.Dirichlet([1, 1])), "Dirichlet in just"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
