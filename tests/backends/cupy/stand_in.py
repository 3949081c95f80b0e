"""A stand-in for CuPy, for tests only. It computes with NumPy, so it shows nothing about a real GPU.

Like CuPy, it refuses to mix with host arrays or to become one silently. It runs the source of CUDA kernels, compiled
for the host. It counts each wait for the "device", and each operation with the bytes that it reads and writes.
"""

import contextlib
import importlib.machinery
import math
import sys
import types

import array_api_compat
import numpy as np
import scipy.special

from tests.backends.cupy import cuda_on_host

waits = []
operations = []
"""The name and bytes of each launch or transfer. Views and allocations are neither."""


def _arrays(value):
    if isinstance(value, tuple | list):
        return [array for item in value for array in _arrays(item)]
    return [value] if isinstance(value, np.ndarray | np.generic) else []


def _count(name, arrays):
    # A broadcast axis is read once.
    sizes = (a.itemsize * math.prod(n for n, step in zip(a.shape, a.strides, strict=True) if step) for a in arrays)
    operations.append((name, sum(sizes)))


def _unwrap(value):
    if type(value) is np.ndarray:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if type(value) in (tuple, list):
        return type(value)(map(_unwrap, value))
    return value._data if isinstance(value, ndarray) else value


def _wrap(value):
    if isinstance(value, tuple | list):
        return tuple(map(_wrap, value))
    return ndarray(value) if isinstance(value, np.ndarray | np.generic) else value


def _on_device(function):
    def call(*args, device=None, **keywords):
        args, keywords = _unwrap(args), {name: _unwrap(value) for name, value in keywords.items()}
        with np.errstate(all="ignore"):
            result = function(*args, **keywords)
        given, name = _arrays(args), getattr(function, "__name__", "")
        is_view = name == "__getitem__" and len(given) == 1
        made = [array for array in _arrays(result) if not any(np.may_share_memory(array, other) for other in given)]
        if made and not is_view:
            _count(name, given + made)
        return _wrap(result)

    return call


class Device(contextlib.nullcontext):
    def __init__(self, number=0):
        super().__init__()
        self.id = number


class ndarray:
    __array_ufunc__ = None
    device = Device()

    def __init__(self, data):
        self._data = np.asarray(data)
        self.shape, self.ndim, self.dtype = self._data.shape, self._data.ndim, self._data.dtype
        self.strides = self._data.strides

    def __array__(self, *args, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    @property
    def T(self):
        return ndarray(self._data.T)


def _waiting(convert):
    def call(array):
        waits.extend([convert.__name__] * isinstance(array, ndarray))
        _count("to host", _arrays(array := array._data if isinstance(array, ndarray) else array))
        return convert(array)

    return call


_BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor", "lshift", "rshift")
_OTHERS = ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "getitem")
for _name in (*_BINARY, *(f"r{name}" for name in _BINARY), *_OTHERS):
    setattr(ndarray, f"__{_name}__", _on_device(getattr(np.ndarray, f"__{_name}__")))
for _convert in (bool, float, int, complex):
    setattr(ndarray, f"__{_convert.__name__}__", _waiting(_convert))
for _name in ("astype", "sum", "mean", "std"):
    setattr(ndarray, _name, _on_device(getattr(np.ndarray, _name)))


class Generator:
    def __init__(self, bit_generator):
        self.bit_generator, generator = bit_generator, np.random.Generator(bit_generator)
        self.random, self.standard_normal = _on_device(generator.random), _on_device(generator.standard_normal)


class RawModule:
    def __init__(self, *, code):
        self.code = code

    def get_function(self, name):
        kernel = cuda_on_host.kernel(self.code, name)

        def launch(grid, block, args):
            _count(name, _arrays(args := _unwrap(args)))
            kernel(grid, block, args)

        return launch


def _empty(shape, dtype):
    """Filled with rubbish, so that a kernel must write all of it."""
    return ndarray(np.full(shape, 12345, dtype))


def _module(name, source=None, **members):
    module = sys.modules[name] = types.ModuleType(name)
    module.__dict__.update(members, __spec__=importlib.machinery.ModuleSpec(name, None))

    def borrowed(attribute):
        value = getattr(source, "missing" if attribute.startswith("__") else attribute)
        return _on_device(value) if callable(value) and not isinstance(value, type) else value

    module.__getattr__ = borrowed
    return module


def install():
    def asarray(value, dtype=None, device=None, copy=None, order=None):
        if isinstance(value, ndarray):
            return _on_device(np.asarray)(value, dtype, order, copy=copy)
        _count("to device", [data := np.array(value if type(value) is np.ndarray else _unwrap(value), dtype)])
        return ndarray(data)

    runtime = types.SimpleNamespace(
        getDeviceCount=lambda: 1,
        getDevice=lambda: 0,
        driverGetVersion=lambda: 0,
        getDeviceProperties=lambda number: {"name": b"stand-in"},
    )
    members = {"ndarray": ndarray, "asarray": asarray, "empty": _empty}
    members |= {name: _module(f"cupy.{name}", getattr(np, name)) for name in ("linalg", "fft")}
    _module(
        "cupy",
        np,
        **members,
        __version__="stand-in",
        asnumpy=_waiting(np.array),
        cuda=types.SimpleNamespace(Device=Device, runtime=runtime),
        random=types.SimpleNamespace(
            Generator=Generator,
            default_rng=lambda seed: Generator(np.random.SFC64(seed)),
            XORWOW=lambda seed, size=None: np.random.SFC64(seed),
        ),
        RawModule=RawModule,
    )
    array_api_compat.cupy = _module("array_api_compat.cupy", np, **members)
    _module("cupyx", scipy=_module("cupyx.scipy", special=_module("cupyx.scipy.special", scipy.special)))
