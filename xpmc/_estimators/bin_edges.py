"""Read the `bins` option."""

import math
from typing import Any

import numpy as np

from xpmc._backends import Array
from xpmc._backends.trees import is_traced
from xpmc._distributions.parameters import NOT_NAN, checked, on_host, require, shape_of
from xpmc._engine.reports.histogram_report import Histogram


def read_bins(bins: Any, cov: bool) -> tuple[Any, Histogram]:
    """The observable, and its bins."""
    if not (isinstance(bins, list | tuple) and len(bins) == 2 and callable(bins[0])):
        raise TypeError(
            "bins must be a pair (observable, edges), as in bins=(lambda x: x[:, 0], np.linspace(0, 1, 11))"
        )
    edges = bins[1]
    is_joint = len(shape_of(edges)) == 2 or (isinstance(edges, list | tuple) and any(map(np.iterable, edges)))
    each = tuple(map(_read_edges, edges if is_joint else [edges]))
    return bins[0], Histogram(edges=each, are_even=tuple(map(_are_even, each)), is_joint=is_joint, has_cov=cov)


def _read_edges(edges: Any) -> Array:
    edges = checked("the edges of bins", edges, NOT_NAN)
    if len(shape_of(edges)) != 1 or edges.shape[0] < 2:
        raise ValueError(
            f"the edges of bins must list at least two numbers, as np.linspace(0, 1, 11) does for ten bins, "
            f"but have shape {shape_of(edges)}"
        )
    return require(edges, lambda e: (e[1:] > e[:-1]).all(), "the edges of bins must rise, with none repeated")


def _are_even(edges: Array) -> bool:
    """Whether arithmetic finds the bin of a value to within one, even in float32."""
    if is_traced(edges) or edges.shape[0] < 3 or not math.isfinite(size := np.abs(edges := on_host(edges)).max()):
        return False
    even, width = np.linspace(edges[0], edges[-1], len(edges), retstep=True)
    return bool(np.abs(edges - even).max() + 2.0**-20 * size < width / 4)
