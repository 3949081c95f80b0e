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

medians = {"pressure": 2e3, "radius": 2e-3, "viscosity": 1e-3, "length": 10, "wall": 1e-3}
spreads = np.array([0.4, 0.15, 0.3, 0.05, 0.2])
inputs = {name: xpmc.LogNormal(np.log(medians[name]), spread) for name, spread in zip(medians, spreads, strict=True)}


def flow(p):
    return np.pi * p["pressure"] * p["radius"] ** 4 / (8 * p["viscosity"] * p["length"])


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

xpmc.plot.indices(indices)
plt.show()
