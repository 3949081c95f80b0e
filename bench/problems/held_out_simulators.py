"""Held-out stand-ins for slow models, with named inputs and known answers. None was chosen by a surrogate's result."""

import numpy as np

from bench.problems.named_simulators import Simulator, about, toleranced
from xpmc import Beta, Exponential, Gamma, Gumbel, Normal, Triangular, Truncated, Uniform, Weibull

GRAVITY = 9.81


def neutrino_survival(p: dict) -> np.ndarray:
    """The chance that a reactor's antineutrino keeps its flavour over 180 km. It oscillates with the energy."""
    phase = 1.267 * p["mass_splitting"] * 180e3 / p["energy"]
    return 0.956 * (1 - np.sin(2 * np.radians(p["mixing_angle"])) ** 2 * np.sin(phase) ** 2)


NEUTRINO_SURVIVAL = {
    "energy": Truncated(Normal(4.2, 1.2), 2.6, 8.0),  # MeV
    "mass_splitting": Normal(7.5e-5, 0.2e-5),  # eV²
    "mixing_angle": Normal(33.6, 0.8),  # degrees
}


def reef_saturation(p: dict) -> np.ndarray:
    """The aragonite saturation of sea water. Newton's method finds the acidity that matches the alkalinity."""
    t, s = p["temperature"] + 273.15, p["salinity"]
    solubility = np.exp(9345.17 / t - 60.2409 + 23.3585 * np.log(t / 100) - 0.0046 * s)
    k1 = 10 ** -(3633.86 / t - 61.2172 + 9.6777 * np.log(t) - 0.011555 * s + 0.0001152 * s**2)
    k2 = 10 ** -(471.78 / t + 25.929 - 3.16967 * np.log(t) - 0.01781 * s + 0.0001122 * s**2)
    dissolved, boron, k_boron = solubility * p["co2"] * 1e-6, 1.19e-5 * s, 2.5e-9
    h = dissolved * k1 / (p["alkalinity"] * 1e-6)
    for _ in range(10):
        bicarbonate, borate = dissolved * k1 / h, boron * k_boron / (k_boron + h)
        carbonate = bicarbonate * k2 / h
        excess = bicarbonate + 2 * carbonate + borate - p["alkalinity"] * 1e-6
        h = h * np.exp(excess / (bicarbonate + 4 * carbonate + borate * h / (k_boron + h)))
    return 2.94e-4 * s * dissolved * k1 * k2 / h**2 / 6.5e-7


REEF_SATURATION = {
    "co2": about(560, 0.25),  # µatm
    "alkalinity": Normal(2300, 60),  # µmol/kg
    "temperature": Triangular(22, 27, 31),  # °C
    "salinity": Uniform(33, 37),
}


def fish_stock(p: dict) -> np.ndarray:
    """The biomass in kt after 20 years of fishing. The fleet takes a larger share as the shoals shrink."""
    stock = p["depletion"] * p["capacity"]
    for _ in range(20):
        mortality = p["catch"] / (stock + p["half_saturation"])
        stock = stock * np.exp(p["growth"] * (1 - stock / p["capacity"]) - mortality)
    return stock


FISH_STOCK = {
    "growth": about(0.35, 0.2),  # per year
    "capacity": about(900, 0.15),  # kt
    "depletion": Beta(9, 11),
    "catch": Uniform(70, 110),  # kt a year, from a plentiful stock
    "half_saturation": Triangular(120, 200, 320),  # kt
}


def tumour_control(p: dict) -> np.ndarray:
    """The chance that no cell survives 33 fractions of radiotherapy, by the linear-quadratic law with regrowth."""
    kill = 33 * p["alpha"] * p["dose"] * (1 + p["dose"] / p["alpha_beta"])
    regrowth = np.log(2) * 21 / p["doubling_time"]
    return np.exp(-p["cells"] * np.exp(regrowth - kill))


TUMOUR_CONTROL = {
    "alpha": Normal(0.28, 0.025),  # per Gy
    "alpha_beta": Uniform(7, 13),  # Gy
    "dose": toleranced(2.0, 0.05),  # Gy a fraction
    "cells": about(3e7, 0.8),
    "doubling_time": Triangular(3, 4, 7),  # days
}


def sounding_rocket(p: dict) -> np.ndarray:
    """The energy height in km at burnout, after 30 midpoint steps. The drag rises near the speed of sound."""
    burn = 12.0 * GRAVITY * p["impulse"] / p["thrust"]

    def acceleration(fraction: float, height: np.ndarray, speed: np.ndarray) -> np.ndarray:
        drag = p["drag"] * (1 + 0.6 / (1 + np.exp((320 - speed) / 60)))
        force = p["thrust"] - 0.5 * p["air_density"] * np.exp(-height / 8500) * speed**2 * drag * 0.018
        return force / (p["dry_mass"] + 12.0 * (1 - fraction)) - GRAVITY * np.cos(np.radians(p["tilt"]))

    height, speed, step = 0.0, 0.0, burn / 30
    for i in range(30):
        middle = speed + step / 2 * acceleration(i / 30, height, speed)
        speed = speed + step * acceleration((i + 0.5) / 30, height + step / 2 * speed, middle)
        height = height + step * middle * np.cos(np.radians(p["tilt"]))
    return (height + speed**2 / (2 * GRAVITY)) / 1000


SOUNDING_ROCKET = {
    "thrust": Normal(3000, 150),  # N
    "impulse": Normal(205, 4),  # s
    "dry_mass": toleranced(24, 0.06),  # kg
    "drag": about(0.42, 0.12),
    "air_density": Normal(1.18, 0.035),  # kg/m³
    "tilt": Uniform(2, 12),  # degrees
}


def century_warming(p: dict) -> np.ndarray:
    """The warming in K of a surface layer above a deep ocean, after forcing has risen steadily for 150 years."""
    ramp = (p["doubling_forcing"] * 1.2 + p["aerosol"]) / 150
    a = (p["feedback"] + p["efficacy"] * p["exchange"]) / p["surface_capacity"]
    b = p["exchange"] / p["deep_capacity"]
    gap = np.sqrt((a + b) ** 2 - 4 * b * p["feedback"] / p["surface_capacity"])
    fast, slow = (a + b + gap) / 2, (a + b - gap) / 2
    response = [(150 + np.expm1(-150 * rate) / rate) / rate for rate in (fast, slow)]
    return ramp / p["surface_capacity"] * ((fast - b) * response[0] + (b - slow) * response[1]) / gap


CENTURY_WARMING = {
    "feedback": about(1.2, 0.3),  # W/m²/K
    "doubling_forcing": Normal(3.9, 0.28),  # W/m²
    "aerosol": Triangular(-1.6, -0.7, -0.1),  # W/m²
    "exchange": Gamma.from_moments(0.7, 0.15),  # W/m²/K
    "efficacy": Uniform(0.9, 1.7),
    "surface_capacity": about(8, 0.11),  # W yr/m²/K
    "deep_capacity": about(100, 0.4),  # W yr/m²/K
}


def fusion_power(p: dict) -> np.ndarray:
    """A tokamak's fusion power in MW. Its own alpha particles heat it, so the temperature is found by iteration."""
    fuel = p["density"] * (1 - 2 * p["helium"] - 10 * p["neon"])
    confinement = 3.5 * p["quality"] * (p["current"] / 15) ** 0.93 * p["density"] ** 0.41
    heating = p["heating"] * p["absorbed"]
    power = 400.0
    for _ in range(12):
        loss = heating + 0.2 * (1 - p["alpha_loss"]) * power
        temperature = confinement * (loss / 100) ** -0.69 * loss / (42 * p["density"])
        power = 7.3 * fuel**2 * temperature**2 * (1 + 0.3 * temperature / 10) / (1 + (temperature / 25) ** 2)
    return power


FUSION_POWER = {
    "quality": about(1.0, 0.12),  # The confinement time, over that of the scaling law.
    "density": Normal(1.0, 0.05),  # 10²⁰/m³
    "current": toleranced(15, 0.04),  # MA
    "heating": Uniform(40, 55),  # MW
    "absorbed": Beta(45, 5),
    "helium": Triangular(0.02, 0.04, 0.07),
    "neon": Uniform(0.002, 0.008),
    "alpha_loss": Beta(3, 57),
}


def core_multiplication(p: dict) -> np.ndarray:
    """The multiplication factor of a water-moderated core, by the six-factor formula."""
    water = p["water_density"] * (p["pitch"] ** 2 / (np.pi * p["radius"] ** 2) - 1.34)
    uranium = 0.00223 * p["fuel_density"]
    fissile = uranium * p["enrichment"] / 100
    absorption = fissile * (p["fission"] + 99) + (uranium - fissile) * 2.7
    thermal = p["yield"] * fissile * p["fission"] / (absorption + water * (0.035 + 6.5e-5 * p["boron"]) + 0.04)
    doppler = 1 + 0.007 * (np.sqrt(p["fuel_temperature"]) - np.sqrt(300))
    resonance = p["resonance"] * (4.45 + 26.6 * np.sqrt(2 / (p["radius"] * p["fuel_density"]))) * doppler
    escape = np.exp(-(uranium - fissile) * resonance / (1.35 * water + 0.06))
    return 1.06 * thermal * escape / (1 + 0.012 / p["water_density"] ** 2)


CORE_MULTIPLICATION = {
    "enrichment": toleranced(3.2, 0.02),  # %
    "fuel_density": Normal(10.3, 0.06),  # g/cm³
    "radius": toleranced(0.41, 0.006),  # cm
    "pitch": toleranced(1.26, 0.005),  # cm
    "water_density": Uniform(0.70, 0.73),  # g/cm³
    "boron": Normal(1200, 25),  # ppm
    "fuel_temperature": Triangular(800, 900, 1050),  # K
    "fission": Normal(585, 4),  # barn
    "yield": Normal(2.43, 0.008),
    "resonance": about(1.0, 0.015),
}


def parcel_drop(p: dict) -> np.ndarray:
    """The peak shock in g to a dropped parcel. Its foam is elastic, then crushes at a steady stress, then packs."""
    energy = p["mass"] * GRAVITY * p["height"] / (0.012 * p["thickness"])
    elastic = p["plateau"] ** 2 / (2 * p["modulus"])
    packing = elastic + p["plateau"] * (0.6 - p["plateau"] / p["modulus"])
    squared = 2 * p["modulus"] * (np.minimum(energy, elastic) + 0.5 * np.maximum(energy - packing, 0))
    return np.sqrt(squared) * 0.012 / (p["mass"] * GRAVITY)


PARCEL_DROP = {
    "height": Weibull(1.8, 0.55),  # m
    "mass": Uniform(4, 6),  # kg
    "thickness": toleranced(0.04, 0.1),  # m
    "plateau": about(1.3e5, 0.15),  # Pa
    "modulus": about(2.0e6, 0.15),  # Pa
}


def heat_pump(p: dict) -> np.ndarray:
    """A home's electric load in kW. The coil frosts below 4 °C, and a heater takes over below the cut-out."""
    demand = np.maximum(p["heat_loss"] * (p["setpoint"] - p["outdoor"]) - p["gains"], 0)
    efficiency = p["carnot_share"] * 318 / (50 - p["outdoor"]) * np.where(p["outdoor"] < 4, 0.88, 1.0)
    pumped = np.where(p["outdoor"] > p["cut_out"], np.minimum(demand, 6 + 0.15 * p["outdoor"]), 0)
    return 0.05 + pumped / efficiency + demand - pumped


HEAT_PUMP = {
    "outdoor": Normal(3, 5),  # °C
    "setpoint": Triangular(18, 20.5, 23),  # °C
    "heat_loss": about(0.24, 0.2),  # kW/K
    "gains": Gamma.from_moments(0.8, 0.3),  # kW
    "carnot_share": Uniform(0.38, 0.5),
    "cut_out": Uniform(-9, -5),  # °C
}


def wing_drag(p: dict) -> np.ndarray:
    """A transonic wing's drag in counts. A ripple of about 1% stands for the noise of meshing each shape anew."""
    sweep = np.cos(np.radians(p["sweep"]))
    lift = 0.075 * (p["incidence"] + 1.5) * sweep / np.sqrt(1 - (p["mach"] * sweep) ** 2)
    critical = 0.95 / sweep - p["thickness"] / sweep**2 - lift / (10 * sweep**3) - 0.108
    friction = 0.91 / np.log10(p["reynolds"]) ** 2.58 * (1 + 2 * p["thickness"] + 60 * p["thickness"] ** 4)
    drag = friction + lift**2 / (np.pi * 9.5 * p["span_efficiency"]) + 20 * np.maximum(p["mach"] - critical, 0) ** 4
    mesh = np.sin(91733 * p["thickness"] + 977 * p["sweep"]) * np.sin(1409 * p["incidence"] + 50021 * p["mach"])
    return 1e4 * drag * (1 + 0.02 * mesh)


WING_DRAG = {
    "mach": Uniform(0.76, 0.82),
    "incidence": Normal(3.2, 0.3),  # degrees
    "thickness": toleranced(0.12, 0.05),
    "sweep": Normal(25, 0.3),  # degrees
    "reynolds": about(2.5e7, 0.15),
    "span_efficiency": Triangular(0.78, 0.85, 0.9),
}


def beam_line(p: dict) -> np.ndarray:
    """The r.m.s. offset in mm of a beam along 14 misaligned quadrupoles, with a steering error after each."""
    offset, angle, squares = 0.0, 0.0, 0.0
    for i in range(14):
        angle = angle - (-1) ** i * (offset - p[f"shift_{i}"]) / 3.6 + p[f"kick_{i}"]
        offset = offset + 5.0 * angle
        squares = squares + offset**2
    return np.sqrt(squares / 14)


BEAM_LINE = {
    **{f"shift_{i}": Normal(0, 0.15) for i in range(14)},  # mm
    **{f"kick_{i}": Uniform(-0.06, 0.06) for i in range(14)},  # mrad
}


def iced_conductor(p: dict) -> np.ndarray:
    """The spare share of a power line's strength under ice and wind. The tension is the root of a cubic."""
    weight = 16 + 900 * GRAVITY * np.pi * p["ice"] * (0.028 + p["ice"])
    wind = 0.65 * p["wind"] ** 2 * (0.028 + 2 * p["ice"])
    stretch = 3.3e7 * 350**2 / 24
    load, slack = stretch * (weight**2 + wind**2), stretch * (16 / 28e3) ** 2 - 36e3
    tension = np.cbrt(load)
    for _ in range(10):
        tension = tension - (tension**2 * (tension + slack) - load) / (3 * tension**2 + 2 * slack * tension)
    return 1 - tension / 125e3


ICED_CONDUCTOR = {
    "ice": Exponential(1 / 0.005),  # m
    "wind": Weibull(2.0, 11.0),  # m/s
}


def close_approach(p: dict) -> np.ndarray:
    """The clearance in m between a satellite and debris. They collide only in a small island of the inputs."""
    along = p["along_track"] + 900 * (p["drag_ratio"] - 1)
    across = 0.6 * along + 0.8 * p["cross_track"]
    radial = p["radial"] - 25 * (p["drag_ratio"] - 1)
    return np.hypot(across, radial) - 15


CLOSE_APPROACH = {
    "radial": Normal(70, 30),  # m
    "along_track": Normal(350, 250),  # m
    "cross_track": Normal(60, 50),  # m
    "drag_ratio": about(1.0, 0.2),
}


def canned_food(p: dict) -> np.ndarray:
    """The decades of spores killed at the centre of a can, beyond twelve. The hold of 70 minutes is summed in steps."""
    lethality = 0.0
    for minute in np.arange(1, 70, 2):
        centre = p["retort"] - 1.6 * (p["retort"] - p["initial"]) * 10 ** (-minute / p["heating_time"])
        lethality = lethality + 2 * 10 ** ((centre - 121.1) / p["z_value"])
    return lethality / p["d_value"] - 12


CANNED_FOOD = {
    "retort": Normal(121.5, 0.5),  # °C
    "initial": Uniform(50, 75),  # °C
    "heating_time": about(41, 0.07),  # minutes for a tenfold approach
    "z_value": Normal(10, 0.6),  # K
    "d_value": about(0.21, 0.18),  # minutes
}


def entry_corridor(p: dict) -> np.ndarray:
    """A capsule's least margin. A steep entry breaks the limit of load or of heat flux, and a shallow one of soak."""
    slope, speed = np.sin(np.radians(p["angle"])), p["speed"] / 11000
    load = p["speed"] ** 2 * slope / (2 * np.e * p["scale_height"] * GRAVITY)
    column = p["ballistic"] / 60 * 7200 / p["scale_height"]
    flux = 1000 * p["heating_factor"] * speed**3 * np.sqrt(column * slope / 0.14)
    soak = 24 * p["heating_factor"] * speed**2 * np.sqrt(p["ballistic"] / 60 * p["scale_height"] / 7200 * 0.14 / slope)
    return np.minimum.reduce([1 - load / 58, 1 - flux / 1400, 1 - soak / (33.5 * p["shield"])])


ENTRY_CORRIDOR = {
    "angle": Normal(8.2, 0.45),  # degrees
    "speed": Normal(11000, 40),  # m/s
    "scale_height": Normal(7200, 280),  # m
    "ballistic": about(60, 0.04),  # kg/m²
    "heating_factor": about(1.0, 0.06),
    "shield": toleranced(1.0, 0.08),
}


def chip_timing(p: dict) -> np.ndarray:
    """The lesser of the set-up and hold slacks of a pipeline stage, in ps. Slow gates break one, and fast the other."""

    def delay(threshold: np.ndarray) -> np.ndarray:
        drive = 0.06 * np.logaddexp(0, (p["supply"] - threshold) / 0.06)
        return 6.0 * p["gate_length"] * p["supply"] / drive**1.3

    setup = 520 + p["skew"] - 22 * delay(p["threshold"]) - 60 * p["wire"] - p["jitter"]
    hold = 5 * delay(p["threshold"] + p["mismatch"]) + 10 * p["wire"] - p["skew"] - 25
    return np.minimum(setup, hold)


CHIP_TIMING = {
    "supply": Triangular(0.76, 0.8, 0.83),  # V
    "threshold": Normal(0.35, 0.02),  # V
    "mismatch": Normal(0, 0.02),  # V
    "gate_length": Normal(1.0, 0.04),
    "wire": about(1.0, 0.12),
    "skew": Normal(0, 11),  # ps
    "jitter": Gumbel.from_moments(15, 5),  # ps
}


def hall_evacuation(p: dict) -> np.ndarray:
    """The seconds to spare between the last person's leaving a hall and the smoke's reaching head height."""
    plume = 0.064 * p["entrainment"] * p["fire_growth"] ** (1 / 3)
    filling = (2.5 * 600 / plume * (2.0 ** (-2 / 3) - 6.0 ** (-2 / 3))) ** 0.6
    alarm = np.sqrt(p["detected_at"] / p["fire_growth"])
    queue = 600 * p["crowding"] / (p["door_flow"] * 2.4 * p["doors_in_use"])
    return filling * p["model_error"] - alarm - p["reaction"] - queue


HALL_EVACUATION = {
    "fire_growth": about(0.012, 0.6),  # kW/s²
    "entrainment": about(1.0, 0.1),
    "detected_at": Uniform(30, 120),  # kW
    "reaction": about(60, 0.4),  # s
    "crowding": Gamma.from_moments(0.45, 0.12),  # people/m²
    "door_flow": Normal(1.3, 0.1),  # people/m/s
    "doors_in_use": Beta(12, 3),
    "model_error": about(1.0, 0.08),
}


def blade_creep(p: dict) -> np.ndarray:
    """One less the creep damage to a cooled turbine blade in 12,000 hours, by the Larson-Miller rule."""
    resistance = 1 / p["gas_transfer"] + p["coating"] / 1.2 + 1 / p["coolant_transfer"]
    film = p["gas"] - p["film"] * (p["gas"] - p["coolant"])
    metal = p["coolant"] + (film - p["coolant"]) / (p["coolant_transfer"] * resistance)
    stress = 200 * p["speed"] ** 2 / p["section"]
    hours = 10 ** ((43500 - 7000 * np.log10(stress)) / metal - 20) * p["scatter"]
    return 1 - 12000 / hours


BLADE_CREEP = {
    "gas": Normal(1600, 18),  # K
    "coolant": Normal(820, 10),  # K
    "film": Beta.from_moments(0.3, 0.02),
    "gas_transfer": about(3000, 0.08),  # W/m²/K
    "coolant_transfer": about(2600, 0.07),  # W/m²/K
    "coating": Triangular(1.5e-4, 2.5e-4, 3e-4),  # m
    "speed": Normal(1.0, 0.008),
    "section": toleranced(1.0, 0.06),
    "scatter": about(1.0, 0.35),
}


def smooth() -> list[Simulator]:
    """Smooth models of 3 to 10 inputs, with their means and Sobol indices."""
    # From tensor Gauss rules for SciPy's densities. A coarser rule agrees to 1e-9 of each mean and 2e-7 in each index.
    return [
        Simulator(
            "neutrino survival",
            neutrino_survival,
            NEUTRINO_SURVIVAL,
            0.6073331665,
            ([0.95196, 0.00169, 0.00081], [0.99750, 0.04671, 0.00136]),
        ),
        Simulator(
            "reef saturation",
            reef_saturation,
            REEF_SATURATION,
            2.834464857,
            ([0.78789, 0.05582, 0.09027, 0.06192], [0.79157, 0.05731, 0.09172, 0.06351]),
        ),
        Simulator(
            "fish stock",
            fish_stock,
            FISH_STOCK,
            577.566041,
            ([0.31558, 0.46864, 0.02050, 0.11162, 0.02792], [0.36208, 0.47741, 0.04273, 0.14176, 0.04546]),
        ),
        Simulator(
            "tumour control",
            tumour_control,
            TUMOUR_CONTROL,
            0.6876924991,
            ([0.64655, 0.06009, 0.02487, 0.09520, 0.05079], [0.76203, 0.10590, 0.04453, 0.16090, 0.08972]),
        ),
        Simulator(
            "sounding rocket",
            sounding_rocket,
            SOUNDING_ROCKET,
            17.70434957,
            (
                [0.08089, 0.14062, 0.08596, 0.64977, 0.03977, 0.00004],
                [0.08108, 0.14222, 0.08729, 0.65239, 0.03994, 0.00004],
            ),
        ),
        Simulator(
            "century warming",
            century_warming,
            CENTURY_WARMING,
            2.150963541,
            (
                [0.61221, 0.12456, 0.10481, 0.03139, 0.05592, 0.00033, 0.03996],
                [0.63956, 0.13026, 0.10961, 0.03850, 0.06537, 0.00042, 0.04752],
            ),
        ),
        Simulator(
            "fusion power",
            fusion_power,
            FUSION_POWER,
            587.1867272,
            (
                [0.87541, 0.02763, 0.00831, 0.00311, 0.00082, 0.03316, 0.02387, 0.00245],
                [0.89968, 0.03663, 0.01017, 0.00320, 0.00085, 0.04162, 0.03001, 0.00333],
            ),
        ),
        Simulator(
            "core multiplication",
            core_multiplication,
            CORE_MULTIPLICATION,
            1.054121097,
            (
                [0.07378, 0.00080, 0.00777, 0.01014, 0.07551, 0.10675, 0.05007, 0.12585, 0.16784, 0.38131],
                [0.07379, 0.00083, 0.00782, 0.01018, 0.07561, 0.10678, 0.05008, 0.12586, 0.16785, 0.38138],
            ),
        ),
    ]


def rough() -> list[Simulator]:
    """Models with kinks, jumps, noise or many inputs, with their means."""
    # From 12 of SciPy's scrambled Sobol nets of 2**19 points. The relative standard errors are below 2e-5.
    return [
        Simulator("parcel drop", parcel_drop, PARCEL_DROP, 37.94109),
        Simulator("heat pump", heat_pump, HEAT_PUMP, 1.521419),
        Simulator("wing drag", wing_drag, WING_DRAG, 152.8147),
        Simulator("beam line", beam_line, BEAM_LINE, 1.051109),
    ]


def margins() -> list[Simulator]:
    """Limit states, with P(f < 0). The entry corridor has three ways to fail, and the chip has two."""
    # From importance sampling with 12 sets of SciPy's Sobol nets, in normal scores. The proposals are normal mixtures
    # about the design points, or fitted to a pilot's failures. The relative standard errors are below 0.1%.
    return [
        Simulator("iced conductor", iced_conductor, ICED_CONDUCTOR, 7.848e-05),
        Simulator("close approach", close_approach, CLOSE_APPROACH, 4.471e-04),
        Simulator("canned food", canned_food, CANNED_FOOD, 7.432e-06),
        Simulator("entry corridor", entry_corridor, ENTRY_CORRIDOR, 5.534e-05),
        Simulator("chip timing", chip_timing, CHIP_TIMING, 1.177e-05),
        Simulator("hall evacuation", hall_evacuation, HALL_EVACUATION, 6.339e-04),
        Simulator("blade creep", blade_creep, BLADE_CREEP, 5.088e-06),
    ]
