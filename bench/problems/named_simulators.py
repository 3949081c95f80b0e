"""Quick stand-ins for slow models, with named inputs and known answers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from xpmc import Beta, Gamma, Gumbel, LogNormal, Normal, Triangular, Truncated, Uniform, Weibull


class Simulator(NamedTuple):
    name: str
    f: Callable
    inputs: dict
    exact: float
    indices: tuple | None = None  # First-order and total, in the order of the inputs.


def about(median: float, sigma: float) -> LogNormal:
    """A lognormal with this median, whose logarithm has the standard deviation `sigma`."""
    return LogNormal(np.log(median), sigma)


def toleranced(nominal: float, share: float) -> Truncated:
    """A part within ±`share` of its nominal value. The limits are three standard deviations out."""
    return Truncated(Normal(nominal, nominal * share / 3), nominal * (1 - share), nominal * (1 + share))


def isolator(p: dict) -> np.ndarray:
    """The share of a fan's shaking force at 12 Hz that its mounts pass to the floor."""
    ratio = 2 * np.pi * 12 * np.sqrt(p["mass"] / p["stiffness"])
    loss = (2 * p["damping"] * ratio) ** 2
    return np.sqrt((1 + loss) / ((1 - ratio**2) ** 2 + loss))


ISOLATOR = {"mass": Uniform(180, 260), "stiffness": toleranced(4.5e5, 0.3), "damping": Triangular(0.04, 0.08, 0.16)}


def outbreak(p: dict) -> np.ndarray:
    """The share of a town that has caught a disease by day 60, from an SEIR model in RK4 steps of 1.5 days."""

    def rates(y: np.ndarray) -> np.ndarray:
        caught = p["reproduction"] / p["infectious"] * y[0] * y[2]
        onset = y[1] / p["latent"]
        return np.array([-caught, caught - onset, onset - y[2] / p["infectious"]])

    y, h = np.array([1 - p["seed"], p["seed"], 0 * p["seed"]]), 1.5
    for _ in range(40):
        a = rates(y)
        b = rates(y + h / 2 * a)
        c = rates(y + h / 2 * b)
        y = y + h / 6 * (a + 2 * b + 2 * c + rates(y + h * c))
    return 1 - y[0]


OUTBREAK = {
    "reproduction": Triangular(1.4, 2.1, 3.2),
    "latent": Uniform(2.5, 5.5),
    "infectious": Truncated(Normal(5, 1), 3, 8),
    "seed": about(4e-4, 0.5),
}


def oral_dose(p: dict) -> np.ndarray:
    """The plasma level in mg/L, 12 hours after a 400 mg tablet, in one compartment."""
    size = p["weight"] / 70
    volume = p["volume"] * size
    removal = p["clearance"] * size**0.75 / volume
    slow, gap = np.minimum(removal, p["absorption"]), np.abs(removal - p["absorption"])
    # This is the usual difference of exponentials, in a form that holds where the two rates meet.
    return 400 * p["available"] / volume * p["absorption"] * 12 * np.exp(-12 * slow) * special.exprel(-12 * gap)


ORAL_DOSE = {
    "clearance": about(6, 0.35),
    "volume": about(45, 0.25),
    "absorption": about(1.1, 0.5),
    "available": Beta(14, 5),
    "weight": Truncated(Normal(76, 15), 42, 135),
}


def solute_front(p: dict) -> np.ndarray:
    """A decaying solute at a well 60 m from its source after 6 years, as a share of the source's level."""
    retardation = 1 + 1.7 * p["sorption"] / p["porosity"]
    speed = 365 * p["conductivity"] * p["gradient"] / (p["porosity"] * retardation)
    dispersion = p["dispersivity"] * speed
    front = np.sqrt(speed**2 + 4 * p["decay"] * dispersion)
    width = 2 * np.sqrt(6 * dispersion)
    terms = (
        30 * (speed + side * front) / dispersion + special.log_ndtr(-np.sqrt(2) * (60 + side * 6 * front) / width)
        for side in (-1, 1)
    )
    return sum(map(np.exp, terms))


SOLUTE_FRONT = {
    "conductivity": about(3, 0.5),
    "gradient": Uniform(0.003, 0.006),
    "porosity": Beta(28, 72),
    "dispersivity": Triangular(3, 6, 12),
    "sorption": Uniform(0.05, 0.2),
    "decay": Gamma(6, 100),
}


def lens_coating(p: dict) -> np.ndarray:
    """The percentage of green light that three layers on glass reflect. Thicknesses are in nm."""
    admittance = p["glass"] + 0j
    for layer in ("inner", "middle", "outer"):
        index = p[f"{layer} index"]
        phase = 2 * np.pi * index * p[f"{layer} thickness"] / 550
        cos, sin = np.cos(phase), 1j * np.sin(phase)
        admittance = (admittance * cos + index * sin) / (cos + admittance / index * sin)
    return 100 * np.abs((1 - admittance) / (1 + admittance)) ** 2


LENS_COATING = {
    "outer thickness": Normal(99.6, 4),
    "middle thickness": Normal(131, 5),
    "inner thickness": Normal(83.3, 4),
    "outer index": Uniform(1.37, 1.39),
    "middle index": Triangular(2.0, 2.1, 2.15),
    "inner index": Normal(1.65, 0.02),
    "glass": Uniform(1.51, 1.53),
}


def active_filter(p: dict) -> np.ndarray:
    """The gain in dB at 1.05 kHz of a Sallen-Key low-pass filter with a Q near 3, and a slow amplifier."""
    s = 2j * np.pi * 1050
    gain = 1 / (p["Rg"] / (p["Rg"] + p["Rf"]) + s / (2 * np.pi * p["bandwidth"]))
    first = (p["R1"] + p["R2"]) * p["C2"] + p["R1"] * p["C1"] * (1 - gain)
    return 20 * np.log10(np.abs(gain / (1 + s * first + s**2 * p["R1"] * p["R2"] * p["C1"] * p["C2"])))


ACTIVE_FILTER = {
    "R1": toleranced(16e3, 0.05),
    "R2": toleranced(16e3, 0.05),
    "C1": Uniform(9.5e-9, 10.5e-9),
    "C2": Uniform(9.5e-9, 10.5e-9),
    "Rf": toleranced(16.5e3, 0.05),
    "Rg": toleranced(10e3, 0.05),
    "bandwidth": about(5e5, 0.25),
}


def chip_temperature(p: dict) -> np.ndarray:
    """A processor's temperature in °C, from a network of its die, its heat sink, the board and a regulator."""
    paste = 4e-4 * p["paste conductivity"] / p["paste thickness"]
    links = {(0, 1): paste, (0, 2): p["solder"], (2, 3): p["copper"]}
    to_air = {1: 0.9 * p["air speed"] ** 0.6, 2: 0.15 + 0.12 * np.sqrt(p["air speed"]), 3: 0.02}
    matrix = np.zeros((len(paste), 4, 4))
    for (i, j), conductance in links.items():
        matrix[:, [i, j], [i, j]] += conductance[:, None]
        matrix[:, [i, j], [j, i]] -= conductance[:, None]
    for i, conductance in to_air.items():
        matrix[:, i, i] += conductance
    heat = np.zeros((len(paste), 4, 1))
    heat[:, 0, 0], heat[:, 3, 0] = p["power"], p["power"] * (1 / p["efficiency"] - 1)
    return p["ambient"] + np.linalg.solve(matrix, heat)[:, 0, 0]


CHIP_TEMPERATURE = {
    "power": Gamma.from_moments(55, 8),
    "ambient": Gumbel.from_moments(27, 4),
    "air speed": Triangular(0.8, 2.5, 3.5),
    "paste conductivity": Uniform(1.5, 4),
    "paste thickness": about(1.2e-4, 0.3),
    "solder": Normal(0.5, 0.05),
    "copper": Uniform(0.2, 0.5),
    "efficiency": Beta(90, 10),
}


def hydrogen_cost(p: dict) -> np.ndarray:
    """The levelised cost of a kilogram of hydrogen from an electrolyser. Costs of plant are per kW."""
    rate = np.log1p(p["discount"])
    annuity = p["life"] * special.exprel(-rate * p["life"])
    hours = 8760 * p["utilisation"]
    energy = p["consumption"] * (1 + p["degradation"] * p["stack life"] / 2)
    capital = p["plant"] * (1 + p["installation"]) * np.exp(rate * p["build time"] / 2)
    yearly = capital / annuity + p["plant"] * (p["upkeep"] + p["stack share"] * hours / p["stack life"])
    return energy * (yearly / hours + p["electricity"])


HYDROGEN_COST = {
    "electricity": LogNormal.from_moments(0.05, 0.014),
    "plant": Triangular(700, 1100, 2000),
    "utilisation": Truncated(Normal(0.55, 0.12), 0.3, 0.9),
    "discount": Uniform(0.05, 0.11),
    "life": Uniform(18, 30),
    "consumption": Normal(53, 2),
    "degradation": Uniform(1e-6, 2.5e-6),
    "stack life": Triangular(5e4, 7e4, 9e4),
    "stack share": Beta(12, 28),
    "installation": Gamma.from_moments(0.4, 0.12),
    "upkeep": Uniform(0.02, 0.04),
    "build time": Weibull(4, 2.2),
}


def storm_cover(p: dict) -> np.ndarray:
    """What a reinsurer pays of a year's worst storm, in millions: the loss above 20, up to 60."""
    damage = special.ndtr(np.log(np.maximum(p["gust"], 1) / p["resistance"]) / 0.3)
    loss = p["exposure"] * p["insured"] * damage * p["price surge"]
    return np.clip(loss - 20, 0, 60)


STORM_COVER = {
    "gust": Gumbel.from_moments(36, 6),
    "resistance": about(68, 0.08),
    "exposure": Normal(1200, 100),
    "insured": Beta(16, 4),
    "price surge": Triangular(1, 1.1, 1.4),
}


def island_grid(p: dict) -> np.ndarray:
    """An hour's cost of power. The wind farm cuts out in a gale, and each 8 MW diesel has a cost to start."""
    wind = 14 * np.clip((p["wind"] ** 3 - 27) / (12**3 - 27), 0, 1) * (p["wind"] < 22)
    short = np.maximum(p["demand"] - wind - 6 * p["sun"], 0)
    return p["fuel"] * short + p["start"] * np.ceil(short / 8)


ISLAND_GRID = {
    "demand": Normal(19, 3.5),
    "wind": Weibull(2, 9),
    "sun": Beta(2, 2.5),
    "fuel": about(190, 0.15),
    "start": Uniform(400, 700),
}


def quench_time(p: dict) -> np.ndarray:
    """The seconds that a steel ball takes to cool to 200 °C, with a 2% ripple like that of remeshing."""
    biot = p["film"] * p["radius"] / p["conductivity"]
    lag = 7850 * p["heat capacity"] * p["radius"] / (3 * p["film"]) * (1 + biot / 5)
    time = lag * np.log((p["furnace"] - p["bath"]) / (200 - p["bath"]))
    mesh = (7.31e6 * p["radius"] + 9173 * biot + 37.7 * p["furnace"]) % 1
    return time * (1 + 0.04 * (mesh - 0.5))


QUENCH_TIME = {
    "radius": Uniform(0.018, 0.022),
    "film": about(900, 0.25),
    "conductivity": Normal(30, 2),
    "heat capacity": Normal(620, 25),
    "furnace": Triangular(820, 850, 880),
    "bath": Uniform(40, 80),
}


def river_nitrate(p: dict) -> np.ndarray:
    """The nitrate in mg/L at a river's mouth. Each of ten reaches adds water and nitrate, and removes a share."""
    flow, load = 2.0, 2.0
    for i in range(1, 11):
        flow = flow + p[f"inflow {i}"]
        load = (load + p[f"inflow {i}"] * p[f"nitrate {i}"]) * (1 - p[f"removal {i}"])
    return load / flow


RIVER_NITRATE = {
    f"{name} {i}": dist
    for i in range(1, 11)
    for name, dist in (
        ("inflow", Gamma.from_moments(1.3 - 0.06 * i, 0.45 - 0.02 * i)),
        ("nitrate", about(9 if i % 2 else 3, 0.3 if i % 2 else 0.5)),
        ("removal", Beta(2, 24)),
    )
}


def quay_runup(p: dict) -> np.ndarray:
    """The height in m of a sloping quay's crest above the run-up of the year's worst waves."""
    length = 9.81 * p["period"] ** 2 / (2 * np.pi)
    breaker = 0.25 * np.sqrt(length / p["wave height"])
    return 10.5 - 3.2 * p["wave height"] * np.tanh(0.5 * breaker)


QUAY_RUNUP = {"wave height": Weibull(2.6, 2.1), "period": about(8, 0.14)}


def loop_stability(p: dict) -> np.ndarray:
    """The phase margin beyond 20°, of a PI loop about a process with a lag and a dead time."""
    gain, reset = 1.6 * p["process gain"] * p["valve gain"], 40
    half = (gain**2 - 1) / (2 * p["lag"] ** 2)
    crossover = np.sqrt(half + np.hypot(half, gain / (reset * p["lag"])))
    phase = np.arctan(crossover * reset) - np.arctan(crossover * p["lag"]) - crossover * p["dead time"]
    return 70 + np.degrees(phase)


LOOP_STABILITY = {
    "process gain": about(1.2, 0.18),
    "valve gain": Uniform(0.8, 1.2),
    "lag": about(45, 0.15),
    "dead time": Gamma.from_moments(8, 1.8),
}


def pier_scour(p: dict) -> np.ndarray:
    """The depth in m of a bridge's piles below the scour hole of the year's worst flood."""
    unit_flow = np.maximum(p["flood"], 1) / p["width"]
    depth = (unit_flow * p["roughness"] / np.sqrt(p["slope"])) ** 0.6
    froude = unit_flow / np.sqrt(9.81 * depth**3)
    skew = (np.cos(p["attack"]) + 4 * np.sin(p["attack"])) ** 0.65
    return 5.2 - 2 * p["model error"] * skew * 1.5**0.65 * depth**0.35 * froude**0.43


PIER_SCOUR = {
    "flood": Gumbel.from_moments(600, 210),
    "width": Normal(80, 4),
    "roughness": Triangular(0.025, 0.032, 0.045),
    "slope": about(0.001, 0.2),
    "attack": Uniform(0, 0.25),
    "model error": LogNormal.from_moments(0.8, 0.16),
}


def corroded_pipe(p: dict) -> np.ndarray:
    """A pipeline's burst pressure less its load in MPa, after a defect has grown for ten years. Lengths are in mm."""
    lost = np.minimum((p["depth"] + 10 * p["growth"]) / p["wall"], 1)
    bulging = np.sqrt(1 + 0.31 * p["length"] ** 2 / (610 * p["wall"]))
    intact = 2 * p["wall"] * p["strength"] / (610 - p["wall"])
    return p["model error"] * intact * (1 - lost) / (1 - lost / bulging) - p["pressure"]


CORRODED_PIPE = {
    "wall": Normal(9.5, 0.2),
    "strength": LogNormal.from_moments(560, 20),
    "depth": Truncated(Normal(2.2, 0.6), 0, 6),
    "growth": Weibull(2.2, 0.14),
    "length": about(160, 0.3),
    "pressure": Gumbel.from_moments(8.2, 0.35),
    "model error": Normal(1.05, 0.07),
}


def runway_overrun(p: dict) -> np.ndarray:
    """The metres of a wet runway that are left when an airliner stops."""
    density = 1000 * p["air pressure"] / (287 * (273 + p["temperature"]))
    airspeed = np.sqrt(2 * 9.81 * p["mass"] / (density * 123 * 1.75)) + p["excess speed"]
    speed = airspeed - p["headwind"]
    braking = 9.81 * (0.85 * p["friction"] * p["antiskid"] + p["uphill"]) + p["reverse thrust"] / p["mass"]
    drag = density * 123 * p["drag"] / (2 * p["mass"])
    roll = np.log1p(drag * speed**2 / np.maximum(braking, 0.05)) / (2 * drag)
    return 2400 - p["touchdown"] - speed * p["delay"] - roll


RUNWAY_OVERRUN = {
    "mass": Triangular(5e4, 6e4, 6.6e4),
    "air pressure": Normal(100, 0.9),
    "temperature": Normal(14, 8),
    "excess speed": Normal(2.5, 2),
    "headwind": Truncated(Normal(3, 3.5), -5, 18),
    "touchdown": Gumbel.from_moments(450, 110),
    "delay": about(2, 0.35),
    "friction": Beta.from_moments(0.3, 0.045),
    "antiskid": Uniform(0.8, 0.95),
    "reverse thrust": Weibull(5, 4.5e4),
    "drag": Uniform(0.1, 0.16),
    "uphill": Uniform(-0.008, 0.008),
}


def dosing_window(p: dict) -> np.ndarray:
    """The lesser log margin of a drug taken twice daily: its trough above 1.5 mg/L, and its peak below 32."""
    left = np.exp(-12 * p["clearance"] / p["volume"])
    peak = 500 * p["available"] * p["potency"] / (p["volume"] * (1 - left))
    return np.minimum(np.log(peak / 1.5) - 12 * p["clearance"] / p["volume"], np.log(32 / peak))


DOSING_WINDOW = {
    "clearance": about(3.2, 0.25),
    "volume": about(60, 0.2),
    "available": Beta(30, 6),
    "potency": toleranced(1, 0.08),
}


def drive_shaft(p: dict) -> np.ndarray:
    """The least relative margin of a steel shaft with a disc at midspan: against yield, twist and whirl."""
    inertia = np.pi * p["diameter"] ** 4 / 64
    moment = (p["side load"] + 9.81 * p["disc mass"]) * p["span"] / 4
    stress = np.sqrt(moment**2 + 0.75 * p["torque"] ** 2) * p["diameter"] / (2 * inertia)
    twist = p["torque"] * p["span"] * 1.3 / (p["modulus"] * inertia)
    flexibility = p["span"] ** 3 / (48 * p["modulus"] * inertia) + 1 / (2 * p["bearing stiffness"])
    whirl = p["speed"] * np.sqrt(p["disc mass"] * flexibility)
    return 1 - np.maximum.reduce([stress / p["yield strength"], twist / 0.043, whirl / 0.8])


DRIVE_SHAFT = {
    "diameter": toleranced(0.05, 0.01),
    "span": Uniform(0.79, 0.81),
    "modulus": Normal(2.05e11, 6e9),
    "yield strength": LogNormal.from_moments(2.8e8, 2.2e7),
    "torque": Gumbel.from_moments(1400, 190),
    "side load": LogNormal.from_moments(6500, 1500),
    "disc mass": Normal(40, 2),
    "bearing stiffness": about(1.2e7, 0.3),
    "speed": Normal(222, 9),
}


def smooth() -> list[Simulator]:
    """Smooth models, with their means and Sobol indices."""
    # From tensor Gauss rules for SciPy's distributions. A coarser rule agrees to a relative 2e-8 in each mean,
    # and to 2e-6 in each index.
    return [
        Simulator("isolator", isolator, ISOLATOR, 0.600730529, (
            (0.5270, 0.4457, 0.0041),
            (0.5501, 0.4688, 0.0044),
        )),
        Simulator("outbreak", outbreak, OUTBREAK, 0.351870412, (
            (0.6614, 0.1143, 0.1090, 0.0547),
            (0.7195, 0.1477, 0.1410, 0.0680),
        )),
        Simulator("oral dose", oral_dose, ORAL_DOSE, 1.49013474, (
            (0.7566, 0.0240, 0.0216, 0.0664, 0.0680),
            (0.8143, 0.0469, 0.0243, 0.0828, 0.0967),
        )),
        Simulator("solute front", solute_front, SOLUTE_FRONT, 0.452736358, (
            (0.7360, 0.1146, 0.0246, 0.0019, 0.0679, 0.0173),
            (0.7720, 0.1350, 0.0302, 0.0057, 0.0814, 0.0215),
        )),
        Simulator("lens coating", lens_coating, LENS_COATING, 0.17532776, (
            (0.1426, 0.0451, 0.0051, 0.0368, 0.0013, 0.3387, 0.0074),
            (0.5273, 0.3799, 0.0520, 0.0494, 0.0616, 0.3595, 0.0091),
        )),
        Simulator("active filter", active_filter, ACTIVE_FILTER, 16.7525565, (
            (0.0020, 0.0607, 0.1539, 0.5413, 0.1101, 0.1108, 0.0003),
            (0.0032, 0.0653, 0.1652, 0.5572, 0.1149, 0.1157, 0.0004),
        )),
        Simulator("chip temperature", chip_temperature, CHIP_TEMPERATURE, 68.2745339, (
            (0.4040, 0.1793, 0.3437, 0.0254, 0.0288, 0.0002, 0.0000, 0.0074),
            (0.4126, 0.1793, 0.3512, 0.0281, 0.0316, 0.0003, 0.0000, 0.0078),
        )),
        Simulator("hydrogen cost", hydrogen_cost, HYDROGEN_COST, 5.72784983, (
            (0.3899, 0.2462, 0.2045, 0.0651, 0.0079, 0.0294, 0.0042, 0.0000, 0.0034, 0.0213, 0.0049, 0.0014),
            (0.3906, 0.2611, 0.2193, 0.0722, 0.0088, 0.0308, 0.0045, 0.0002, 0.0036, 0.0240, 0.0054, 0.0018),
        )),
    ]  # fmt: skip


def rough() -> list[Simulator]:
    """Models with kinks, jumps, numerical noise or 30 inputs, with their means."""
    # From eight of SciPy's scrambled Sobol nets, of 2**18 to 2**22 points. Relative standard errors are below 5e-6.
    return [
        Simulator("storm cover", storm_cover, STORM_COVER, 13.56074),
        Simulator("island grid", island_grid, ISLAND_GRID, 3195.048),
        Simulator("quench time", quench_time, QUENCH_TIME, 72.04188),
        Simulator("river nitrate", river_nitrate, RIVER_NITRATE, 3.429125),
    ]


def margins() -> list[Simulator]:
    """Limit states, with P(f < 0). The dosing window has two ways to fail, and the drive shaft has three."""
    # From importance sampling in normal space, by a mixture about every design point with one wide part at the origin.
    # Each part took eight Sobol nets of 2**17 to 2**19 points. Relative standard errors are below 0.1%.
    # For the runway, the touchdown point was integrated exactly, and the rest drawn from a fitted normal.
    return [
        Simulator("quay runup", quay_runup, QUAY_RUNUP, 2.804e-06),
        Simulator("loop stability", loop_stability, LOOP_STABILITY, 2.382e-05),
        Simulator("pier scour", pier_scour, PIER_SCOUR, 2.248e-03),
        Simulator("corroded pipe", corroded_pipe, CORRODED_PIPE, 1.398e-04),
        Simulator("runway overrun", runway_overrun, RUNWAY_OVERRUN, 6.465e-06),
        Simulator("dosing window", dosing_window, DOSING_WINDOW, 3.053e-04),
        Simulator("drive shaft", drive_shaft, DRIVE_SHAFT, 6.388e-04),
    ]
