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
from ..coupling import MATERIAL, ROUNDING
from .scales import Scales

MOST_BATCHES = 15  # each must wait for its slowest run, however many workers there are
_LENGTHS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)  # of each replicate, batch by batch, under a tolerance
_MOST_PROBING = 8  # one run in so many; the replicates lose little by that
_PROBED_MASS = 0.25  # past a probe, in runs; a jump that lies further out moves a mean by under this share of one run
_CUTS = (0.35, 0.55, 0.78)  # of a vectorised f's runs; each part is saved, and unlike sizes show up coupling
_REPEATS = 2  # of one run, in one block; a random f differs between them, and so passes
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
    draws: Array = None
    """Many values of a regression that explains f. They show its tail better than the runs do."""

    def times(self, factor: Array) -> "Finding":
        return self._replace(value=factor * self.value, stderr=abs(factor) * self.stderr)


class Gaps(NamedTuple):
    """What a failed run means."""

    filler: Array = math.nan
    skips: bool = False

    def in_units(self, unit: Array) -> "Gaps":
        return self._replace(filler=self.filler / unit)

    def filled(self, values: Array, expected: Array) -> Array:
        """Under "skip", a regression's `expected` values stand for the model where that fails."""
        return np.where(np.isnan(values), expected if self.skips else self.filler, values)

    def spoiled(self, values: Array) -> Array:
        """For each output: NaN if a failure has no meaning, even one that does not enter the estimate, and else 0."""
        return np.where(np.isnan(values).any(axis=0) & np.isnan(self.filler), math.nan, 0.0)


def _unit_of(values: Array) -> Array:
    """A power of two, so that no digit is lost."""
    return np.ldexp(0.5, np.frexp(np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=0))[1])


def _shows_coupling(first_batch: Array, before: Array, repeats: Array) -> bool:
    """Whether f's value changed with its block. Random counts can agree by chance, so tied values prove nothing."""
    values = np.ma.masked_invalid(first_batch)
    has_moved = np.abs(repeats[0] - before) > MATERIAL * values.ptp(axis=0).filled(0.0) + ROUNDING * np.abs(before)
    has_ties = np.any(np.diff(np.sort(first_batch, axis=0), axis=0) == 0, axis=0)
    return bool(np.any(has_moved & (repeats[0] == repeats[1]) & ~has_ties))


class Study:
    """Points are normal scores (dimension, rows), and values are (rows, outputs), with NaN where the model failed.

    `evaluate` runs one batch. It gives the points too, since a resumed study has its own from before.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], tuple[Array, Array]],
        stream: Stream,
        scales: Scales,
        budget: int,
        known: tuple[Array, Array] | None,
        can_couple: bool,
    ) -> None:
        self._evaluate, self._stream, self._draws, self.be = evaluate, stream, 0, stream.backend
        self.scales, self.dimension, self._budget = scales, len(scales.kinds), budget
        self.own, self.batches, self._can_couple, self.is_coupled = 0, 0, can_couple, False
        self.z: Array = np.zeros((self.dimension, 0)) if known is None else known[0]
        self.unit: Array = 1.0 if known is None else _unit_of(known[1])
        """For each output. Values are held in these, so that their squares neither overflow nor vanish."""
        self.values: Array = None if known is None else known[1] / self.unit
        self.known, self.plain = self.z.shape[1], np.zeros(self.z.shape[1], bool)
        """How many of the runs came from elsewhere; and which were drawn from the distribution itself."""
        self.replicates: Array = np.full(self.known, -1)
        """Of each run that `run_replicates` has made, and else -1. A probe is left out of fits with one."""

    def run(self, z: Array, is_plain: Array, replicates: Array = -1) -> tuple[Array, Array]:
        """The second batch also repeats a run of the first, if f gets several points at once."""
        rows, repeated = z.shape[1], []
        if self._can_couple and self.batches == 1:
            sizes = np.nan_to_num(np.abs(self.values[self.known :]), posinf=0.0)
            repeated = [self.known + int(np.argmax(sizes.max(axis=1)))] * _REPEATS
        z, values = self._evaluate(np.hstack([z, self.z[:, repeated]]))
        if self.values is not None and self.values.shape[1] != values.shape[1]:
            raise ValueError(f"known has {self.values.shape[1]} values for each run, but f returns {values.shape[1]}")
        if self.values is None:
            self.unit = _unit_of(values)
        values = values / self.unit
        if repeated:
            self.is_coupled = _shows_coupling(self.values[self.known :], self.values[repeated[0]], values[rows:])
        self.own, self.batches, z, values = self.own + len(values), self.batches + 1, z[:, :rows], values[:rows]
        self.z, self.plain = np.hstack([self.z, z]), np.r_[self.plain, np.full(rows, is_plain)]
        self.replicates = np.r_[self.replicates, np.full(rows, replicates)]
        self.values = values if self.values is None else np.vstack([self.values, values])
        return z, values

    def run_replicates(self, is_sequential: bool, has_probes: bool = True) -> Iterator[bool]:
        """Spend the budget on independent nets, all at once or ever longer. Each step yields whether to trust a stop.

        The last net or two become probes, each with one input pushed past where the replicates are likely to reach.
        """
        longest, repeats = max(self.left // USUAL_REPLICATES, 1), _REPEATS * (self._can_couple and not self.batches)
        longest = longest if is_sequential else floor_power_of_two(longest)
        count, whole = self.left // longest, 1 << (longest - 1).bit_length()
        nets = self.nets(count, whole).reshape(self.dimension, count, whole)[:, :, bit_reversal(whole)]
        lengths = _LENGTHS[1::2] if self.batches else _LENGTHS  # fewer batches are left then
        stops = [*(length for length in lengths if is_sequential and length < longest), longest]
        kept = count - has_probes * min(math.ceil((2 * self.dimension + repeats) / stops[0]), count // _MOST_PROBING)
        for start, stop in itertools.pairwise([0, *stops]):
            z, plain = nets[:, :, start:stop], kept * (stop - start)
            probes = self._probes(z[:, kept:].reshape(self.dimension, -1)[:, 0 if start else repeats :], count * stop)
            labels = np.r_[np.repeat(np.arange(kept), stop - start), np.arange(probes.shape[1]) % kept]
            z = np.hstack([z[:, :kept].reshape(self.dimension, -1), probes])
            cuts = [] if start or not repeats else _CUTS[: 1 if is_sequential else None]
            for rows in np.split(np.arange(z.shape[1]), [round(share * z.shape[1]) for share in cuts]):
                self.run(z[:, rows], rows < plain, labels[rows])
            yield bool(start or self.known)

    def _probes(self, z: Array, runs: int) -> Array:
        """From these points, at the upper ends and the lower ones in turn."""
        z, turns = z.copy(), np.sum(~self.plain[self.known :]) + (places := np.arange(z.shape[1]))
        reach = -self.be.special("ndtri", np.float64(_PROBED_MASS / runs))
        z[turns % self.dimension, places] = np.where(turns // self.dimension % 2, -reach, reach)
        return z

    def by_replicate(self, terms: Array) -> Array:
        """The means of `terms`, whose first axis is for the `sampled` runs."""
        order = np.argsort(replicates := self.replicates[self.sampled], stable=True)
        return terms[order].reshape(replicates.max() + 1, -1, *terms.shape[1:]).mean(axis=1)

    @property
    def sampled(self) -> Array:
        """Which runs belong to the replicates."""
        return self.plain & (self.replicates >= 0)

    @property
    def left(self) -> int:
        return self._budget - self.own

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
