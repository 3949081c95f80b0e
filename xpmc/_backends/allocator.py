"""Keep glibc from handing each block's memory back to the system, only to fault it in again for the next."""

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator

import numpy as np

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES, _DEFAULT_BYTES = 2**24 + 2**23, 2**17
_lock = threading.Lock()
_users = 0


def raise_thresholds() -> None:
    """Allocate and free one large array. glibc maps and unmaps each large array until it has freed a larger one."""
    np.empty(_KEPT_BYTES, np.uint8)


def _set_thresholds(trim: int, mmap: int) -> None:
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, trim)
        mallopt(_M_MMAP_THRESHOLD, mmap)


@contextlib.contextmanager
def raised_thresholds() -> Iterator[None]:
    """Raise the thresholds during a task. Dask's workers set MALLOC_TRIM_THRESHOLD_, which stops `raise_thresholds`."""
    global _users
    trim, mmap = os.environ.get("MALLOC_TRIM_THRESHOLD_", ""), os.environ.get("MALLOC_MMAP_THRESHOLD_")
    if not trim.isdecimal() or int(trim) >= 2 * _KEPT_BYTES or mmap is not None:
        yield
        return
    with _lock:
        _users += 1
        _set_thresholds(2 * _KEPT_BYTES, _KEPT_BYTES)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set_thresholds(int(trim), _DEFAULT_BYTES)
