"""
Model comparison by evidence
============================

Which degree of polynomial do some noisy data support? A higher degree always fits better. The evidence, which is the
mean of the likelihood over the prior, also charges a model for every parameter that it does not need.
"""

# %%
# The data are simulated from a parabola. Every coefficient has a standard normal prior.

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import xpmc

NOISE = 0.1
t = np.linspace(-1, 1, 30)
y = 0.5 - t + 0.8 * t**2 + NOISE * np.random.default_rng(0).standard_normal(len(t))


def log_likelihood(coefficients):
    powers = np.vander(t, coefficients.shape[1], increasing=True)
    return stats.norm.logpdf(y, coefficients @ powers.T, NOISE).sum(axis=1)


degrees = range(1, 6)
evidences = [xpmc.expect(log_likelihood, xpmc.Normal(np.zeros(d + 1)), log=True, rng=d) for d in degrees]

# %%
# For these models the data are normal under the prior, which gives the exact answer.

for degree, est in zip(degrees, evidences, strict=True):
    powers = np.vander(t, degree + 1)
    exact = stats.multivariate_normal(cov=powers @ powers.T + NOISE**2 * np.eye(len(t))).logpdf(y)
    print(f"degree {degree}: log evidence {est:.4f}, exact {exact:.4f}")
    assert abs(est.value - exact) < 5 * est.stderr + 1e-9 < 0.05

# %%
# With equal prior odds, the probability of each model is in proportion to its evidence.

print(f"Bayes factor of the parabola against the cubic: {np.exp(evidences[1] - evidences[2]):.3f}")
odds = np.exp([est.value for est in evidences])
ax = plt.subplots(layout="constrained")[1]
ax.bar(degrees, odds / odds.sum())
ax.set(xlabel="degree of the polynomial", ylabel="probability of the model")

# %%
# The posterior of the parabola's three coefficients:

xpmc.plot.pairs(xpmc.Posterior(xpmc.Normal(np.zeros(3)), log_likelihood), names=["constant", "slope", "curve"], rng=0)
plt.show()
