"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), in Array API operations."""

from collections.abc import Callable
from typing import Any

from .trees import Array

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = 0x1BD11BDA


def _as_it_is(word: Array) -> Array:
    return word


def low_half(word: Array) -> Array:
    """The `wrap` for Python's integers, and for arrays of 64-bit ones."""
    return word & 0xFFFFFFFF


def threefry(
    key0: Array, key1: Array, left: Array, right: Array, wrap: Callable[[Array], Array] = _as_it_is
) -> tuple[Array, Array]:
    """Encrypt the counters `(left, right)`. All four are uint32, or wider integers that `wrap` cuts to 32 bits."""
    schedule = (key0, key1, key0 ^ key1 ^ PARITY)
    left, right = wrap(left + key0), wrap(right + key1)
    for group in range(1, 6):
        left, right = group_of_rounds(group, left, right, schedule, ROTATIONS, wrap)
    return left, right


def group_of_rounds(
    group: Any, left: Array, right: Array, schedule: Any, rotations: Any, wrap: Callable[[Array], Array] = _as_it_is
) -> tuple[Array, Array]:
    """Four rounds and a key injection. For a traced `group`, `schedule` and `rotations` must be arrays."""
    for rotation in rotations[(group - 1) % 2]:
        left = wrap(left + right)
        right = wrap((right << rotation) | (right >> (32 - rotation))) ^ left
    return wrap(left + schedule[group % 3]), wrap(right + (schedule[(group + 1) % 3] + group))
