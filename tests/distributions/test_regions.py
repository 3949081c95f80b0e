"""Regions, simplices and balls, against their volumes and moments."""

import math

import numpy as np
import pytest
from scipy import special

import xpmc
from tests.support import assert_covers, bits, host, unreliable, xp

TRIANGLE = xpmc.Region((0, 1), (0, lambda x: 1 - x[:, 0]))


def total(x):
    return xp(x).sum(x, axis=1)


def corner(d):
    return np.r_[np.zeros((1, d)), np.eye(d)]


def nested(d):
    return xpmc.Region((0, 1), *[(0, lambda x: 1 - total(x))] * (d - 1))


def ball_volume(d):
    return math.pi ** (d / 2) / special.gamma(d / 2 + 1)


@pytest.mark.parametrize("region", [nested(3), xpmc.Simplex(corner(3))], ids=["Region", "Simplex"])
def test_moments_of_a_tetrahedron(on, region):
    est = xpmc.integrate(lambda x: [1.0, x[:, 0], x[:, 1] * x[:, 2]], region, method="sobol", rng=0, **on)
    assert_covers(est, exact := np.array([1 / 6, 1 / 24, 1 / 120]))
    assert np.all(host(est.stderr) < 1e-4 * exact)


@pytest.mark.parametrize("d", [1, 3, 12])
def test_moments_of_a_ball(on, d):
    ball = xpmc.Ball(np.full(d, 5.0), 2)
    est = xpmc.integrate(lambda x: [1.0, x[:, 0], total((x - 5) ** 2)], ball, method="sobol", n=2**13, rng=0, **on)
    assert_covers(est, exact := ball_volume(d) * 2**d * np.array([1, 5, 4 * d / (d + 2)]))
    assert np.all(host(est.stderr) < 5e-3 * exact)


def test_any_simplex_in_any_order():
    vertices = np.array([[1, 1], [2, 5], [4, 1.0]])
    for order in (vertices, vertices[::-1]):
        assert_covers(xpmc.integrate(lambda x: x, xpmc.Simplex(order), rng=0), 6 * vertices.mean(axis=0))


def test_a_volume_that_no_float_holds():
    est = xpmc.integrate(lambda x: 0.0, xpmc.Simplex(corner(300)), log=True, n=512, rng=0)
    assert est.value == pytest.approx(-special.gammaln(301), rel=1e-13)


@pytest.mark.parametrize("d", [2, 5])
@pytest.mark.parametrize("name", ["Region", "Simplex", "Ball"])
def test_it_beats_an_indicator_a_hundredfold(name, d):
    f, is_ball = lambda x: np.exp(total(x * x) if is_ball else total(x)), name == "Ball"
    region = {"Region": nested(d), "Simplex": xpmc.Simplex(corner(d)), "Ball": xpmc.Ball(np.zeros(d))}[name]
    power = d / 2 if is_ball else d
    exact = special.hyp1f1(power, power + 1, 1) * (ball_volume(d) if is_ball else 1 / math.factorial(d))
    est = xpmc.integrate(f, region, rng=0)
    boxed = xpmc.integrate(lambda x: f(x) * (total(x * x if is_ball else x) < 1), [-int(is_ball)] * d, [1] * d, rng=0)
    assert_covers(est, exact)
    assert est.stderr < boxed.stderr / 100


@pytest.mark.parametrize(
    ("ranges", "f", "exact"),
    [
        ([(0, math.inf), (lambda x: x[:, 0], math.inf)], lambda x: xp(x).exp(-total(x)), 0.5),
        ([(-math.inf, math.inf), (-math.inf, lambda x: x[:, 0])], lambda x: xp(x).exp(-total(x * x)), math.pi / 2),
        ([(0, 1), (lambda x: x[:, 0], 0.5)], lambda x: xp(x).sqrt(0.5 - x[:, 0]), 0.4 * 0.5**2.5),
        ([(-1, 1), (0, lambda x: x[:, 0]), (0, lambda x: xp(x).sqrt(x[:, 0]))], lambda x: 1.0, 0.4),
    ],
    ids=["half-line", "whole line", "empty", "a limit that is NaN where nothing is left"],
)
def test_infinite_and_empty_inner_ranges(on, ranges, f, exact):
    est = xpmc.integrate(f, xpmc.Region(*ranges), method="sobol", rng=0, **on)
    assert_covers(est, exact)
    assert float(est.stderr) < 1e-3 * exact


def test_f_gets_only_points_of_the_region():
    f = lambda x: math.sqrt(0.5 - x[0])
    est = xpmc.integrate(f, xpmc.Region((0, 1), (lambda x: x[:, 0], 0.5)), vectorized=False, n=2000, rng=0)
    assert_covers(est, 0.4 * 0.5**2.5)


def test_a_limit_that_is_nan_is_reported():
    unreliable("not finite", xpmc.integrate, total, xpmc.Region((-1, 1), (0, lambda x: np.sqrt(x[:, 0]))), rng=0)


def test_constant_limits_are_a_box():
    assert bits(xpmc.integrate(total, xpmc.Region((0, 1), (2, 3)), rng=0)) == bits(
        xpmc.integrate(total, [0, 2], [1, 3], rng=0)
    )


@pytest.mark.parametrize(
    ("region", "exact"), [(TRIANGLE, 1 / 3), (xpmc.Simplex(corner(2)), 1 / 3), (xpmc.Ball([1, 0]), math.pi)], ids=type
)
def test_with_proposals_and_controls(region, exact):
    assert_covers(xpmc.integrate(total, region, proposal=xpmc.Normal([0.5, 0]), method="sobol", rng=0), exact)
    learned = xpmc.integrate(total, region, method="vegas", rng=0).proposal
    assert_covers(xpmc.integrate(total, region, proposal=learned, method="sobol", rng=1), exact)
    unreliable("misses part", xpmc.integrate, total, region, proposal=xpmc.Uniform([0, 0], 0.5), method="sobol", rng=0)
    est = xpmc.integrate(lambda x: 3 * total(x), region, controls=[(total, exact)], method="plain", rng=0)
    assert est.value == pytest.approx(3 * exact, rel=1e-9)


def test_gradients_of_the_limits_under_jit():
    jax = pytest.importorskip("jax")

    def volumes(t):
        regions = [xpmc.Region((0, t), (0, lambda x: t * x[:, 0])), xpmc.Simplex(t * corner(2)), xpmc.Ball([0, 0], t)]
        return [xpmc.integrate(lambda x: 1.0, region, method="sobol", n=4096, rng=0).value for region in regions]

    assert np.array(jax.jit(jax.jacrev(volumes))(2.0)) == pytest.approx([6, 2, 4 * math.pi], rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xpmc.Simplex([[0, 0], [1, 1], [3, 3]]), "flat"),
        (lambda: xpmc.Simplex([[0.1, 0.7], [0.2, 0.8], [0.3, 0.9]]), "flat"),
        (lambda: xpmc.Simplex([[0, 0], [1, 1]]), r"d \+ 1 points"),
        (lambda: xpmc.Ball([0, 0], -1), "radius"),
        (lambda: xpmc.Ball(0, 1), "center must list"),
        (lambda: xpmc.Region(0, 1), "pair for each axis"),
        (lambda: xpmc.Region((0, np.exp)), "first of the ranges"),
        (lambda: xpmc.Region((0, 1), (3, 2)), r"ranges\[1\]"),
        (lambda: xpmc.integrate(total, xpmc.Region((0, 1), (0, 1), (0, np.exp))), r"high limit of ranges\[2\]"),
        (lambda: xpmc.integrate(total, TRIANGLE, 1), "leave b out"),
        (lambda: xpmc.integrate(total, [0, 0], [1, np.exp]), "Region"),
        (lambda: xpmc.expect(total, TRIANGLE), "domain for integrate"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
