"""What `failed=` does with a run of the user's model that gave NaN or raised an exception."""

import math
import traceback
from collections.abc import Callable
from typing import Any

from xpmc._backends import Array, Backend, Record, Static
from xpmc._backends.trees import traced_leaves
from xpmc._results.estimate import Incidental
from .terms import Values

_NO_GRADIENT = (
    "with failed=, the edge of the region where f fails is a jump, which the pathwise gradient would miss. Make the "
    "parameter one of dist, and pass gradient='score'; or replace the NaN inside f, if the parameter moves no such edge"
)


def nan_if_raised(first: Incidental, function: Callable[..., Any], point: Any, *args: Any) -> Any:
    """The value at one point. `first` gets the text of the first exception that this process catches."""
    try:
        return function(point, *args)
    except Exception as error:
        if traced_leaves(point):  # the backend then tries the function on values
            raise
        if first.value is None:
            place = traceback.extract_tb(error.__traceback__)[-1]
            first.value = f"{type(error).__name__}: {error!s:.300} ({place.filename}, line {place.lineno})"
        return math.nan


class Failures(Record):
    stand_in: Static[float | None]
    """The number that takes the place of a NaN; None to skip the point."""
    first_exception: Static[Incidental]

    @property
    def skips(self) -> bool:
        return self.stand_in is None

    def mended(self, be: Backend, returned: Array, runs: int = 1) -> tuple[Array, Array]:
        """What a function `returned`, with any stand-in; and for each row, the share of its `runs` that failed."""
        xp, rows = be.xp, returned.shape[0]
        if not xp.isdtype(returned.dtype, ("real floating", "complex floating")):
            return returned, be.full((rows,), 0.0)
        returned = be.refuse_gradient(returned, _NO_GRADIENT)
        is_nan = xp.isnan(returned)
        shares = xp.mean(be.asarray(xp.any(xp.reshape(is_nan, (rows, runs, -1)), axis=2)), axis=1)
        if self.stand_in is None:
            return returned, shares
        return xp.where(is_nan, xp.full_like(returned, self.stand_in), returned), shares

    def applied(self, be: Backend, values: Values, failed: Array) -> Values:
        """`values` with the rows that f `failed` at, and any where a histogram's observable did."""
        if values.observed is not None:
            observed, also = self.mended(be, values.observed)
            values, failed = values._replace(observed=observed), be.xp.maximum(failed, also)
        given = values.given
        if self.skips:
            given = failed == 0 if given is None else given & be.column(failed == 0, given.ndim)
        return values._replace(given=given, failed=failed)


def event_in_floats(be: Backend, f: Array) -> Array | None:
    """Booleans become floats when a NaN is among them. None if `f` holds other numbers; under a trace those are NaN."""
    if not be.xp.isdtype(f.dtype, "real floating"):
        return None
    is_other = (f != 0) & (f != 1) & ~be.xp.isnan(f)
    return None if be.holds(be.xp.any(is_other)) else be.xp.where(is_other, math.nan, be.asarray(f))


def with_second_try(be: Backend, evaluate: Callable[[], Values]) -> Values:
    """The values at points that identify a model. A crash that does not repeat is no part of its identity."""
    xp, first = be.xp, evaluate()
    if first.failed is None or not bool(xp.any(first.failed > 0)):
        return first
    names = [name for name in ("f", "given", "margin", "observed", "denominator") if getattr(first, name) is not None]
    parts = {name: be.copy(getattr(first, name)) for name in names}  # f may hand back the same buffer each time
    second = evaluate()
    for name, part in parts.items():
        is_better = be.column(second.failed < first.failed, part.ndim)
        parts[name] = xp.where(is_better, getattr(second, name), part)
    return first._replace(**parts)
