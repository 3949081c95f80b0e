"""
A physics integral in SI units
==============================

How much power does a square metre of the Sun's surface radiate, and at which wavelengths? The integral runs over all
wavelengths in metres, though nearly all of it lies within a few millionths of 0. xpmc needs no hint of that scale.
"""

# %%
# The integrand is Planck's law, times the geometry of emission at an angle θ from the vertical.

import matplotlib.pyplot as plt
import numpy as np
from scipy.constants import Stefan_Boltzmann, c, h, k

import xpmc

TEMPERATURE = 5772.0


def radiance(wavelength):
    energy = h * c / (wavelength * k * TEMPERATURE)
    return 2 * h * c**2 * np.exp(-energy - 5 * np.log(wavelength)) / -np.expm1(-energy)


def emission(x):
    wavelength, angle = x.T
    return radiance(wavelength) * 2 * np.pi * np.cos(angle) * np.sin(angle)


ranges = [(0, np.inf), (0, np.pi / 2)]
power = xpmc.integrate(emission, ranges, rng=0)
print(power, "W/m²")

# %%
# The Stefan–Boltzmann law gives the exact answer.

exact = Stefan_Boltzmann * TEMPERATURE**4
print(f"exact {exact:.3f} W/m²")
assert abs(power.value - exact) < 5 * power.stderr + 1e-9 * exact < 1e-4 * exact

# %%
# ``bins=`` splits the same integral by any function of the point. Here that is the wavelength in nanometres. The
# budget is small, so that the error bars can be seen.

edges = np.linspace(200, 2000, 37)
spectrum = xpmc.integrate(emission, ranges, bins=(lambda x: 1e9 * x[:, 0], edges), n=2**14, rng=0)
ax = xpmc.plot.histogram(spectrum, edges, density=True)
ax.plot(edges, np.pi * radiance(1e-9 * edges) * 1e-9, "k--", linewidth=1, label="Planck's law")
ax.set(xlabel="wavelength, nm", ylabel="W/m² per nm")
ax.legend()
plt.show()
