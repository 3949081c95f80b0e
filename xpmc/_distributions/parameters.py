"""Read and check numeric parameters, which may live on any backend or be traced."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend, backend_of
from xpmc._backends.select import library_of, namespace
from xpmc._backends.trees import leaves, traced_leaves

Rule = tuple[str, Callable[[Array], Array]]
FINITE: Rule = ("finite", lambda v: abs(v) < np.inf)
POSITIVE: Rule = ("finite and above 0", lambda v: (v > 0) & (v < np.inf))
LEVEL: Rule = ("strictly between 0 and 1", lambda p: (p > 0) & (p < 1))
NOT_NAN: Rule = ("a number or an infinity, never NaN", lambda v: abs(v) <= np.inf)
_forgiving: ContextVar[bool | None] = ContextVar("forgiving", default=None)


@contextlib.contextmanager
def by_point(forgiving: bool) -> Iterator[None]:
    """While a dependent input's function runs, parameters may have the points along their first axis.

    If it is `forgiving`, an invalid entry becomes NaN and spoils its own point alone. A search goes so far out that
    correct formulas overflow, and such a point must not end the run.
    """
    token = _forgiving.set(forgiving)
    try:
        yield
    finally:
        _forgiving.reset(token)


def is_by_point() -> bool:
    return _forgiving.get() is not None


def is_forgiving() -> bool:
    return bool(_forgiving.get())


def as_parameter(name: str, value: Any, kinds: str = "iuf") -> Array:
    """A Python float, or an array left in the library that it came from."""
    if isinstance(value, float | int) and not isinstance(value, bool | np.generic):
        return float(value)
    if library_of(value):
        if getattr(value, "requires_grad", False):
            raise TypeError(f"{name} requires a gradient, which xpmc gives only under JAX; pass it with .detach()")
        return value
    if isinstance(value, list | tuple) and any(map(library_of, leaves(value))):
        with (be := backend_of(value)).scope():
            return be.xp.stack([be.asarray(as_parameter(name, item)) for item in value])
    try:
        array = np.array(value)
    except ValueError:
        raise ValueError(f"{name} must be a number or a regular array, but its rows differ in length") from None
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r}")
    return array if array.dtype.kind in "fc" else array.astype(float)


def on_host(value: Array) -> Any:
    """A NumPy copy of a value that is not traced."""
    return backend_of(value).to_host(value) if library_of(value) else np.asarray(value)


def require(value: Array, holds: Callable[..., Array], message: str, *others: Array) -> Array:
    """`value`, if `holds(value, *others)`. A traced value cannot raise, so it becomes NaN instead."""
    if _forgiving.get():
        return _nan_where_invalid(holds, value, *others)
    if traced_leaves((value, others)):
        xp = backend_of(value, *others).xp
        return xp.where(xp.all(holds(value, *others)), value, xp.nan)
    verdict = holds(*[v if type(v) is float else on_host(v) for v in (value, *others)])
    if verdict is not True and np.count_nonzero(verdict := np.asarray(verdict)) < verdict.size:
        shown = " and ".join(np.array2string(on_host(v), threshold=8) for v in (value, *others))
        raise ValueError(f"{message}; got {shown}")
    return value


def _nan_where_invalid(holds: Callable[..., Array], *values: Array) -> Array:
    foreign = list(filter(library_of, values))
    if not foreign and np.all(holds(*values)):
        return values[0]
    be = backend_of(foreign or values)
    arrays = [be.asarray(value) for value in values]
    return be.xp.where(holds(*arrays), arrays[0], be.xp.nan)


def was_refused(be: Backend, parameters: Any) -> Array:
    """Whether any traced parameter is NaN, which is how `require` marks an invalid one."""
    refused = be.adopt(False)
    for leaf in traced_leaves(parameters):
        refused = refused | be.xp.any(be.xp.isnan(leaf))
    return refused


def checked(name: str, value: Any, rule: Rule) -> Array:
    return require(as_parameter(name, value), rule[1], f"{name} must be {rule[0]}")


def shape_of(value: Array) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def common_shape(**parameters: Array) -> tuple[int, ...]:
    shapes = [shape_of(value) for value in parameters.values()]
    names = " and ".join(parameters)
    try:
        shape = shapes[0] if len(set(shapes)) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        found = " and ".join(map(str, shapes))
        raise ValueError(f"{names} must have the same length, or be scalars; their shapes are {found}") from None
    if 0 in shape:
        raise ValueError(f"{names} must not be empty")
    return shape


def probabilities(name: str, value: Any, count: int, may_vary: bool = False) -> Array:
    """`count` probabilities that sum to 1. If they `may_vary`, there may be a row of them for each point."""
    probs = as_parameter(name, value)
    if shape_of(probs)[-1:] != (count,) or probs.ndim > 1 + may_vary:
        raise ValueError(f"{name} must hold {count} probabilities, but has shape {shape_of(probs)}")
    message = f"{name} must be 0 or more and sum to 1 (divide weights by their sum)"
    return require(probs, lambda p: (p >= 0) & (abs(namespace(p).sum(p, axis=-1, keepdims=True) - 1) < 1e-5), message)
