"""Cache compiled code by what a user's function computes, not by which Python object it is.

`jax.jit` keys on a function's identity. That compiles a fresh lambda again on every call, and it
silently reuses old values when a global that the function reads has changed. So the key here is a
digest of the traced computation, constants included.
"""

import hashlib
import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Backend, Compiler
from ..trees import Record, T, leaves, map_leaves

_CAPACITY = 256
_cache: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()
_LARGE_BYTES, _SNAPSHOTS = 2**16, 8
_digests: dict[int, bytes] = {}
"""The digests of the large JAX arrays that are still alive, by `id`."""
_snapshots: deque[tuple[Any, bytes]] = deque(maxlen=_SNAPSHOTS)
"""Copies of the last large NumPy arrays, with their digests."""


class _HoldsTracer(Exception):
    """A constant of the traced computation belongs to an outer transformation."""


def _is_dynamic(leaf: Any) -> bool:
    is_numpy = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biufc"
    return is_numpy or isinstance(leaf, jax.Array | float)


def _closed(function: Callable[..., T], trees: Any) -> Callable[[list[Any]], T]:
    """`function(*trees)` as a function of the trees' dynamic leaves, with all else held fixed."""
    slot = object()
    skeleton = map_leaves(lambda leaf: slot if _is_dynamic(leaf) else leaf, trees)

    def call(values: list[Any]) -> T:
        remaining = iter(values)
        return function(*map_leaves(lambda leaf: next(remaining) if leaf is slot else leaf, skeleton))

    return call


def _outline(tree: Any, by_identity: bool, static: bool = False) -> Any:
    """A tree's structure and settings, as a cache key. Other objects count by type, or by `id` if `by_identity`."""
    if isinstance(tree, Record):
        return type(tree), *((k, _outline(v, by_identity, k in tree._static)) for k, v in tree.__dict__.items())
    if type(tree) in (tuple, list):
        return tuple(_outline(item, by_identity, static) for item in tree)
    if type(tree) is dict:
        return tuple((key, _outline(item, by_identity, static)) for key, item in tree.items())
    if tree is None or isinstance(tree, int | str | Backend) or (static and isinstance(tree, float)):
        return tree
    return id(tree) if by_identity and not _is_dynamic(tree) else type(tree)


def _digest(value: Any, update: Callable[[bytes], None], keep: list[Any]) -> None:
    if isinstance(value, jax.core.Tracer):
        raise _HoldsTracer
    if hasattr(value, "eqns"):
        jaxpr = getattr(value, "jaxpr", value)
        _digest(list(getattr(value, "consts", ())), update, keep)
        names = {id(var): i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def operands(variables: Any) -> list[Any]:
            return [(v.val, v.aval.dtype) if hasattr(v, "val") else names[id(v)] for v in variables]

        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if "callback" in name:
                keep.append(equation.params["callback"])
            _digest([name, operands(equation.invars), list(equation.params.items())], update, keep)
            for var in equation.outvars:
                names[id(var)] = len(names)
        _digest(operands(jaxpr.outvars), update, keep)
    elif isinstance(value, list | tuple):
        update(b"(")
        for item in value:
            _digest(item, update, keep)
        update(b")")
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        _digest(jax.random.key_data(value), update, keep)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        update(_array_digest(value))
    else:
        # The rules of custom derivatives are fresh objects on each trace, and do not affect values.
        is_rule = callable(value) or hasattr(value, "call_wrapped")
        update(f"{type(value) if is_rule and not isinstance(value, type) else value!r},".encode())


def _array_digest(value: Any) -> bytes:
    """A large array is hashed only once. JAX's are immutable, and NumPy's are compared with a copy, which is faster."""
    if isinstance(value, jax.Array) and value.nbytes >= _LARGE_BYTES:
        if id(value) not in _digests:
            _digests[id(value)] = _hashed(np.asarray(value))
            weakref.finalize(value, _digests.pop, id(value), None)
        return _digests[id(value)]
    array = np.asarray(value)
    if array.nbytes < _LARGE_BYTES or array.itemsize > 8:
        return _hashed(array)
    for copy, digest in tuple(_snapshots):
        bits = f"u{array.itemsize}"
        if copy.dtype == array.dtype and np.array_equal(copy.view(bits), array.view(bits)):
            return digest
    _snapshots.append((array.copy(order="K"), digest := _hashed(array)))
    return digest


def _hashed(array: Any) -> bytes:
    return f"{array.dtype}{array.shape}".encode() + hashlib.blake2b(array.tobytes()).digest()


class JaxCompiler(Compiler):
    def __init__(self, probe: Callable[[Any], Any], subject: Any) -> None:
        values = [leaf for leaf in leaves(subject) if _is_dynamic(leaf)]
        jaxpr, self.probed = jax.make_jaxpr(_closed(probe, (subject,)), return_shape=True)(values)
        self.traced = is_staging() or any(isinstance(value, jax.core.Tracer) for value in values)
        digest = hashlib.blake2b()
        callbacks: list[Any] = []
        self._key: Hashable = None
        try:
            _digest(jaxpr, digest.update, callbacks)
            self._key = (digest.digest(), *callbacks)
        except _HoldsTracer:
            self.traced = True

    def __call__(self, function: Callable[..., T], *trees: Any) -> T:
        if self._key is None:
            return jax.jit(_closed(function, trees))([leaf for leaf in leaves(trees) if _is_dynamic(leaf)])
        # The digest ignores custom derivative rules, so under a trace the functions must be the same objects too.
        return _run((function, self._key, _outline(trees, self.traced)), function, trees)


def run_compiled(function: Callable[..., T], trees: Any) -> T:
    return _run((function, _outline(trees, False)), function, trees)


def _run(key: Hashable, function: Callable[..., T], trees: Any) -> T:
    with _lock:
        if key not in _cache:
            _cache[key] = jax.jit(_closed(function, trees))
            if len(_cache) > _CAPACITY:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        compiled = _cache[key]
    return compiled([leaf for leaf in leaves(trees) if _is_dynamic(leaf)])


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, rather than run."""
    return isinstance(jnp.negative(np.int32(0)), jax.core.Tracer)
