"""Scrambled Sobol nets, built on the device by XOR alone."""

import functools
import operator
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend, Record, Stream, fusable
from .directions import DIGITS, direction_numbers

_FINE_DIGITS = 10
_HEADROOM = 4  # nets that are so many times longer than is needed serve the next two looks too


class Nets(Record):
    """Independently scrambled copies of the Sobol sequence, as words of `fraction_bits` bits."""

    columns: Array
    """(digits, dimension, replicates, 1). Point i is the shift XOR the columns of the set bits of i."""
    coarse: Array
    """(dimension, replicates, a). Its outer XOR with `fine` gives the first a·b points, in bit-reversed order."""
    fine: Array
    """(dimension, replicates, b). Two small tables stay in cache, where one of all the points would not."""

    def tables(self, be: Backend, size: int, index: Any = 0) -> tuple[Array, Array]:
        """The two tables whose outer XOR is points `index·size` onward. `size` is a power of two up to a·b."""
        flips, low = self.coarse[..., :: max(self.coarse.shape[-1] // size, 1)], size.bit_length() - 1
        if low < self.columns.shape[0]:
            flips = flipped(be, flips, self.columns[low:, ...], index)
        return flips, self.fine[..., :: self.fine.shape[-1] * flips.shape[-1] // size]

    def points(self, be: Backend, size: int, index: Any = 0) -> Array:
        return outer_points(be, *self.tables(be, size, index))


class GrowingNets:
    """`scramble`, only as far as blocks have reached. A run with a tolerance seldom comes near its cap."""

    def __init__(
        self, stream: Stream, dimension: int, replicates: int, length: int, size: int, only_shift: bool = False
    ) -> None:
        self.scramble = functools.partial(
            scramble, stream.backend, stream, dimension, replicates, only_shift=only_shift
        )
        self.length, self.size = length, size
        self.built: tuple[int, int, Any] = 0, 0, None
        """A length, a size and their nets. Threads may race to replace them, as all nets give the same points."""

    def tables(self, be: Backend, size: int, index: int) -> tuple[Array, Array]:
        (length, largest, nets), reach = self.built, (index + 1) * size
        if reach > length or size > largest:
            if size > largest:  # blocks that have grown once may well go on doubling
                largest = min(_HEADROOM * size, self.size) if largest else size
            length = self.length if largest == self.size else min(max(_HEADROOM * reach, length), self.length)
            self.built = length, largest, (nets := self.scramble(length, largest))
        return nets.tables(be, size, index)


@fusable
def flipped(be: Backend, words: Array, columns: Array, bits: Any) -> Array:
    """`words` XOR the `columns` whose numbers are the set bits of the integer `bits`."""
    for digit in range(columns.shape[0]):
        bit = (bits >> digit) & 1
        if not isinstance(bit, int):
            words = words ^ (columns[digit, ...] * be.xp.astype(bit, be.word))
        elif bit:
            words = words ^ columns[digit, ...]
    return words


@fusable
def outer_points(be: Backend, coarse: Array, fine: Array) -> Array:
    """The points of `Nets.tables`, as (dimension, replicates·size)."""
    floats = be.unit_floats(fine[..., None, :], coarse[..., None])
    return be.xp.reshape(floats, (floats.shape[0], -1))


def scramble(
    be: Backend, stream: Stream, dimension: int, replicates: int, length: int, size: int, only_shift: bool = False
) -> Nets:
    """Matoušek's linear scramble and a digital shift, for `length` points in blocks of up to `size`.

    Every one of the float's fraction bits is random. A longer sequence extends a shorter one.
    """
    xp, digits = be.xp, max((length - 1).bit_length(), 1)
    used = min(digits, be.fraction_bits)
    random = stream.words((1 + used, dimension, replicates))
    # Column i of a lower triangular matrix: a one in digit i, and random digits after it.
    diagonal = be.asarray(1 << (be.fraction_bits - 1 - np.arange(used, dtype=np.int64)), be.word)[:, None, None]
    matrix = (random[1:, ...] & (diagonal if only_shift else diagonal - 1)) | diagonal
    bits = be.asarray(_digits_of_directions(dimension, digits, used), be.word)
    if dimension <= 64:
        columns = be.xor_sum(bits[..., None] * matrix[:, None, ...])
    else:  # the same sum, without holding all its terms in memory at once
        columns = functools.reduce(operator.xor, (bits[i, ...][..., None] * matrix[i, ...] for i in range(used)))

    shift, inner = random[0, ...][..., None], size.bit_length() - 1
    split = max(inner - _FINE_DIGITS, 0)
    coarse = be.xor_span(shift, columns[:split, ...])
    fine = be.xor_span(xp.zeros_like(shift), columns[split:inner, ...])
    return Nets(columns=columns[..., None], coarse=coarse, fine=fine)


@functools.lru_cache(maxsize=32)
def _digits_of_directions(dimension: int, digits: int, used: int) -> Any:
    """(used, digits, dimension): digit i of direction number j."""
    numbers = direction_numbers(dimension).T[:digits]
    return ((numbers >> (DIGITS - 1 - np.arange(used, dtype=np.uint32))[:, None, None]) & 1).astype(np.uint8)


@functools.lru_cache(maxsize=8)
def bit_reversal(size: int) -> Any:
    """The permutation between a block's stored order and the sequence's own."""
    order = np.zeros(1, np.int32)
    while len(order) < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order
