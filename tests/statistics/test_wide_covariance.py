"""`cov=True` with many outputs."""

import tracemalloc

import numpy as np
import pytest

import xpmc
from tests.support import assert_covers
from xpmc._statistics import moments


@pytest.mark.parametrize("options", [{}, {"controls": [(lambda x: x * x, 1 / 3)]}], ids=["alone", "with a control"])
def test_replicates_keep_no_matrix_each(options):
    """So the memory that it adds is that of a few copies of the result."""
    rates, peaks = np.linspace(1, 2, 512), {}
    f = lambda x: np.exp(x[:, None] * rates)
    xpmc.integrate(np.exp, 0, 1, n=256, rng=0)  # imports would count as memory
    for cov in (False, True):
        tracemalloc.start()
        try:
            est = xpmc.integrate(f, 0, 1, n=1024, block_size=256, method=xpmc.Sobol(32), cov=cov, rng=0, **options)
            peaks[cov] = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peaks[True] - peaks[False] < 6 * est.cov.nbytes
    assert_covers(est[::100], (np.expm1(rates) / rates)[::100])
    assert np.diag(est.cov) == pytest.approx(est.stderr**2, rel=1e-9, abs=0)
    assert est.cov[0, 1] > 0.99 * est.stderr[0] * est.stderr[1]


def test_blocks_grow_with_the_matrix_that_each_must_merge(monkeypatch):
    merges, merge = [], moments._merged_cross
    monkeypatch.setattr(
        moments, "_merged_cross", lambda be, a, *rest: merges.append(a.cross is not None) or merge(be, a, *rest)
    )
    slopes = np.linspace(1, 2, 1100)
    est = xpmc.integrate(lambda x: x[:, None] * slopes, 0, 1, n=8192, method="plain", cov=True, rng=0)
    assert 0 < sum(merges) < 20
    assert est.cov[0, -1] * est.n == pytest.approx(2 / 12, rel=0.1)
