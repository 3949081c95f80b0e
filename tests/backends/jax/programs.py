"""Jitted calls that between them reach every method and every matrix product, for tests that only compile."""

import jax
import jax.numpy as jnp

import xpmc
from xpmc._estimators.options import BLOCK_METHODS


def bump(x):
    return jnp.exp(-jnp.sum(x * x, axis=-1))


def of_method(method):
    return lambda key, scale: xpmc.integrate(bump, jnp.zeros(4), scale, n=2**26, method=method, rng=key).value


def correlated(key, scale):
    """With a traced covariance, a proposal, a control, a covariance of the outputs, a formula and its gradient."""

    def ratio(scale):
        dist, proposal = (xpmc.MultivariateNormal(0, scale * jnp.eye(3) + extra) for extra in (0.5, 0.7))
        options = {"proposal": proposal, "controls": [(lambda x: x[:, 0], 0.0)], "cov": True, "n": 2**26}
        est = xpmc.expect(lambda x: x * x, dist, method="sobol", rng=key, **options)
        return est.apply(lambda v: v[0] / v[1]).stderr + est.value[0]

    return jax.grad(ratio)(scale)


def binned(key, scale):
    """A histogram and a far shortfall, of Brownian paths."""
    paths, options = xpmc.BrownianMotion(scale * jnp.arange(1, 4)), {"method": "sobol", "n": 2**26, "rng": key}
    shares = xpmc.expect(lambda x: 1.0, paths, bins=(bump, [0, 0.1, 1]), **options)
    return shares.value[0] + xpmc.shortfall(bump, paths, 0.999, **options).value


PROGRAMS = {name: of_method(name) for name in BLOCK_METHODS} | {"correlated": correlated, "binned": binned}
