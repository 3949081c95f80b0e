"""`Estimate.stages`, `Estimate.learned` and `method=est.learned`."""

import functools
import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.adaptive.support import CREASE, ENGAGES, PEAK, WAVE, assert_honest, call, forced, peak, slanted_peak
from tests.support import assert_covers, bits, exp, host, unreliable, xp

PROBLEMS = {**ENGAGES, "rotation+map": call(1)}
RELATED = {
    "tensor": CREASE._replace(f=lambda x: CREASE.f(x) + x[:, 0] / 10, exact=CREASE.exact + 0.05),
    "map": peak(0.45),
    "rotation": call(-0.5),
    "ridge": WAVE._replace(f=lambda x: exp(x[:, 1]), exact=math.e - 1),
    "mixture": peak(0.3),
    "laplace": slanted_peak(0.37),
    "rotation+map": call(0.9),
}


@functools.cache
def learned(name, **options):
    est = PROBLEMS[name](method=forced(*name.split("+")), rng=0, **{"backend": "numpy", **options})
    assert "+".join(est.stages) == name
    return est.learned


@pytest.mark.parametrize("name", PROBLEMS)
def test_stages_serve_again_on_any_backend_with_no_pilot(on, name):
    problem, stages = PROBLEMS[name], pickle.loads(pickle.dumps(learned(name)))
    est, without = problem(method=stages, rng=11, **on), problem(method="sobol", rng=11, backend="numpy")
    assert "+".join(est.stages) == name
    assert set(est.explain().spent) <= {"audit", "estimate"}
    assert est.explain().spent["estimate"] >= 7 / 8 * 2**16
    assert_covers(est, problem.exact)
    assert float(est.stderr) < without.stderr


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize("name", PROBLEMS)
def test_they_are_unbiased_on_another_integrand(name):
    runs = [RELATED[name](method=learned(name), n=2**13, rng=seed) for seed in range(100)]
    assert_honest(runs, RELATED[name].exact)


@pytest.mark.parametrize("name", PROBLEMS)
def test_they_serve_other_outputs_and_options(name):
    problem = PROBLEMS[name]
    both = problem._replace(f=lambda x: np.stack([problem.f(x), 1j * problem.f(x)], axis=1))
    assert_covers(both(method=learned(name), trace=True, rng=0), problem.exact * np.array([1, 1j]))
    assert_covers(problem(method=learned(name), rtol=1e-3, rng=0), problem.exact)
    with warnings.catch_warnings(action="ignore"):  # a map for f alone may starve a ratio's denominator
        ratio = problem(method=learned(name), given=lambda x: x[:, 0] < 99, rng=0)
    if name == "laplace":  # it sends no points where f is small
        assert not ratio.reliable
    else:
        assert_covers(ratio, problem.exact)


@pytest.mark.parametrize("name", ["map", "rotation+map"])
@pytest.mark.parametrize(("before", "after"), [("float32", "float64"), ("float64", "float32")])
def test_they_are_exact_in_another_float_type(name, before, after):
    stages = learned(name, dtype=before)
    est = PROBLEMS[name](method=stages, dtype=after, rng=0)
    assert est.value.dtype == after
    assert_covers(est, PROBLEMS[name].exact)
    if after == "float64":
        slopes = est.learned.stages[-1].slopes
        assert np.trapezoid(slopes, dx=1 / (slopes.shape[1] - 1)) == pytest.approx(1, rel=1e-14)


def test_a_control_that_float32_cannot_hold_is_left_out():
    est = WAVE(method=learned("ridge"), dtype="float32", rng=0)
    assert (est.stages, est.learned) == ((), None)
    assert_covers(est, WAVE.exact)


def test_a_control_does_not_hide_that_nothing_was_hit():
    unreliable("Nothing was hit", xpmc.expect, lambda x: x[:, 0] > 2, WAVE.dist, method=learned("ridge"), rng=0)


def test_when_nothing_was_learned():
    for method in ("auto", "sobol", "plain"):
        first = xpmc.integrate(lambda x: x.sum(axis=1) < 1, [0, 0], 1, method=method, n=4096, rng=0)
        assert (first.stages, first.learned) == ((), None)
    assert bits(PEAK(method=first.learned, rng=0)) == bits(PEAK(method="sobol", rng=0))


def test_merged_runs_name_their_stages():
    merged = xpmc.merge(*(PEAK(method=learned("map"), rng=seed) for seed in range(2)))
    assert (merged.stages, merged.learned) == (("map",), None)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="learned for points with 4 coordinates"):
        WAVE(method=learned("map"))
    with pytest.raises(TypeError, match=r"pass its \.learned"):
        PEAK(method=PEAK(rng=0))
    with pytest.raises(ValueError, match="quantile map"):
        xpmc.expect(PEAK.f, xpmc.Sampler(lambda rng, n: rng.random((n, 4))), method=learned("map"))
    with pytest.raises(ValueError, match="adapts"):
        xpmc.sample(PEAK.dist, 10, method=learned("map"))


def test_a_checkpoint_knows_its_stages(tmp_path):
    options = {"rng": 0, "checkpoint": tmp_path / "run"}
    assert bits(PEAK(method=learned("map"), **options)) == bits(PEAK(method=learned("map"), **options))
    with pytest.raises(ValueError, match="method differ"):
        PEAK(method=PEAK(method="vegas", rng=99).learned, **options)


def test_learned_outside_and_used_under_jit_vmap_and_grad():
    jax = pytest.importorskip("jax")

    def price(strike, key, stages):
        payoff = lambda z: jax.numpy.maximum(z.sum(axis=1) / math.sqrt(8) - strike, 0)
        est = xpmc.expect(payoff, call(1).dist, method=stages, n=2**14, rng=key)
        return est.value, est

    strikes, keys = np.array([0.9, 1.0, 1.2]), jax.random.split(jax.random.key(0), 3)
    slopes, est = jax.jit(jax.vmap(jax.grad(price, has_aux=True), (0, 0, None)))(strikes, keys, learned("rotation+map"))
    assert est.stages == ("rotation", "map")
    assert_covers(est, [call(strike).exact for strike in strikes])
    assert host(slopes) == pytest.approx(-stats.norm.sf(strikes), rel=0.02)


def test_learned_under_a_trace():
    jax = pytest.importorskip("jax")
    bump = lambda x, sharpness: exp(-sharpness * xp(x).sum((x - 0.4) ** 2, axis=1))

    def learn_and_reuse(key, sharpness):
        options = {"args": (sharpness,), "n": 2**14}
        first = xpmc.expect(bump, PEAK.dist, rng=key, **options)
        assert first.stages == ("map", "rotation", "ridge")
        return first, xpmc.expect(bump, PEAK.dist, method=first.learned, rng=jax.random.fold_in(key, 1), **options)

    first, again = jax.jit(jax.vmap(learn_and_reuse))(jax.random.split(jax.random.key(0), 2), np.array([50.0, 0.0]))
    assert first.stages == again.stages == ("map",)
    assert_covers(again, [PEAK.exact, 1])
    assert again.stderr[0] < 5e-3 * PEAK.exact
    with pytest.raises(ValueError, match="whole batch"):
        PEAK(method=first.learned)
    one = jax.tree.map(lambda leaf: leaf[0], first).learned
    assert_covers(PEAK(method=one, backend="numpy", rng=0), PEAK.exact)
