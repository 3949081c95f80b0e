"""The values of slices that no tally holds yet, so that an expensive pilot or block need not start over."""

import hashlib
from typing import NamedTuple

from .._backends.base import Backend
from .problem import Values
from .slices import Slice

WORTH_SAVING = 0.5
"""Seconds of work. Less is quicker done again than stored."""


class Entry(NamedTuple):
    values: Values
    seconds: float


class Journal:
    """An entry is found by its place in the run and a hash of its points, so it cannot serve other points."""

    def __init__(self, entries: dict[str, Entry] | None = None) -> None:
        self.entries = entries or {}

    @staticmethod
    def key(be: Backend, place: str, part: Slice) -> str:
        points = be.to_host(part.points)
        return f"{place} {hashlib.sha256(points.tobytes()).hexdigest()}"

    def worth_saving(self) -> dict[str, Entry]:
        return dict(self.entries) if sum(entry.seconds for entry in self.entries.values()) >= WORTH_SAVING else {}
