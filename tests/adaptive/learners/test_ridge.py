import math

import numpy as np
import pytest

import xpmc
from tests.support import assert_covers, xp
from xpmc._adaptive.learners.ridge import fit_ridges
from xpmc._adaptive.policy.table import POLICY, UNTRACED
from xpmc._backends.select import backend_of

pytestmark = pytest.mark.usefixtures("without_tensor")
CUBE = np.zeros(6), np.ones(6)
WAVE = math.cos(3) * (2 * math.sin(0.5)) ** 6


@pytest.fixture(autouse=True)
def outside_a_trace_too(monkeypatch):
    """So that hundreds of runs need no compiling."""
    rows = [row._replace(unless=tuple(veto for veto in row.unless if veto is not UNTRACED)) for row in POLICY]
    monkeypatch.setattr("xpmc._adaptive.methods.POLICY", rows)


def wave(x):
    return xp(x).cos(xp(x).sum(x, axis=1))


def test_its_integral_is_zero_to_round_off():
    be, u = backend_of(), np.random.default_rng(0).random((2, 500))
    t = np.arange(-100, 101) / 32
    nodes = 1 / (1 + np.exp(-math.pi * np.sinh(t)))
    nodes, masses = nodes.clip(None, 1 - 2**-53), math.pi / 32 * np.cosh(t) * nodes * nodes[::-1]
    grid = np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1)
    for control in fit_ridges(be, u, np.sin(u[0] ** 0.3 + 2 * u[1])):
        values = control.centered(be, grid)
        assert abs(values @ np.outer(masses, masses).ravel()) < 1e-9 < 0.1 < values.std()


@pytest.mark.parametrize(
    ("f", "exact"),
    [(wave, WAVE), (lambda x: 1e40 * (x.sum(axis=1) - 3) ** 2, 0.5e40), (lambda x: np.log(x).sum(axis=1), -6)],
    ids=["near fit", "exact fit", "exact fit with logs"],
)
def test_it_is_unbiased_and_covers(f, exact):
    runs = [xpmc.integrate(f, *CUBE, n=2**14, rng=seed) for seed in range(150)]
    assert np.mean([low <= exact <= high for low, high in (est.interval() for est in runs)]) > 0.86


def test_it_works_under_a_proposal_and_a_volume():
    f = lambda x: wave(x / 1e9) * 1e-54
    for options in ({}, {"proposal": xpmc.Uniform(CUBE[0], 1e9)}):
        est = xpmc.integrate(f, CUBE[0], 1e9, rng=0, **options)
        assert est.stages == ("ridge",)
        assert_covers(est, WAVE)


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
def test_it_does_not_hide_a_singularity():
    runs = [xpmc.integrate(lambda x: wave(x) + 0.01 / abs(x[:, 0] - 0.3) ** 0.9, *CUBE, rng=seed) for seed in range(20)]
    assert not any("ridge" in est.stages for est in runs)
    assert sum(bool(est.reliable) for est in runs) <= 5
