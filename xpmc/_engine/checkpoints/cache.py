"""The values of slices that no accumulator holds yet, so that an expensive pilot or block need not start over."""

import hashlib
from typing import NamedTuple

from xpmc._backends import Array, Backend
from xpmc._distributions.spaces import convert
from ..evaluation.slices import Slice
from ..evaluation.terms import Values

WORTH_SAVING = 0.5
"""Seconds of evaluation. Slices that took less in total are quicker to compute again than to store."""


class CachedSlice(NamedTuple):
    values: Values
    seconds: float


class EvaluationCache:
    """An entry is found by its place in the run and a hash of its points, so it cannot serve other points."""

    def __init__(self, entries: dict[str, CachedSlice] | None = None) -> None:
        self.entries = entries or {}

    def key(self, be: Backend, place: str, part: Slice) -> str:
        def of(points: Array) -> str:
            return f"{place} {hashlib.sha256(be.to_host(points).tobytes()).hexdigest()}"

        # Format 1 hashed the points in the unit cube, even where they are normal scores here.
        if self.entries and part.space == "normal":
            former = of(convert(be, part.points, part.space, "cube"))
            if former in self.entries:
                return former
        return of(part.points)

    def worth_saving(self) -> dict[str, CachedSlice]:
        return dict(self.entries) if sum(entry.seconds for entry in self.entries.values()) >= WORTH_SAVING else {}
