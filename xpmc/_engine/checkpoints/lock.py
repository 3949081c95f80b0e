"""One writer for each checkpoint. The system holds the lock, and so drops it however the process ends."""

import contextlib
import errno
import os
import sys
import threading

if sys.platform == "win32":
    import msvcrt

    def _take(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _take(descriptor: int) -> None:
        # Unlike flock's, this lock does not pass to forked workers, which can outlive a killed run.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


_held: set[tuple[int, str]] = set()
"""Each process and path. A POSIX lock belongs to the whole process, so it cannot keep threads apart."""
_guard = threading.Lock()


class InUse(BlockingIOError):
    """Another run holds the lock."""


class Lock:
    """It is on a file beside the checkpoint, as each save replaces the checkpoint itself."""

    def __init__(self, path: str) -> None:
        self.path = f"{path}.lock"
        self._key = os.getpid(), os.path.normcase(self.path)
        self._descriptor: int | None = None
        self._is_listed = False

    def hold(self) -> None:
        """Take the lock, or take it again if its file was removed. Raises `InUse`, or another OSError."""
        with _guard:
            if not self._is_listed and self._key in _held:
                raise InUse(errno.EAGAIN, "another run is using it")
            _held.add(self._key)
            self._is_listed = True
        # A run that is ending may remove the file after it is opened here.
        while not self._is_on_file():
            self._close()
            self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _take(self._descriptor)
            except OSError as error:
                # Any other error is from a file system with no locks, which is no reason to refuse the run.
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    self._close()
                    raise InUse(errno.EAGAIN, "another run is using it") from None

    def release(self) -> None:
        is_mine = self._is_on_file()
        if sys.platform == "win32":  # which removes no file that any run has open
            self._close()
        if is_mine:
            with contextlib.suppress(OSError):
                os.remove(self.path)
        self._close()
        if self._is_listed:
            _held.discard(self._key)
            self._is_listed = False

    def _is_on_file(self) -> bool:
        try:
            return self._descriptor is not None and os.path.samestat(os.fstat(self._descriptor), os.stat(self.path))
        except OSError:
            return False

    def _close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
