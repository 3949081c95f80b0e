"""Rare events and tail expectations by the default, and `method="tempered"` with each option."""

import math
import warnings

import numpy as np
import pytest
from scipy import special, stats

import xpmc
from tests.support import assert_covers, bits, exp, host, xp

Q = stats.norm.sf


def assert_within(est, exact, error):
    assert est.stages[0] == "mixture"
    assert_covers(est, exact)
    assert np.all(host(est.stderr) < error * np.abs(exact))


@pytest.mark.parametrize("dimension", [2, 100])
@pytest.mark.parametrize("guided", [False, True])
def test_one_in_a_trillion(dimension, guided):
    g, dist = lambda z: z.sum(axis=1) / math.sqrt(dimension), xpmc.Normal(np.zeros(dimension))
    est = (
        xpmc.probability(g, dist, above=7.03, rng=0) if guided else xpmc.probability(lambda z: g(z) > 7.03, dist, rng=0)
    )
    assert_within(est, Q(7.03), 0.02)


def test_a_margin_leads_to_an_event_that_no_scale_would_hit():
    dist = xpmc.Exponential(np.ones(20))
    assert_within(xpmc.probability(lambda x: x.sum(axis=1), dist, below=3, rng=0), special.gammainc(20, 3), 0.05)


@pytest.mark.parametrize(
    ("dist", "level", "exact"),
    [
        (xpmc.Gamma([2.0, 3.0]), 35, special.gammaincc(5, 35)),
        (xpmc.Uniform([0, 0, 0], 1), 2.999, 1e-9 / 6),
        (xpmc.Geometric([0.5]), 35, 2.0**-35),
        (xpmc.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 2]]), 13, Q(6.5)),
    ],
    ids=["gamma", "uniform", "geometric", "correlated"],
)
def test_other_distributions(dist, level, exact):
    assert_within(xpmc.probability(lambda x: x.sum(axis=1) > level, dist, rng=0), exact, 0.02)


def test_several_levels_at_once():
    levels = np.array([3.0, 5.0, 7.0])
    assert_within(xpmc.probability(lambda z: z, xpmc.Normal(), above=levels, rng=0), Q(levels), 0.01)


def test_a_tail_expectation():
    est = xpmc.expect(lambda z: z[:, 0], xpmc.Normal(np.zeros(4)), given=lambda z: z[:, 0] > 6, rng=0)
    assert_within(est, stats.norm.pdf(6) / Q(6), 5e-4)


def test_float32():
    est = xpmc.probability(lambda z: z.sum(axis=1) > 14, xpmc.Normal(np.zeros(4)), dtype="float32", rng=0)
    assert_within(est, Q(7), 0.01)


def test_a_tolerance_workers_and_a_checkpoint(tmp_path):
    def run(**options):
        return xpmc.probability(lambda z: abs(z.prod(axis=1)) > 12.5, xpmc.Normal([0, 0]), rng=0, **options)

    loose = run(rtol=0.01, checkpoint=tmp_path / "run")
    assert_within(loose, 8.035086e-7, 0.01)
    assert bits(run(rtol=0.002, checkpoint=tmp_path / "run", workers=2)) == bits(run(rtol=0.002))


def test_it_runs_under_jit_and_vmap():
    jax = pytest.importorskip("jax")

    def tail(key, level):
        g = lambda z: xp(z).abs(z[:, 0] + z[:, 1]) / math.sqrt(2)
        return xpmc.probability(g, xpmc.Normal([0, 0]), above=level, method="tempered", n=2**15, rng=key)

    est = jax.jit(jax.vmap(tail))(jax.random.split(jax.random.key(0), 3), np.array([3.0, 6.0, math.inf]))
    assert list(est.reliable) == [True, True, False]
    assert_within(jax.tree.map(lambda leaf: leaf[:2], est), 2 * Q([3.0, 6.0]), 0.01)


def test_where_it_cannot_help_the_default_makes_no_search():
    est = xpmc.expect(lambda z: np.cos(z.sum(axis=1)), xpmc.Normal(np.zeros(3)), rng=0)
    assert "mixture" not in est.stages
    assert float(est._learned.evaluations) <= 2**14


def test_too_many_dimensions():
    with pytest.raises(ValueError, match="up to 256 dimensions"):
        xpmc.expect(exp, xpmc.Normal(np.zeros(300)), method="tempered")


def test_a_short_run_searches_too():
    exact = stats.norm.sf(5)
    with warnings.catch_warnings(action="ignore", category=xpmc.ReliabilityWarning):
        runs = [
            xpmc.probability(lambda z: z.sum(axis=1) > 10, xpmc.Normal(np.zeros(4)), n=4096, rng=s) for s in range(20)
        ]
    assert np.median([abs(est.value / exact - 1) for est in runs]) < 0.05
    assert sum(est.reliable and abs(est.value - exact) > 4 * est.stderr for est in runs) <= 1
    # Released programs ask such runs for guarantees, and must still get one.
    assert runs[0].interval(kind="hoeffding") == (0, 1)


def test_an_event_that_plain_points_see_is_spared_a_poor_mixture():
    """Any of thirty inputs can cause it, which is more than a mixture can follow."""
    with warnings.catch_warnings(action="ignore"):
        runs = [xpmc.probability(lambda z: z.max(axis=1) > 3.4, xpmc.Normal(np.zeros(30)), rng=s) for s in range(4)]
    assert sum(bool(est.reliable) for est in runs) >= 3
    for est in filter(lambda est: est.reliable, runs):
        assert_covers(est, 1 - stats.norm.cdf(3.4) ** 30)
        assert est.stderr < 0.08 * est.value
