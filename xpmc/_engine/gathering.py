"""Summarise runs of blocks: within a trace, or on a device with the merging left to the host.

Outside a trace, a block records only the row of its first term that is not finite. That point is then drawn again.
"""

import functools
import math
from typing import Any

from xpmc._backends.base import Compiler
from xpmc._backends.select import host_of
from xpmc._statistics.accumulator import Accumulator, merge_accumulators
from .block_plan import BlockRange
from .blocks import LAST_BLOCK, accumulate_block, point_at
from .job import Job
from .merge_tree import MergeTree

_QUEUED_EXTREMES = 2**21


def accumulate_blocks(job: Job, steps: int, index: Any, count: Any, onto: Accumulator | None = None) -> Accumulator:
    """Summarise consecutive blocks of a prepared job, after `onto` if given. With `keep`, they come one at a time."""
    merge = functools.partial(merge_accumulators, job.backend)
    if index is None:
        last = accumulate_block(job, steps, None)
        return last if onto is None else merge(onto, last)
    if job.problem.keep:
        return accumulate_block(job, steps, index)
    return job.backend.fold(functools.partial(accumulate_block, job, steps), merge, index, count, onto)


def located(job: Job, compiler: Compiler, accumulator: Accumulator) -> Accumulator:
    """An `accumulator` on the host, with the place in `example` replaced by the point itself."""
    be = job.backend
    if not accumulator.nonfinite:
        return accumulator._replace(example=host_of(be).full(job.problem.target.shape, math.nan))
    steps, index, row = accumulator.example.tolist()
    point = compiler(point_at, job, steps, None if index == LAST_BLOCK else be.counter(index), be.counter(row))
    return accumulator._replace(example=be.to_host(point))


def gather(job: Job, compiler: Compiler, block_range: BlockRange) -> Accumulator:
    """On the host, the accumulator of a power of two of blocks, merged as the run's tree would merge them."""
    be, (steps, index, count) = job.backend, block_range
    if index is None:
        return located(job, compiler, be.to_host_all(compiler(accumulate_blocks, job, steps, None, 1)))
    merge, (each, as_argument) = functools.partial(merge_accumulators, host_of(be)), be.blocks_in_call(count)
    if job.problem.keep:  # a compiled loop cannot gather a growing list
        each = as_argument = 1
    tree, queued = MergeTree(), []
    for start in range(index, index + count, each):
        queued.append(compiler(accumulate_blocks, job, steps, be.counter(start), as_argument))
        is_large = len(queued) * math.prod(queued[0].terms.highs.shape) >= _QUEUED_EXTREMES
        if is_large or len(queued) == be.blocks_before_waiting or start + each == index + count:
            for accumulator in be.to_host_all(queued):
                tree = tree.adding(each, accumulator, merge)
            queued = []
    return located(job, compiler, tree.total(merge))
