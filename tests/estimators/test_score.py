"""Gradients by the score, for integrands that jump."""

import math

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, bits

jax = pytest.importorskip("jax")
jnp = jax.numpy
SIGMA, DRIFT = 0.2, 0.03
SCORE = {"gradient": "score", "method": "sobol", "n": 2**14, "rng": 0}


def gradients(price, at, count=16):
    """From independent keys, as an estimate."""
    keys = jax.random.split(jax.random.key(0), count)
    draws = np.asarray(jax.jit(jax.vmap(jax.grad(price), (None, 0)))(at, keys))
    return draws.mean(), draws.std(ddof=1) / math.sqrt(count)


def test_the_delta_of_a_digital():
    def price(spot, key):
        dist = xpmc.LogNormal(jnp.log(spot) + DRIFT, SIGMA)
        return xpmc.probability(lambda s: s > 105, dist, gradient="score", n=2**14, rng=key).value

    delta, error = gradients(price, 100.0)
    exact = stats.norm.pdf((math.log(100 / 105) + DRIFT) / SIGMA) / (100 * SIGMA)
    assert abs(delta - exact) < 5 * error < 0.005 * exact


def test_the_delta_of_a_barrier_which_the_path_gets_wrong():
    times = np.array([0.5, 1.0])

    def price(spot, key, gradient):
        logs = xpmc.BrownianMotion(times, start=jnp.log(spot), drift=DRIFT, volatility=SIGMA)
        payoff = lambda x: (x[:, 0] > math.log(98)) * jnp.maximum(jnp.exp(x[:, 1]) - 100, 0)
        return xpmc.expect(payoff, logs, **SCORE | {"rng": key, "gradient": gradient}).value

    def by_quadrature(spot):
        step = SIGMA * math.sqrt(0.5)

        def call(x):
            d = (x + DRIFT / 2 - math.log(100)) / step
            return np.exp(x + DRIFT / 2 + step**2 / 2) * stats.norm.cdf(d + step) - 100 * stats.norm.cdf(d)

        return stats.norm(math.log(spot) + DRIFT / 2, step).expect(call, lb=math.log(98), ub=7)

    exact = (by_quadrature(100.01) - by_quadrature(99.99)) / 0.02
    delta, error = gradients(lambda spot, key: price(spot, key, "score"), 100.0)
    assert abs(delta - exact) < 5 * error < 0.01 * exact
    assert gradients(lambda spot, key: price(spot, key, "pathwise"), 100.0)[0] < 0.9 * exact


NORMAL = stats.norm()
CASES = {
    "a count": (lambda t: xpmc.probability(lambda k: k == 0, xpmc.Poisson(t), **SCORE), -math.exp(-0.5)),
    "a mixture's weight": (
        lambda t: xpmc.expect(lambda x: x, xpmc.Mixture([xpmc.Normal(2), xpmc.Normal()], [t, 1 - t]), **SCORE),
        2,
    ),
    "args too": (
        lambda t: xpmc.expect(lambda x, t: t * (x > 0.5), xpmc.Normal(t), args=t, **SCORE),
        0.5 + NORMAL.pdf(0) / 2,
    ),
    "a threshold": (lambda t: xpmc.probability(lambda x: x, xpmc.Normal(t), above=0.5, **SCORE), NORMAL.pdf(0)),
    "a proposal": (
        lambda t: xpmc.probability(lambda x: x > 0.5, xpmc.Normal(t), proposal=xpmc.Normal(t, 1.5), **SCORE),
        NORMAL.pdf(0),
    ),
    "a condition": (
        lambda t: xpmc.expect(lambda x: x, xpmc.Normal(t), given=lambda x: x > 0.5, **SCORE),
        1 - 2 / math.pi,
    ),
    "a posterior": (
        lambda t: xpmc.probability(lambda x: x > 0.25, xpmc.Posterior(xpmc.Normal(t), lambda x: -x * x / 2), **SCORE),
        NORMAL.pdf(0) / math.sqrt(2),
    ),
    "a bin": (
        lambda t: xpmc.expect(lambda x: 1.0, xpmc.Normal(t), bins=(jnp.positive, [0.5, 9]), **SCORE)[0],
        NORMAL.pdf(0),
    ),
    "a shortfall": (lambda t: xpmc.shortfall(lambda x: x, xpmc.Normal(t), 0.9, **SCORE), 1),
    "a triangle's mode": (lambda t: xpmc.expect(lambda x: x, xpmc.Triangular(0, t, 1), **SCORE), 1 / 3),
}


@pytest.mark.parametrize("name", CASES)
def test_with_other_options_under_jit(name):
    call, exact = CASES[name]
    assert float(jax.jit(jax.grad(lambda t: call(t).value))(0.5)) == pytest.approx(exact, rel=0.02)


def test_the_value_is_unchanged():
    runs = [xpmc.expect(np.cos, xpmc.Normal(), gradient=gradient, rng=0) for gradient in ("score", "pathwise")]
    assert bits(runs[0]) == bits(runs[1])
    assert_covers(xpmc.expect(lambda x: x, xpmc.Uniform(0, 4), backend="jax", **SCORE), 2)


@pytest.mark.parametrize(
    ("dist", "options", "message"),
    [
        (lambda t: xpmc.Uniform(0, t), {}, "b of Uniform"),
        (lambda t: xpmc.Uniform(0, t), {"proposal": xpmc.Normal()}, "b of Uniform"),
        (lambda t: xpmc.Mixture([xpmc.Normal(), xpmc.Truncated(xpmc.Normal(), t)]), {}, "a of Truncated"),
        (lambda t: xpmc.Triangular(-t, 0, 1), {}, "a of Triangular"),
        (lambda t: xpmc.Discrete([0, t]), {}, "values of Discrete"),
        (lambda t: xpmc.Inverse(lambda u: t * u), {}, "needs the logpdf"),
    ],
)
def test_a_support_that_moves_is_refused_by_name(dist, options, message):
    with pytest.raises(TypeError, match=message):
        jax.jit(jax.grad(lambda t: xpmc.probability(lambda x: x > 0.3, dist(t), **options, **SCORE).value))(0.5)


def test_a_parameter_that_reaches_only_f_is_refused():
    def price(spot, drift):
        payoff = lambda w, spot: spot * (spot * jnp.exp(w[:, -1]) < 2)
        return xpmc.expect(payoff, xpmc.BrownianMotion([1], drift=drift), args=spot, **SCORE | {"n": 2**18}).value

    with pytest.raises(TypeError, match="reaches only f"):
        jax.jit(jax.grad(price))(1.0, 0.0)
    assert jax.jit(jax.grad(price, 1))(1.0, 0.0) == pytest.approx(-NORMAL.pdf(math.log(2)), rel=0.01)


def test_an_event_that_moves_is_refused():
    for call in (
        lambda t: xpmc.probability(lambda x: x, xpmc.Normal(), above=t, **SCORE).value,
        lambda t: xpmc.probability(lambda x: x + t, xpmc.Normal(), above=1, backend="jax", **SCORE).value,
    ):
        with pytest.raises(TypeError, match="moves the event"):
            jax.grad(call)(0.5)
    with pytest.raises(ValueError, match="gradient must be one of"):
        xpmc.expect(np.cos, xpmc.Normal(), gradient="scores")
