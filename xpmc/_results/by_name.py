"""Fields of an estimate that are stored flat, and shown as dicts if its outputs have names."""

from collections.abc import Callable
from typing import Any

from xpmc._backends import Array
from .figures import Figures
from .layout import Layout, by_name, by_two_names


class ByName:
    def __init__(self, show: Callable[[Any, Layout, Any], Any] | None = None) -> None:
        self.show = show or (lambda estimate, layout, flat: by_name(layout, flat))

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, estimate: Any, owner: type) -> Any:
        if estimate is None:
            return self
        flat, layout = estimate.__dict__.get(self.name), estimate._layout
        return flat if layout is None or flat is None else self.show(estimate, layout, flat)

    def __set__(self, estimate: Any, value: Any) -> None:
        """Never called. It makes this a data descriptor, which takes precedence over the instance's `__dict__`."""


def figures_by_name(*names: str) -> Any:
    def show(estimate: Any, layout: Layout, figures: Figures) -> Figures:
        own = (name for name in names if getattr(figures, name).ndim >= estimate._flat.value.ndim)
        return figures._replace(**{name: by_name(layout, getattr(figures, name)) for name in own})

    return ByName(show)


def cov_by_name(estimate: Any, layout: Layout, cov: Array) -> Any:
    return by_two_names(layout, cov, estimate._batch_axes, estimate._flat.value.ndim - estimate._batch_axes)
