"""
A sensitivity study
===================

The flow of water through a pipe depends on five uncertain inputs. Which of them should be measured better? Sobol's
indices split the variance of the flow among them.
"""

# %%
# By the Hagen–Poiseuille law, the flow is π Δp r⁴/(8 μ L). The last input, the thickness of the wall, does not enter
# it.

import matplotlib.pyplot as plt
import numpy as np

import xpmc

names = ["pressure", "radius", "viscosity", "length", "wall"]
medians, spreads = np.array([2e3, 2e-3, 1e-3, 10, 1e-3]), np.array([0.4, 0.15, 0.3, 0.05, 0.2])
inputs = xpmc.LogNormal(np.log(medians), spreads)


def flow(x):
    pressure, radius, viscosity, length, _ = x.T
    return np.pi * pressure * radius**4 / (8 * viscosity * length)


indices = xpmc.sensitivity(flow, inputs, rng=0)
print(indices)

# %%
# A product of lognormal factors has exact indices.

variances = (spreads * [1, 4, 1, 1, 0]) ** 2
first = np.expm1(variances) / np.expm1(variances.sum())
total = np.expm1(-variances) / np.expm1(-variances.sum())
for est, exact in ((indices.first, first), (indices.total, total)):
    assert np.all(abs(est.value - exact) <= 5 * est.stderr)
    assert est.stderr.max() < 1e-6

# %%
# The radius is known better than the pressure, yet it matters most. The gap between each pair of bars is that input's
# interactions.

xpmc.plot.indices(indices, names=names)
plt.show()
