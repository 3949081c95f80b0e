"""On an infinite range, f may have mass at several scales. A run finds all of it, or says that it has not."""

import math

import numpy as np
import pytest

import xpmc
from tests.support import assert_covers, bits, exp, unreliable

INF = math.inf


def decays(*scales):
    return lambda t: sum(exp(-t / scale) / scale for scale in scales)


def bells(*pairs):
    return lambda x: sum(np.exp(-(((x - at) / width) ** 2)) / (width * math.sqrt(math.pi)) for at, width in pairs)


CASES = {
    "two decays": (decays(1, 1e6), 0, INF, 2),
    "two distant decays": (decays(1e-5, 1e9), 0, INF, 2),
    "six decays": (decays(1e-9, 1e-5, 0.1, 1e3, 1e7, 1e11), 0, INF, 6),
    "downward": (lambda t: decays(1, 1e6)(3 - t), -INF, 3, 2),
    "waves": (lambda x: np.exp(-95 * x) * np.cos(412 * x), 0, INF, 95 / (95**2 + 412**2)),
    "narrow on wide": (bells((0, 1e4), (800, 10)), -INF, INF, 2),
    "two power laws": (lambda x: 1 / (1 + x * x) + 1e7 / (1e14 + x * x), -INF, INF, 2 * math.pi),
    "two on each axis": (lambda x: decays(1, 1e6)(x[:, 0]) * decays(1e-4, 10)(x[:, 1]), [0, 0], INF, 4),
    "two on both axes": (lambda x: np.exp(-x.sum(1)) + 1e-12 * np.exp(-x.sum(1) / 1e6), [0, 0], INF, 2),
}


@pytest.mark.parametrize("name", CASES)
def test_every_scale_is_found(name):
    f, a, b, exact = CASES[name]
    for seed in range(2):
        est = xpmc.integrate(f, a, b, n=8192 if name == "waves" else 2**16, rng=seed)
        assert_covers(est, exact)
        assert est.stderr < 3e-3 * exact


def test_on_each_backend(on):
    est = xpmc.integrate(decays(1, 1e6), 0, INF, method="vegas", n=2**14, rng=0, **on)
    assert_covers(est, 2)
    assert float(est.stderr) < 0.01


def test_several_scales_under_jit():
    jax = pytest.importorskip("jax")
    area = lambda key, method: xpmc.integrate(decays(1, 1e9), 0, INF, method=method, n=2**14, rng=key)
    found, missed = (jax.jit(area, static_argnums=1)(jax.random.key(0), method) for method in ("vegas", "sobol"))
    assert_covers(found, 2)
    assert float(found.stderr) < 0.01
    assert "default method" in missed.warnings[0]


@pytest.mark.parametrize("method", ["sobol", "plain", "antithetic", "latin", "stratified"])
@pytest.mark.parametrize("n", [300, 2**14])
def test_a_method_with_no_scan_warns_of_what_it_cannot_reach(method, n):
    seen = []
    f = lambda t: seen.append(len(t)) or decays(1, 1e9)(t)
    est = unreliable(
        "(almost never go|A few points).*default method", xpmc.integrate, f, 0, INF, method=method, n=n, rng=0
    )
    assert est.n == sum(seen) <= n
    assert_covers(xpmc.integrate(decays(1, 3), 0, INF, method=method, n=n, rng=0), 2)


def test_the_warning_serves_any_kind_of_call(tmp_path):
    far, options = decays(1, 1e9), {"method": "sobol", "n": 4096, "rng": 0}
    unreliable("almost never go", xpmc.integrate, CASES["two on both axes"][0], [0, 0], INF, **options)
    unreliable("almost never go", xpmc.integrate, lambda t: np.log(far(t)), 0, INF, log=True, **options)
    unreliable("almost never go", xpmc.integrate, lambda t: 1j * far(abs(t)), -INF, INF, **options)
    unreliable(r"go.*output \[1\]", xpmc.integrate, lambda t: [np.exp(-t), far(t)], 0, INF, **options)
    assert "default" not in unreliable("Raise n", xpmc.integrate, far, 0, INF, n=1000, rng=0).warnings[0]
    runs = [unreliable("never go", xpmc.integrate, far, 0, INF, checkpoint=tmp_path / "a", **options) for _ in range(2)]
    assert bits(runs[0]) == bits(runs[1])


def test_the_look_far_out_harms_no_sound_call():
    assert xpmc.integrate(decays(1), 0, INF, method="plain", n=100, rng=0).n == 100
    est = xpmc.integrate(lambda x: 1 / (1 + float(x) ** 12), 0, INF, vectorized=False, method="sobol", n=2048, rng=0)
    assert_covers(est, math.pi / 12 / math.sin(math.pi / 12))


def test_a_run_that_began_with_no_look_far_out_resumes_without_one(tmp_path, monkeypatch):
    seen, options = [], {"method": "sobol", "n": 1024, "rng": 0, "vectorized": False}

    def f(t, limit=INF):
        seen.append(t)
        if len(seen) > limit:
            raise KeyboardInterrupt
        return math.exp(-t)

    monkeypatch.setattr("xpmc._engine.checkpoints.cache.WORTH_SAVING", 0)
    with monkeypatch.context() as earlier:
        earlier.setattr("xpmc._engine.planning.reach_size", lambda *_: 0)
        with pytest.raises(KeyboardInterrupt):
            xpmc.integrate(lambda t: f(t, 900), 0, INF, checkpoint=tmp_path / "run", **options)
        expected = xpmc.integrate(f, 0, INF, **options)
    seen.clear()
    assert bits(xpmc.integrate(f, 0, INF, checkpoint=tmp_path / "run", **options)) == bits(expected)
    assert len(seen) < 300
