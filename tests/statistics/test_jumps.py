"""Jumps on which evenly spread replicates agree, and slivers that only the pilot's points reach."""

import numpy as np
import pytest
from scipy.stats import norm

import xpmc
from xpmc import Normal, Uniform

Z = Normal(np.zeros(3))


def slanted(z):
    return z.sum(axis=1) / 3**0.5


def assert_honest(run, exact, error, seeds):
    runs = [run(seed) for seed in range(seeds)]
    assert all(abs(est.value - exact) < 6 * est.stderr for est in runs)
    assert np.median([est.stderr for est in runs]) < error


# Each share is just above a whole number of points for each replicate, so that most runs tie.
@pytest.mark.parametrize(("n", "share"), [(2**14, 1.05 / 1024), (2**14, 0.125 + 0.08 / 1024), (2**18, 1.05 / 2**14)])
@pytest.mark.parametrize("dimension", [1, 3])
def test_a_step_along_an_axis_beside_a_smooth_part(n, share, dimension):
    f = lambda u: u[:, 0] + 3 * (u[:, -1] < share)
    run = lambda seed: xpmc.expect(f, Uniform(np.zeros(dimension), 1), n=n, method="sobol", rng=seed)
    assert_honest(run, 0.5 + 3 * share, 3 * 3 / n + 1e-4 * (dimension > 1), 6)


@pytest.mark.parametrize("share", [1.05 / 1024, 0.125 + 0.08 / 1024])
def test_the_jump_of_a_condition_does_not_grow_with_the_mean(share):
    options = {"given": lambda u: u[:, 1] > share, "n": 2**14, "method": "sobol"}
    run = lambda seed: xpmc.expect(lambda u: 5 + u[:, 1], Uniform([0, 0], 1), rng=seed, **options)
    assert_honest(run, 5.5 + share / 2, 2 / 2**14, 6)


def test_a_condition_after_a_rotation():
    run = lambda seed: xpmc.expect(slanted, Z, given=lambda z: slanted(z) < 2.878, n=2**14, rng=seed)
    assert_honest(run, -norm.pdf(2.878) / norm.cdf(2.878), 1e-3, 60)


@pytest.mark.parametrize("failed", ["skip", 0])
def test_a_failure_that_only_the_pilot_met_counts(failed):
    calls = []

    def f(u):
        is_early = sum(calls) < 100
        calls.append(len(u))
        return np.where(is_early & (np.arange(len(u)) == 1), np.nan, u[:, 0] - 0.5)

    est = xpmc.expect(f, Uniform([0, 0], 1), failed=failed, n=2000, dtype="float32", rng=0)
    assert est.diagnostics.failed == 0
    assert 0.5 / est.n < est.stderr < 4 / est.n


def test_a_smooth_function_gets_no_allowance():
    f = lambda u: np.sin(2 * np.pi * u[:, 0])
    errors = [xpmc.expect(f, Uniform([0, 0], 1), n=2**17, method="sobol", rng=seed).stderr for seed in range(5)]
    assert np.median(errors) < 1e-7


def test_a_sliver_beside_what_an_interpolant_fits():
    margin = lambda z: np.where(z[:, 0] > 1, np.nan, 5.07 - (z[:, 1] + z[:, 2]) / 2**0.5)
    run = lambda seed: xpmc.probability(margin, Z, below=0, failed=-np.inf, n=2**14, rng=seed)
    assert_honest(run, norm.sf(1) + norm.sf(5.07) * norm.cdf(1), 1e-6, 15)


def test_a_sliver_that_the_audit_found_counts_whichever_stage_wins():
    f = lambda z: np.cos(z[:, 0]) + 20 * (slanted(z) > norm.isf(1e-5))
    assert_honest(lambda seed: xpmc.expect(f, Z, n=2**15, rng=seed), np.exp(-0.5) + 20e-5, 1e-3, 15)
