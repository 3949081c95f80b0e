"""Some outputs of an estimate as an estimate, with their own errors and verdict. All here take flat estimates."""

import math
from typing import Any

import numpy as np

from xpmc._backends import Array, backend_of, map_leaves
from xpmc._backends.select import library_of
from xpmc._backends.trees import is_traced, leaves
from .layout import Layout, spans

MAX_COV_COLUMNS = 2048


def positions_in(estimate: Any) -> Any:
    """The flat position of each output, on the host."""
    shape = estimate.value.shape[estimate._batch_axes :]
    return np.arange(math.prod(shape)).reshape(shape)


def picked(estimate: Any, positions: Array) -> Any:
    """The outputs at those flat `positions`, in their shape."""
    be, batch = backend_of(estimate.stderr, positions), estimate._batch_axes
    xp, axes, shape = be.xp, estimate.value.ndim - batch, tuple(positions.shape)
    size, flat = math.prod(estimate.value.shape[batch:]), be.xp.reshape(be.integers(positions), (-1,))

    def move(array: Array) -> Array:
        leading = array.shape[: array.ndim - axes]
        return be.as_result(xp.reshape(xp.take(xp.reshape(array, (*leading, size)), flat, axis=-1), (*leading, *shape)))

    def move_own(array: Array) -> Array:
        return move(array) if axes and array.ndim == estimate.value.ndim else array

    cov, trace, diagnostics = estimate.cov, estimate.trace, estimate.diagnostics
    if cov is not None and flat.shape[0] <= MAX_COV_COLUMNS:
        square = xp.reshape(cov, (*cov.shape[:batch], size, size))
        cov = xp.reshape(xp.take(xp.take(square, flat, axis=-1), flat, axis=-2), (*cov.shape[:batch], *shape, *shape))
    else:
        cov = None
    fields = ("value", "stderr", "coefficients", "_part_errors", "_residuals")
    return estimate._replace(
        **{name: map_leaves(move, getattr(estimate, name)) for name in fields},
        cov=cov,
        points=None if estimate.points is None or is_traced(flat) else estimate.points._picked(be.to_host(positions)),
        levels=estimate.levels and tuple(picked(level._flat, positions) for level in estimate.levels),
        trace=trace and trace._replace(value=move(trace.value), stderr=move(trace.stderr)),
        diagnostics=diagnostics._replace(
            tail_index=move(diagnostics.tail_index),
            variance_ratio=move(diagnostics.variance_ratio),
            ess=move_own(diagnostics.ess),
        ),
        _basis=map_leaves(move_own, estimate._basis),
        _checks={
            name: check.rearranged(move, len(shape)) if check.axes else check
            for name, check in estimate._checks.items()
        },
    )


def named(estimate: Any, layout: Layout, key: Any) -> Any:
    for name, span, shape in spans(layout):
        if isinstance(key, str) and key == name:
            positions = positions_in(estimate)[..., span]
            return picked(estimate, positions.reshape((*positions.shape[:-1], *shape)))
    raise KeyError(f"this estimate's outputs are {', '.join(repr(name) for name, _ in layout)}, and {key!r} is not one")


def indexed(estimate: Any, index: Any) -> Any:
    """The estimate of `value[index]`."""
    if isinstance(index, str):
        raise TypeError(f"only an f that returns a dict gives outputs with names, such as {index!r}")
    if not estimate.value.ndim:
        raise TypeError("this estimate is of one number, so it cannot be indexed or unpacked; use .value and .stderr")
    index = map_leaves(_concrete, index if isinstance(index, tuple) else (index,))
    if estimate._batch_axes:
        estimate, index = _within_batch(estimate, index)
    positions = positions_in(estimate)
    if any(map(is_traced, leaves(index))):
        positions = backend_of(index).integers(positions)
    if 0 in (chosen := positions[index]).shape:
        raise IndexError("this index picks none of the estimate's outputs")
    return picked(estimate, chosen)


def _concrete(part: Any) -> Any:
    return backend_of(part).to_host(part) if library_of(part) and not is_traced(part) else part


def _within_batch(estimate: Any, index: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """Those runs of a batch from `vmap` that `index` picks, and what is left of it for their outputs."""
    if not all(part is ... or isinstance(part, int | np.integer | slice) for part in index):
        raise IndexError("a batch of estimates takes only integers and slices as indices")
    np.broadcast_to(0, estimate.value.shape)[index]  # JAX itself would not refuse an index that is out of range
    if ... in index:
        cut = index.index(...)
        index = (*index[:cut], *[slice(None)] * (estimate.value.ndim - len(index) + 1), *index[cut + 1 :])
    batch = estimate._batch_axes
    return map_leaves(lambda leaf: leaf[index[:batch]], estimate), index[batch:]
