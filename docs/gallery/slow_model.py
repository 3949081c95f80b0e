"""
A slow model that sometimes crashes
===================================

A fin cools a hot part. Each run solves a nonlinear equation for its temperatures, and stands here for a simulator that
takes an hour. With 360 runs in all, one study gives the mean temperature, the inputs that matter, and the chance of
overheating.
"""

# %%
# The model takes one case at a time. Its solver raises an error if it has not converged in a fixed number of steps.

import matplotlib.pyplot as plt
import numpy as np

import xpmc


def base_temperature(p, most_steps=11):
    """In kelvin. Radiation makes the fin's loss depend on its own temperature."""
    temperature = p["air"] + 60.0
    for _ in range(most_steps):
        loss = p["convection"] + 5.67e-8 * p["emissivity"] * (temperature**2 + p["air"] ** 2) * (temperature + p["air"])
        reach = 0.05 * np.sqrt(2 * loss / (p["conductivity"] * 0.002))
        temperature, before = p["air"] + p["power"] / (0.02 * loss * np.tanh(reach) / reach), temperature
        if np.all(abs(temperature - before) < 1e-9):
            return temperature
    raise RuntimeError("the solver did not converge")


inputs = {
    "power": xpmc.LogNormal.from_moments(25, 2.5),
    "air": xpmc.Normal(298, 5),
    "convection": xpmc.LogNormal.from_moments(18, 3),
    "emissivity": xpmc.Uniform(0.3, 0.9),
    "conductivity": xpmc.Uniform(150, 220),
}
options = {"method": "surrogate", "vectorized": False, "failed": "skip", "rng": 0}
mean = xpmc.expect(base_temperature, inputs, n=120, **options)
print(mean)

# %%
# Each later call learns from all the runs before it, and spends its own mostly on the correction.

indices = xpmc.sensitivity(base_temperature, inputs, known=mean.points, n=60, **options)
print(indices)

# %%
# The solver fails on the hottest cases, so skipping those would hide the very event. For this question it is given
# more steps. That changes no value of the runs that succeeded, and they still count.

LIMIT = 400.0
risk = xpmc.probability(base_temperature, inputs, args=(200,), above=LIMIT, known=indices.points, n=180, **options)
print(risk)

# %%
# This model is cheap, so a long run can check the study.

check = xpmc.probability(base_temperature, inputs, args=(200,), above=LIMIT, method="sobol", n=2**20, rng=1)
print(check)
assert abs(risk.value - check.value) < 5 * np.hypot(risk.stderr, check.stderr) < 0.5 * check.value

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
xpmc.plot.indices(indices, ax=left)
runs, has_crashed = risk.points.x, np.isnan(risk.points.values)
right.scatter(runs["power"], runs["convection"], c=risk.points.values, s=12, cmap="coolwarm", label="ran")
right.scatter(runs["power"][has_crashed], runs["convection"][has_crashed], marker="x", color="black", label="crashed")
right.set(xlabel="power, W", ylabel="convection, W/m²K", title="The runs gather near the limit")
right.legend()
plt.show()
