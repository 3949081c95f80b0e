"""All the runs of a slow model so far, and the way to ask for more. On the host, in float64."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array, Stream
from xpmc._designs.base import floor_power_of_two
from xpmc._designs.nets import bit_reversal, scramble
from xpmc._designs.sobol import USUAL_REPLICATES

MOST_BATCHES = 15  # each must wait for its slowest run, however many workers there are
_LENGTHS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)  # of each replicate, batch by batch, under a tolerance
_MOST_PROBING = 8  # one run in so many; the replicates lose little by that
_PROBED_MASS = 0.25  # past a probe, in runs; a jump that lies further out moves a mean by under this share of one run
IsEnough = Callable[["Finding"], bool]


class Finding(NamedTuple):
    value: Array
    stderr: Array
    dof: Array
    model: str | None
    """The kind of regression that was used, if any paid."""
    misfit: float
    """The share of the variance that it left at the fresh runs."""
    fitted: int
    """How many of the study's own runs it was fitted to."""
    is_poor: Array = np.False_
    """Whether the fresh runs show that it may hide part of the answer."""


class Gaps(NamedTuple):
    """What a failed run means."""

    filler: float = math.nan
    skips: bool = False

    def filled(self, values: Array, expected: Array) -> Array:
        """Under "skip", a regression's `expected` values stand for the model where that fails."""
        return np.where(np.isnan(values), expected if self.skips else self.filler, values)

    def spoiled(self, values: Array) -> Array:
        """For each output: NaN if a failure has no meaning, even one that does not enter the estimate, and else 0."""
        return np.where(np.isnan(values).any(axis=0) & math.isnan(self.filler), math.nan, 0.0)


class Study:
    """Points are normal scores (dimension, rows), and values are (rows, outputs), with NaN where the model failed.

    `evaluate` runs one batch. It gives the points too, since a resumed study has its own from before.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], tuple[Array, Array]],
        stream: Stream,
        is_bounded: Array,
        budget: int,
        known: tuple[Array, Array] | None,
    ) -> None:
        self._evaluate, self._stream, self._draws, self.be = evaluate, stream, 0, stream.backend
        self.is_bounded, self.dimension, self.left, self.batches = is_bounded, len(is_bounded), budget, 0
        self.z: Array = np.zeros((self.dimension, 0)) if known is None else known[0]
        self.values: Array = None if known is None else known[1]
        self.known, self.plain = self.z.shape[1], np.zeros(self.z.shape[1], bool)
        """How many of the runs came from elsewhere; and which were drawn from the distribution itself."""
        self.replicates: Array = np.full(self.known, -1)
        """Of each run that `run_replicates` has made, and -1 for a known one. A probe is left out of fits with one."""

    def run(self, z: Array, is_plain: Array) -> tuple[Array, Array]:
        z, values = self._evaluate(z)
        if self.values is not None and self.values.shape[1] != values.shape[1]:
            raise ValueError(f"known has {self.values.shape[1]} values for each run, but f returns {values.shape[1]}")
        self.z, self.plain = np.hstack([self.z, z]), np.r_[self.plain, np.full(len(values), is_plain)]
        self.values = values if self.values is None else np.vstack([self.values, values])
        self.left, self.batches = self.left - len(values), self.batches + 1
        return z, values

    def run_replicates(self, is_sequential: bool) -> Iterator[bool]:
        """Spend the budget on independent nets, all at once or ever longer. Each batch yields whether to trust a stop.

        The last net or two become probes, with one input each pushed past where the replicates are likely to reach.
        """
        longest, ends = max(self.left // USUAL_REPLICATES, 1), 2 * self.dimension
        longest = longest if is_sequential else floor_power_of_two(longest)
        count, whole = self.left // longest, 1 << (longest - 1).bit_length()
        nets = self.nets(count, whole).reshape(self.dimension, count, whole)[:, :, bit_reversal(whole)]
        stops = [*(length for length in _LENGTHS if is_sequential and length < longest), longest]
        probing = min(math.ceil(ends / stops[0]), count // _MOST_PROBING)
        for start, stop in itertools.pairwise([0, *stops]):
            z, probes = nets[:, :, start:stop].reshape(self.dimension, -1).copy(), np.arange(probing * start, probing * stop)
            reach = -self.be.special("ndtri", np.float64(_PROBED_MASS / (count * stop)))
            z[probes % self.dimension, np.arange(-len(probes), 0)] = np.where(probes % ends < self.dimension, reach, -reach)
            labels = np.repeat(np.arange(count - probing), stop - start)
            self.run(z, np.arange(z.shape[1]) < len(labels))
            self.replicates = np.r_[self.replicates, labels, probes % (count - probing)]
            yield bool(start or self.known)

    def by_replicate(self, terms: Array) -> Array:
        """The means of `terms`, whose first axis is for the plain runs."""
        order = np.argsort(replicates := self.replicates[self.plain], stable=True)
        return terms[order].reshape(replicates.max() + 1, -1, *terms.shape[1:]).mean(axis=1)

    @property
    def own(self) -> int:
        return self.z.shape[1] - self.known

    def failure_rate(self) -> tuple[Array, Array]:
        """For each output, from the runs that were drawn from the distribution; and its error, even if none failed."""
        count = max(int(self.plain.sum()), 1)
        rate = np.isnan(self.values[self.plain]).sum(axis=0) / count
        return rate, np.sqrt(rate * (1 - rate) / count + 1 / count**2)

    def _fresh(self) -> Stream:
        self._draws += 1
        return self._stream.child(0, self._draws)

    def uniform(self, *shape: int) -> Array:
        return self._fresh().uniform(shape)

    def net(self, rows: int) -> Array:
        """The start of one net, of any length."""
        return self.nets(1, 1 << (rows - 1).bit_length())[:, bit_reversal(1 << (rows - 1).bit_length())[:rows]]

    def nets(self, count: int, length: int, dimension: int | None = None) -> Array:
        """Independent scrambled nets of normal scores, one after another. Their `length` is a power of two."""
        nets = scramble(self.be, self._fresh(), dimension or self.dimension, count, length, length)
        return self.be.special("ndtri", nets.points(self.be, length))
