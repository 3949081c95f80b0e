"""
A failure probability
=====================

A structure has two uncertain loads and four ways to fail. This is a standard test in reliability analysis, since a
method that finds only some of the four gives a confident wrong answer.
"""

# %%
# The model returns a safety margin, which is negative when the structure fails.

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import xpmc

LIMIT = 5.0


def margin(x):
    along, across = (x[:, 0] + x[:, 1]) / np.sqrt(2), (x[:, 0] - x[:, 1]) / np.sqrt(2)
    return np.minimum(LIMIT + 0.2 * across**2 - abs(along), LIMIT + 0.3 - abs(across))


loads = xpmc.Normal([0, 0])
failure = xpmc.probability(margin, loads, below=0, rng=0)
print(failure)

# %%
# Along the diagonals, the exact answer is an integral in one dimension.

half_width = LIMIT + 0.3
inside = stats.norm.expect(lambda t: 2 * stats.norm.sf(LIMIT + 0.2 * t**2), lb=-half_width, ub=half_width, epsabs=0)
exact = inside + 2 * stats.norm.sf(half_width)
print(f"exact {exact:.4e}")
assert abs(failure.value - exact) < 5 * failure.stderr < 0.02 * exact

# %%
# Where does it fail? A histogram of the event over both loads splits the probability by place. Most of its bins are
# rightly empty, so their warnings are silenced.

edges = np.linspace(-6, 6, 61)
with warnings.catch_warnings(action="ignore", category=xpmc.ReliabilityWarning):
    places = xpmc.expect(
        lambda x: margin(x) < 0, loads, bins=(lambda x: x, [edges, edges]), method=failure.learned, rng=1
    )

figure, ax = plt.subplots(layout="constrained")
figure.colorbar(ax.pcolormesh(edges, edges, places.value.T / failure.value, cmap="Reds"), label="share of all failures")
grid = np.stack(np.meshgrid(edges, edges), axis=-1)
ax.contour(edges, edges, margin(grid.reshape(-1, 2)).reshape(61, 61), [0], colors="black", linewidths=1)
ax.set(xlabel="first load", ylabel="second load", title="Safe inside the line", aspect="equal")
plt.show()
