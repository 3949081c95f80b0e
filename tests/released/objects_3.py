"""The objects in tests/data/pickles-3, from the release of format 3, and what is asked of each. Never change one.

`answers.json` there holds what that release gave for each object after it had opened its own pickle.
"""

import functools
from pathlib import Path

import numpy as np
from scipy import integrate, stats

import xpmc
from tests.released import calls_3, objects
from tests.released.calls import figures, peak
from tests.released.calls_2 import FOUR, total
from tests.released.calls_3 import CUBE, GROUPS, PEAK, SEEN, SITE, SIX, WIDE, failing, held_by, parts_of, slow_model
from tests.released.objects import NINE, POSTERIOR, first, learning, on_jax

DATA = Path(__file__).parent.parent / "data" / "pickles-3"
TINY, STUDY = {"n": 512, "rng": 1}, {"method": "surrogate", "n": 100, "rng": 1}


def soft_step(x):
    return 1 + xpmc.namespace(x).tanh((x - 0.5) @ np.linspace(0.3, 1, 8))


def ridge(**more):
    """It is learned only under a trace."""
    call = functools.partial(xpmc.integrate, soft_step, np.zeros(8), 1, **{"n": 2**13, "rng": 1} | more)
    return call() if more else on_jax(lambda jax, _: jax.jit(lambda: call(backend="jax"))())


def log_mean(given):
    """The log of the mean of `given` at a standard normal point."""
    t = np.linspace(-8, 8, 1601)
    return np.log(integrate.trapezoid(given(t[:, None]) * stats.norm.pdf(t), t))


def of_funnel(t):
    return (0.2 * np.sqrt(2 * np.pi) * stats.norm.pdf(SEEN, 0, np.sqrt(np.exp(t) + 0.04))).prod(axis=1)


def of_slanted_ridge(t):
    return np.exp(-((0.7 * t**2 - 0.5) ** 2 + np.sin(t) ** 2)[:, 0] / 2.005) / 401


BELL, CALL = -50 / 101 - np.log(101) / 2, stats.norm.pdf(0.2) + 0.2 * stats.norm.cdf(0.2)
LIKELIHOOD = {"log": True, "n": 2**16}
STAGES = {
    "map": (objects.STAGES["map"], PEAK),
    "map for a ratio": (objects.STAGES["map for a ratio"], 1.95),
    "map on an open axis": (objects.STAGES["map on an open axis"], np.sqrt(np.pi)),
    "tensor": (learning(xpmc.expect, calls_3.crease, CUBE, method="tensor", n=4096), 1.15),
    "rotation": (objects.STAGES["rotation"], CALL),
    "rotation and tensor": (learning(xpmc.expect, calls_3.bent_option, NINE, n=2**16), CALL),
    "ridge": (ridge, 1),
    "mixture": (objects.STAGES["mixture"], stats.norm.sf(4.5)),
    "laplace": (
        learning(xpmc.expect, calls_3.two_bells, xpmc.Normal([0, 0]), log=True, method="laplace"),
        2 * BELL + np.log(2),
    ),
    "laplace on a lattice": (
        learning(xpmc.expect, calls_3.bell, xpmc.Normal(), log=True, method="laplace", n=512),
        BELL,
    ),
    "nested transport": (learning(xpmc.expect, calls_3.funnel, SIX, **LIKELIHOOD), log_mean(of_funnel)),
    "turned transport": (learning(xpmc.expect, calls_3.slanted_ridge, SIX, **LIKELIHOOD), log_mean(of_slanted_ridge)),
    "transport from particles": (
        learning(xpmc.expect, calls_3.flat_top, SIX, log=True, n=2**15),
        6 * log_mean(lambda t: np.exp(calls_3.flat_top(t))),
    ),
    "shift": (learning(xpmc.probability, total, WIDE, above=35), stats.norm.sf(35 / 129**0.5)),
}
"""Calls that learn each kind of stage, and their exact answers. The same call is given the pickle's `learned`."""


def gradient(jax, _):
    of_scale = lambda scale: xpmc.expect(jax.numpy.cos, xpmc.Normal(0, scale), method="sobol", backend="jax", **TINY)
    return xpmc.grad(of_scale)(1.5)


def outputs(x):
    return {"crease": calls_3.crease(x), "model": slow_model(x)}


def named_model(p):
    return {"sum": p["a"] + p["b"], "product": p["a"] * p["b"] * p["c"]}


ESTIMATES = objects.ESTIMATES | {
    "complex": lambda: xpmc.expect(lambda x: np.exp(1j * total(x)), CUBE, **TINY),
    "failed skip": lambda: xpmc.expect(failing, CUBE, failed="skip", n=4096, rng=1),
    "failed number": lambda: xpmc.probability(failing, CUBE, above=2, failed=3, n=4096, rng=1),
    "not finite": lambda: xpmc.expect(failing, CUBE, **TINY),
    "hierarchy": lambda: xpmc.expect(calls_3.spread, GROUPS, method="sobol", n=4096, rng=1),
    "restarted": lambda: xpmc.probability(total, FOUR, above=6, rtol=2e-3, rng=1),
    "sum": lambda: xpmc.expect(np.exp, CUBE, cov=True, **TINY).sum(),
    "applied": lambda: xpmc.expect(np.exp, CUBE, cov=True, **TINY).apply(lambda m: m[0] / m[1]),
    "picked": lambda: xpmc.expect(outputs, CUBE, **TINY)["model"],
    "gradient": lambda: on_jax(gradient),
}
KEPT = {
    "integral": lambda: xpmc.integrate(peak, np.zeros(2), 1, method="vegas", keep=True, **TINY),
    "posterior": lambda: xpmc.expect(first, POSTERIOR, method="laplace", keep=True, **TINY),
    "named": lambda: xpmc.expect(
        lambda p: {"b": p["b"], "c": p["c"]}, calls_3.TIED, method="latin", keep=True, n=256, rng=1
    ),
}
STUDIES = {
    "mean": lambda: xpmc.expect(slow_model, CUBE, **STUDY),
    "event": lambda: xpmc.probability(total, FOUR, above=6, **STUDY),
    "quantile": lambda: xpmc.quantile(total, FOUR, 0.99, **STUDY),
    "indices": lambda: xpmc.sensitivity(slow_model, CUBE, second_order=True, **STUDY),
    "named": lambda: xpmc.expect(named_model, calls_3.TIED, **STUDY),
}
INDICES = {
    "of outputs": lambda: xpmc.sensitivity(outputs, CUBE, second_order=True, method="sobol", n=2**14, rng=1),
    "of groups": lambda: xpmc.sensitivity(calls_3.settlement, SITE, second_order=True, n=2**14, rng=1),
}
BY_MOMENTS = "Beta", "Gamma", "Gumbel", "LogNormal", "Weibull"
NAMED_INPUTS = {
    "new families": lambda: xpmc.Joint(calls_3.NEW_FAMILIES),
    "from moments": lambda: xpmc.Joint({name: getattr(xpmc, name).from_moments(0.5, 0.2) for name in BY_MOMENTS}),
    "tied": lambda: calls_3.TIED,
    "hierarchy": lambda: xpmc.Joint(GROUPS),
    "mixture": lambda: xpmc.Mixture([{"a": xpmc.Normal(m), "b": xpmc.Gamma(2)} for m in (0, 3)], [0.25, 0.75]),
}


def of_result(name, result):
    """For an estimate or for indices."""
    found, parts = held_by(result), parts_of(result)
    for key, est in parts.items():
        figures_behind = {name: getattr(est.diagnostics, name) for name in ("tail_index", "ess", "variance_ratio")}
        found["numbers"] |= {f"{key} {name}": figure for name, figure in figures_behind.items()}
        if np.isrealobj(est.value):
            found["numbers"] |= {f"{key} ends": est.interval(), f"{key} doubled": (2 * est).stderr}
        if est.levels is not None:
            found["numbers"]["levels"] = [est.cost, *(level.value for level in est.levels)]
    return found | {"text": "\n".join([repr(result), *result.warnings, str(result.explain())])}


def of_stages(name, est):
    again = STAGES[name][0](method=est.learned, rng=2)
    found = {"stages again": list(again.stages), "again": [again.value, again.stderr], "exact": STAGES[name][1]}
    return of_result(name, est) | found


def of_kept(name, est):
    points, g = (est["b"].points, lambda p: p["a"]) if name == "named" else (est.points, first)
    derived = [points.mean(g), points.quantile(g, 0.3), points.histogram(g, [0, 0.4, 2, 3])]
    found = of_result(name, est)
    found["numbers"]["draws"] = calls_3.sums_of(points.resample(10, rng=1))[::3]
    return found | {"text": "\n".join([found["text"], *map(repr, [points, *derived])])}


def of_study(name, result):
    return (found := of_result(name, result)) | {"text": f"{found['text']}\n{result.points!r}"}


def of_indices(name, indices):
    pair = indices.pairs["wind", "snow"] if indices.names else indices["model"].pairs[0, 2]
    return (found := of_result(name, indices)) | {"text": f"{found['text']}\n{indices.pairs!r}\n{pair!r}"}


def of_named_inputs(name, dist):
    return {"figures": figures(xpmc.expect(calls_3.every_input, dist, method="plain", n=2000, rng=1))}


def long_paths():
    even = np.arange(1, 1026) / 1025
    return xpmc.Joint(xpmc.BrownianMotion(even), xpmc.BrownianMotion(even * even, "bridge"))


def of_long_path(name, dist):
    """A checkpoint goes on with a new distribution, so that must draw the same paths too."""
    run = lambda paths: xpmc.expect(lambda w: np.cos(w[:, ::100]).mean(axis=1), paths, method="plain", **TINY)
    return {"figures": figures(run(dist)), "ends": run(long_paths()).interval()}


KINDS = objects.KINDS | {
    "stage": ({name: call for name, (call, _) in STAGES.items()}, of_stages),
    "estimate": (ESTIMATES, of_result),
    "kept": (KEPT, of_kept),
    "study": (STUDIES, of_study),
    "indices": (INDICES, of_indices),
    "inputs": (NAMED_INPUTS, of_named_inputs),
    "paths": ({"long": long_paths}, of_long_path),
}
"""As for the earlier release, whose objects are pickled again because their classes have moved or grown."""


def file_of(kind, name):
    return DATA / objects.file_of(kind, name).name
