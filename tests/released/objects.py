"""The objects in tests/data/pickles-8aacb3a, which that commit pickled, and what is asked of each. Never change one.

`answers.json` there holds what that commit gave for each object after it had opened its own pickle.
"""

from pathlib import Path

import numpy as np
from scipy import stats

import xpmc
from tests.released.calls import CONTROLS, EVERY_FAMILY, call_option, figures, peak, wave
from tests.released.calls_2 import FOUR, NEW_FAMILIES, total

DATA = Path(__file__).parent.parent / "data" / "pickles-8aacb3a"
CUBE, SMALL = xpmc.Uniform(np.zeros(3), 1), {"n": 2**14, "rng": 1}


def log_likelihood(x):
    return -50 * total((x - 2) ** 2)


def far_bell(x):
    return np.exp(-((x - 300) ** 2))


def log_parabola(x):
    return np.log1p(-x * x)


def draw_normals(rng, n):
    return rng.standard_normal(n)


def what_is_left(x):
    return 1 - total(x)


def first(x):
    return x[:, 0]


def compounding(x, level):
    fine, coarse = ((1 + x / m) ** m for m in (2**level, 2**level / 2))
    return fine - coarse if level else fine


def plain(**options):
    return xpmc.expect(peak, CUBE, **{"method": "plain", "n": 1000, "rng": 1} | options)


def crease(x):
    return 1 + np.abs(x[:, 0] - x[:, 1]) ** 5 * (1 + x[:, 2])


def soft_step(x):
    return np.tanh((x - 0.5) @ np.linspace(0.3, 1, 8))


def on_jax(transform):
    """With NumPy's arrays and an integer seed, since JAX's own pickles do not outlast its releases."""
    import jax

    estimate = lambda scale: xpmc.expect(lambda x: scale * peak(x), CUBE, backend="jax", **SMALL)
    return jax.device_get(transform(jax, estimate))


def learning(estimator, *arguments, **fixed):
    return lambda **more: estimator(*arguments, **SMALL | fixed | more)


POSTERIOR, NINE = xpmc.Posterior(xpmc.Normal([0, 0]), log_likelihood), xpmc.Normal(np.zeros(9))
STAGES = {
    "map": learning(xpmc.expect, peak, CUBE, method="vegas"),
    "tensor": learning(xpmc.expect, crease, CUBE, n=2**16),
    "rotation": learning(xpmc.expect, call_option, NINE, dtype="float32"),
    "rotation and tensor": learning(xpmc.expect, call_option, NINE, n=2**16),
    "ridge": learning(xpmc.integrate, soft_step, np.zeros(8), 1, n=2**13),
    "mixture": learning(xpmc.probability, total, FOUR, above=9),
    "map for a ratio": learning(xpmc.expect, total, CUBE, given=lambda x: x[:, 0] > 0.9, method="vegas"),
    "map on an open axis": learning(xpmc.integrate, far_bell, -np.inf, np.inf, method="vegas"),
}
"""Calls that learn each kind of stage. The pickle holds the estimate, and the same call is given its `learned`."""

ESTIMATES = {
    "plain": lambda: plain(n=4000, controls=CONTROLS, trace=True, rng=xpmc.Portable(1)),
    "stratified": lambda: plain(method=xpmc.Stratified(2, "neyman"), rng=np.random.SeedSequence(1)),
    "named": lambda: xpmc.expect(lambda x: {"sum": total(x), "x": x}, FOUR, cov=True, method="sobol", **SMALL),
    "unreliable": lambda: xpmc.integrate(lambda x: 1 / x, 0, 1, method="plain", **SMALL),
    "tolerance": lambda: plain(n=None, rtol=0.05),
    "posterior": lambda: xpmc.expect(first, POSTERIOR, **SMALL),
    "log": lambda: xpmc.expect(log_likelihood, xpmc.Normal([0, 0]), log=True, **SMALL),
    "bins": lambda: xpmc.expect(wave, FOUR, bins=(total, [-2, -1, 0, 3]), **SMALL),
    "quantile": lambda: xpmc.quantile(total, FOUR, [0.5, 0.99], **SMALL),
    "shortfall": lambda: xpmc.shortfall(total, FOUR, 0.9, **SMALL),
    "multilevel": lambda: xpmc.multilevel(compounding, xpmc.Uniform(), atol=1e-2, rng=1),
    "chain": lambda: xpmc.mean(xpmc.sample(xpmc.Normal(), 1000, rng=1), chain=True),
    "merged": lambda: xpmc.merge(plain(n=4000), plain(n=4000, rng=2)),
    "formula": lambda: np.log(plain(n=4000) / plain(n=4000, rng=2)),
    "jax": lambda: on_jax(lambda jax, estimate: estimate(1.0)),
    "under jit": lambda: on_jax(lambda jax, estimate: jax.jit(estimate)(1.0)),
    "under vmap": lambda: on_jax(lambda jax, estimate: jax.vmap(estimate)(np.array([1.0, 2.0]))),
}
OTHER_RESULTS = {
    "sensitivity": lambda: xpmc.sensitivity(lambda x: np.exp(x[:, 0] * x[:, 1]) + x[:, 2], CUBE, **SMALL),
    "ecdf": lambda: xpmc.ecdf(xpmc.sample(xpmc.Normal(), 200, rng=1)),
    "comparison": lambda: xpmc.compare({"plain": plain(), "sobol": plain(method="sobol")}),
    "tuning": lambda: xpmc.tune_proposal(xpmc.Normal, [3, 4, 5], xpmc.Normal(), lambda z: z > 4, n=2000, rng=1),
}
DISTRIBUTIONS = {
    "first families": lambda: xpmc.Joint(*EVERY_FAMILY.dists[:-1]),
    "later families": lambda: xpmc.Joint(*NEW_FAMILIES),
    "sampler": lambda: xpmc.Sampler(draw_normals),
    "rejection": lambda: xpmc.Rejection(log_parabola, xpmc.Uniform(-1, 1), 0.75),
    "from scipy": lambda: xpmc.Joint(stats.dirichlet([1, 3]), stats.poisson(3), stats.multivariate_normal([0, 1])),
    "posterior": lambda: POSTERIOR,
    "learned proposal": lambda: STAGES["map"]().proposal,
    "learned proposal on a box": lambda: STAGES["map on an open axis"]().proposal,
}
REGIONS = {
    "region": lambda: xpmc.Region((0, 1), (0, what_is_left)),
    "simplex": lambda: xpmc.Simplex([[0, 0], [2, 0], [1, 1]]),
    "ball": lambda: xpmc.Ball([0, 1, 0], 2),
}
SETTINGS = {
    "sobol": lambda: {"method": xpmc.Sobol(16)},
    "stratified": lambda: {"method": xpmc.Stratified(2, "neyman")},
    "vegas": lambda: {"method": xpmc.Vegas(bins=8, rounds=2)},
    "controls": lambda: {"controls": xpmc.Controls([(first, 0.5)], "regression")},
    "portable": lambda: {"rng": xpmc.Portable(5)},
}


def of_estimate(name, est):
    flat = est["x"] if name == "named" else est
    return {"text": repr(est), "figures": figures(flat), "stages": list(est.stages), "ends": flat.interval()}


def of_stages(name, est):
    again = STAGES[name](method=est.learned, rng=2)
    return of_estimate(name, est) | {"stages again": list(again.stages), "again": [again.value, again.stderr]}


def of_other_result(name, result):
    if name == "sensitivity":
        return of_estimate(name, result.total) | {"text": repr(result)}
    if name == "ecdf":
        return of_estimate(name, result.quantile(0.3))
    if name == "tuning":
        return {"parameter": result.parameter, "ends": result.scores, "text": repr(result.proposal)}
    return {"text": repr(result)}


def of_distribution(name, dist):
    f = lambda x: np.sin(x).reshape(len(x), -1).sum(axis=1)
    return {"figures": figures(xpmc.expect(f, dist, method="plain", n=2000, rng=1))}


def of_region(name, region):
    return {"figures": figures(xpmc.integrate(wave, region, method="plain", n=2000, rng=1))}


def of_unnormalized(name, target):
    return {"figures": figures(xpmc.expect(first, target, proposal=xpmc.Normal([2, 2], 0.2), method="plain", **SMALL))}


def of_settings(name, options):
    est = plain(n=4000, **options)
    return {"text": repr(options), "again": [est.value, est.stderr]} if name == "vegas" else {"figures": figures(est)}


KINDS = {
    "stage": (STAGES, of_stages),
    "estimate": (ESTIMATES, of_estimate),
    "result": (OTHER_RESULTS, of_other_result),
    "distribution": (DISTRIBUTIONS, of_distribution),
    "density": ({"unnormalized": lambda: xpmc.Unnormalized(log_likelihood)}, of_unnormalized),
    "region": (REGIONS, of_region),
    "settings": (SETTINGS, of_settings),
}
"""The makers of each kind of object, and how one is put to use. A file is named after its kind and its maker."""


def file_of(kind, name):
    return DATA / f"{kind}-{name.replace(' ', '-')}.pickle"
