"""Random streams. Each is a tree of independent children, addressed by small integers."""

import math
import numbers
import secrets
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .base import Backend
from .fusion import fusable
from .select import is_under_jit, library_of
from .trees import Array, Record, Static

TRACED_WITHOUT_SEED = "rng=None would fix one random seed into the traced function; pass a JAX key as rng"


@dataclass(frozen=True)
class Portable:
    """A seed that gives the same points on every backend, device and machine.

    Use it to compare backends or to publish a run. On NumPy it is slower than a plain integer seed.

    Parameters
    ----------
    seed : int
        Any whole number from 0 up.

    References
    ----------
    See [Salmon2011]_.

    Examples
    --------
    >>> print(xpmc.sample(xpmc.Uniform(), 3, rng=xpmc.Portable(1)).round(4))
    [0.1686 0.0488 0.7766]
    """

    seed: int

    def __post_init__(self) -> None:
        if not isinstance(self.seed, numbers.Integral) or self.seed < 0:
            raise ValueError(f"Portable's seed must be a whole number from 0 up, not {self.seed!r}")


class Stream(Record):
    """What point sets and samplers draw from. The same address always gives the same numbers."""

    backend: Static[Backend]

    def child(self, label: int, index: Any = 0) -> Self:
        raise NotImplementedError

    def words(self, shape: tuple[int, ...]) -> Array:
        """Unsigned integers with `fraction_bits` random bits each."""
        raise NotImplementedError

    def uniform(self, shape: tuple[int, ...]) -> Array:
        """Floats u for which both u and 1 − u lie strictly between 0 and 1."""
        raise NotImplementedError

    def native(self) -> Any:
        """The array library's own generator or key."""
        raise NotImplementedError

    def on(self, backend: Backend) -> Self:
        """The same stream on `backend`, which must be its own backend or the host's."""
        return self


class HostStream(Stream):
    """NumPy's SFC64, started afresh at each address through a `SeedSequence`."""

    address: Static[tuple[int, ...]]

    def child(self, label: int, index: Any = 0) -> Self:
        return self._replace(address=(*self.address, label, index))

    def native(self) -> Any:
        # A SeedSequence ignores trailing zeros, so the address ends with its own length.
        entropy = np.array((*self.address, len(self.address)), np.uint32)
        return np.random.Generator(np.random.SFC64(entropy))

    def words(self, shape: tuple[int, ...]) -> Array:
        raw = self.native().bit_generator.random_raw(shape)
        raw >>= np.uint64(64 - self.backend.fraction_bits)
        return raw.astype(self.backend.word, copy=False)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        floats = self.native().random(shape, self.backend.dtype)
        # The draws are multiples of eps/2 below 1. Checking for a zero costs less than clipping.
        if np.minimum.reduce(floats, None) == 0:
            floats[floats == 0] = self.backend.eps / 2
        return floats


class CounterStream(Stream):
    """Threefry on a counter: runs on any device, and can be traced."""

    key: Any

    def child(self, label: int, index: Any = 0) -> Self:
        # The left counter is positive here and 0 in draws, so keys and draws never coincide.
        return self._replace(key=self.backend.child_key(self.key, label + 1, index))

    def words(self, shape: tuple[int, ...]) -> Array:
        return self.backend.xp.reshape(random_words(self.backend, self.key, math.prod(shape)), shape)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return self.backend.xp.reshape(random_floats(self.backend, self.key, math.prod(shape)), shape)

    def native(self) -> Any:
        return self.backend.native_generator(self.key)

    def on(self, backend: Backend) -> Self:
        return self if backend is self.backend else self._replace(backend=backend, key=backend.key_of(self.key))


@fusable
def random_words(be: Backend, key: Any, count: int) -> Array:
    return be.fraction_words(*be.random_halves(key, count))


@fusable
def random_floats(be: Backend, key: Any, count: int) -> Array:
    return be.unit_floats(random_words(be, key, count))


def is_key(seed: Any) -> bool:
    """Whether the seed is an array, which may be traced, and not a Python value."""
    return library_of(seed) == "jax"


def record_seed(rng: Any) -> Any:
    """A value that repeats the run when passed as `rng`. A generator is advanced to make it."""
    if rng is None:
        if is_under_jit():
            raise ValueError(TRACED_WITHOUT_SEED)
        return secrets.randbits(128)
    if isinstance(rng, np.random.Generator):
        return int.from_bytes(rng.bytes(16), "little")
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        if rng < 0:
            raise ValueError(f"rng must be 0 or more when it is an integer, not {rng}")
        return int(rng)
    if library_of(rng) == "cupy" and hasattr(rng, "bit_generator"):
        from .cupy.backend import generator_words

        return sum(word << (32 * i) for i, word in enumerate(generator_words(rng)))
    if isinstance(rng, Portable | np.random.SeedSequence) or is_key(rng):
        return rng
    raise TypeError(
        "rng must be an int, a SeedSequence, a NumPy or CuPy Generator, a JAX key, xpmc.Portable(seed) "
        f"or None, not {type(rng).__name__}"
    )


def seed_words(seed: Any) -> Array:
    """The uint32 words that identify a recorded seed."""
    if is_key(seed):
        from .jax.backend import key_words

        return key_words(seed)
    if not isinstance(seed, np.random.SeedSequence):
        seed = np.random.SeedSequence(seed.seed if isinstance(seed, Portable) else seed)
    return seed.generate_state(4)


def identifying_words(seed: Any) -> Array:
    """The two words, on the last axis, that every kind of stream starts from. `seed` may be a batch of keys."""
    if is_key(seed):
        from .jax.backend import batch_words

        return batch_words(seed)
    return seed_words(seed)[:2]


def open_stream(seed: Any, backend: Backend) -> Stream:
    words = seed_words(seed)
    if backend.has_own_generator and not isinstance(seed, Portable):
        return HostStream(backend=backend, address=tuple(words.tolist()))
    return CounterStream(backend=backend, key=backend.key_of(words[:2]))
