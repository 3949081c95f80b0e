"""The limit on the memory that `keep=True` may take."""

import math

from xpmc._backends import Array

MOST_KEPT = 2**27
"""Numbers in all, which is 1 GiB in float64."""
_BOOKKEEPING = 2  # a stage's weight, and the label of the group


def room_for(coordinates: int, outputs: int = 1) -> int:
    """How many points may be kept. Each output has a value and a weight."""
    return MOST_KEPT // (coordinates + 2 * outputs + _BOOKKEEPING)


def room_like(x: Array, f: Array) -> int:
    """The same for points and values like these."""
    return room_for(math.prod(x.shape[1:]), math.prod(f.shape[1:]))


def require_room(wanted: int, room: int) -> None:
    if wanted > room:
        raise ValueError(
            f"keep=True holds up to {MOST_KEPT:,} numbers, which here is {room:,} points, and this call needs room for "
            f"{wanted:,}. Lower n, or leave keep out: bins= and quantile work in bounded memory"
        )
