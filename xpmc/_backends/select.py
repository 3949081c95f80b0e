"""Choose a backend from what the caller passed and what the machine has."""

import contextlib
import copyreg
import functools
import importlib
import importlib.util
import os
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from .base import Backend
from .numpy_backend import NumpyBackend
from .trees import Array, leaves

NAMES = ("numpy", "cupy", "jax", "torch")
_LIBRARIES = {
    "cupy": ("CuPy", "'xpmc[cuda12]' or 'xpmc[cuda13]'"),
    "jax": ("JAX", "'xpmc[jax]'"),
    "torch": ("PyTorch", "torch"),
}
_PLAIN = (float, int, np.ndarray, np.generic, str, complex)


def library_of(value: Any) -> str | None:
    """The name of the library that owns an array or generator; None for NumPy's and Python's own."""
    if isinstance(value, _PLAIN):
        return None
    jax, cupy = sys.modules.get("jax"), sys.modules.get("cupy")
    if jax is not None and isinstance(value, jax.Array):
        return "jax"
    if cupy is not None and isinstance(value, cupy.ndarray | cupy.random.Generator):
        return "cupy"
    if (torch := sys.modules.get("torch")) is not None and isinstance(value, torch.Tensor):
        return "torch"
    if hasattr(value, "__array_namespace__"):
        return str(value.__array_namespace__().__name__)
    return None


def namespace(x: Array) -> Any:
    """The Array API namespace of `x`, for integrands that run on any backend.

    Parameters
    ----------
    x : array, or a dict of them

    Returns
    -------
    module
        NumPy, ``jax.numpy`` or their like.

    Examples
    --------
    >>> def f(x):
    ...     return xpmc.namespace(x).exp(-x)
    >>> print(f"{xpmc.integrate(f, 0, 1, rng=0).value:.5f}")
    0.63212
    """
    if isinstance(x, np.ndarray | np.generic | float | int):
        return np
    if isinstance(x, dict):
        return namespace(leaves(x)[0])
    import array_api_compat

    return array_api_compat.array_namespace(x)


def why_unusable(name: str) -> str | None:
    """None if the named backend can run here; otherwise the reason, and what to install."""
    if name == "numpy":
        return None
    title, extra = _LIBRARIES[name]
    if sys.modules.get(name) is None and importlib.util.find_spec(name) is None:
        return f"{title} is not installed; install {extra}"
    return _why_broken(name, title)


@functools.cache
def _why_broken(name: str, title: str) -> str | None:
    try:
        adapter = importlib.import_module(".torch_backend" if name == "torch" else f".{name}.backend", __package__)
    except Exception as error:  # a broken CUDA install fails in many ways
        return f"{title} is installed but cannot be imported ({error})"
    return adapter.why_unusable() if name == "cupy" else None


@functools.cache
def accelerator() -> str | None:
    """The backend that has a usable GPU or TPU, importing nothing that is unlikely to have one."""
    if why_unusable("cupy") is None:
        return "cupy"
    has_plugin = any(importlib.util.find_spec(name) for name in ("jax_plugins", "libtpu"))
    if has_plugin and why_unusable("jax") is None:
        try:
            return "jax" if sys.modules["jax"].default_backend() != "cpu" else None
        except RuntimeError:
            return None
    return None


def _name_of(backend: Any, argument: str) -> str | None:
    if isinstance(backend, str):
        if backend.lower() in (*NAMES, "auto"):
            return None if backend.lower() == "auto" else backend.lower()
    elif hasattr(backend, "asarray") and hasattr(backend, "__name__"):
        name = backend.__name__.removeprefix("array_api_compat.")
        return "jax" if name == "jax.numpy" else name if name in NAMES else backend.__name__
    raise ValueError(f"{argument} must be 'auto', 'numpy', 'cupy', 'jax', 'torch' or a namespace, not {backend!r}")


def _bits_of(dtype: Any) -> int:
    text = "float64" if dtype is float else getattr(dtype, "__name__", None) or str(dtype)
    for bits in (32, 64):
        if text.endswith(f"float{bits}"):
            return bits
    raise ValueError(f"dtype must be float32 or float64, not {dtype!r}; complex outputs need no dtype")


def _type_name(dtype: Any) -> str:
    return dtype.type.__name__ if isinstance(dtype, np.dtype) else str(dtype)[-7:]  # NumPy's str is slow


def _inferred_bits(parameters: Iterable[Any]) -> int | None:
    """32 if the float arrays among limits and parameters are all float32."""
    types = {_type_name(p.dtype) for p in parameters if hasattr(p, "dtype") and not getattr(p, "weak_type", 0)}
    return 32 if "float32" in types and "float64" not in types else None


def select(
    backend: Any = "auto", device: Any = None, dtype: Any = None, *, parameters: Any = (), others: Any = ()
) -> tuple[Backend, bool]:
    """The backend for a call, and whether it was a guess, which the run may abandon if the integrand fails on it.

    Arrays in `parameters` decide the library and the float type; those in `others` the library alone.
    """
    parameters = leaves(parameters)
    arrays = [(lib, v) for v in (*parameters, *leaves(others)) if (lib := library_of(v))]
    foreign, name = dict(arrays), _name_of("auto" if backend is None else backend, "backend")
    # Other libraries can read PyTorch's CPU tensors, so those do not force the backend.
    is_readable = "torch" in foreign and all(v.device.type == "cpu" for lib, v in arrays if lib == "torch")
    if is_readable and (len(foreign) > 1 or name not in (None, "torch")):
        del foreign["torch"]
    if len(foreign) > 1 or (name and foreign and name not in foreign):
        found = " and ".join(sorted(foreign)) + (f", but backend is {name}" if name else "")
        hint = ". scipy.stats distributions run on NumPy only; use xpmc's own" if "numpy" in foreign else ""
        raise TypeError(f"rng, limits, parameters and args must use one array library; they use {found}{hint}")
    guessed = name is None and is_readable and "torch" in foreign
    name = name or next(iter(foreign), None)
    name = name or _name_of(os.environ.get("XPMC_BACKEND") or "auto", "the XPMC_BACKEND variable")
    guessed = guessed or name is None
    name = name or accelerator() or "numpy"
    if device is None and name in foreign and name != "jax":
        device = getattr(foreign[name], "device", None)
    bits = _inferred_bits(parameters) if dtype is None else _bits_of(dtype)
    return rebuild(name, device, bits), guessed


def backend_of(*values: Any) -> Backend:
    """The backend that already holds `values`, which is NumPy unless one of them says otherwise."""
    found = leaves(values)
    if (name := next(filter(None, map(library_of, found)), None)) is None:
        return _instance(NumpyBackend, _inferred_bits(found) or 64)
    return select(name if name in NAMES else importlib.import_module(name), parameters=values)[0]


def host_of(be: Backend, bits: int | None = None) -> Backend:
    """NumPy, by default in the same float type. It does a run's small arithmetic, wherever the blocks are computed."""
    return _instance(NumpyBackend, bits or be.bits)


def is_optional(be: Backend) -> bool:
    """Whether `be` is the machine's accelerator, outside any `jit`, so that a small run may use NumPy instead."""
    return be.name == accelerator() and not is_under_jit()


def rebuild(name: str, device: Any, bits: int | None) -> Backend:
    """The one backend object for these settings."""
    if name in NAMES and (reason := why_unusable(name)):
        raise RuntimeError(f"backend={name!r} cannot be used: {reason}")
    if name == "numpy":
        if device not in (None, "cpu"):
            raise ValueError(f"device must be None or 'cpu' on NumPy, not {device!r}; set backend= as well")
        return _instance(NumpyBackend, bits or 64)
    if name == "cupy":
        from .cupy import backend as cupy_backend

        return _instance(cupy_backend.CupyBackend, cupy_backend.device_number(device), bits or 64)
    if name == "jax":
        from .jax import backend as jax_backend

        bits = _supported(bits, jax_backend.has_float64(), "JAX has 64-bit types off; set jax_enable_x64")
        return _instance(jax_backend.JaxBackend, jax_backend.resolve_devices(device), bits)
    if name == "torch":
        from . import torch_backend

        device = torch_backend.resolve_device(device)
        bits = _supported(bits, torch_backend.has_float64(device), f"{device} lacks it; choose another")
        return _instance(torch_backend.TorchBackend, device, bits)
    xp = importlib.import_module(name)
    info = xp.__array_namespace_info__()
    device = info.default_device() if device is None else device
    wide = {"float64", "uint64"} <= set(info.dtypes(device=device))
    return _instance(Backend, name, xp, device, _supported(bits, wide, f"{device} lacks it; choose another"))


def _supported(bits: int | None, has_float64: bool, obstacle: str) -> int:
    if bits == 64 and not has_float64:
        raise ValueError(f"dtype is float64, but {obstacle}, or use float32")
    return bits or (64 if has_float64 else 32)


@functools.cache
def _instance(cls: Any, *settings: Any) -> Backend:
    # Another process gets the settings, and looks up its own backend object for them.
    copyreg.pickle(cls, lambda be: (rebuild, (be.name, be.portable_device(), be.bits)))
    return cls(*settings)


def devices_of(name: str) -> list[Any]:
    """The devices of a usable backend."""
    if name == "cupy":
        return list(range(sys.modules["cupy"].cuda.runtime.getDeviceCount()))
    if name == "torch":
        torch = sys.modules["torch"]
        gpus = [f"cuda:{i}" for i in range(torch.cuda.device_count())] + ["mps"] * torch.backends.mps.is_available()
        return gpus or ["cpu"]
    return list(sys.modules["jax"].devices()) if name == "jax" else ["cpu"]


def description_of(name: str, device: Any) -> str:
    """One of `devices_of`, in words; "cpu" unless it is an accelerator."""
    if name == "cupy":
        runtime = sys.modules["cupy"].cuda.runtime
        model = runtime.getDeviceProperties(device)["name"].decode()
        return f"GPU {device} ({model}, driver {runtime.driverGetVersion()})"
    if name == "jax":
        return "cpu" if device.platform == "cpu" else f"{device} ({device.device_kind})"
    return str(device)


def float_type_enabled(name: str, dtype: str) -> contextlib.AbstractContextManager[Any]:
    """Switch JAX's 64-bit types to suit `dtype`, for `python -m xpmc`. A run never changes the user's setting."""
    return sys.modules["jax"].enable_x64(dtype == "float64") if name == "jax" else contextlib.nullcontext()


def is_under_jit() -> bool:
    if "jax" not in sys.modules:
        return False
    from .jax.compiler import is_staging

    return is_staging()


def derivatives() -> Any:
    """The module with which `xpmc.grad` takes them."""
    if reason := why_unusable("jax"):
        raise RuntimeError(f"grad cannot be used: {reason}")
    return importlib.import_module(".jax.derivatives", __package__)
