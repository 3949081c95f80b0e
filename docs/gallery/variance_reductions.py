"""
The classic variance reductions
===============================

One integral is estimated in every textbook way, with the same budget. A variance that is 100 times smaller is worth
100 times as many points.
"""

# %%
# The integral of exp(x + y/2 + z/3) over the unit cube is a product of three simple ones.

import matplotlib.pyplot as plt
import numpy as np

import xpmc

slopes = np.array([1, 1 / 2, 1 / 3])
exact = np.prod(np.expm1(slopes) / slopes)


def f(x):
    return np.exp(x @ slopes)


def rising(u):
    """The quantile function of the density (1 + x)/1.5, which leans the same way as f."""
    return np.sqrt(1 + 3 * u) - 1


leaning = [xpmc.Inverse(rising, lambda x: np.log((1 + x) / 1.5)), xpmc.Uniform(), xpmc.Uniform()]
ways = {
    "plain": {"method": "plain"},
    "importance sampling": {"method": "plain", "proposal": leaning},
    "antithetic": {"method": "antithetic"},
    "control variate": {"method": "plain", "controls": [(lambda x: x @ slopes, slopes.sum() / 2)]},
    "Latin hypercube": {"method": "latin"},
    "stratified": {"method": "stratified"},
    "Sobol": {"method": "sobol"},
}
runs = {name: xpmc.integrate(f, [(0, 1)] * 3, trace=True, rng=0, **options) for name, options in ways.items()}
print(xpmc.compare(runs))

# %%
# Every run is within its error bar of the exact answer. The default goes much further, as it interpolates an f this
# smooth.

default = xpmc.integrate(f, [(0, 1)] * 3, rng=0)
print(default, f"exact {exact:.15f}")
for est in (*runs.values(), default):
    assert abs(est.value - exact) < 5 * est.stderr

# %%
# Most methods lower the error by a constant factor. Sobol's points also make it fall faster.

xpmc.plot.convergence(runs)
plt.show()
