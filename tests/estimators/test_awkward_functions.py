"""Functions that couple their points, write a number for −∞, or fail far from the usual inputs."""

import math
import warnings

import numpy as np
import pytest
from scipy import special

import xpmc
from tests.support import assert_covers, bits, unreliable, xp

NORMAL = xpmc.Normal(np.zeros(3))
COUPLED = "other points of its block"


def over_norm(x):
    return x[:, 0] / xp(x).sqrt(xp(x).sum(x * x))


@pytest.mark.parametrize("n", [1000, 4096])
def test_a_norm_with_no_axis_is_caught_under_every_method(method, n):
    unreliable(COUPLED, xpmc.integrate, over_norm, [1, 1], 2, method=method, n=n, rng=0)


def test_coupling_is_caught_on_every_backend(on):
    unreliable(COUPLED, xpmc.expect, over_norm, NORMAL, n=1000, rng=0, **on)


def test_coupling_is_caught_under_jit():
    jax = pytest.importorskip("jax")
    est = jax.jit(lambda key: xpmc.expect(over_norm, NORMAL, n=1000, rng=key))(jax.random.key(0))
    assert COUPLED in est.warnings[0]


def test_coupling_is_caught_in_any_kind_of_call(tmp_path):
    options = {"method": "plain", "n": 4096, "rng": 0}
    unreliable(COUPLED, xpmc.probability, over_norm, NORMAL, above=0.01, **options)
    unreliable(COUPLED, xpmc.quantile, over_norm, NORMAL, 0.7, **options)
    unreliable(COUPLED, xpmc.expect, over_norm, xpmc.Sampler(lambda rng, n: rng.random((n, 2))), **options)
    posterior = xpmc.Posterior(NORMAL, lambda x: x[:, 0] - np.linalg.norm(x))
    unreliable(COUPLED, xpmc.expect, lambda x: x[:, 0], posterior, **options)
    for _ in range(2):
        unreliable(COUPLED, xpmc.expect, over_norm, NORMAL, checkpoint=tmp_path / "run", workers=2, **options)


@pytest.mark.parametrize("n", [2000, 4096])
def test_noise_is_not_taken_for_coupling(method, n):
    noise = np.random.default_rng(0)
    est = xpmc.integrate(lambda x: x + noise.normal(size=x.shape), 0, 1, method=method, n=n, rng=0)
    assert est.reliable
    assert_covers(est, 0.5)


@pytest.mark.parametrize("method", ["plain", "antithetic", "stratified", "latin", "sobol"])
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_sound_function_pays_nothing_in_a_run_that_fills_n(method, dimension):
    seen = []
    f = lambda x: seen.append(len(x)) or np.exp(x.sum(axis=1))
    counts = [xpmc.integrate(f, [(0, 1)] * dimension, method=method, n=1024, rng=seed).n for seed in range(40)]
    assert sum(counts) == sum(seen)
    assert max(counts) <= 1024


NINE = xpmc.Uniform(np.zeros(9), 1)


def in_simplex(outside):
    return lambda x: xp(x).where(xp(x).sum(x, axis=1) < 1, 0 * x[:, 0], outside)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_stand_in_for_impossible_works_as_minus_infinity(dtype):
    def both(outside):
        options = {"n": 2**14, "rng": 0, "dtype": dtype}
        posterior = xpmc.Posterior(NINE, in_simplex(outside))
        mean = xpmc.expect(lambda x: x[:, 0], posterior, method="tempered", **options)
        return xpmc.expect(in_simplex(outside), NINE, log=True, **options), mean

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The search had too few")
        expected = both(-math.inf)
        for outside in (-1e10, -1e300 if dtype == "float64" else float(np.finfo(dtype).min)):
            assert list(map(bits, both(outside))) == list(map(bits, expected))
    assert_covers(expected[0], -math.lgamma(10))
    assert_covers(expected[1], 0.1)
    assert max(expected[0].stderr, expected[1].stderr) < 0.1


def test_a_stand_in_that_is_all_that_was_seen_gives_a_warning(on):
    options = {"method": "sobol", "n": 1024, "rng": 0, **on}
    assert float(unreliable("Nothing was hit", xpmc.expect, in_simplex(-1e10), NINE, log=True, **options)) == -math.inf
    density = xpmc.Unnormalized(in_simplex(-1e10))
    unreliable("Nothing was hit", xpmc.expect, lambda x: x[:, 0], density, proposal=NINE, **options)


def test_very_low_logarithms_that_vary_are_kept():
    est = xpmc.expect(lambda z: -1e10 - z**2 / 2, xpmc.Normal(), log=True, method="sobol", n=4096, rng=0)
    assert est.value + 1e10 == pytest.approx(-math.log(2) / 2, abs=1e-3)
    narrow = xpmc.expect(lambda z: -1e10 * (z - 1) ** 2 / 2, xpmc.Normal(), log=True, rng=0)
    assert_covers(narrow, -math.log(1e10 + 1) / 2 - 0.5 / (1 + 1e-10))


class SolverError(Exception):
    pass


def solver(kind, limit=6.5, model=lambda total: np.exp(0.2 * total)):
    def solve(z):
        if (abs(z) > limit).any():
            raise kind("no convergence")
        return model(z.sum(axis=1))

    return solve


@pytest.mark.parametrize("kind", [RuntimeError, SolverError, AssertionError, KeyError])
@pytest.mark.parametrize("method", ["auto", "tensor"])
def test_any_error_at_a_learners_far_point_is_survived(kind, method):
    est = xpmc.expect(solver(kind), NORMAL, method=method, n=2**14, rng=0)
    assert_covers(est, math.exp(0.06))
    assert est.stderr < 2e-4
    assert kind.__name__ in str(est.explain())


def test_an_error_at_plain_points_reaches_the_user_as_it_is():
    with pytest.raises(SolverError) as caught:
        xpmc.expect(solver(SolverError, limit=2), NORMAL, rng=0)
    assert not hasattr(caught.value, "__notes__")
    with pytest.raises(SolverError):
        xpmc.integrate(lambda x: solver(SolverError, limit=0)(x[:, None]), 0, math.inf, rng=0)
    with pytest.raises(MemoryError):
        xpmc.expect(solver(MemoryError), NORMAL, rng=0)


def test_named_outputs_are_seen_through_a_scan_of_single_points():
    est = xpmc.integrate(lambda x: {"a": math.exp(-x / 1e6)}, 0, math.inf, vectorized=False, n=2048, rng=0)
    assert_covers(est["a"], 1e6)


def test_an_error_at_a_far_point_of_the_run_says_who_chose_it():
    learned = xpmc.probability(lambda z: z.sum(axis=1), NORMAL, above=9, n=2**14, rng=0).learned
    with pytest.raises(SolverError, match=r"xpmc chose.*further out.*Truncated"):
        xpmc.expect(solver(SolverError), NORMAL, method=learned, rng=0)
    with pytest.raises(SolverError, match="xpmc chose"):
        xpmc.quantile(solver(SolverError, limit=5), NORMAL, 1 - 1e-15, rng=0)


@pytest.mark.parametrize("distance", [2.5, 5.0])
@pytest.mark.parametrize("n", [8192, 2**16])
def test_a_nan_deep_in_failure_is_not_silently_taken_for_safety(distance, n):
    def margin(z):
        left = distance - z.sum(axis=1) / math.sqrt(3)
        return np.where(left < -1 / distance, np.nan, left)

    for seed in range(2):
        est = unreliable("not finite|NaN", xpmc.probability, margin, NORMAL, below=0, n=n, rng=seed)
        assert not est.value < 0.9 * special.ndtr(-distance)
