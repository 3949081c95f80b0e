"""Laplace's method: large and skewed posteriors, further modes, and many small integrals at once."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import xpmc
from bench.problems import large_posteriors, workloads
from tests.adaptive.support import assert_honest, decision
from tests.support import assert_covers, exp
from xpmc._adaptive.pilot.radial import HEAVY, stretched, unstretched
from xpmc._backends.select import select


def evidence(problem, **options):
    return xpmc.expect(problem.f, xpmc.Normal(np.zeros(problem.d)), log=True, **options)


@pytest.mark.parametrize("dimension", [1, 2, 30])
def test_stretched_points_have_the_density_that_they_claim(dimension):
    be, x = select("numpy")[0], np.random.default_rng(0).standard_normal((dimension, 100_000))
    y, log_density = stretched(be, x, HEAVY)
    weights = np.exp(-(y * y).sum(axis=0) / 2 - log_density)
    assert abs(weights.mean() - 1) < 5 * weights.std() / len(weights) ** 0.5
    assert weights.max() < 2, "the tails are heavier than normal ones"
    for found, expected in zip(unstretched(be, y, HEAVY), (x, log_density), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "problem",
    [workloads.linear_model(60, 300, 7), large_posteriors.unknown_noise(25, 120, 8), large_posteriors.counts(20, 9)],
    ids=lambda problem: problem.name,
)
def test_the_default_finds_the_evidence_of_many_parameters(problem):
    est = evidence(problem, rng=0)
    assert est.stages in [("laplace",), ("transport",)], "a transport may improve on the fit"
    assert est.stderr < 0.005
    assert_covers(est, problem.exact)


def test_it_follows_every_order_of_the_labels():
    orders = list(itertools.permutations([-1.2, -0.3, 0.6, 1.3]))
    problem = workloads.normal_modes("labels", orders, [0.07] * 24, [1 / 24] * 24)
    est = evidence(problem, method="laplace", rng=0)
    assert est.learned.stages[0].shares.shape == (24,)
    assert est.stderr < 0.002
    assert_covers(est, problem.exact)


@pytest.mark.parametrize("seed", range(3))
def test_a_lost_sign_is_found_among_many_sharp_directions(seed):
    """Toward the known mode, a plain point rises in those directions by far more than it falls in this one."""
    turn = stats.ortho_group.rvs(16, random_state=seed)
    of_sign = lambda t: -((((t - 0.3) ** 2 - 1.5) / 0.2) ** 2) / 2

    def log_likelihood(z):
        u = z @ turn
        return of_sign(u[:, 0]) + stats.norm.logpdf(u[:, 1:], 0.5, 0.2).sum(axis=1)

    exact = math.log(workloads.normal_mean(lambda t: math.exp(of_sign(t)), breaks=[-0.92, 1.52]))
    est = xpmc.expect(log_likelihood, xpmc.Normal(np.zeros(16)), log=True, rng=seed)
    assert est.stages == ("laplace",)
    assert_covers(est, exact + 15 * stats.norm.logpdf(0.5, 0, math.hypot(1, 0.2)))


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
def test_more_modes_than_it_can_afford_are_never_vouched_for():
    log_likelihood = lambda z: -(((z * z - 1) / 0.1) ** 2).sum(axis=1) / 2
    est = xpmc.expect(log_likelihood, xpmc.Normal(np.zeros(10)), log=True, method="laplace", n=2**14, rng=0)
    assert any("rule out further peaks" in text for text in est.warnings)


def test_a_posterior_gives_its_evidence_even_if_f_is_constant():
    problem = workloads.linear_model(20, 100, 3)
    posterior = xpmc.Posterior(xpmc.Normal(np.zeros(20)), problem.f)
    est = xpmc.expect(lambda x: 1.0, posterior, rng=0)
    assert est.log_normalizer.stderr < 0.002
    assert_covers(est.log_normalizer, problem.exact)
    draws, means = xpmc.sample(posterior, 2000, rng=1), xpmc.expect(lambda x: x, posterior, rng=2)
    assert np.all(abs(draws.mean(axis=0) - means.value) < 5 * draws.std(axis=0) / 2000**0.5)


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
def test_a_search_for_a_tail_starts_from_its_fit():
    turn, precisions = stats.ortho_group.rvs(40, random_state=0), np.geomspace(10, 3000, 40)
    posterior = xpmc.Posterior(xpmc.Normal(np.zeros(40)), lambda x: -((x @ turn - 1) ** 2) @ precisions / 2)
    mean, variance = turn[0] @ (precisions / (1 + precisions)), turn[0] ** 2 @ (1 / (1 + precisions))
    est = xpmc.probability(lambda x: x[:, 0], posterior, above=mean + 4 * variance**0.5, n=2**17, rng=0)
    assert est.stages == ("laplace", "mixture")
    assert abs(est.value - stats.norm.sf(4)) < 5 * est.stderr < stats.norm.sf(4) / 2


def poisson(z, count):
    return count * (1 + z) - 3 * exp(1 + z)


def poisson_evidence(count):
    t = np.linspace(-9, 9, 2001)
    return special.logsumexp(poisson(t, count) + stats.norm.logpdf(t), b=t[1] - t[0])


@pytest.mark.parametrize(("n", "most"), [(64, 0.04), (600, 0.003)])
def test_a_short_run_is_honest(n, most):
    runs = [xpmc.expect(poisson, xpmc.Normal(), args=(20,), log=True, method="laplace", n=n, rng=s) for s in range(150)]
    assert all(est.n <= n for est in runs)
    assert np.median([est.stderr for est in runs]) < most
    assert_honest(runs, poisson_evidence(20))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_it_serves_any_scale_and_a_kink(dtype):
    exact = integrate.quad(lambda x: math.exp(-abs(x - 0.3) / 1e-3), 0.2, 0.4, points=[0.3])[0] * 0.05 * math.tau**0.5
    log_f = lambda x: -abs(x[:, 0] - 0.3) / 1e-3 - ((x[:, 1] - 0.5) / 0.05) ** 2 / 2
    est = xpmc.integrate(log_f, [0, 0], [1, 1], log=True, method="laplace", dtype=dtype, rng=0)
    assert est.stderr < 0.005
    assert abs(est.value - math.log(exact)) < 6 * est.stderr


def test_on_a_line_its_error_falls_as_that_of_the_trapezoid_rule():
    f, exact = lambda z: -((z - 1) ** 2) / 0.02, stats.norm.logpdf(1, 0, 1.01**0.5) + math.log(0.1 * math.tau**0.5)
    est = xpmc.expect(f, xpmc.Normal(), log=True, method="laplace", n=400, rng=0)
    again = xpmc.expect(f, xpmc.Normal(), log=True, method=est.learned, n=400, rng=1)
    for each in (est, again):
        assert abs(each.value - exact) < 6 * each.stderr < 1e-3


def test_too_small_a_budget_is_refused_with_the_least_that_would_do():
    with pytest.raises(ValueError, match=r"n is too small: method='laplace' needs \d+ evaluations"):
        xpmc.expect(lambda z: -(z * z).sum(axis=1), xpmc.Normal(np.zeros(30)), log=True, method="laplace", n=500)


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
def test_it_says_why_it_cannot_start():
    est = xpmc.probability(lambda z: z > 6, xpmc.Normal(), method="laplace", n=1000, rng=0)
    assert "0 at every point" in decision(est, "laplace").reason
    assert not est.reliable


def test_a_batch_under_vmap_has_values_and_gradients():
    jax = pytest.importorskip("jax")
    counts = np.arange(0.0, 200.0, 2)

    def one(count, key):
        est = xpmc.expect(poisson, xpmc.Normal(), args=(count,), log=True, method="laplace", n=300, rng=key)
        return est.value, est.stderr

    (values, errors), slopes = jax.jit(jax.vmap(jax.value_and_grad(one, has_aux=True)))(
        counts, jax.random.split(jax.random.key(0), len(counts))
    )
    exact = np.array([[poisson_evidence(count + step) for count in counts] for step in (-0.01, 0, 0.01)])
    assert np.median(errors) < 0.005
    assert 0.6 < np.sqrt(np.mean(((values - exact[1]) / errors) ** 2)) < 1.8
    np.testing.assert_allclose(slopes, (exact[2] - exact[0]) / 0.02, atol=0.05)
