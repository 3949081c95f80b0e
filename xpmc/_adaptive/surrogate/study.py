"""All the runs of a slow model so far, and the way to ask for more. On the host, in float64."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array, Stream
from xpmc._designs.nets import bit_reversal, scramble

MOST_BATCHES = 15  # each must wait for its slowest run, however many workers there are
_FIRST_BATCH, _GROWTH = 32, 1.7  # under a tolerance: enough for an error bar, and ten batches then reach 4,000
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


def growing_sizes(budget: int) -> list[int]:
    """Of the batches under a tolerance. None is much smaller than the first."""
    ends = np.geomspace(
        _FIRST_BATCH, budget, min(max(round(math.log(budget / _FIRST_BATCH, _GROWTH)), 1) + 1, MOST_BATCHES)
    )
    sizes = np.diff(np.round(ends).astype(int), prepend=0).tolist()
    return sizes if min(sizes) >= _FIRST_BATCH // 2 else [budget // 2, budget - budget // 2]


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

    def run(self, z: Array, is_plain: bool = True) -> tuple[Array, Array]:
        z, values = self._evaluate(z)
        if self.values is not None and self.values.shape[1] != values.shape[1]:
            raise ValueError(f"known has {self.values.shape[1]} values for each run, but f returns {values.shape[1]}")
        self.z, self.plain = np.hstack([self.z, z]), np.r_[self.plain, np.full(len(values), is_plain)]
        self.values = values if self.values is None else np.vstack([self.values, values])
        self.left, self.batches = self.left - len(values), self.batches + 1
        return z, values

    @property
    def own(self) -> int:
        return self.z.shape[1] - self.known

    def failure_rate(self) -> tuple[Array, Array]:
        """For each output, from the runs that were drawn from the distribution; and its error, even if none failed."""
        count = max(int(self.plain.sum()), 1)
        rate = np.isnan(self.values[self.plain]).sum(axis=0) / count
        return rate, np.sqrt(rate * (1 - rate) / count + 1 / count**2)

    def features(self, z: Array) -> Array:
        """A model is smoother in a bounded input's place in its range than in its normal score. Each has variance 1."""
        places = np.array(z)
        places[self.is_bounded] = (self.be.special("ndtr", z[self.is_bounded]) - 0.5) * math.sqrt(12)
        return places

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
