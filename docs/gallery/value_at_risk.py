"""
Value at risk
=============

Three assets have daily returns with heavy tails, and tend to crash together. What loss does the portfolio exceed on
one day in a thousand, and how bad is such a day on average?
"""

# %%
# Each return has Student's distribution, and Student's copula ties them together.

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import xpmc

DF = 6
holdings, scales = np.array([50.0, 30.0, 20.0]), np.array([0.010, 0.015, 0.025])
correlation = np.array([[1, 0.6, 0.3], [0.6, 1, 0.4], [0.3, 0.4, 1]])
returns = xpmc.Joint(xpmc.StudentT(DF, 0, scales), correlation=correlation, df=DF)


def loss(x):
    return -(x @ holdings)


at_risk = xpmc.quantile(loss, returns, 0.999, rng=0)
beyond = xpmc.shortfall(loss, returns, 0.999, rng=1)
print(f"value at risk {at_risk:.3f}, expected shortfall {beyond:.3f}")

# %%
# The copula has the same degrees of freedom as the returns, so the loss has Student's distribution too. With any
# other choice there is no formula, and the calls above stay as they are.

law = stats.t(DF, scale=np.sqrt((holdings * scales) @ correlation @ (holdings * scales)))
exact = law.ppf(0.999), law.expect(lb=law.ppf(0.999), conditional=True)
print("exact {:.3f} and {:.3f}".format(*exact))
for est, truth in zip((at_risk, beyond), exact, strict=True):
    assert abs(est.value - truth) < 5 * est.stderr < 0.02 * truth

# %%
# The distribution of the loss, with both figures marked:

edges = np.linspace(-8, 8, 33)
shares = xpmc.expect(lambda x: 1.0, returns, bins=(loss, edges), n=2**19, rng=2)
ax = xpmc.plot.histogram(shares, edges, density=True)
ax.axvline(at_risk.value, color="tab:orange", label="value at risk")
ax.axvline(beyond.value, color="tab:red", label="expected shortfall")
ax.set(xlabel="loss", ylabel="density", yscale="log")
ax.legend(loc="lower center")
plt.show()
