"""The only layer that knows one array library from another. What most shared code needs is named here."""

from .base import Backend, compiled
from .fusion import fusable
from .select import backend_of
from .streams import Stream
from .trees import Array, Record, Static, map_leaves

__all__ = ["Array", "Backend", "Record", "Static", "Stream", "backend_of", "compiled", "fusable", "map_leaves"]
