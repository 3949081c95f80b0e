"""Quick stand-ins for engineers' slow models. Each f maps standard normal inputs to physical ones itself.

The numbers are plausible, but describe no real design. Units are SI unless a comment says otherwise.
"""

import math

import numpy as np
from scipy import special

from bench.problems.cube import Problem


def uniform(z: np.ndarray, low: float, high: float) -> np.ndarray:
    return low + (high - low) * special.ndtr(z)


def lognormal(z: np.ndarray, median: float, log_sd: float) -> np.ndarray:
    return median * np.exp(log_sd * z)


def gumbel(z: np.ndarray, mode: float, scale: float) -> np.ndarray:
    return mode - scale * np.log(-special.log_ndtr(z))


def weibull(z: np.ndarray, scale: float, shape: float) -> np.ndarray:
    return scale * (-special.log_ndtr(-z)) ** (1 / shape)


def reactor_yield(z: np.ndarray) -> np.ndarray:
    """The yield of B from A → B → C in two equal stirred tanks, with Arrhenius rates."""
    coldness = 1 / uniform(z[:, 0], 335, 375) - 1 / 355
    stay = lognormal(z[:, 1], 300, 0.25)
    first = stay * lognormal(z[:, 2], 6e-3, 0.3) * np.exp(-7000 * coldness)
    second = stay * 1.2e-3 * np.exp(-10000 * coldness)
    return first / ((1 + first) * (1 + second)) * (1 / (1 + first) + 1 / (1 + second))


def footing_capacity(z: np.ndarray) -> np.ndarray:
    """The bearing capacity in kPa of a strip footing 2 m wide, with Prandtl's, Reissner's and Vesić's factors."""
    angle, cohesion = np.radians(uniform(z[:, 0], 25, 37)), lognormal(z[:, 1], 10, 0.45)
    weight, depth = 18.5 + z[:, 2], uniform(z[:, 3], 0.6, 1.6)
    friction = np.tan(angle)
    factor = np.exp(math.pi * friction) * np.tan(math.pi / 4 + angle / 2) ** 2
    return cohesion * (factor - 1) / friction + weight * (depth * factor + 2 * (factor + 1) * friction)


def stack_plume(z: np.ndarray) -> np.ndarray:
    """The concentration in µg/m³ on the ground, 1 km from a stack, under a Gaussian plume."""
    emission, wind = lognormal(z[:, 0], 20, 0.2), lognormal(z[:, 1], 4, 0.35)
    offset = 1000 * np.radians(uniform(z[:, 2], -8, 12))
    across, upward = lognormal(z[:, 3], 110, 0.2), uniform(z[:, 4], 40, 90)
    height = 45 + 100 / wind
    falloff = np.exp(-((offset / across) ** 2 + (height / upward) ** 2) / 2)
    return 1e6 * emission * falloff / (math.pi * wind * across * upward)


def pumping_power(z: np.ndarray) -> np.ndarray:
    """The power in kW to lift water through 2 km of pipe, with Haaland's friction factor."""
    flow, bore = lognormal(z[:, 0], 0.08, 0.15), uniform(z[:, 1], 0.22, 0.26)
    roughness, viscosity = lognormal(z[:, 2], 3e-4, 0.8), uniform(z[:, 3], 0.9e-6, 1.5e-6)
    lift, efficiency = 25 + 3 * z[:, 4], uniform(z[:, 5], 0.62, 0.82)
    speed = 4 * flow / (math.pi * bore**2)
    friction = (1.8 * np.log10((roughness / (3.7 * bore)) ** 1.11 + 6.9 * viscosity / (speed * bore))) ** -2
    return flow * (9.81 * lift + (2000 * friction / bore + 8) * speed**2 / 2) / efficiency


def exchanger_duty(z: np.ndarray) -> np.ndarray:
    """The duty in kW of a fouled counterflow oil cooler, by its effectiveness and number of transfer units."""
    oil, water = uniform(z[:, 0], 1.6, 2.6), lognormal(z[:, 1], 2.5, 0.12)
    hot, cold = 110 + 5 * z[:, 2], uniform(z[:, 3], 10, 28)
    oil_film = lognormal(z[:, 4], 700, 0.15) * (oil / 2) ** 0.6
    water_film = lognormal(z[:, 5], 4000, 0.15) * (water / 2.5) ** 0.8
    fouling, capacity = lognormal(z[:, 6], 4e-4, 0.5), oil * uniform(z[:, 7], 1950, 2250)
    units = 14 / (1 / oil_film + 1 / water_film + fouling) / capacity
    reach = units * special.exprel(-units * (1 - capacity / (4180 * water)))
    return capacity * (hot - cold) / (1 + 1 / reach) / 1000


def solar_array(z: np.ndarray) -> np.ndarray:
    """The output in kW of a solar array, with Faiman's cell temperature and the ASHRAE loss by reflection."""
    beam, diffuse = uniform(z[:, 0], 650, 900), lognormal(z[:, 1], 110, 0.25)
    cosine, air = np.cos(np.radians(uniform(z[:, 2], 10, 45))), 24 + 6 * z[:, 3]
    wind, cooling = lognormal(z[:, 4], 2.5, 0.5), uniform(z[:, 5], 22, 30)
    derating, soiling = 0.004 + 0.0003 * z[:, 6], uniform(z[:, 7], 0.01, 0.1)
    rating, inverter_loss = 100 + 2 * z[:, 8], uniform(z[:, 9], 2e-4, 5e-4)
    light = (beam * (1.05 * cosine - 0.05) + diffuse) * (1 - soiling)
    direct = rating * light / 1000 * (1 - derating * (air + light / (cooling + 6.84 * wind) - 25))
    return 0.99 * direct - 0.4 - inverter_loss * direct**2


def turbine_power(z: np.ndarray) -> np.ndarray:
    """A wind turbine's power in MW: none below cut-in or above cut-out, and capped at its rating."""
    wind = weibull(z[:, 0], 9, 2) * 2 ** uniform(z[:, 1], 0.1, 0.25)
    density, coefficient = lognormal(z[:, 2], 1.22, 0.03), uniform(z[:, 3], 0.4, 0.48)
    running = (wind > 3.5) & (wind < uniform(z[:, 4], 22, 25))
    return running * np.minimum(density * coefficient * 7850 * wind**3 / 2e6, 3)


def multipath_gain(z: np.ndarray) -> np.ndarray:
    """The power of a direct radio wave of 12.5 cm plus four echoes, each of uncertain strength and extra path."""
    strengths = lognormal(z[:, :4], np.array([0.6, 0.4, 0.3, 0.2]), 0.25)
    paths = np.array([0.8, 2.3, 4.1, 7.4]) + np.array([0.03, 0.06, 0.1, 0.2]) * z[:, 4:]
    return np.abs(1 - (strengths * np.exp(2j * math.pi * paths / 0.125)).sum(axis=1)) ** 2


def project_cost(z: np.ndarray) -> np.ndarray:
    """Four stages in turn, each waiting for three tasks. Each day has a cost, and lateness a fine and a daily fee."""
    medians = np.array([[10, 12, 9], [20, 18, 22], [15, 15, 12], [8, 6, 7]])
    days = lognormal(z.reshape(-1, 4, 3), medians, np.array([0.2, 0.3, 0.25])).max(axis=2).sum(axis=1)
    return 2 * days + (days > 72) * (25 + 3 * (days - 72))


def pond_spill(z: np.ndarray) -> np.ndarray:
    """The total spill in 30 days from a pond that holds 4 units, starts with 2, and releases up to 1.2 a day."""
    stored, spilled = np.full(len(z), 2.0), np.zeros(len(z))
    for inflow in lognormal(z, 0.9, 0.7).T:
        stored = stored + inflow - 1.2
        spilled += np.maximum(stored - 4, 0)
        stored = np.clip(stored, 0, 4)
    return spilled


def thermal_runaway(z: np.ndarray) -> np.ndarray:
    """Semenov's criterion: a stored drum runs away if its scaled rate of heating passes 1/e."""
    kelvin, cooling = gumbel(z[:, 0], 303, 2.2), lognormal(z[:, 1], 12, 0.25)
    heating = 2.2 * np.exp(-11000 * (1 / kelvin - 1 / 303))
    return 1 / math.e - heating * 11000 / (cooling * kelvin**2)


def crack_growth(z: np.ndarray) -> np.ndarray:
    """Millions of cycles to spare as a crack grows to its critical size by Paris's law. Stresses are in MPa."""
    crack, growth = lognormal(z[:, 0], 5e-4, 0.45), lognormal(z[:, 1], 6e-12, 0.35)
    swing, toughness = lognormal(z[:, 2], 60, 0.12), lognormal(z[:, 3], 70, 0.15)
    critical = (toughness / (1.12 * gumbel(z[:, 4], 180, 18))) ** 2 / math.pi
    cycles = 2 * (crack**-0.5 - critical**-0.5) / (growth * (1.12 * swing * math.sqrt(math.pi)) ** 3)
    return cycles / 1e6 - 0.7


def wet_slope(z: np.ndarray) -> np.ndarray:
    """The factor of safety, less one, of an infinite slope with seepage parallel to its face. Stresses are in kPa."""
    cohesion, friction = lognormal(z[:, 0], 8, 0.3), np.tan(np.radians(lognormal(z[:, 1], 33, 0.08)))
    depth, wet = uniform(z[:, 2], 1.5, 3.5), uniform(z[:, 3], 0, 1)
    angle, weight = np.radians(22 + 1.5 * z[:, 4]), lognormal(z[:, 5], 19, 0.05)
    holding = cohesion + (weight - 9.81 * wet) * depth * np.cos(angle) ** 2 * friction
    return holding / (weight * depth * np.sin(angle) * np.cos(angle)) - 1


def bowed_column(z: np.ndarray) -> np.ndarray:
    """The Perry-Robertson strength of a steel column less its dead and live loads, in kN."""
    strength, modulus = lognormal(z[:, 0], 390, 0.07), lognormal(z[:, 1], 205e3, 0.04)
    area, slenderness, bow = 6 + 0.18 * z[:, 2], uniform(z[:, 3], 65, 80), lognormal(z[:, 4], 0.18, 0.4)
    euler = math.pi**2 * modulus / slenderness**2
    middle = (strength + (1 + bow) * euler) / 2
    return area * (middle - np.sqrt(middle**2 - strength * euler)) - (400 + 40 * z[:, 5]) - gumbel(z[:, 6], 320, 70)


def wall_modes(z: np.ndarray) -> np.ndarray:
    """A gravity wall's factors of safety against sliding and overturning, under Rankine's earth pressure."""
    active = np.tan(np.radians(45 - lognormal(z[:, 0], 33, 0.08) / 2)) ** 2
    soil, surcharge = lognormal(z[:, 1], 18, 0.06), gumbel(z[:, 2], 8, 3)
    water, grip = uniform(z[:, 3], 0, 1.5), lognormal(z[:, 4], 0.7, 0.12)
    width, concrete = 2.0 + 0.04 * z[:, 5], 23.5 + 0.7 * z[:, 6]
    height = 4 + 0.1 * z[:, 7]
    earth, traffic = active * soil * height**2 / 2, active * surcharge * height
    seepage, uplift = (1 - active) * 9.81 * water**2 / 2, 9.81 * water * width / 2
    weight = concrete * width * height
    tipping = earth * height / 3 + traffic * height / 2 + seepage * water / 3 + uplift * 2 * width / 3
    return np.array([grip * (weight - uplift) / (earth + traffic + seepage), weight * width / 2 / tipping])


def lug_modes(z: np.ndarray) -> np.ndarray:
    """A lifting lug's factors of safety against pin shear, plate tension, tear-out and weld failure, in N and mm."""
    load = 1000 * gumbel(z[:, 0], 125, 7) * uniform(z[:, 1], 1.05, 1.3)
    tilt = np.radians(8 + 4 * z[:, 2])
    pin, plate, weld = lognormal(z[:, 3], 800, 0.08), lognormal(z[:, 4], 510, 0.06), lognormal(z[:, 5], 480, 0.12)
    thickness, width, edge = 15 + 0.4 * z[:, 6], 62 + 1.5 * z[:, 7], 31 + 2 * z[:, 8]
    throat = lognormal(z[:, 9], 6, 0.13)
    capacities = [
        0.6 * pin * 2 * math.pi * 10**2,
        plate * thickness * (width - 22),
        0.6 * plate * 2 * thickness * edge,
        0.6 * weld * 2 * 125 * throat / np.hypot(np.cos(tilt), 3 * np.sin(tilt)),
    ]
    return np.array(capacities) / load


def smooth() -> list[Problem]:
    """Smooth models with their means, from tensor Gauss rules."""
    return [
        Problem("reactor yield", 3, reactor_yield, 0.44801228227),
        Problem("footing capacity", 4, footing_capacity, 1396.659797),
        Problem("stack plume", 5, stack_plume, 78.896068859),
        Problem("pumping power", 6, pumping_power, 66.364505313),
        Problem("exchanger duty", 8, exchanger_duty, 201.42772297),
        Problem("solar array", 10, solar_array, 66.552337526),
    ]


INDICES = {
    "reactor yield": ((0.826676, 0.025657, 0.042458), (0.929094, 0.096454, 0.08038)),
    "footing capacity": ((0.856638, 0.08362, 0.007717, 0.037385), (0.871169, 0.090486, 0.009492, 0.043512)),
    "stack plume": (
        (0.139275, 0.092793, 0.518174, 0.02171, 0.052306),
        (0.173025, 0.154796, 0.651397, 0.107678, 0.105044),
    ),
    "pumping power": (
        (0.688121, 0.128363, 0.070329, 3.1e-05, 0.015422, 0.040039),
        (0.739361, 0.164041, 0.093611, 4.4e-05, 0.015876, 0.046268),
    ),
    "exchanger duty": (
        (0.628973, 0.006272, 0.110506, 0.119347, 0.035633, 0.001232, 0.044218, 0.042651),
        (0.638583, 0.006737, 0.112817, 0.121842, 0.037725, 0.001379, 0.048242, 0.043938),
    ),
    "solar array": (
        (0.366611, 0.077613, 0.415899, 0.044354, 0.013674, 0.001135, 0.00186, 0.04356, 0.026897, 0.002823),
        (0.370162, 0.077878, 0.419572, 0.045264, 0.014731, 0.001372, 0.002322, 0.044077, 0.027251, 0.002989),
    ),
}
"""The first-order and total Sobol indices of each smooth model, from the same rules as its mean."""


def rough() -> list[Problem]:
    """Models with kinks, jumps or fast oscillation, with their means."""
    return [
        # Incomplete gamma functions in the wind, and a tensor Gauss rule in the rest.
        Problem("turbine power", 5, turbine_power, 1.4946753),
        # A closed form, from the characteristic function of each path.
        Problem("multipath gain", 8, multipath_gain, 2.0666644),
        # The stages' laws convolved on grids, with Richardson's extrapolation.
        Problem("project cost", 12, project_cost, 139.8473),
        # A Markov chain on grids of the stored volume, with Richardson's extrapolation.
        Problem("pond spill", 30, pond_spill, 1.8067282),
    ]


def margins() -> list[Problem]:
    """Limit states with the probability that f < 0, by importance sampling on Sobol nets about the design points."""
    return [
        Problem("thermal runaway", 2, thermal_runaway, 8.567e-6),
        Problem("crack growth", 5, crack_growth, 1.342e-5),
        Problem("wet slope", 6, wet_slope, 5.024e-3),
        Problem("bowed column", 7, bowed_column, 1.834e-4),
        Problem("retaining wall", 8, lambda z: wall_modes(z).min(axis=0) - 1, 3.675e-5),
        Problem("lifting lug", 10, lambda z: lug_modes(z).min(axis=0) - 1, 1.451e-5),
    ]
