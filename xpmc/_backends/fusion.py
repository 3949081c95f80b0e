"""Hot paths that are written once in array operations, and that a backend may replace by a kernel of its own."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate

from .base import Backend, P
from .trees import T

PORTABLE: dict[str, Callable[..., Any]] = {}
"""The portable version of each `fusable` function, by the name that `Backend.kernels` uses."""


def fusable(function: Callable[Concatenate[Backend, P], T]) -> Callable[Concatenate[Backend, P], T]:
    """Let a backend's kernel replace `function`. The kernel returns None for arguments that it cannot handle."""
    name = function.__name__
    PORTABLE[name] = function

    @functools.wraps(function)
    def call(be: Backend, *arguments: Any) -> T:
        kernel = be.kernels.get(name)
        result = None if kernel is None else kernel(be, *arguments)
        return PORTABLE[name](be, *arguments) if result is None else result

    return call  # type: ignore[return-value]
