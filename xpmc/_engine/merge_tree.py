"""The accumulators of a run so far, merged in an order that does not depend on how the work was shared."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from xpmc._backends import Array, Record
from xpmc._statistics.accumulator import Accumulator

Merge = Callable[[Accumulator, Accumulator], Accumulator]


class Look(Record):
    """What a run with a tolerance saw at one look."""

    steps: Array
    half_width: Array
    doubted: Array
    """Whether a check of the sample failed."""


@dataclass(frozen=True)
class MergeTree:
    """Like the digits of a binary counter: two entries that cover equal numbers of steps become one.

    Any aligned power of two of blocks is therefore a subtree, which a worker can compute alone.
    """

    entries: tuple[tuple[int, Accumulator], ...] = ()
    looks: tuple[tuple[int, Look], ...] = ()
    """The last two looks of a run with a tolerance, each after its number of steps."""
    ending: tuple[int, tuple[Accumulator, ...]] | None = None
    """The step at which a run ended, and its last blocks. A longer run uses other blocks there, so they stay apart."""
    unweighted: tuple[tuple[Array, Array], ...] = ()
    """With `keep=True`, the points and values of the pilots, and of any blocks that no longer count."""

    @property
    def position(self) -> int:
        return sum(steps for steps, _ in self.entries)

    def adding(self, steps: int, accumulator: Accumulator, merge: Merge, at_once: bool = False) -> "MergeTree":
        """`at_once` keeps a single entry, to save memory. The bits then depend on how many blocks come at a time."""
        entries = self.entries
        while entries and (at_once or entries[-1][0] == steps):
            steps, accumulator, entries = entries[-1][0] + steps, merge(entries[-1][1], accumulator), entries[:-1]
        return MergeTree((*entries, (steps, accumulator)), self.looks, None, self.unweighted)

    def total(self, merge: Merge) -> Accumulator:
        accumulator = self.entries[-1][1]
        for _, earlier in reversed(self.entries[:-1]):
            accumulator = merge(earlier, accumulator)
        return accumulator

    def noting(self, steps: int, seen: Look) -> "MergeTree":
        earlier = [look for look in self.looks if look[0] < steps]
        return replace(self, looks=(*earlier[-1:], (steps, seen)))

    def look_before(self, steps: int) -> Look | None:
        return next((seen for position, seen in reversed(self.looks) if position < steps), None)
