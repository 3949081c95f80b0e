"""Multilevel estimates."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, bits, host, unreliable, xp

BLACK_SCHOLES = 100 * (stats.norm.cdf(0.35) - math.exp(-0.05) * stats.norm.cdf(0.15))
UNIT = xpmc.Uniform()


def call_price(z):
    step = 1 / z.shape[1]
    return math.exp(-0.05) * np.maximum(100 * np.prod(1 + 0.05 * step + 0.2 * step**0.5 * z, axis=1) - 100, 0)


def euler(z, level):
    return call_price(z) - (call_price((z[:, ::2] + z[:, 1::2]) / math.sqrt(2)) if level else 0)


def steps(level):
    return xpmc.Normal(np.zeros(2**level))


def compounding(x, level):
    fine, coarse = ((1 + x / m) ** m for m in (2**level, 2**level / 2))
    return fine - coarse if level else fine


def test_a_european_call_for_a_tenth_of_the_work():
    est = xpmc.multilevel(euler, steps, rtol=5e-4, rng=0)
    assert_covers(est, BLACK_SCHOLES)
    assert 1e-4 < est.interval()[1] / est.value - 1 <= 5e-4
    assert est.value == pytest.approx(sum(level.value for level in est.levels))
    assert sum(level.n * 2**i for i, level in enumerate(est.levels)) <= est.cost
    assert est.cost < xpmc.sample_size(5e-4 * BLACK_SCHOLES, std=14.7) * 2 ** (len(est.levels) - 1) / 10


def test_a_digital_whose_levels_differ_at_few_points():
    pays = lambda z: (call_price(z) > 0) * 1.0
    difference = lambda z, level: pays(z) - (pays((z[:, ::2] + z[:, 1::2]) / math.sqrt(2)) if level else 0)
    assert_covers(xpmc.multilevel(difference, steps, atol=0.005, rng=0), stats.norm.cdf(0.15))


def knock_out(z, level):
    """A down-and-out call, on exact steps. Two levels differ only if the barrier is crossed between coarse times."""
    prices = 100 * np.exp(np.cumsum(0.03 / z.shape[1] + 0.2 * z / z.shape[1] ** 0.5, axis=1))
    fine, coarse = (
        math.exp(-0.05) * np.maximum(path[:, -1] - 100, 0) * (path.min(axis=1) > 80)
        for path in (prices, prices[:, 1::2] if level else 0 * prices)
    )
    return fine - coarse


@pytest.mark.parametrize("atol", [0.2, pytest.param(0.05, marks=pytest.mark.slow)])
def test_a_barrier_that_short_paths_never_cross(atol):
    for seed in range(4 if atol > 0.1 else 1):
        est = xpmc.multilevel(knock_out, steps, atol=atol, rng=seed)
        assert_covers(est, 10.351345)
        assert 0.2 * atol < est.interval()[1] - est.value <= atol


def test_rare_corrections_that_grow_before_they_shrink():
    chances = 2e-3 / (2 ** (2.0 - np.arange(60)) + 2 ** ((np.arange(60) - 4) / 2))
    difference = lambda u, level: 10.0 * (u[:, 0] < chances[level]) + 1e-15 * u[:, 1] if level else 30 * u[:, 1]
    exact, square = 15 + 10 * chances[1:].sum(), xpmc.Uniform([0, 0], 1)
    ends = np.array([xpmc.multilevel(difference, square, atol=0.1, rng=seed).interval() for seed in range(10)])
    assert np.sum((ends[:, 0] < exact) & (exact < ends[:, 1])) >= 8
    assert np.ptp(ends, axis=1).max() <= 0.2


@pytest.mark.parametrize(
    "error",
    [lambda level: 0.3 * 2.0 ** -max(level - 4, 0), lambda level: 0.1 * 2 ** (-level / 2) - 1.2 * 2.0**-level],
    ids=["equal at first", "about to change sign"],
)
def test_levels_that_agree_by_accident(on, error):
    difference = lambda x, level: 2 * x * (error(level) - error(level - 1) if level else 1 + error(0))
    low, high = xpmc.multilevel(difference, UNIT, atol=0.015, max_level=16, rng=0, **on).interval()
    assert low < 1 < high < low + 0.03


def test_levels_that_never_differ_leave_room_for_a_rare_difference():
    difference = lambda x, level: (x + 100) - 100 - x if level else x
    est = xpmc.multilevel(difference, UNIT, atol=0.01, max_level=5, rng=0)
    assert len(est.levels) == 6
    assert_covers(est, 0.5)
    assert 0.1 / max(level.n for level in est.levels) < est.stderr < 0.005
    unreliable("do not converge", xpmc.multilevel, difference, UNIT, atol=0.01, n=10**4, rng=0)


def test_a_heavy_tail_in_a_correction_is_reported():
    difference = lambda x, level: 4.0**-level / x if level else x
    with pytest.warns(xpmc.ReliabilityWarning) as caught:
        xpmc.multilevel(difference, UNIT, atol=0.5, n=10**6, rng=0)
    assert "heavy tail" in str(caught[0].message)


def test_the_interval_includes_the_bias(on):
    est = xpmc.multilevel(compounding, UNIT, atol=0.1, rng=0, **on)
    bias = math.e - 1 - float(est.value)
    assert (
        10 * max(float(level.stderr) for level in est.levels) < bias < float(est.interval()[1] - est.value) < 4 * bias
    )
    assert type(est.levels[0].value) is type(est.value)


@pytest.mark.parametrize("rate", [0.5, 1, 2])
def test_any_rate_and_a_change_of_sign(rate):
    def difference(x, level):
        error = lambda i: 2 * x * (2.0 ** (-rate * i) - 3 * 4.0 ** (-rate * i))
        return error(level) - error(level - 1) if level else 1 + error(0)

    low, high = xpmc.multilevel(difference, UNIT, atol=0.03, max_level=20, rng=0).interval()
    assert low < 1 < high < low + 0.06


def test_a_dear_level_gets_fewer_points():
    noisy = lambda x, level: 3.0**-level * (x + 1)
    options = {"atol": 0.005, "method": "plain", "rng": 0}
    even, steep = (
        xpmc.multilevel(noisy, xpmc.Normal(), cost=cost, **options) for cost in (lambda i: 1, lambda i: 4**i)
    )
    assert steep.levels[0].n / steep.levels[2].n > 2 * even.levels[0].n / even.levels[2].n
    assert even.cost == even.n
    assert_covers(steep, 1.5)


@pytest.mark.parametrize(
    "difference", [lambda x, level: x, lambda x, level: x * (-1.2) ** level, lambda x, level: x / (level + 1)]
)
def test_levels_that_do_not_converge(difference):
    unreliable("do not converge", xpmc.multilevel, difference, UNIT, atol=0.01, rng=0)


def test_limits_on_the_levels_and_the_work():
    est = unreliable(
        "bias is still about .* at level 3", xpmc.multilevel, compounding, UNIT, atol=1e-4, max_level=3, rng=0
    )
    assert est.interval()[1] > math.e - 1
    assert (
        unreliable("tolerance was not reached", xpmc.multilevel, euler, steps, atol=1e-3, n=10**6, rng=0).cost <= 10**6
    )
    unreliable("not finite", xpmc.multilevel, lambda x, level: np.log(x - 0.5), UNIT, atol=0.01, rng=0)


def test_named_outputs_args_and_seeds():
    difference = lambda x, level, k: {"a": compounding(x, level), "b": k * xp(x).stack([x, x], axis=1) / 4**level}
    est = pickle.loads(pickle.dumps(xpmc.multilevel(difference, UNIT, atol=0.01, args=3.0)))
    assert_covers(est["b"], [2, 2])
    assert host(est["a"].levels[0].value) == pytest.approx(1.5, abs=0.01)
    again = xpmc.multilevel(difference, UNIT, atol=0.01, args=3.0, rng=est.seed)
    assert bits(again["a"]) == bits(est["a"])
    with pytest.raises(ValueError, match="share a seed"):
        again - est


def test_it_is_refused_under_jit():
    jax = pytest.importorskip("jax")
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: xpmc.multilevel(compounding, UNIT, atol=0.1, rng=key))(jax.random.key(0))


@pytest.mark.parametrize(
    ("dist", "options", "message"),
    [
        (UNIT, {"atol": None}, "needs atol or rtol"),
        (UNIT, {"cost": lambda level: 1 - level}, r"cost\(1\) must"),
        (UNIT, {"max_level": 1}, "max_level must"),
        (UNIT, {"n": 100}, "n is too small"),
        (lambda level: level, {}, "dist must be a distribution"),
    ],
)
def test_bad_input_comes_before_any_sampling(dist, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xpmc.multilevel(pytest.fail, dist, **{"atol": 0.1, **options})
