"""Move many arrays between the host and a device in few transfers."""

import math
from collections.abc import Callable
from typing import Any

from .trees import Array

_PACKED_NUMBERS = 2**16  # a larger array is worth a transfer of its own


def packed(source: Any, target: Any, move: Callable[[Array], Array], arrays: list[Array]) -> list[Array]:
    """`arrays`, moved between two namespaces. The small ones of each type are joined for a single transfer."""
    groups: dict[Any, list[int]] = {}
    for i, array in enumerate(arrays):
        groups.setdefault(str(array.dtype) if 0 < math.prod(array.shape) <= _PACKED_NUMBERS else i, []).append(i)
    moved = list(arrays)
    for members in groups.values():
        if len(members) == 1:
            moved[members[0]] = move(arrays[members[0]])
            continue
        whole, start = move(source.concat([source.reshape(arrays[i], (-1,)) for i in members])), 0
        for i in members:
            shape = tuple(arrays[i].shape)
            moved[i] = target.reshape(whole[start : (start := start + math.prod(shape))], shape)
    return moved
