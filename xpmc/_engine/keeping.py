"""Gather the evaluations of a run with `keep=True`. Each block hands in its own, with its accumulator."""

import math

import numpy as np

from xpmc._backends import Array, Record, Static
from xpmc._designs.base import Block
from xpmc._distributions.names import Names
from xpmc._statistics.accumulator import Accumulator
from xpmc._statistics.checks.unseen import unseen_masses
from xpmc._statistics.readout import Estimand
from xpmc._statistics.summary import exponent_of
from .evaluation.room import room_like
from .evaluation.terms import Evaluated, Terms, Values
from .finishing import estimand_of
from .job import Job
from .merge_tree import MergeTree


class KeptBlock(Record):
    x: Array
    values: Array
    weights: Array
    """(W, rows), to be multiplied by 2**shift. W is 1 if all the outputs share their weights, and otherwise P."""
    shift: Array
    """(W,)."""
    jacobian: Array | None
    """(rows,). The factor in the weights that plain points would not have had."""
    labels: Array
    """The independent group of each row."""


def kept_block(job: Job, values: Values, terms: Terms, jacobian: Array | None, block: Block) -> KeptBlock:
    """The weights are those of a condition or a likelihood, and otherwise the terms of f."""
    be, rows, is_ratio = job.backend, terms.columns.shape[-1], job.problem.is_conditional
    is_shared = is_ratio and (values.given is None or math.prod(values.given.shape[1:]) == 1)
    count, column = 1 if is_shared else math.prod(terms.shape), -1 if is_ratio else 0
    weights = be.copy(terms.columns[:count, column, :])
    if block.weights is not None:
        weights, jacobian = weights * block.weights, block.weights if jacobian is None else jacobian * block.weights
    shift = be.full(terms.columns.shape[:1], 0.0) + (0.0 if terms.shift is None else terms.shift[:, column])
    return KeptBlock(
        x=be.contiguous(values.x),
        values=be.contiguous(values.returned),
        weights=weights,
        shift=shift[:count],
        jacobian=jacobian,
        labels=be.asarray(block.grouping.labels(rows), be.xp.int32),
    )


def emptied(tree: MergeTree) -> MergeTree:
    """For a run that starts again. The evaluations so far are kept, with no weight."""
    blocks = (block for _, accumulator in tree.entries for block in accumulator.kept or ())
    return MergeTree(unweighted=(*tree.unweighted, *((block.x, block.values) for block in blocks)))


def has_room(accumulator: Accumulator, evaluations: int) -> bool:
    """Whether a run that has gathered this `accumulator` may go on to so many `evaluations`."""
    if not accumulator.kept:
        return True
    block = accumulator.kept[0]
    return evaluations <= min(room_like(block.x, block.values), room_like(block.x, block.weights.T))


class Kept(Record):
    """All of a run's evaluations, on the host: first those with no weight, and then each group's in turn."""

    x: Array
    values: Array
    weights: Array
    """(W, rows), for the last rows alone. The integral is their mean times 2**exponent, and none is far above 1."""
    exponent: Array
    jacobian: Array | None
    unseen: Array | None
    """(W,). The mass that the audit found and the run did not draw, in the units of `weights`."""
    groups: Static[int]
    are_independent: Static[bool]
    """Whether each row is a unit by itself."""
    is_line: Static[bool]
    """Whether the points were drawn in one dimension."""
    estimand: Estimand
    """That of the run."""
    names: Names | None
    are_of_integrand: Static[bool] = False
    """Whether the run was a ratio only because it skipped failures, so that its weights still hold f."""


def kept_of(job: Job, accumulator: Accumulator, unweighted: tuple[Evaluated, ...]) -> Kept:
    """`job` is on the host."""
    be, blocks, groups = job.backend, accumulator.kept, job.point_set.groups
    assert blocks is not None
    estimand, count = estimand_of(job, accumulator), blocks[0].weights.shape[0]
    # A block of zeros has a shift of 0, which must not become the unit for weights of e**−5000.
    peaks = np.max([_peak(block) for block in blocks], axis=0)
    exponent = np.where(np.isfinite(peaks), peaks, 0).astype(be.host_dtype)
    orders = [np.argsort(block.labels, stable=True).reshape(groups, -1) for block in blocks]

    def by_group(parts: list[Array], first: list[Array]) -> Array:
        start, steps = sum(map(len, first)), sum(order.shape[1] for order in orders)
        dtype = np.result_type(*{part.dtype for part in parts + first})
        whole = np.empty((start + groups * steps, *parts[0].shape[1:]), dtype)
        if first:
            np.concatenate(first, out=whole[:start])
        grouped, step = whole[start:].reshape(groups, steps, *whole.shape[1:]), 0
        for part, order in zip(parts, orders, strict=True):
            grouped[:, step : (step := step + order.shape[1])] = part[order]
        return whole

    weights = by_group([be.ldexp(block.weights.T, block.shift - exponent) for block in blocks], []).T
    unseen = None
    if estimand.audit is not None:
        own = slice(count), -1 if job.problem.is_conditional else 0
        masses, powers = unseen_masses(be, estimand.audit, accumulator.terms), exponent_of(be, accumulator.terms)
        unseen = be.ldexp(masses[own], powers[own] - exponent)
    if estimand.mantissa is not None and estimand.exponent is not None:
        weights, exponent = weights * estimand.mantissa[:, None], exponent + estimand.exponent
        unseen = None if unseen is None else unseen * abs(estimand.mantissa)
    return Kept(
        x=by_group([block.x for block in blocks], [x for x, _ in unweighted]),
        values=by_group([block.values for block in blocks], [values for _, values in unweighted]),
        weights=weights,
        exponent=exponent,
        jacobian=None if blocks[0].jacobian is None else by_group([block.jacobian for block in blocks], []),
        unseen=unseen,
        groups=groups,
        are_independent=job.point_set.name == "plain",
        is_line=job.point_set.dimension == 1,
        estimand=estimand,
        names=job.problem.f.names,
        are_of_integrand=estimand.ratio and not job.problem.is_conditional,
    )


def _peak(block: KeptBlock) -> Array:
    """For each row of its weights, the power of two of the largest that is finite."""
    largest = np.max(abs(block.weights), axis=1, initial=0, where=np.isfinite(block.weights))
    return np.ceil(np.log2(largest)) + block.shift
