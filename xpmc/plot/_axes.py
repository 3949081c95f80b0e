"""Matplotlib is imported only when a picture needs a new figure."""

from typing import Any


def axes_for(ax: Any, **grid: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("xpmc.plot needs Matplotlib; install 'xpmc[plot]'") from None
    return pyplot.subplots(layout="constrained", **grid)[1]
