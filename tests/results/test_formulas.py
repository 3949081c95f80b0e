"""Arithmetic on estimates, and `apply`."""

import math
import operator

import numpy as np
import pytest

import xpmc
from tests.support import assert_covers, exp, host, unreliable, xp

quiet = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
PLAIN = {"n": 1000, "method": "plain"}


def run(f, seed=0, **options):
    return xpmc.integrate(f, 0, 1, rng=seed, **(PLAIN | options))


def test_arithmetic_with_numbers(on):
    est = run(exp, **on)
    value, error = float(est), float(est.stderr)
    cases = [
        (2 * est, 2 * value, 2),
        (np.float64(-3) * est, -3 * value, 3),
        (est + 1, value + 1, 1),
        (1 - est, 1 - value, 1),
        (-est, -value, 1),
        (abs(-est), value, 1),
        (est / 4, value / 4, 1 / 4),
        (1 / est, 1 / value, value**-2),
        (est**2, value**2, 2 * value),
        (2**est, 2**value, 2**value * math.log(2)),
    ]
    for result, expected, slope in cases:
        assert [float(result), float(result.stderr)] == pytest.approx([expected, slope * error], rel=1e-9)
        assert result.reliable
        assert result.n == est.n
    assert [float(end) for end in (1 - est).interval()] == pytest.approx([1 - float(e) for e in est.interval()[::-1]])


def test_arrays_broadcast_and_the_covariance_follows():
    est = run(lambda x: [x, x**2], cov=True)
    scaled = np.array([[1.0], [-2.0]]) * est
    assert scaled.stderr == pytest.approx(np.outer([1, 2], est.stderr))
    assert scaled[1].cov == pytest.approx(4 * est.cov)
    assert scaled.apply(lambda v: 2 * v[0, 0] + v[1, 0]).stderr < 1e-7 * est.stderr[0]


def test_a_large_constant_leaves_its_round_off():
    assert (xpmc.integrate(exp, 0, 1, rng=0) + 1e9).stderr > 1e-7


def test_complex_formulas():
    est = run(lambda x: x + 2j * x)
    assert (1j * est).interval()[1].imag == pytest.approx(est.interval()[1].real)
    assert (1j * run(exp)).stderr == pytest.approx(run(exp).stderr)
    assert abs(est).stderr == pytest.approx(5**0.5 * run(lambda x: x).stderr, rel=1e-4)
    assert est.apply(lambda z: z.imag).stderr == pytest.approx(2 * run(lambda x: x).stderr)
    with pytest.raises(ValueError, match="real outputs"):
        run(lambda x: [x, 1j * x], cov=True).apply(sum)


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow])
def test_two_independent_estimates_have_the_right_error(operation):
    pairs = ((run(exp, seed, n=200), run(np.square, 1000 + seed, n=200)) for seed in range(400))
    scores = [(r.value - operation(math.e - 1, 1 / 3)) / r.stderr for r in (operation(*pair) for pair in pairs)]
    assert np.std(scores) == pytest.approx(1, abs=0.15)


def test_two_estimates_on_each_backend(on):
    a, b = run(lambda x: [x, x * x], 0, cov=True, **on), run(exp, 1, cov=True, method="sobol", **on)
    ratio = a / b
    assert_covers(ratio, np.array([1 / 2, 1 / 3]) / (math.e - 1))
    assert np.diag(host(ratio.cov)) == pytest.approx(host(ratio.stderr) ** 2)
    assert (ratio.n, ratio.method, ratio.seed) == (a.n + b.n, "plain+sobol", None)


def test_estimates_that_share_a_seed_are_refused():
    est, other = run(lambda x: [x, x * x]), run(exp, 1)
    draws = xpmc.sample(xpmc.Uniform(), 100, rng=0)
    for left, right in [
        (est[0], est[1]),
        (est, run(exp)),
        (est + other, 2 * other),
        (xpmc.merge(run(exp), other), other.apply(np.log)),
        (xpmc.mean(draws), xpmc.mean(draws**2)),
    ]:
        with pytest.raises(ValueError, match="apply"):
            left / right
    with pytest.raises(TypeError):
        est + "1"


def test_named_outputs_in_formulas():
    a, b = (run(lambda x: {"x": x, "e": np.exp(x)}, seed, cov=True) for seed in (0, 1))
    assert (2 * a - b).stderr["e"] == pytest.approx(math.hypot(2 * a.stderr["e"], b.stderr["e"]))
    assert (a / b["x"]).value["e"] == a.value["e"] / b.value["x"]
    result = a.apply(lambda v: {"ratio": v["e"] / v["x"], "both": [v["x"], v["e"]]})
    assert result["both"].stderr == pytest.approx([a.stderr["x"], a.stderr["e"]])
    assert_covers(result["ratio"], 2 * (math.e - 1))
    with pytest.raises(ValueError, match="same names"):
        a * np.ones(2)


def test_apply_is_the_delta_method(on):
    est = run(lambda x: [exp(x), x], cov=True, **on)
    (a, b), cov = host(est.value), host(est.cov)
    result = est.apply(lambda v: xp(v).stack([v[0] / v[1], v[0] - v[1]]))
    slopes = np.array([[1 / b, -a / b**2], [1, -1]])
    assert host(result.cov) == pytest.approx(slopes @ cov @ slopes.T, rel=1e-4)
    assert host(result.stderr) ** 2 == pytest.approx(np.diag(host(result.cov)))


@quiet
def test_a_ratio_of_outputs_covers(method):
    options = {"method": method, "n": 1024, "cov": True}
    runs = (
        xpmc.expect(lambda x: x[:, :2] * x[:, 2:] ** 0.5, xpmc.Uniform([0, 1, 0], 2), rng=s, **options)
        for s in range(100)
    )
    ratios = [est.apply(lambda v: v[0] / v[1]) for est in runs]
    assert np.mean([low <= 2 / 3 <= high for low, high in (ratio.interval() for ratio in ratios)]) >= 0.86
    assert np.std([(ratio.value - 2 / 3) / ratio.stderr for ratio in ratios]) > 0.3


def test_apply_at_round_off():
    est = xpmc.integrate(lambda x: [np.exp(x), x], 0, 1, cov=True, rng=0).apply(lambda v: math.log(v[0] / v[1]))
    assert_covers(est, math.log(2 * (math.e - 1)))
    assert est.stderr < 1e-13


def test_results_of_one_output_each_need_no_covariance(on):
    est = run(lambda x: xp(x).stack([x + k for k in range(5)], axis=1), **on)
    result = est.apply(lambda v: xp(v).flip(xp(v).log(v)))
    assert host(result.stderr) == pytest.approx((host(est.stderr) / host(est.value))[::-1], rel=1e-4)
    for g in (lambda v: v[0] - v[4], lambda v: v / v[3], lambda v: v[0] - v[1] - v[2] + v[3]):
        with pytest.raises(ValueError, match="cov=True"):
            est.apply(g)


def test_apply_to_very_many_outputs():
    est, calls = run(lambda x: np.outer(x, np.arange(1, 20_001)), n=100), []
    assert est.apply(lambda v: calls.append(1) or 2 * v).stderr == pytest.approx(2 * est.stderr)
    assert len(calls) < 100


@quiet
@pytest.mark.parametrize("cov", [False, True])
def test_a_result_has_the_verdict_of_the_outputs_that_it_reads(cov):
    est = run(lambda x: [x, 0 * x, np.log(x - 0.5)], cov=cov)
    result = est.apply(lambda v: [v[2], np.exp(v[0]), 1 + v[1]])
    assert [bool(part.reliable) for part in result] == [False, True, False]
    assert "not finite" in result[0].warnings[0]
    assert "Nothing was hit" in result[2].warnings[0]
    assert result[1].stderr == pytest.approx(np.exp(est.value[0]) * est.stderr[0], rel=1e-4)
    assert [bool(part.reliable) for part in 2 * est + run(exp, 1)] == [True, False, False]
    if cov:
        assert not est.apply(lambda v: v[0] + v[1]).reliable


@pytest.mark.parametrize(
    "formula",
    [
        lambda e: 1 / e,
        lambda e: e**2,
        abs,
        lambda e: e.apply(np.square),
        lambda e: e.apply(math.sqrt),
        lambda e: e.apply(lambda v: float(v > 0)),
    ],
)
def test_a_formula_that_bends_within_the_error_says_so(formula):
    est = run(exp)
    unreliable("straight line", formula, est - (est.value - 0.7 * est.stderr))


def test_bad_functions():
    with pytest.raises(TypeError, match="g must be a function"):
        run(exp).apply(2)
    with pytest.raises(TypeError, match="g must return numbers"):
        run(exp).apply(str)


def test_formulas_under_jit_vmap_and_grad():
    jax = pytest.importorskip("jax")

    def both(key, scale):
        f = lambda x: {"x": x, "square": x * x}
        return xpmc.expect(f, xpmc.Normal(1, scale), n=1024, method="plain", cov=True, rng=key)

    def variance(key, scale):
        return both(key, scale).apply(lambda m: m["square"] - m["x"] ** 2)

    keys = jax.random.split(jax.random.key(0), 3)
    batch = jax.jit(jax.vmap(variance, (0, None)))(keys, 2.0)
    assert batch.reliable.all()
    assert np.asarray(batch.stderr) == pytest.approx(4 * (2 / 1024) ** 0.5, rel=0.25)
    assert (2 * batch).reliable.shape == (3,)
    assert_covers(batch[0] - batch[2], 0)
    assert len(list(batch)) == 3
    slope = jax.grad(lambda scale: (3 * variance(keys[0], scale)).value)(2.0)
    assert slope == pytest.approx(3 * batch.value[0])
    with pytest.raises(ValueError, match="share a seed"):
        batch - batch
    with pytest.raises(ValueError, match="vmap"):
        batch.apply(abs)

    difference = jax.jit(lambda a, b: both(a, 1.0)["x"] - both(b, 1.0)["x"])
    assert difference(keys[0], keys[1]).stderr == pytest.approx((2 / 1024) ** 0.5, rel=0.1)
    assert "share a key" in difference(keys[0], keys[0]).warnings[0]
    mixed = jax.jit(lambda est: est.apply(lambda v: v[0] / v[1]))(run(lambda x: [x, x * x], backend="jax"))
    assert np.isnan(mixed.stderr)
    assert "cov=True" in mixed.warnings[0]


def test_numpy_functions_of_an_estimate():
    est = run(exp)
    assert np.log(est).stderr == pytest.approx(est.stderr / est.value, rel=1e-4)
    assert (np.ones(2) == est).tolist() == [False, False]
    with pytest.raises(TypeError, match=r"\.value, or \.apply"):
        np.isnan(est)
