"""The calls behind the files in tests/data/format-3. Never change one. They take what those of format 1 do."""

import functools
import pickle
from pathlib import Path

import numpy as np
from scipy import special, stats

import xpmc
from tests.released.calls import CALLS as FIRST
from tests.released.calls import CONTROLS, DRAWN_PLAINLY, call_option, figures, integral, mean, peak, wave
from tests.released.calls_2 import CALLS as SECOND
from tests.released.calls_2 import FOUR, POSTERIOR, of_level, total

DATA = Path(__file__).parent.parent / "data" / "format-3"
CUBE, SIX, WIDE = xpmc.Uniform(np.zeros(3), 1), xpmc.Normal(np.zeros(6)), xpmc.Normal(np.zeros(129))
SEEN = np.array([1.5, -1.0, 0.3, 2.0, -2.2])
SHORT = {"n": 2048, "block_size": 256}


def funnel(z):
    """The last input is the log of the others' scale."""
    return -total((np.exp(z[:, 5:] / 2) * z[:, :5] - SEEN) ** 2) / 0.08


def flat_top(z):
    """Laplace's method fails on it, so a transport is fitted to particles."""
    return -total((5 * (z - 1)) ** 4)


def slanted_ridge(z):
    """Two contrasts follow curves in a third, and none lies along an axis."""
    u = z - total(z)[:, None] / 3
    return -((u[:, 1] - 0.7 * u[:, 0] ** 2 + 0.5) ** 2 + (u[:, 2] - np.sin(u[:, 0])) ** 2) / 0.005


def bell(z):
    return -50 * total((z.reshape(len(z), -1) - 1) ** 2)


def two_bells(z):
    return np.logaddexp(bell(z), bell(-z))


def crease(x):
    return 1 + np.abs(x[:, 0] - x[:, 1]) ** 3 * (1 + x[:, 2])


def bent_option(z):
    return call_option(z) + np.tanh(z[:, 0] - z[:, 1]) / 1e4


def failing(x):
    return np.where(x[:, 0] + x[:, 1] > 1.7, np.nan, total(x))


def around_mu(p):
    return [xpmc.Normal(p["mu"], p["tau"])] * 2


def spread(p):
    return {"square": p["theta"] ** 2, "tau": p["tau"] * p["scale"]}


def settlement(p):
    clay, sand, snow = p["soil"]["clay"], p["soil"]["sand"], p["snow"]
    return (2 + clay + sand) * (1 + total(p["wind"])) * (1 + np.abs(snow) ** 3) + np.abs(snow - clay) ** 3 / 10


def every_input(p):
    return sum(total(np.tanh(x).reshape(len(x), -1)) for x in p.values())


GROUPS = {"mu": xpmc.Normal(1, 2), "tau": xpmc.HalfNormal(1), "scale": 3.0, "theta": around_mu}
SOIL = xpmc.Joint({"clay": xpmc.Normal(), "sand": xpmc.Normal()}, correlation=0.5)
SITE = {"soil": SOIL, "wind": xpmc.Normal([0, 0]), "snow": xpmc.Normal()}
NEW_FAMILIES = {"half": xpmc.HalfNormal(2), "path": xpmc.BrownianMotion([0.5, 1, 3], start=1, drift=-0.5, volatility=2)}
TIED = xpmc.Joint({"a": xpmc.Normal(), "b": xpmc.Exponential(), "c": 2.0}, correlation={("a", "b"): 0.3})


def named(f, dist, estimator=xpmc.expect, **fixed):
    """As `mean`, for a dict of inputs. Its last entry is counted."""

    def call(count, **more):
        def counted(p):
            count([*p.values()][-1])
            return f(p)

        return estimator(counted, dist, **{"n": 2**14, "block_size": 1024, "rng": 1} | fixed | more)

    return call


def reusing(file, call):
    """With the stages of a released pickle as its method."""
    learned = lambda: pickle.loads((DATA.parent / file).read_bytes()).learned
    return lambda count, **more: call(count, method=learned(), **more)


def some_outputs(f, dist, **options):
    return xpmc.expect(f, dist, **options | {"method": "sobol", "n": 512, "block_size": None})[:: 2**16]


CALLS = {
    **{name: SECOND[name] for name in ("neyman", "edges", "tolerance")},
    **{name: FIRST[name] for name in ("map-float32", "series")},
    **{
        name: functools.partial(FIRST[name], method="sobol", **SHORT)
        for name in ("controls-pilot", "cov-trace", "args")
    },
    "given": functools.partial(FIRST["given"], method="vegas", n=4096, block_size=256),
    "samplers": functools.partial(FIRST["samplers"], **SHORT),
    "scanned": functools.partial(SECOND["scanned"], method="vegas", n=4096, block_size=256),
    **{name: integral(peak, 3, method=name, **SHORT) for name in ("plain", "antithetic", "latin", "sobol")},
    "stratified": integral(peak, 2, method="stratified", **SHORT),
    "uneven": integral(peak, 3, method="plain", n=2000, block_size=256),
    "wide": mean(lambda x: np.broadcast_to(x, (len(x), 2**16 + 1)), xpmc.Uniform([0], 1), some_outputs),
    "tensor": mean(lambda x: 900 + np.log(crease(x)), CUBE, log=True, method="tensor", n=4096, block_size=256),
    "rotation": mean(call_option, xpmc.Normal(np.zeros(9)), dtype="float32"),
    "rotation-and-tensor": mean(bent_option, xpmc.Normal(np.zeros(9)), n=2**16),
    "ridge": reusing("pickles-8aacb3a/stage-ridge.pickle", integral(lambda x: np.tanh(total(x) - 3), 8)),
    "mixture": mean(lambda z: total(z) > 8, FOUR, xpmc.probability, n=2**15),
    "tempered": mean(total, FOUR, xpmc.probability, above=9, method="tempered"),
    "laplace": mean(two_bells, xpmc.Normal([0, 0]), log=True, method="laplace", n=4096, block_size=256),
    "laplace-lattice": mean(bell, xpmc.Normal(), log=True, method="laplace", n=1024, block_size=64),
    "laplace-reused": reusing("pickles-3/stage-laplace.pickle", mean(two_bells, xpmc.Normal([0, 0]), log=True)),
    "transport-nested": mean(funnel, SIX, log=True, n=2**16),
    "transport-turned": mean(slanted_ridge, SIX, log=True, n=2**16),
    "transport-particles": mean(flat_top, SIX, log=True, n=2**15),
    "shift": mean(total, WIDE, xpmc.probability, above=35),
    "restarted": mean(total, FOUR, xpmc.probability, above=6, n=None, rtol=2e-3),
    "complex": mean(lambda x: np.exp(1j * total(x)).astype(np.complex64), CUBE, method="sobol", **SHORT),
    "not-finite": mean(lambda x: np.stack([failing(x), total(x)], axis=1), CUBE, method="plain", **SHORT),
    "bins": mean(wave, FOUR, bins=(total, [-2, -1, 0, 3]), method="plain", **SHORT),
    "quantile": mean(lambda z: total(z)[:, None], FOUR, of_level(xpmc.quantile, 0.99), n=4096, block_size=512),
    "shortfall": mean(total, FOUR, of_level(xpmc.shortfall, 0.9), method="sobol", **SHORT),
    "groups-and-pairs": named(settlement, SITE, xpmc.sensitivity, second_order=True, n=2**13, block_size=64),
    "named-box": named(lambda p: np.exp(-p["t"] * p["r"]), {"r": (1, 2), "t": (0, np.inf)}, xpmc.integrate),
    "named-proposal": named(every_input, NEW_FAMILIES, proposal={"half": xpmc.Exponential(2)}, method="sobol", **SHORT),
    "tied": named(every_input, TIED, method="sobol", **SHORT),
    "hierarchy": named(spread, GROUPS, method="sobol", cov=True, **SHORT),
    "kept": integral(peak, 2, method="vegas", keep=True, n=512, block_size=64),
    "kept-strata": integral(peak, 2, method="stratified", keep=True, n=512, block_size=64),
    "kept-posterior": mean(total, POSTERIOR, method="laplace", keep=True, n=512, block_size=64),
    "failed-skip": mean(failing, CUBE, failed="skip", n=4096, block_size=256),
    "failed-number": mean(failing, CUBE, xpmc.probability, above=2, failed=3, method="sobol", **SHORT),
}
"""Each has a file from an interrupted run. For "transport-particles", the default was made to learn a transport."""

FINISHED = ("uneven", "tolerance", "laplace-lattice", "tempered", "groups-and-pairs", "kept-strata", "failed-skip")
"""These have a finished file too."""

SLOW = {"n": 1024, "block_size": None, "method": "plain"}
EXPENSIVE = {
    "slices-kept": mean(failing, CUBE, xpmc.probability, above=2, failed="skip", keep=True, **SLOW | {"n": 512}),
    "slices-controls": integral(peak, 3, controls=CONTROLS, proposal=xpmc.Uniform(np.zeros(3), 1), **SLOW),
    "slices-bins": mean(total, DRAWN_PLAINLY, bins=(total, [0, 1, 2]), **SLOW),
    "slices-indices": mean(crease, CUBE, xpmc.sensitivity, **SLOW | {"n": 4096}),
}
"""Each was interrupted with every slice taken as slow, so its file holds values of f."""

PEAK = (np.sqrt(np.pi / 30) * (special.erf(0.6 * 30**0.5) + special.erf(0.4 * 30**0.5)) / 2) ** 3
UNLEARNED = {
    "within-the-pilot": (integral(peak, 3, method="vegas"), PEAK),
    "before-the-pilot": (CALLS["restarted"], stats.norm.sf(3)),
}
"""Calls that were interrupted before they had learned, and their exact answers."""


def slow_model(x):
    return x[:, 0] + 2 * x[:, 1] + x[:, 0] * x[:, 2] + np.sin(2 * np.pi * x[:, 1]) / 4


_PARTS = np.array([9 / 48, 1 / 3 + 1 / 32 - 1 / (2 * np.pi), 1 / 48, 1 / 144])  # of its variance; the last is a pair's
STUDIES = {
    "study-mean": (mean(slow_model, CUBE, method="surrogate", n=100), 1.75),
    "study-event": (mean(total, FOUR, xpmc.probability, above=6, method="surrogate", n=100), stats.norm.sf(3)),
    "study-indices": (mean(slow_model, CUBE, xpmc.sensitivity, method="surrogate", n=100), _PARTS[:3] / _PARTS.sum()),
}
"""Each has an interrupted file and a finished one. The exact answer follows the call; for indices, the first order."""


def parts_of(result):
    """The estimates in a result, each with one array as its value."""
    if not isinstance(result, xpmc.Estimate):
        parts = {name: getattr(result, name) for name in ("first", "total", "pairs")}
        inner = {name: parts_of(part) for name, part in parts.items() if part is not None}
        return {f"{name} {key}": est for name, part in inner.items() for key, est in part.items()}
    return {name: result[name] for name in result.value} if isinstance(result.value, dict) else {"value": result}


def sums_of(x):
    """A few numbers that change with an array, or a dict of them, and with its order."""
    if isinstance(x, dict):
        return [number for part in x.values() for number in sums_of(part)]
    sizes = np.abs(np.nan_to_num(np.asarray(x, float), posinf=0, neginf=0)).ravel()
    return [sizes.size, sizes.sum(), sizes @ np.arange(sizes.size)]


def held_by(result):
    """What a resumed run must reproduce, as plain data."""
    parts = parts_of(result)
    est, numbers = next(iter(parts.values())), {}
    if est.diagnostics.failed is not None:
        numbers["failed"] = [est.diagnostics.failed, est.diagnostics.failed_stderr]
    if (points := est.points) is not None:
        numbers["points"] = [len(points), *sums_of(points.x), *sums_of(points.values)]
        numbers["weights"] = sums_of(getattr(points, "weights", {}))
    decisions = [[row.stage, row.outcome] for row in est.explain().decisions]
    found = {name: figures(part) for name, part in parts.items()}
    if np.iscomplexobj(est.value):
        found["value"]["value"] = [est.value.real, est.value.imag]
    return {"parts": found, "numbers": numbers, "stages": list(est.stages), "decisions": decisions}
