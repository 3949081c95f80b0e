"""PyTorch, which lacks unsigned arithmetic, so that random bits are held in 64-bit signed integers."""

import functools
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from .base import Backend
from .threefry import low_half, threefry
from .trees import Array

_OWN_SPECIAL = ("ndtri", "gammaln")  # its incomplete gamma functions lose digits for large shapes


def resolve_device(device: Any) -> Any:
    try:
        return torch.empty(0, device=device).device
    except Exception as error:  # each missing driver fails in its own way
        raise ValueError(f"device must be one that PyTorch can use, not {device!r} ({error})") from None


@functools.cache
def has_float64(device: Any) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


class TorchBackend(Backend):
    def __init__(self, device: Any, bits: int) -> None:
        super().__init__("torch", array_api_compat.torch, device, bits)
        self.block_numbers = 2**17 if device.type == "cpu" else 2**22

    def _word_type(self) -> Any:
        return torch.int64

    def adopt(self, value: Any) -> Array:
        if isinstance(value, torch.Tensor):
            return value.detach().to(self.device)
        value = np.asarray(value)
        if value.dtype.kind == "u":
            return torch.asarray(value.astype(np.int64), device=self.device)
        # It is copied because tensors cannot be read-only or have negative strides.
        return super().adopt(value.copy())

    def asarray(self, value: Any, dtype: Any = None) -> Array:
        return self.adopt(value).to(self.dtype if dtype is None else dtype)

    def to_host(self, array: Array) -> Any:
        if not isinstance(array, torch.Tensor):
            return np.asarray(array)
        return np.array((array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True))

    def copy(self, array: Array) -> Array:
        return array.clone()

    def contiguous(self, array: Array) -> Array:
        return array.contiguous()

    def matmul(self, left: Array, right: Array) -> Array:
        with torch.autocast(self.device.type, enabled=False):
            if self.bits == 32 and _rounds_products() and has_float64(self.device):
                return (left.double() @ right.double()).float()
            return left @ right

    def falling_order(self, array: Array) -> Array:
        return torch.argsort(-array, dim=-1, stable=True)

    def special(self, name: str, *arrays: Array) -> Array:
        if name == "ndtr":  # PyTorch's ndtr uses erf, which rounds the far lower tail to 0
            return torch.special.erfc(arrays[0] * -(0.5**0.5)) / 2
        return getattr(torch.special, name)(*arrays) if name in _OWN_SPECIAL else super().special(name, *arrays)

    def random_halves(self, key: Any, count: int) -> tuple[Array, Array]:
        return threefry(key[0], key[1], 0, self.arange(count, torch.int64), low_half)

    def native_generator(self, key: Any) -> Any:
        return torch.Generator(self.device).manual_seed(key[0] << 32 | key[1])

    def is_device_failure(self, error: BaseException) -> bool:
        return isinstance(error, MemoryError | torch.OutOfMemoryError)


def _rounds_products() -> bool:
    try:
        return bool(torch.get_float32_matmul_precision() != "highest")
    except RuntimeError:  # the precision was set for one kind of device alone
        return True
