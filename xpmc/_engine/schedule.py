"""Which blocks make up a run, and where it stops to look at its error. All of it is known in advance."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._designs.base import Design, floor_power_of_two

MAX_BLOCKS = 2**31 - 1
_GROWTH, _BLOCKS_BEFORE_GROWTH = 8, 32
_LEAST_UNITS = 16
_TRACE_MARKS = 96


class Span(NamedTuple):
    """Consecutive blocks of `steps` steps, from block `number`. That is None for a last block that fits no grid."""

    steps: int
    number: int | None
    blocks: int


def _rung(design: Design, position: int) -> tuple[int, float]:
    """The block size at `position`, and where that size ends."""
    size = design.first
    largest = size * floor_power_of_two(design.full // size)
    while size < largest and position >= size * _BLOCKS_BEFORE_GROWTH:
        size = min(size * _GROWTH, largest)
    return size, size * _BLOCKS_BEFORE_GROWTH if size < largest else math.inf


def largest_block(design: Design) -> int:
    return _rung(design, design.total - 1)[0]


def spans(design: Design, start: int, stop: int) -> Iterator[Span]:
    """The blocks from step `start` to step `stop`."""
    while start < stop:
        size, end = _rung(design, start)
        count = int(min(stop, end) - start) // size
        if count == 0 and not design.replicated:
            yield Span(stop - start, None, 1)
            return
        if count == 0:
            size, count = floor_power_of_two(stop - start), 1
        yield Span(size, start // size, count)
        start += size * count


def is_whole(design: Design, span: Span) -> bool:
    """Whether a longer run would have the same blocks."""
    return span.number is not None and span.steps == _rung(design, span.number * span.steps)[0]


def looks(design: Design) -> list[int]:
    """The steps after which a run with a tolerance may stop."""
    wanted = max(design.first_look // design.step_rows, 1 if design.replicated else _LEAST_UNITS)
    wanted = floor_power_of_two(wanted)
    found: list[int] = []
    while True:
        grain = math.lcm(_rung(design, wanted - 1)[0], design.period)
        position = -(-wanted // grain) * grain
        if position >= design.total:
            return [*found, design.total]
        found.append(position)
        wanted = 2 * position if design.replicated or len(found) == 1 else position + max(position // 4, 1)


def trace_marks(design: Design) -> tuple[int, ...]:
    """The steps at which the running estimate is kept."""
    if design.replicated:
        marks = {2**k for k in range(design.total.bit_length())}
    else:
        least = max(8 // design.step_rows, design.least_steps)
        first, sweeps = -(-least // design.period), design.total // design.period
        ratio = max((sweeps / first) ** (1 / _TRACE_MARKS), 1.05)
        marks = {design.period * round(first * ratio**k) for k in range(_TRACE_MARKS)}
    return (*sorted(mark for mark in marks if mark < design.total), design.total)
