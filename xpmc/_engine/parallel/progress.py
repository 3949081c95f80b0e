"""A progress bar that stays out of logs and of short runs."""

import sys
import time
from collections.abc import Callable
from typing import Any

DELAY = 2.0
_REFRESH = 0.5


def is_watched() -> bool:
    """Whether a person is likely to be looking: a terminal or a notebook."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    def __init__(self, wanted: bool | None) -> None:
        self.wanted = wanted
        self.total: int | None = None
        self.due = time.monotonic() + (0.0 if wanted else DELAY)
        self.bar: Any = None

    def update(self, done: int, describe: Callable[[], str], *, final: bool = False) -> None:
        """`describe` gives the running value, and is called only when the bar is drawn."""
        if self.wanted is False or (time.monotonic() < self.due and not (final and self.bar is not None)):
            return
        if self.bar is None:
            if not (self.wanted or is_watched()):
                self.wanted = False
                return
            from tqdm import tqdm

            self.bar = tqdm(total=self.total, initial=done, unit=" points", unit_scale=True, leave=bool(self.wanted))
        self.bar.update(done - self.bar.n)
        self.bar.set_postfix_str(describe())
        self.due = time.monotonic() + _REFRESH

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
