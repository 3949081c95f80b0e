"""
A hierarchical model: eight schools
===================================

Eight schools each ran an experiment on coaching for a test. How large is the effect, and does it differ between
schools? The data, here rounded, are from Rubin (1981), "Estimation in parallel randomized experiments", *Journal of
Educational Statistics* 6.
"""

# %%
# Each school's true effect is drawn around a common mean ``mu``, with a spread ``tau``. The prior is a dict, in which
# ``theta`` is a function of the two inputs before it.

import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, stats

import xpmc

MEASURED = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

prior = {"mu": xpmc.Normal(0, 5), "tau": xpmc.HalfNormal(5), "theta": lambda p: [xpmc.Normal(p["mu"], p["tau"])] * 8}


def log_likelihood(p):
    return stats.norm.logpdf(MEASURED, p["theta"], ERRORS).sum(axis=1)


# An f that returns its dict gives the posterior mean of every parameter, by name.
means = xpmc.expect(lambda p: p, xpmc.Posterior(prior, log_likelihood), rng=0)
print(means)

# %%
# Given ``tau``, the data are normal. So the evidence and the mean of ``tau`` are integrals over one variable, which
# quadrature can check.


def density(tau):
    data = stats.multivariate_normal(cov=5**2 + np.diag(tau**2 + ERRORS**2))
    return stats.halfnorm.pdf(tau, scale=5) * data.pdf(MEASURED)


evidence = integrate.quad(density, 0, 60, epsabs=0)[0]
mean_tau = integrate.quad(lambda tau: tau * density(tau), 0, 60, epsabs=0)[0] / evidence
for name, est, exact in (("log evidence", means.log_normalizer, np.log(evidence)), ("tau", means["tau"], mean_tau)):
    print(f"{name}: {est:.4f}, by quadrature {exact:.4f}")
    assert abs(est.value - exact) < 5 * est.stderr < 0.1

# %%
# The model pulls each school far toward the common mean, as the measurements are noisy.

low, high = xpmc.quantile(lambda p: p["theta"], xpmc.Posterior(prior, log_likelihood), [0.16, 0.84], rng=1).value
schools, middle = np.arange(8), means.value["theta"]
ax = plt.subplots(layout="constrained")[1]
ax.errorbar(schools - 0.1, MEASURED, ERRORS, fmt="o", label="measured, with its standard error")
ax.errorbar(schools + 0.1, middle, [middle - low, high - middle], fmt="o", label="posterior mean, with 68% of the mass")
ax.set_xticks(schools, list("ABCDEFGH"))
ax.set(xlabel="school", ylabel="effect of coaching")
ax.legend()
plt.show()
