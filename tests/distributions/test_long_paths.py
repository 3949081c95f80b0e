"""Brownian paths of many steps."""

import tracemalloc

import numpy as np
import pytest
from scipy import special

import xpmc
from tests.support import assert_covers, host, put

EVEN = np.arange(1, 20_001) / 20_000
TIMES = {"even": np.arange(1, 38) / 10, "uneven from 0": np.linspace(0, 2, 38) ** 2, "even from 0": np.arange(33.0)}


@pytest.fixture
def make_long(monkeypatch):
    def make():
        for name, value in (("_MOST_IN_MATRIX", 8), ("_MOST_DECOMPOSED", 8), ("_COARSE_LEVELS", 3)):
            monkeypatch.setattr(f"xpmc._distributions.families.path_rotations.{name}", value)

    return make


def root_of(paths, on=None):
    u = special.ndtr(np.eye(paths.shape[0]))
    return host(paths.icdf(u if on is None else put(u, on))).T


@pytest.mark.parametrize("factor", ["pca", "bridge", "steps"])
@pytest.mark.parametrize("power", [1, 2], ids=["even", "uneven"])
def test_memory_is_linear_in_the_steps(factor, power):
    tracemalloc.start()
    try:
        path = xpmc.sample(xpmc.BrownianMotion(EVEN**power, factor), 1, rng=0)[0]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100 * EVEN.nbytes
    steps = np.diff(path, prepend=0) / np.diff(EVEN**power, prepend=0) ** 0.5
    assert_covers(xpmc.mean(np.stack([steps[1:] ** 2, steps[1:] * steps[:-1]], axis=1)), np.array([1, 0]))


@pytest.mark.parametrize(
    ("factor", "times"), [("pca", "even"), ("pca", "even from 0"), *(("bridge", t) for t in TIMES)]
)
def test_a_long_path_is_the_one_that_a_matrix_gives(factor, times, make_long):
    by_matrix = root_of(xpmc.BrownianMotion(TIMES[times], factor))
    make_long()
    assert root_of(xpmc.BrownianMotion(TIMES[times], factor)) == pytest.approx(by_matrix, abs=1e-12)


@pytest.mark.parametrize("times", ["even", "uneven from 0"])
def test_the_law_of_a_long_path_is_exact_and_its_first_component_leads(on, times, make_long):
    make_long()
    root, cov = root_of(xpmc.BrownianMotion(TIMES[times]), on), np.minimum.outer(TIMES[times], TIMES[times])
    assert root @ root.T == pytest.approx(cov, abs=1e-12)
    assert (root[:, 0] ** 2).sum() > 0.98 * np.linalg.eigvalsh(cov)[-1]


@pytest.mark.parametrize("factor", ["pca", "bridge"])
def test_a_long_path_under_jit(factor, make_long):
    jax = pytest.importorskip("jax")
    times, u = TIMES["even"], np.linspace(0.1, 0.9, 37)
    end = xpmc.BrownianMotion(times, factor).icdf(u)[-1]
    make_long()
    found = jax.jit(jax.value_and_grad(lambda t: xpmc.BrownianMotion(t * times, factor).icdf(u)[-1]))(4.0)
    assert np.array(found) == pytest.approx([2 * end, end / 4])
