import importlib.util
import re
import sys

import numpy as np
import pytest

import xpmc
from tests.support import assert_covers, exp, host, put, python
from xpmc._backends import Backend
from xpmc._backends.select import select


def test_arrays_choose_the_backend_and_results_stay_there(on):
    b = put([1.0], on)
    est = xpmc.integrate(lambda x: x[:, 0], 0, b, method="plain", rng=0)
    assert est.backend == select(**on)[0].name
    assert xpmc.namespace(est.value) is xpmc.namespace(b)
    assert str(est.value.device) == str(b.device)


def test_the_variable_is_read_and_checked(monkeypatch):
    monkeypatch.setenv("XPMC_BACKEND", "cuda")
    with pytest.raises(ValueError, match="XPMC_BACKEND"):
        xpmc.integrate(exp, 0, 1)
    assert xpmc.integrate(exp, 0, 1, backend="numpy").backend == "numpy"


def test_a_missing_library_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(RuntimeError, match=r"not installed; install 'xpmc\[jax\]'"):
        xpmc.integrate(exp, 0, 1, backend="jax")


@pytest.mark.parametrize("device", ["no_float64", "no_x64"])
def test_devices_without_64_bit_types(device, method):
    strict = pytest.importorskip("array_api_strict")
    est = xpmc.integrate(exp, 0, 1, backend=strict, device=strict.Device(device), method=method, rng=0)
    assert est.value.dtype == strict.float32
    assert_covers(est, np.e - 1)


def test_tuned_primitives_agree_with_the_portable_ones(on):
    be, rng = select(**on)[0], np.random.default_rng(0)
    with be.scope():
        x, index = be.asarray(rng.random((3, 5000))), be.integers(rng.integers(0, 7, (3, 5000)))
        words = be.asarray(rng.integers(0, 2**52, (4, 2, 3), np.uint64), be.word)
        calls = {
            "clip": (x, 0.2, 0.7),
            "below_one": (be.xp.round(x),),
            "power_of_two": (be.asarray([-1000.0, 3.0]),),
            "ldexp": (x, be.asarray(-900.0)),
            "dot": (x, x),
            "every": (x, 7),
            "matmul": (x, x.T),
            "solve": (x[:, :3], x[:, 3:5]),
            "inverse": (x[:, :3],),
            "largest": (x, 9),
            "at_largest": (x[:, 0], x),
            "lookup": (x[0, :], index),
            "bin_sums": (index, x[0, :], 7),
            "xor_sum": (words,),
            "xor_span": (words[0, ...][..., None], words),
            "unit_floats": (words, words[0, ...]),
        }
        for name, arguments in calls.items():
            tuned, portable = (host(getattr(cls, name)(be, *arguments)) for cls in (type(be), Backend))
            np.testing.assert_allclose(tuned, portable, rtol=1e-13, err_msg=name)


def test_the_extreme_words_map_inside_the_interval(on):
    for dtype in ("float32", "float64"):
        be = select(**on, dtype=dtype)[0]
        low, high = host(be.unit_floats(be.asarray(np.array([0, 2**be.fraction_bits - 1], f"uint{be.bits}"), be.word)))
        assert 0 < low == 1 - high


def test_a_numpy_run_imports_nothing_heavy():
    script = """
import sys, xpmc
xpmc.integrate(abs, 0, 1, method="plain", backend="numpy")
print({"jax", "cupy", "scipy", "matplotlib", "tqdm"} & set(sys.modules))
"""
    assert python("-c", script) == "set()\n"


def test_the_report():
    report = python("-m", "xpmc", "--backend", "numpy")
    assert f"numpy {np.__version__} on cpu: ok" in report
    assert re.search(r"\ntempered +ok +ok\n", report)
    assert re.search(r"by hand +plain +sobol +auto\nnumpy \S+ on cpu( +[\d.,]+){4}", report)


def test_the_report_says_what_it_had_no_time_for():
    report = python("-m", "xpmc", "--seconds", "0")
    assert "on cpu: not fully checked" in report
    assert all(f"\n{name}" in report for name in ("cupy", "jax", "torch"))


def test_f_may_change_its_points(on):
    def doubled(x):
        x *= 2
        return x

    assert_covers(xpmc.integrate(doubled, 1, 3, method="sobol", rng=0, **on), 8)
    assert_covers(xpmc.integrate(doubled, np.zeros((2, 1)), 1, method="sobol", rng=0, **on), 1)


def test_portable_seeds_agree_with_numpy(on, method):
    f = lambda x: exp(x[:, 0] * x[:, 1])
    options = {"method": method, "n": 2**14, "rng": xpmc.Portable(3)}
    for dtype, rel in (("float64", 1e-12), ("float32", 1e-4)):
        est, expected = (xpmc.integrate(f, [0, 0], [1, 2], dtype=dtype, **options, **own) for own in (on, {}))
        assert float(host(est.value)) == pytest.approx(float(expected), rel=rel)


def test_the_first_point_that_is_not_finite_is_named(on):
    """It is found again from its place, here in a later block, and after f has overwritten it."""

    def f(x):
        is_bad = abs(x - 2.5) < 2e-4
        x *= 0
        return xpmc.namespace(x).where(is_bad, x + np.nan, x)

    with pytest.warns(xpmc.ReliabilityWarning, match="for example at") as caught:
        xpmc.integrate(f, 1, 3, method="plain", n=2**16, block_size=256, rng=0, **on)
    assert float(re.search(r"at (\d\.\d+)", str(caught[0].message))[1]) == pytest.approx(2.5, abs=2.01e-4)
