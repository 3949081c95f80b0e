"""Each of CuPy's kernels against its portable default, on the arguments that real calls give it.

Without a GPU they run on the stand-in, which compiles their source for the host and gives them all their threads.
"""

import warnings

import numpy as np
import pytest

import xpmc
from tests.adaptive.support import forced
from tests.backends.cupy import cuda_on_host
from tests.support import exp, host, xp
from xpmc._backends import map_leaves
from xpmc._backends.fusion import PORTABLE
from xpmc._backends.select import why_unusable
from xpmc._backends.trees import leaves

pytestmark = pytest.mark.skipif(bool(why_unusable("cupy")), reason="needs a GPU, or the stand-in")


def total(x):
    return xp(x).sum(x, axis=1)


def calls(**options):
    cube, normal = (np.zeros(3), 1), xpmc.Normal([0.5, -1.0, 2.0], 1.5)
    families = xpmc.Joint(xpmc.Uniform(-2, [3, 4]), xpmc.LogNormal(0.1, [0.5, 0.2]), xpmc.Exponential(3), xpmc.Normal())
    uneven = lambda x: [x * 2.0**100, x * 2.0**-100, 0 * x, x + 1e4, xp(x).where(x > 0.999, np.nan, x), x / (x > 0.001)]
    xpmc.sample(normal, 100, method="sobol", **options)
    xpmc.expect(
        total, families, method="plain", n=3001, block_size=1000, controls=[(lambda x: x[:, 0], 0.5)], **options
    )
    xpmc.integrate(uneven, 0, 1, method="plain", n=20_011, block_size=2**13, **options)
    xpmc.integrate(lambda x: x * x, 2, -3, method="sobol", n=2**16, block_size=2**13, **options)
    xpmc.integrate(lambda x: exp(-total(x)), *cube, method="vegas", n=2**12, **options)
    xpmc.integrate(lambda x: exp(-50 * total(x - 0.5) ** 2), *cube, method="tempered", n=2**14, **options)
    xpmc.integrate(lambda x: [abs(x[:, 0] - 0.3) * x[:, 1], 1 / (1 + total(x))], *cube, method="tensor", **options)
    if options.get("dtype") != "float32":
        xpmc.integrate(lambda x: xp(x).cos(2 * total(x)), np.zeros(6), 1, method=forced("ridge"), **options)
    xpmc.expect(lambda x: abs(total(x) - 1) + abs(x[:, 0] - x[:, 1]) / 9, xpmc.Normal(np.zeros(8)), **options)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_cupy_kernels_match_their_portable_defaults(dtype, monkeypatch):
    from xpmc._backends.cupy.kernels import KERNELS

    compared = set()

    def checking(name, kernel):
        # Stretching one tier's share of the first coordinate to (0, 1) magnifies its round-off.
        tolerance = max(200 * np.finfo(dtype).eps, 1e-9 * (name == "mixture_draws"))

        def both(be, *arguments):
            found = kernel(be, *arguments)
            copies = map_leaves(lambda leaf: be.copy(leaf) if hasattr(leaf, "dtype") else leaf, arguments)
            expected = PORTABLE[name](be, *copies)
            for ours, theirs in zip(map(host, leaves(found)), map(host, leaves(expected)), strict=True):
                assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
                if ours.dtype.kind != "f":
                    assert np.array_equal(ours, theirs), name
                    continue
                # Deviations are as exact as the numbers that they were taken from.
                scale = np.abs(np.where(np.isfinite(theirs), theirs, 0))
                scale = scale.max(axis=-1, keepdims=True) if scale.ndim else scale
                scale = scale + (np.abs(host(expected[1])) if name == "centered_columns" and ours.ndim == 3 else 0)
                scale = scale + (
                    np.sqrt(host(expected[1]).max(axis=-1)) if name == "mean_and_spread" and ours.ndim == 3 else 0
                )
                agree = (np.abs(ours - theirs) <= tolerance * scale) | (ours == theirs)
                assert np.all(agree | (~np.isfinite(ours) & ~np.isfinite(theirs))), name
            compared.add(name)
            return found

        return both

    for name, kernel in list(KERNELS.items()):
        monkeypatch.setitem(KERNELS, name, checking(name, kernel))
    monkeypatch.setattr(cuda_on_host, "is_faithful", True)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", xpmc.ReliabilityWarning)
        calls(backend="cupy", dtype=dtype, rng=0)
    # The ridge is learned in float64 alone.
    assert compared == set(PORTABLE) - ({"ridge_values"} if dtype == "float32" else set())
