"""The transport: its map's weights, hierarchies however they are written, and the promises of every learner."""

import functools
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import xpmc
from bench.problems import held_out_posteriors, large_posteriors
from tests.adaptive.support import assert_honest, decision, forced
from tests.support import assert_covers, bits, exp, xp
from xpmc._backends.select import select

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
DATA, NOISE = np.array([1.5, -1.0, 0.3, 2.0, -2.2]), 0.2
PRIOR = xpmc.Normal(np.zeros(6))


def funnel(z):
    """The last input is the log of the others' scale."""
    misfits = [(exp(z[:, 5] / 2) * z[:, i] - seen) / NOISE for i, seen in enumerate(DATA.tolist())]
    return -xp(z).sum(xp(z).stack(misfits) ** 2, axis=0) / 2 - 5 * math.log(NOISE * math.tau**0.5)


EXACT = large_posteriors.log_normal_mean(
    lambda t: stats.norm.logpdf(DATA, 0, np.sqrt(np.exp(t) + NOISE**2)).sum(axis=1), 2001
)
run = functools.partial(xpmc.expect, funnel, PRIOR, log=True)


@functools.cache
def learned(seed=0):
    return run(method=forced("transport"), n=2**15, rng=seed).learned


def ridge(z):
    """Two contrasts follow curves in a third, and none lies along an axis."""
    u = z @ TURN
    return -((u[:, 1] - 0.7 * u[:, 0] ** 2 + 0.5) ** 2 + (u[:, 2] - np.sin(u[:, 0])) ** 2) / (2 * 0.05**2)


def heavy_funnel(z):
    """Given the scale, the others have kinks and long tails, so Laplace's method fails on them."""
    return -np.sum(np.sqrt(np.abs(np.exp(z[:, 5:] / 2) * z[:, :5] - DATA) / 0.02), axis=1)


TURN, SERIES = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6))).Q, held_out_posteriors.yearly_index(3)
RIDGE_EXACT = large_posteriors.log_normal_mean(
    lambda t: -((0.7 * t**2 - 0.5) ** 2 + np.sin(t) ** 2)[:, 0] / (2 + 2 * 0.05**2) - math.log(1 + 0.05**-2), 2001
)


@pytest.mark.parametrize(
    ("f", "leading", "is_nested"),
    [(funnel, {5}, True), (SERIES.f, {1}, True), (ridge, {0}, True), (heavy_funnel, set(), False)],
)
def test_the_map_has_an_inverse_and_weights_that_keep_every_mean(f, leading, is_nested):
    (stage,) = xpmc.expect(f, PRIOR, log=True, method=forced("transport"), n=2**15, rng=0).learned.stages
    assert leading <= set(stage.order[: len(stage.bends)])
    assert (stage.normals is not None, stage.turn is not None) == (is_nested, f is ridge)
    be, stage = select("numpy")[0], stage.restore(stage.store())
    x = 0.7 * np.random.default_rng(0).standard_normal((6, 2000))
    z, log_weights = stage.apply(be, x.copy())
    for found, expected in zip(stage.invert(be, z), (x, log_weights), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
    # A weight is the determinant of the map's slopes, times the ratio of the normal densities.
    x, steps = x[:, :20], 1e-6 * np.eye(6)[..., None]
    slopes = np.stack([(stage.apply(be, x + step)[0] - stage.apply(be, x - step)[0]) / 2e-6 for step in steps])
    expected = np.linalg.slogdet(slopes.T)[1] + (x * x - z[:, :20] ** 2).sum(axis=0) / 2
    np.testing.assert_allclose(log_weights[:20], expected, atol=1e-4)


def test_it_is_unbiased_with_an_honest_error():
    runs = [run(method=learned(seed % 3), n=2**13, rng=100 + seed) for seed in range(120)]
    assert np.median([est.stderr for est in runs]) < 0.01
    assert_honest(runs, EXACT, reliable=0.6)


@pytest.mark.parametrize("is_centred", [False, True])
def test_the_default_fits_a_hierarchy_however_it_is_written(is_centred):
    problem = large_posteriors.groups(20, 5, is_centred)
    est = xpmc.expect(problem.f, xpmc.Normal(np.zeros(problem.d)), log=True, n=2**18, rng=0)
    assert est.stages[0] == "transport"
    assert est.stderr < 0.005
    assert abs(est.value - problem.exact) < 0.01


def test_the_default_follows_a_slanted_ridge():
    est = xpmc.expect(ridge, PRIOR, log=True, rng=0)
    assert est.stages == ("transport",)
    assert abs(est.value - RIDGE_EXACT) < 6 * est.stderr < 0.01


def test_the_default_follows_correlations_that_turn_with_the_parameters():
    problem = held_out_posteriors.yearly_index(16)
    est = xpmc.expect(problem.f, xpmc.Normal(np.zeros(problem.d)), log=True, n=2**17, rng=0)
    assert est.stages == ("transport",)
    assert abs(est.value - problem.exact) < 6 * est.stderr < 0.03


def test_a_fit_by_laplace_that_leaves_a_neck_gives_way_to_it():
    """The noise is well measured, so the posterior is nearly normal, but its weights would have a long tail."""
    rows, scatter, centers = 40, 30.0, np.linspace(-1, 1, 9)
    misfit = lambda z: scatter + rows * ((z[:, 1:] - centers) ** 2).sum(axis=1)
    f = lambda z: -misfit(z) * np.exp(-2 * z[:, 0]) / 2 - rows * z[:, 0]

    def given(t):
        spreads = np.sqrt(1 + np.exp(2 * t) / rows)
        inner = stats.norm.logpdf(centers, 0, spreads).sum(axis=1, keepdims=True) + 9 * (
            t + math.log(math.tau / rows) / 2
        )
        return (inner - scatter * np.exp(-2 * t) / 2 - rows * t)[:, 0]

    est = xpmc.expect(f, xpmc.Normal(np.zeros(10)), log=True, rng=0)
    assert decision(est, "laplace").outcome == "lost"
    assert abs(est.value - large_posteriors.log_normal_mean(given, 2001)) < 6 * est.stderr < 0.01


def test_each_backend_learns_one_and_uses_it_alike(on):
    """Round-off tips the chains' choices, so each backend learns another map."""
    est = run(method=forced("transport"), n=2**14, rng=1, **on)
    assert est.stages == ("transport",)
    assert abs(float(est) - EXACT) < 6 * float(est.stderr) < 0.1
    again, expected = (run(method=learned(), n=2**12, rng=xpmc.Portable(1), **at) for at in (on, {"backend": "numpy"}))
    assert abs(float(again) - expected.value) < 1e-3 * expected.stderr


def test_it_serves_in_float32_and_survives_a_pickle():
    for method in (pickle.loads(pickle.dumps(learned())), forced("transport")):
        est = run(method=method, n=2**15, dtype="float32", rng=0)
        assert est.stages == ("transport",)
        assert abs(est.value - EXACT) < 6 * est.stderr < 0.05


def test_workers_and_checkpoints_keep_the_bits(tmp_path):
    options, seen = {"method": forced("transport"), "n": 2**15, "block_size": 1024, "log": True, "rng": 0}, []

    def interrupted(z):
        seen.append(len(z))
        if sum(seen) > 28_000:
            raise KeyboardInterrupt
        return funnel(z)

    with pytest.raises(KeyboardInterrupt):
        xpmc.expect(interrupted, PRIOR, checkpoint=tmp_path / "run", **options)
    seen.clear()
    resumed = xpmc.expect(interrupted, PRIOR, checkpoint=tmp_path / "run", workers=2, **options)
    assert bits(resumed) == bits(xpmc.expect(funnel, PRIOR, **options))


def test_a_run_to_a_tolerance_gets_one():
    est = run(atol=0.003, rng=0)
    assert est.stages[0] == "transport"
    assert est.stderr < 0.0015
    assert_covers(est, EXACT)


def test_it_gives_way_on_a_shell():
    shell = lambda z: -(((np.sqrt((z * z).sum(axis=1)) - 2) / 0.002) ** 2) / 2 + 3 * z[:, 0]
    est = xpmc.expect(shell, PRIOR, log=True, rng=0)
    assert decision(est, "transport").outcome != "kept" or not est.reliable
