"""The primitives that the Array API lacks, each with a portable default."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Concatenate, ParamSpec

import numpy as np

from .allocator import raised_thresholds
from .differentiation import Differentiation
from .segments import Segments
from .student import t_series
from .threefry import low_half, threefry
from .transfers import packed
from .trees import Array, T, map_leaves, map_pairs, replace_leaves, traced_leaves

P = ParamSpec("P")
UNLIMITED = 2**62
_POINTWISE_SLICES = _POINTWISE_SLICE_ROWS = 256
_FROM_USERS_CODE = "_xpmc_from_users_code"


class NeedsJax(Exception):
    """A function returned a tracer, so it is being transformed although no argument showed that."""


class Backend(Differentiation):
    """An array namespace with a device and a float type. Subclasses tune primitives, nothing else."""

    block_numbers = 2**17
    """How many numbers a block should hold."""
    draw_numbers: int | None = None
    """If set, point sets that can draw their blocks in slices of this size do so, to stay in cache."""
    blocks_per_call = 1
    """The fewest blocks in a task. Workers share the slices of one block only if this is 1."""
    blocks_before_waiting = 64
    """The most blocks that are queued before their results are read, as reading stalls a device."""
    seconds_between_waits = 0.25
    """How long a task should take, since each task ends by waiting for the device."""
    least_slices = 1
    """The fewest slices that a short run is cut into, so that workers can share it. Devices keep blocks whole."""
    compiles_each_shape = False
    """Whether arrays of a new shape cost far more time than padding them to a known one."""
    has_own_generator = False
    """Whether streams use NumPy's generator, in place of the portable one."""
    kernels: ClassVar[Mapping[str, Callable[..., Any]]] = {}
    """Replacements for functions that are marked `fusable`."""
    segments: ClassVar[type[Segments]] = Segments

    def __init__(self, name: str, xp: Any, device: Any, bits: int) -> None:
        self.name, self.xp, self.device, self.bits = name, xp, device, bits
        self.dtype = xp.float64 if bits == 64 else xp.float32
        self.word = self._word_type()
        self.host_dtype: Any = np.float64 if bits == 64 else np.float32
        limits = np.finfo(self.host_dtype)
        self.eps, self.tiny, self.huge = float(limits.eps), float(limits.tiny), float(limits.max)
        self.fraction_bits, self.max_exponent = int(limits.nmant), int(limits.maxexp)

    def _word_type(self) -> Any:
        """The integers that hold random bits."""
        return self.xp.uint64 if self.bits == 64 else self.xp.uint32

    def portable_device(self) -> Any:
        """The device in a form that another process understands."""
        return self.device

    def remote_scope(self) -> Callable[[], AbstractContextManager[Any]]:
        """A picklable function that makes the context in which a worker process unpickles and runs tasks."""
        return raised_thresholds

    def slice_rows(self, rows: int, vectorized: bool) -> int:
        """The most points in one call of f, for a run of `rows`.

        There are enough slices to share and checkpoint an expensive run, but too few to slow a cheap one.
        """
        return UNLIMITED if vectorized else min(-(-rows // _POINTWISE_SLICES), _POINTWISE_SLICE_ROWS)

    # Arrays

    def asarray(self, value: Any, dtype: Any = None) -> Array:
        """`value` on this device, in the float type unless another is given."""
        return self.xp.astype(self.adopt(value), self.dtype if dtype is None else dtype, copy=False)

    def adopt(self, value: Any) -> Array:
        """`value` on this device, keeping its kind: boolean, integer, real or complex."""
        if isinstance(value, float | int | complex | list | tuple | np.ndarray | np.generic):
            value = np.asarray(value)
            if self.bits == 32 and value.dtype.kind != "b" and value.dtype != np.uint32:
                value = self._narrowed(value)
        return self.xp.asarray(value, device=self.device)

    def _narrowed(self, array: Any) -> Any:
        """A NumPy array for a run in float32. Long integers stay long if the device has them."""
        if array.dtype.kind in "fc":
            return array.astype(np.float32 if array.dtype.kind == "f" else np.complex64)
        return as_integers(array, np.int64 if array.itemsize == 8 and self.has_int64 else np.int32)

    @property
    def has_int64(self) -> bool:
        return self.bits == 64 or "int64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def can_adopt(self, value: Any) -> bool:
        """Whether `value`, from another run, can come here without passing through the host."""
        return self.is_traced(value)

    def adopt_all(self, tree: T) -> T:
        """`tree`, with each NumPy array of numbers in it on this device."""
        return map_leaves(lambda leaf: self.adopt(leaf) if is_numpy_numbers(leaf) else leaf, tree)

    def from_host_all(self, tree: T) -> T:
        """`tree`, with its NumPy arrays and scalars on this device, in few transfers."""
        return replace_leaves(is_on_host, lambda found: packed(np, self.xp, self.adopt, found), tree)

    def to_host_all(self, tree: T) -> T:
        """`tree`, with its arrays on the host, in few transfers."""
        return replace_leaves(is_on_device, lambda found: packed(self.xp, np, self.to_host, found), tree)

    def is_ready(self, result: Any) -> bool:
        """Whether a user's result can be used without conversion. Raises `NeedsJax` if it holds a JAX tracer."""
        if traced_leaves(result):
            raise NeedsJax
        return False

    def as_result(self, array: Array) -> Array:
        """`array` as the library's own reductions would hand it to a user."""
        return array

    def to_host(self, array: Array) -> Any:
        if isinstance(array, float | int | np.ndarray | np.generic):
            return np.asarray(array)
        return np.array(np.from_dlpack(array, device="cpu"))

    def full(self, shape: tuple[int, ...], value: float) -> Array:
        return self.xp.full(shape, value, dtype=self.dtype, device=self.device)

    def constant(self, value: float) -> Array:
        """A scalar that will never be changed, and so may be shared."""
        return self.asarray(value)

    def arange(self, count: int, dtype: Any = None) -> Array:
        return self.xp.arange(count, dtype=self.dtype if dtype is None else dtype, device=self.device)

    def eye(self, size: int) -> Array:
        return self.xp.eye(size, dtype=self.dtype, device=self.device)

    def column(self, values: Array, ndim: int) -> Array:
        """The 1-D `values`, shaped to broadcast along the first axis of an array with `ndim` axes."""
        return self.xp.reshape(values, (-1, *[1] * (ndim - 1)))

    def integers(self, value: Any) -> Array:
        """`value` as indices."""
        return self.asarray(value, self.xp.int32)

    def counter(self, number: int) -> Any:
        """`number` as an argument that may differ between calls of one compiled function."""
        return number

    def copy(self, array: Array) -> Array:
        return self.xp.asarray(array, copy=True)

    def contiguous(self, array: Array) -> Array:
        """`array` in row-major order, which is quick to reduce and fixes the order of sums."""
        return array

    def every(self, array: Array, step: int) -> Array:
        """`array[..., ::step]`."""
        return array[..., ::step]

    def settle(self, array: Array) -> Array:
        """Make a fusing compiler compute `array` once, and not again in each operation that reads it."""
        return array

    def is_traced(self, value: Any) -> bool:
        return False

    # Arithmetic

    def clip(self, array: Array, low: Any, high: Any) -> Array:
        return self.xp.minimum(self.xp.maximum(array, self.asarray(low)), self.asarray(high))

    def below_one(self, array: Array) -> Array:
        """`array`, with values that were rounded up to 1 lowered to the float below. It may be overwritten."""
        return self.xp.minimum(array, self.asarray(1 - self.eps / 2))

    def power_of_two(self, exponent: Array) -> Array:
        """Exactly 2**exponent, for whole exponents within the range of normal numbers."""
        return 2.0**exponent

    def ldexp(self, array: Array, exponent: Array) -> Array:
        """array · 2**exponent, for whole exponents of any size."""
        limit = self.max_exponent - 2
        first = self.clip(exponent, -limit, limit)
        return array * self.power_of_two(first) * self.power_of_two(self.clip(exponent - first, -limit, limit))

    def dot(self, left: Array, right: Array) -> Array:
        """The sum of products along the last axis."""
        return self.xp.sum(left * right, axis=-1)

    def matmul(self, left: Array, right: Array) -> Array:
        """`left @ right` with all the digits of the float type, whatever the library is set to prefer."""
        return left @ right

    def solve(self, matrices: Array, columns: Array) -> Array:
        """The solutions (…, n, m) of linear systems (…, n, n)."""
        return self.xp.linalg.solve(matrices, columns)

    def solve_definite(self, matrix: Array, column: Array) -> Array:
        """`solve` for one symmetric matrix that is safely positive definite, and one vector."""
        return self.solve(matrix, column[:, None])[:, 0]

    def inverse(self, matrices: Array) -> Array:
        return self.xp.linalg.inv(matrices)

    def largest(self, array: Array, count: int) -> Array:
        """The `count` largest entries along the last axis, largest first."""
        return self.xp.flip(self.xp.sort(array, axis=-1)[..., array.shape[-1] - count :], axis=-1)

    def falling_order(self, array: Array) -> Array:
        """The indices that sort the last axis, largest first. Ties keep their order."""
        # argsort may return 64-bit indices, so a device that lacks them sorts on the host.
        if not self.has_int64:
            return self.integers(np.argsort(-self.to_host(array), stable=True))
        return self.xp.argsort(-array, axis=-1, stable=True)

    def at_largest(self, scores: Array, array: Array) -> Array:
        """The entry of `array`, along its first axis, at the first largest of the 1-D `scores`."""
        xp, places = self.xp, self.arange(scores.shape[0], self.xp.int32)
        scores = self.asarray(scores)
        # Unlike argmax, this needs no 64-bit integers.
        first = xp.min(xp.where(scores < xp.max(scores), scores.shape[0], places), keepdims=True)
        return xp.take(array, first, axis=0)[0, ...]

    def lookup(self, table: Array, index: Array) -> Array:
        """`table[index]` for a 1-D table and indices of any shape, all within range."""
        return self.xp.reshape(self.xp.take(table, self.xp.reshape(index, (-1,))), index.shape)

    def search(self, rising: Array, values: Array) -> Array:
        """For each of the 1-D `values`, how many entries of the short 1-D table `rising` are at most it."""
        return self.integers(self.xp.sum(self.asarray(rising[:, None] <= values), axis=0))

    def bin_sums(self, index: Array, weights: Array, bins: int) -> Array:
        """Sum `weights` (rows,) by the bins in each row of `index` (axes, rows), giving (axes, bins)."""
        xp = self.xp
        # One masked sum per bin: unlike an atomic scatter-add, its order of addition never varies.
        return xp.stack([xp.sum(xp.where(index == b, weights, 0.0), axis=-1) for b in range(bins)], axis=-1)

    def chebyshev(self, t: Array, count: int) -> Array:
        """The first `count` Chebyshev polynomials at the 1-D `t`, one in each row."""
        rows, twice = [self.xp.ones_like(t), t], 2 * t
        while len(rows) < count:
            rows.append(twice * rows[-1] - rows[-2])
        return self.xp.stack(rows[:count])

    def special(self, name: str, *arrays: Array) -> Array:
        """The function of that name in `scipy.special`."""
        import scipy.special

        return self.asarray(getattr(scipy.special, name)(*(self.to_host(array) for array in arrays)))

    def t_quantile(self, dof: Array, level: float) -> Array:
        """The two-sided critical value of Student's t, for 1 degree of freedom or more."""
        x, series = 2 / self.clip(dof, 1.0, math.inf) - 1, t_series(level)
        later = current = self.xp.zeros_like(x)
        for coefficient in series[:0:-1]:
            later, current = current, 2 * x * current - later + coefficient
        return self.xp.exp(x * current - later + series[0])

    # Random bits

    def key_of(self, words: Array) -> Any:
        """A stream's key, from two uint32 words. It stays on the host, so that deriving a key launches no kernel."""
        return tuple(np.asarray(words).tolist())

    def child_key(self, key: Any, left: int, right: Any) -> Any:
        return threefry(key[0], key[1], left, int(right), low_half)

    def random_halves(self, key: Any, count: int) -> tuple[Array, Array]:
        """Two 32-bit words for each of the counters (0, 0) to (0, `count` − 1)."""
        words = self.asarray(np.array([*key, 0], np.uint32), self.xp.uint32)
        return threefry(words[:1], words[1:2], words[2:], self.arange(count, self.xp.uint32))

    def xor_sum(self, words: Array) -> Array:
        """The XOR of `words` along their first axis."""
        return functools.reduce(operator.xor, (words[i, ...] for i in range(words.shape[0])))

    def xor_span(self, start: Array, columns: Array) -> Array:
        """`start` (…, 1) XOR each subset of `columns` (k, …), with the last column's bit running fastest."""
        for i in reversed(range(columns.shape[0])):
            start = self.xp.concat([start, start ^ columns[i, ...][..., None]], axis=-1)
        return start

    def fraction_words(self, high: Array, low: Array) -> Array:
        """The leading `fraction_bits` bits of two uint32 words, as one word."""
        if self.bits == 32:
            return self.xp.astype(high >> 9, self.word, copy=False)
        return (self.xp.astype(high, self.word) << 20) | self.xp.astype(low >> 12, self.word)

    def unit_floats(self, words: Array, flips: Array | None = None) -> Array:
        """The midpoints of the cells of (0, 1) numbered `words ^ flips`: never 0 and never 1."""
        words = words if flips is None else words ^ flips
        return (self.xp.astype(words, self.dtype) + 0.5) * self.eps

    def native_generator(self, key: Any) -> Any:
        """The library's own generator, seeded by a stream's key, to hand to a user's `Sampler`."""
        return np.random.Generator(np.random.SFC64(np.array(key, np.uint32)))

    # Control flow

    def scope(self) -> AbstractContextManager[Any]:
        """The context that a run works in. NumPy's warnings are off, as non-finite values are reported separately."""
        return np.errstate(all="ignore")

    def surely(self, condition: Array) -> bool:
        """Whether all of `condition` holds, or False if finding out would wait for a device. Use it to skip work."""
        return False

    def never(self, condition: Array) -> bool:
        """`surely` for the opposite of `condition`, which is then not computed."""
        return False

    def holds(self, condition: Array) -> bool:
        """Whether the scalar `condition` is true, even if that means waiting for it. Under a trace, False."""
        return not self.is_traced(condition) and bool(condition)

    def unless(self, skip: Array, compute: Callable[[], T], default: Callable[[], T]) -> T:
        """`compute()`, or the cheaper `default()` where the scalar `skip` says that they are equal."""
        return default() if self.surely(skip) else compute()

    def unless_in_loop(self, skip: Array, compute: Callable[[], T], default: Callable[[], T]) -> T:
        """`unless` inside a loop, where an accelerator computes both results, as a branch would stall it."""
        return self.unless(skip, compute, default)

    def select(self, condition: Array, tree: T, other: T) -> T:
        """`tree` if the scalar `condition` holds, and otherwise `other`, whose arrays have the same shapes."""
        return map_pairs(lambda left, right: self.xp.where(condition, left, right), tree, other)

    def zeros_unless(self, wanted: Array, compute: Callable[[], T], in_loop: bool = False) -> T:
        """`compute()` if the scalar `wanted` is true, and otherwise arrays like its own that are all 0."""
        return map_leaves(lambda leaf: self.xp.where(wanted, leaf, self.xp.zeros_like(leaf)), compute())

    def blocks_in_call(self, count: int) -> tuple[int, Any]:
        """How many of `count` blocks (a power of two) one call of `fold` takes: as an int, and as `fold`'s argument."""
        return 1, 1

    def fold(
        self, block: Callable[[Any], T], merge: Callable[[T, T], T], first: Any, count: Any, onto: T | None = None
    ) -> T:
        """Merge `block(first)` … `block(first + count - 1)` in order, after `onto` if given."""
        if onto is not None:
            return merge(onto, self.fold(block, merge, first, count)) if count else onto
        if count == 1:
            return block(first)
        half = 1 << (math.ceil(math.log2(count)) - 1)
        return merge(self.fold(block, merge, first, half), self.fold(block, merge, first + half, count - half))

    def repeat(self, step: Callable[[T], T], state: T, count: int) -> T:
        for _ in range(count):
            state = step(state)
        return state

    def stack_over(self, function: Callable[[Any], Array], count: int) -> Array:
        return self.xp.stack([function(i) for i in range(count)])

    def loop(self, unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while bool(unfinished(state)):
            state = step(state)
        return state

    def compiled(self, function: Callable[..., T], *trees: Any) -> T:
        """Call a pure function that runs no user code, so that one compilation can serve many integrands."""
        return function(*trees)

    def remembered(self, function: Callable[..., T], *arrays: Array) -> T:
        """A pure `function` of this backend and some parameters. The result may be shared, so do not change it."""
        return function(self, *arrays)

    def compiler(self, probe: Callable[[T], Any], subject: T) -> tuple["Compiler", T]:
        """A compiler for the user code in `subject`, which `probe` calls, and the version of `subject` to give it."""
        return Compiler(), subject

    def call_user(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a user's function under the user's own settings. Errors are marked for `came_from_users_code`."""
        try:
            return function(*arguments)
        except Exception as error:
            vars(error)[_FROM_USERS_CODE] = True
            raise

    def is_device_failure(self, error: BaseException) -> bool:
        """Whether `error` is a failure of the library or its device, such as running out of memory."""
        return isinstance(error, MemoryError)

    def pointwise(self, function: Callable[..., Any], points: Array, args: Sequence[Any]) -> Array:
        """Call `function` on one point at a time."""
        return self.adopt(call_on_host(function, self.to_host(points), args))

    def depends_on_input(self, function: Callable[[Array], Any], points: Array, result: Array) -> bool:
        """Whether the scalar `result` of `function(points)` changes with the points."""
        ends = (points[:1, ...], points[-1:, ...])
        try:
            others = [self.to_host(self.adopt(function(self.copy(end)))) for end in ends]
        except (IndexError, ValueError):
            return True
        return not all(np.array_equal(other, self.to_host(result), equal_nan=True) for other in others)


class Compiler:
    """Runs pure functions of trees. This default has nothing to compile."""

    probed: Any = None
    """The shapes of what the probe returned, if they could be learned without running it."""

    def __init__(self, traced: bool = False) -> None:
        self.traced = traced
        """Whether values are abstract, so that the host cannot steer the run."""

    def __call__(self, function: Callable[..., T], *trees: Any) -> T:
        return function(*trees)


def compiled(function: Callable[Concatenate[Backend, P], T]) -> Callable[Concatenate[Backend, P], T]:
    """Mark a function of a backend, records and arrays as one for `Backend.compiled`."""

    @functools.wraps(function)
    def call(be: Backend, *trees: Any) -> T:
        return be.compiled(function, be, *trees)

    return call  # type: ignore[return-value]


def is_complex(be: Backend, array: Array) -> bool:
    return bool(array.dtype in (be.xp.complex64, getattr(be.xp, "complex128", None)))


def as_integers(array: Any, dtype: Any) -> Any:
    """A NumPy array of integers in another type, which must hold them all."""
    if not np.array_equal(narrow := array.astype(dtype), array):
        raise ValueError(
            f"args holds the integer {array[narrow != array].flat[0]:,}, which does not fit in this backend's "
            f"{narrow.dtype}; pass it as a float, or use a backend with 64-bit types"
        )
    return narrow


def is_on_host(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc"


def is_on_device(value: Any) -> bool:
    return hasattr(value, "dtype") and not isinstance(value, np.ndarray | np.generic)


def came_from_users_code(error: BaseException | None) -> bool:
    return error is not None and (_FROM_USERS_CODE in vars(error) or came_from_users_code(error.__cause__))


def is_numpy_numbers(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.kind in "biufc"


def call_on_host(function: Callable[..., Any], points: Any, args: Sequence[Any]) -> Any:
    """Stack the results of `function` on each row of a NumPy array."""
    return np.asarray([_unshared(function(point, *args)) for point in np.array(points)])


def _unshared(result: Any) -> Any:
    """A function may hand back the same buffer each time."""
    return result.copy() if isinstance(result, (np.ndarray, list)) else result
