"""Named outputs. They are held side by side along one last axis, and become a dict only when shown to the user."""

import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend, backend_of

Layout = tuple[tuple[str, tuple[int, ...]], ...]
"""Each output's name and shape. Plain tuples, so that compiled code can be keyed on them."""


def layout_of(name: str, parts: Mapping[Any, Array], leading: int = 0) -> Layout:
    """Of arrays whose first `leading` axes belong to no output."""
    if not parts or not all(isinstance(key, str) for key in parts):
        keys = f"{list(parts)!r:.80}"
        raise TypeError(f"{name} must be a dict with at least one key, and only strings as keys, not {keys}")
    return tuple((key, tuple(part.shape[leading:])) for key, part in parts.items())


def flattened(be: Backend, layout: Layout, parts: Mapping[str, Array], leading: tuple[int, ...] = ()) -> Array:
    """The parts as one array (*leading, total). It is boolean if all of them are, and complex if any is."""
    xp, arrays = be.xp, [parts[key] for key, _ in layout]
    if not all(array.dtype == xp.bool for array in arrays):
        arrays = [a if xp.isdtype(a.dtype, ("real floating", "complex floating")) else be.asarray(a) for a in arrays]
    whole = (xp.broadcast_to(array, (*leading, *shape)) for array, (_, shape) in zip(arrays, layout, strict=True))
    return xp.concat([xp.reshape(array, (*leading, -1)) for array in whole], axis=-1)


def width_of(layout: Layout) -> int:
    return sum(math.prod(shape) for _, shape in layout)


def spans(layout: Layout) -> Iterator[tuple[str, slice, tuple[int, ...]]]:
    start = 0
    for key, shape in layout:
        yield key, slice(start, start := start + math.prod(shape)), shape


def by_name(layout: Layout, flat: Array) -> dict[str, Array]:
    be = backend_of(flat)
    return {
        key: be.as_result(be.xp.reshape(flat[..., span], (*flat.shape[:-1], *shape)))
        for key, span, shape in spans(layout)
    }


def by_two_names(layout: Layout, cov: Array, batch: int, axes: int) -> dict[str, dict[str, Array]]:
    """For a covariance whose first `batch` axes are followed twice by the outputs' `axes`."""
    be, cut = backend_of(cov), batch + axes - 1

    def rows(span: slice, shape: tuple[int, ...]) -> Array:
        return be.xp.reshape(cov[(*[slice(None)] * cut, span, ...)], (*cov.shape[:cut], *shape, *cov.shape[cut + 1 :]))

    return {key: by_name(layout, rows(span, shape)) for key, span, shape in spans(layout)}


def coordinates_of(layout: Layout) -> list[str]:
    """A name for each entry of the flat array, such as theta[2]."""
    return [key + (label(None, index) if index else "") for key, shape in layout for index in np.ndindex(*shape)]


def is_frame(value: Any) -> bool:
    """Whether it is a pandas DataFrame, which it can be only if the program has imported pandas itself."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def label(layout: Layout | None, index: tuple[int, ...]) -> str:
    """The entry at `index` of the flat value, as a user would index it."""
    if layout is None:
        return str([int(i) for i in index])
    key, span, shape = next(entry for entry in spans(layout) if index[-1] < entry[1].stop)
    within = (*index[:-1], *np.unravel_index(index[-1] - span.start, shape))
    return repr(key) + (label(None, within) if within else "")
