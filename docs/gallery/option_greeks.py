"""
An option's Greeks under jit and vmap
=====================================

An option's *delta* is the derivative of its price in today's price of the asset. ``jax.grad`` gives it, ``jax.vmap``
repeats that for many strikes, and ``jax.jit`` compiles the whole. A call's payoff is continuous, so the default
gradient serves. A digital's payoff jumps, and needs ``gradient="score"``.
"""

# %%
# The spot price is a parameter of the distribution of the path. That is what lets the score see it.

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import xpmc

RATE, VOLATILITY, SPOT = 0.05, 0.2, 100.0
times = np.array([0.25, 0.5, 0.75, 1.0])


def call(log_prices, strike):
    """On the geometric mean of four quarterly prices."""
    return jnp.maximum(jnp.exp(log_prices.mean(axis=1)) - strike, 0)


def digital(log_prices, strike):
    return jnp.exp(log_prices.mean(axis=1)) > strike


def deltas(payoff, gradient, strikes):
    def price(spot, strike):
        paths = xpmc.BrownianMotion(times, start=jnp.log(spot), drift=RATE - VOLATILITY**2 / 2, volatility=VOLATILITY)
        est = xpmc.expect(payoff, paths, args=(strike,), gradient=gradient, method="sobol", rng=jax.random.key(0))
        return np.exp(-RATE) * est.value

    return jax.jit(jax.vmap(jax.grad(price), in_axes=(None, 0)))(SPOT, strikes)


strikes = np.linspace(75, 135, 13)
of_call, of_digital = deltas(call, "pathwise", strikes), deltas(digital, "score", strikes)

# %%
# The log of a geometric mean is normal, so both have formulas like Black and Scholes's.

drift, spread = (RATE - VOLATILITY**2 / 2) * times, VOLATILITY * np.sqrt(np.minimum.outer(times, times).mean())
scores = (np.log(SPOT / strikes) + drift.mean()) / spread
exact_call = np.exp(drift.mean() + spread**2 / 2 - RATE) * norm.cdf(scores + spread)
exact_digital = np.exp(-RATE) * norm.pdf(scores) / (SPOT * spread)
print(f"largest errors: {abs(of_call - exact_call).max():.0e} and {abs(of_digital - exact_digital).max():.0e}")
assert np.allclose(of_call, exact_call, atol=0.003)
assert np.allclose(of_digital, exact_digital, atol=0.0003)

# %%
# The pathwise delta of the digital would be 0 at every strike.

axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")[1]
results = {"call, by the path": (of_call, exact_call), "digital, by the score": (of_digital, exact_digital)}
for ax, (title, (found, exact)) in zip(axes, results.items(), strict=True):
    ax.plot(strikes, exact, label="exact")
    ax.plot(strikes, found, "o", label="xpmc")
    ax.set(xlabel="strike", ylabel="delta", title=title)
axes[0].legend()
plt.show()
