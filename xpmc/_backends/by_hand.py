"""A plain Monte Carlo mean as each library's user would write it, for the report to compare with."""

import functools
import sys
from collections.abc import Callable
from typing import Any

from .trees import Array


def mean_by_hand(name: str, device: Any, f: Callable[[Array], Array], dimension: int) -> Callable[[int], Array]:
    """A function of n that gives the mean of `f` on the unit cube plus its standard error, so that both are timed."""
    library = sys.modules[name]

    def summed(x: Array) -> Array:
        values = f(x)
        return values.mean() + values.std() / x.shape[0] ** 0.5

    if name == "jax":
        key = library.device_put(library.random.key(0), device)
        run = library.jit(lambda key, n: summed(library.random.uniform(key, (n, dimension))), static_argnums=1)
        return functools.partial(run, key)
    if name == "torch":
        dtype = library.float32 if device == "mps" else library.float64
        return lambda n: summed(library.rand(n, dimension, dtype=dtype, device=device))
    if name == "cupy":

        def on_gpu(n: int) -> Array:
            with library.cuda.Device(device):
                return summed(library.random.default_rng(0).random((n, dimension)))

        return on_gpu
    return lambda n: summed(library.random.default_rng(0).random((n, dimension)))
