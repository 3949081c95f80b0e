"""Axes, and the text on them. Matplotlib is imported only when a picture is drawn."""

import re
from typing import Any


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("xpmc.plot needs Matplotlib; install 'xpmc[plot]'") from None
    return pyplot


def axes_for(ax: Any, **grid: Any) -> Any:
    return _pyplot().subplots(layout="constrained", **grid)[1] if ax is None else ax


def as_typed(name: Any) -> str:
    """The text that draws a user's name unchanged. Matplotlib would read what lies between two $ as mathematics."""
    text = str(name)
    return text.replace("$", r"\$") if "$" in text and _pyplot().rcParams["text.parse_math"] else text


def legend_entry(name: Any) -> str:
    """`as_typed` for a label. A legend skips those that start with _, so they get a space that `show_legend` drops."""
    return re.sub("^_", " _", as_typed(name))


def show_legend(ax: Any) -> None:
    for text in ax.legend().get_texts():
        text.set_text(re.sub("^ _", "_", text.get_text()))
