import math

import numpy as np
import pytest

import xpmc
from tests.support import assert_covers, assert_matches, exp, unreliable, xp


def test_edges_and_given_counts(on):
    method = xpmc.Stratified(edges=[0, 0.8, 1], allocation=[30_000, 10_000])
    est = xpmc.integrate(lambda x: x, 0, 1, method=method, rng=0, **on)
    assert est.n == 40_000
    assert_matches(est, 0.5, math.sqrt((0.8**4 / 0.75 + 0.2**4 / 0.25) / 12))


def test_counts_for_each_axis():
    est = xpmc.integrate(lambda x: x[:, 0] + x[:, 1], [0, 0], [1, 1], method=xpmc.Stratified((10, 5)), rng=0)
    assert_matches(est, 1, math.sqrt((1 / 100 + 1 / 25) / 12))


def test_the_finest_grid_has_two_points_a_cell():
    est = xpmc.integrate(lambda x: x[:, 0], [0, 0], [1, 1], method="stratified", n=2 * 128**2, rng=0)
    assert_matches(est, 0.5, 1 / 128 / math.sqrt(12))


@pytest.mark.parametrize(("dimension", "n"), [(2, 2048), (3, 1024), (4, 8192)])
def test_the_lines_of_the_grid_are_not_taken_for_a_heavy_tail(on, dimension, n):
    f = lambda x: xp(x).prod(x, axis=1)
    for seed in range(3):
        est = xpmc.integrate(f, np.zeros(dimension), 1, method="stratified", n=n, rng=seed, **on)
        assert est.reliable
        assert_covers(est, 0.5**dimension)


def test_a_pole_is_still_a_heavy_tail():
    unreliable("heavy tail", xpmc.integrate, lambda x: 1 / x.prod(axis=1), np.zeros(3), 1, method="stratified", rng=0)


def test_the_last_of_many_strata_stays_inside():
    est = xpmc.integrate(lambda x: np.log(1 - x), 0, 1, method=xpmc.Stratified(1000), n=4e6, dtype="float32", rng=0)
    assert_covers(est, -1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xpmc.integrate(exp, np.zeros(30), 1, method=xpmc.Stratified(10)), "1e30 cells"),
        (lambda: xpmc.integrate(exp, [0, 0], 1, method=xpmc.Stratified((2, 2, 2))), "3 axes"),
        (lambda: xpmc.integrate(exp, 0, 1, method=xpmc.Stratified(3, [10, 10])), "2 counts"),
        (lambda: xpmc.Stratified(edges=[0, 2]), "edges"),
        (lambda: xpmc.Stratified(2, [1, 9]), "allocation"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
