"""Hot paths that are written once in array operations, and that a backend may replace by a kernel of its own."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate

from .base import Backend, P, T

PORTABLE: dict[str, Callable[..., Any]] = {}
"""Each one's portable default, by the name under which `Backend.kernels` lists its replacement."""


def fusable(function: Callable[Concatenate[Backend, P], T]) -> Callable[Concatenate[Backend, P], T]:
    """Mark a function of a backend, arrays and numbers. Its kernel gives None for arguments that do not suit it."""
    name = function.__name__
    PORTABLE[name] = function

    @functools.wraps(function)
    def call(be: Backend, *arguments: Any) -> T:
        kernel = be.kernels.get(name)
        result = None if kernel is None else kernel(be, *arguments)
        return PORTABLE[name](be, *arguments) if result is None else result

    return call  # type: ignore[return-value]
