"""The default under a tolerance learns only when that pays, and an extended checkpoint learns afresh."""

import math

import numpy as np
import pytest

import xpmc
from bench.problems import cube, models
from tests.engine.test_checkpoints import Counted
from tests.support import assert_covers, bits, xp

EXACT = sum(1 / (math.factorial(k) * (k + 1) ** 3) for k in range(20))


def on_cube(f, d=3, **options):
    return xpmc.integrate(f, np.zeros(d), np.ones(d), **{"rng": 0} | options)


def sawtooth(x):
    return 1e5 * math.pi * x.sum(axis=1) % 1


@pytest.mark.parametrize("problem", models.smooth()[:4], ids=lambda problem: problem.name)
def test_a_smooth_model_to_one_percent_takes_one_look(problem):
    runs = [on_cube(problem.f, problem.d, rtol=0.01, rng=seed) for seed in range(40)]
    assert sum(est.n <= 2048 for est in runs) >= (16 if problem.name == "Ishigami" else 40)
    assert max(est.n for est in runs) <= 4096
    assert sum(low <= problem.exact <= high for low, high in (est.interval() for est in runs)) >= 33


def test_a_loose_tolerance_learns_nothing_and_a_tight_one_does(on):
    f = lambda x: xp(x).cos(x[:, 0] + x[:, 1] + x[:, 2])
    loose, tight = (on_cube(f, atol=atol, **on) for atol in (0.1, 1e-9))
    assert (loose.method, loose.learned, tight.method) == ("sobol", None, "tensor")
    assert "would not have paid" in loose.explain().summary
    assert "stopped to learn after 1,944" in tight.explain().summary
    assert loose.n < 2048 < tight.n < 30_000
    for est in (loose, tight):
        assert_covers(est, math.cos(1.5) * (2 * math.sin(0.5)) ** 3)
        assert sum(est.explain().spent.values()) == est.n


def test_the_first_points_are_kept_if_nothing_is_learned():
    sizes = []
    est = on_cube(lambda x: sizes.append(len(x)) or sawtooth(x), 5, rtol=2e-3)
    spent = est.explain().spent
    assert est.stages == ()
    assert spent["learners"] > 0
    assert spent["before the pilot"] < 100
    assert sum(spent.values()) == est.n == sum(sizes)
    assert_covers(est, 0.5)


@pytest.mark.parametrize("cap", [9000, 20_000, 65_536, 100_000])
def test_a_pilot_on_the_way_keeps_to_the_cap(cap):
    with pytest.warns(xpmc.ReliabilityWarning, match="not reached"):
        assert 0.8 * cap < on_cube(sawtooth, 5, atol=1e-6, n=cap).n <= cap


def test_a_sparse_first_look_gets_its_search_at_any_tolerance():
    assert_covers(est := xpmc.probability(lambda z: z, xpmc.Normal(), above=5, atol=0.1, rng=0), 2.866515718791939e-7)
    assert est.stages == ("mixture",)
    assert_covers(on_cube((peaks := cube.peaks("two", 3, 300, [0.3, 0.7])).f, rtol=0.3), peaks.exact)


def test_a_few_points_do_not_vouch_for_many_digits():
    """Sobol points average the background to the tolerance at once, and seldom hit the peak."""
    found = 0
    for seed in range(10):
        peak = cube.peaks("faint", 3, 2500, [np.random.default_rng(seed).uniform(0.2, 0.8, 3)])
        f = lambda x, peak=peak: 1 + x[:, 0] + peak.f(x) / peak.exact
        found += abs(on_cube(f, atol=1e-4, n=2**20, rng=seed).value - 2.5) < 1e-3
    assert found >= 9


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
def test_a_hit_before_the_pilot_is_not_forgotten():
    """No slope leads to the spike, and the pilot's own points will not hit it."""
    spike = []

    def f(x):
        if len(x) > 100 and not spike:
            spike.append(x[50].copy())
        return 1 + x[:, 0] + (1e8 * (abs(x - spike[0]) < 1e-3).all(axis=1) if spike else 0)

    est = on_cube(f, rtol=0.01, n=2**17)
    assert not est.reliable or abs(est.value - 2.3) < 0.05


def peaked(counter):
    return lambda x: np.exp(-30 * ((x - 0.4) ** 2).sum(axis=1) - np.abs(x[:, 0] - x[:, 1])) + 0 * counter(x)


@pytest.mark.parametrize("limit", [1000, 3000, 12_000, 30_000])
def test_an_interrupted_run_resumes_to_the_same_bits(limit, tmp_path):
    options = {"rtol": 3e-4, "checkpoint": tmp_path / "run.xpmc"}
    with pytest.raises(KeyboardInterrupt):
        on_cube(peaked(Counted(limit)), **options)
    whole = on_cube(peaked(Counted()), rtol=3e-4)
    assert whole.stages
    assert bits(on_cube(peaked(Counted()), workers=2, **options)) == bits(whole)
    assert bits(on_cube(peaked(Counted(200)), **options)) == bits(whole)


def test_a_tighter_tolerance_makes_a_stored_run_learn(tmp_path):
    assert on_cube(Counted(), rtol=0.01, checkpoint=tmp_path / "run.xpmc").stages == ()
    assert_covers(est := on_cube(Counted(10_000), rtol=1e-9, checkpoint=tmp_path / "run.xpmc"), EXACT)
    assert est.stages == ("tensor",)


def test_a_run_that_is_extended_a_little_goes_on_as_it_was(tmp_path):
    first = on_cube(sawtooth, atol=4e-3, checkpoint=tmp_path / "run.xpmc")
    longer = on_cube(sawtooth, n=3 * first.n, checkpoint=tmp_path / "run.xpmc")
    assert longer.explain().summary == first.explain().summary
    assert 2 * first.n < longer.n <= 3 * first.n


def test_draws_with_no_quantile_function_have_nothing_to_learn():
    die = xpmc.Sampler(lambda rng, n: rng.integers(0, 200, n))
    assert_covers(xpmc.probability(lambda k: k == 0, die, rtol=0.1, rng=0), 1 / 200)


def test_a_run_that_is_extended_far_searches(tmp_path):
    def run(n, f=lambda z: z.sum(axis=1)):
        options = {"n": n, "rng": 0, "checkpoint": tmp_path / "run.xpmc", "block_size": 4096}  # blocks rule out a study
        return xpmc.probability(f, xpmc.Normal(np.zeros(4)), above=9, **options)

    with pytest.warns(xpmc.ReliabilityWarning):
        assert run(500).value == 0
    assert_covers(est := run(8000), 3.3976731247e-6)
    assert est.stderr < 0.05 * est.value
    assert 7000 < est.n == sum(est.explain().spent.values()) <= 8000
    counter = Counted(300)
    assert bits(run(8000, lambda z: z.sum(axis=1) + 0 * counter(z))) == bits(est)


def test_an_extended_run_keeps_its_points_if_nothing_is_learned(tmp_path):
    on_cube(sawtooth, 5, n=500, checkpoint=tmp_path / "run.xpmc")
    est = on_cube(sawtooth, 5, n=20_000, checkpoint=tmp_path / "run.xpmc")
    assert est.stages == ()
    assert est.explain().spent["first look"] > 0
    assert est.explain().spent["before the pilot"] < 100
    assert 16_000 < est.n <= 20_000
