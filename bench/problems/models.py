"""Smooth engineering models over uniform inputs, with references from product Gauss rules.

The borehole is Harper and Gupta's (1983), the circuit and the piston are Ben-Ari and Steinberg's (2007), and the last
is Ishigami and Homma's (1990).
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from bench.problems.cube import Problem, standard_set


def model(name: str, formula: Callable, inputs: list[tuple[float, float, int]]) -> Problem:
    """Each input has its limits, and the number of Gauss nodes that resolve it."""
    low, high, counts = np.array(inputs).T
    rules = [np.polynomial.legendre.leggauss(int(count)) for count in counts]
    first, *rest = (a + (b - a) * (nodes + 1) / 2 for a, b, (nodes, _) in zip(low, high, rules, strict=True))
    grid, weights = np.meshgrid(*rest, indexing="ij", sparse=True), [weights / 2 for _, weights in rules]
    means = [functools.reduce(np.dot, weights[:0:-1], formula(x, *grid)) for x in first]
    return Problem(name, len(inputs), lambda u: formula(*(low + (high - low) * u).T), float(weights[0] @ means))


def borehole(radius, reach, upper, upper_head, lower, lower_head, length, conductivity):
    resistance = np.log(reach / radius) * (1 / upper + 1 / lower) + 2 * length / (radius**2 * conductivity)
    return 2 * math.pi * (upper_head - lower_head) / resistance


def circuit(base_1, base_2, feedback, collector_1, collector_2, beta):
    load, bias = beta * (collector_2 + 9), 12 * base_2 / (base_1 + base_2)
    return (load * (bias + 0.74 * (1 + feedback / collector_1)) + 11.35 * feedback) / (load + feedback)


def piston(mass, area, volume, spring, pressure, ambient, filling):
    force, energy = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume * ambient / filling
    stroke = (np.sqrt(force**2 + 4 * spring * energy) - force) / (2 * spring)
    return 2 * math.pi * np.sqrt(mass / (spring + energy / stroke**2))


def smooth() -> list[Problem]:
    """The four models, and the four smooth families of Genz."""
    well = [(0.05, 0.15, 12), (100, 50000, 200), (63070, 115600, 5), (990, 1110, 1), (63.1, 116, 7), (700, 820, 1)]
    amplifier = [(50, 150, 14), (25, 70, 12), (0.5, 3, 6), (1.2, 2.5, 12), (0.25, 1.2, 6), (50, 300, 22)]
    cylinder = [(30, 60, 10), (0.005, 0.02, 28), (0.002, 0.01, 24), (1000, 5000, 24), (90000, 110000, 6)]

    def ishigami(u: np.ndarray) -> np.ndarray:
        x, y, z = (math.pi * (2 * u - 1)).T
        return np.sin(x) + 7 * np.sin(y) ** 2 + z**4 * np.sin(x) / 10

    return [
        model("borehole", borehole, [*well, (1120, 1680, 9), (9855, 12045, 6)]),
        model("circuit", circuit, amplifier),
        model("piston", piston, [*cylinder, (290, 296, 4), (340, 360, 4)]),
        Problem("Ishigami", 3, ishigami, 3.5),
        *standard_set()[:4],
    ]
