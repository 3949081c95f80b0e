"""A checkpoint's place on disk: who may write to it, and what a run does when it cannot."""

import contextlib
import itertools
import os
import time
from collections.abc import Iterator
from typing import Any

from xpmc._statistics.checks.verdict import announce
from . import file, format_1, format_2
from .lock import InUse, Lock

RETRY_PAUSES = 0.02, 0.1, 0.5
"""Seconds. On Windows a file cannot be replaced while a reader, such as a virus scanner, has it open."""


class Storage:
    """The file is read on construction, and can be written while it is `claimed`."""

    contents: file.Contents | None

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {type(path).__name__}")
        self.path = os.path.realpath(os.path.expanduser(os.fspath(path)))
        self._lock = Lock(self.path)
        self._obstacle: OSError | None = None
        self.is_failing = False
        self._read()

    def _stamp(self) -> tuple[int, ...] | None:
        if not os.path.isfile(self.path):
            return None
        status = os.stat(self.path)
        return status.st_ino, status.st_mtime_ns, status.st_size

    def _read(self) -> None:
        self._stamp_read = self._stamp()
        self.contents = None if self._stamp_read is None else file.read(self.path)
        if self.contents is not None and self.contents.header["version"] == 1:
            self.contents = format_1.upgrade(self.contents)
        if self.contents is not None and self.contents.header["version"] <= 2:
            self.contents = format_2.upgrade(self.contents)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs out. A file that cannot be claimed can still give the result that it holds."""
        try:
            self._obstacle = self._claim()
            if self._stamp() != self._stamp_read:  # another run has saved since it was read
                self._read()
            if self.contents is None:
                self.require_writable()
            yield
        finally:
            self._lock.release()

    def set_aside(self, suffix: str) -> None:
        """Keep the file under a name that is free, so that a new run can start here."""
        with self.claimed():
            self.require_writable()
            names = (f"{self.path}.{suffix}{number or ''}" for number in itertools.count())
            os.rename(self.path, next(itertools.filterfalse(os.path.lexists, names)))
            self._read()

    def _claim(self) -> OSError | None:
        try:
            self._lock.hold()
            file.check_writable(self.path)
        except OSError as error:
            self._lock.release()
            if isinstance(error, InUse):
                advice = "is in use by another run; wait for that to end, or use another path"
                return BlockingIOError(f"checkpoint {self.path} {advice}")
            advice = "name a file in a folder that you can write to"
            return type(error)(f"checkpoint {self.path} cannot be written: {error.strerror}; {advice}")
        return None

    def require_writable(self) -> None:
        """Call this before work that would have to be saved."""
        if self._obstacle is not None:
            raise self._obstacle

    def write(self, contents: file.Contents, retry: bool) -> bool:
        """Whether it was written. A failure is only a warning, as the run's result is worth more than its file."""
        if self._obstacle is not None:
            return False
        for pause in (0.0, *(RETRY_PAUSES if retry else ())):
            time.sleep(pause)
            try:
                self._lock.hold()
                file.write(self.path, contents)
            except OSError as error:
                reason = error.strerror or error
                continue
            self.is_failing = False
            return True
        if not self.is_failing:
            self.is_failing = True
            outlook = "The run goes on to its result, but until a save succeeds, its new work cannot be resumed."
            announce([f"checkpoint {self.path} could not be saved: {reason}. {outlook}"], RuntimeWarning)
        return False
