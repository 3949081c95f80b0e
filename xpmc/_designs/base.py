"""A `Method` takes a `Request` and plans a `PointSet`."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

from xpmc._backends import Array, Backend, Record, Static, Stream
from xpmc._distributions.domains.open_axes import OpenLimits
from xpmc._statistics.summary import Grouping

FIRST_LOOK = 2048
"""The rows after which a run with a tolerance first reads its error."""
MAX_HORIZON = 2**62


@dataclass(frozen=True)
class Request:
    budget: int
    dimension: int | None
    rows: int
    """The most rows that a block should have."""
    groups: int = 1
    """The number of folds that the independent units are split into: 2 for cross-fitting, and more for bins."""
    controls: int = 0
    ratio: bool = False
    sequential: bool = False
    """Whether the run may stop early, at a tolerance."""
    horizon: int = MAX_HORIZON
    """The length of run to size a pilot for, if that is less than the budget; 0 for no pilot yet."""
    rtol: float = 0.0
    """That of a run whose tolerance is relative alone; otherwise 0."""
    trace: bool = False
    bits: int = 64
    sliced_rows: int = 0
    """The most rows in a block that is drawn in slices. It applies only if it exceeds `rows`."""
    width: int = 1
    """The most numbers that one point, or the values of f at it, take up."""
    is_wide: bool = False
    """Whether outputs are so many that each group costs much memory."""
    open_limits: OpenLimits | None = None
    no_controls_because: str | None = None
    """Why a learned control variate could not serve what is estimated."""
    is_event: bool = False
    """Whether a probability is estimated, or the tail beyond a quantile, with no condition and no weights."""

    @property
    def expected(self) -> int:
        """The evaluations that a pilot should expect the whole run to have."""
        return min(self.budget, self.horizon)


class Block(NamedTuple):
    """Points (rows, dimension) in column-major order, and the grouping of their values into units."""

    points: Array
    grouping: Grouping
    weights: Array | None = None
    """Set if rows represent unequal shares of the cube. The grouping applies these weights."""


class PointSet(Record):
    """A run as a sequence of steps, each of `step_rows` rows, that are computed in blocks. A subclass adds `block`.

    Blocks start at `first` steps and grow to at most `full`. A block is a pure function of its
    stream, its size and its index among blocks of that size, which is None for a last, shorter one.
    """

    name: Static[str]
    dimension: Static[int]
    groups: Static[int]
    """The number of folds or replicates. Each step adds rows to all of them."""
    step_rows: Static[int]
    first: Static[int]
    full: Static[int]
    total: Static[int]
    period: Static[int] = 1
    """The estimate is valid only after a multiple of this many steps."""
    first_look: Static[int] = FIRST_LOOK
    doubles: Static[bool] = False
    """Whether each block is as long as all before it, up to `full`. For nets that changes only the round-off."""
    least_steps: ClassVar[int] = 2
    """The fewest steps that give an error bar."""
    replicated: ClassVar[bool] = False
    """Whether groups are replicates of a net, which is most accurate after a power of two of steps."""
    even: ClassVar[bool] = False
    """Whether points are so evenly spread that, for a step function, all units can give the same mean by chance."""
    identical: ClassVar[bool] = True
    """Whether all units have the same distribution."""

    def prepare(self, be: Backend, stream: Stream, largest: int) -> Self:
        """This point set with the tables that blocks of up to `largest` steps share. Each process builds its own."""
        return self

    def block(self, be: Backend, stream: Stream, steps: int, index: Any) -> Block:
        raise NotImplementedError

    def slices(self, be: Backend, stream: Stream, steps: int, index: Any, rows: int) -> Iterator[Block]:
        """The block in slices of about `rows` rows, if it can be cut. The first has the whole block's grouping."""
        yield self.block(be, stream, steps, index)

    def looking_from(self, rows: int) -> Self:
        """For a run with a tolerance, whose first look comes after about so many `rows`."""
        return self._replace(first_look=rows, first=min(self.first, floor_power_of_two(rows // self.step_rows)))

    def steps_within(self, budget: int) -> int:
        """The most steps that `budget` evaluations allow, with the layout unchanged."""
        steps = budget // self.step_rows
        return steps - steps % self.period

    def units_per_row(self, be: Backend) -> Array | None:
        """The effective number of independent units for each row; None if it follows from the groups and counts."""
        return None


class Method:
    """A method's settings."""

    _name: str

    def _plan(self, request: Request) -> PointSet:
        raise NotImplementedError

    def _sample_points(self, be: Backend, stream: Stream, count: int, dimension: int) -> Array:
        """Exactly `count` points of equal weight, for `sample`."""
        raise ValueError(f"method={self._name!r} adapts to an integrand, so sample cannot use it; try 'sobol'")

    def _identity(self) -> list[Any]:
        """Its identity in a checkpoint. Settings at their default are left out, so that new ones can be added."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return [self._name, {name: value for name, value in settings.items() if value != getattr(type(self), name)}]

    def _fixed(self) -> "Method":
        """The nearest method that needs no pilot."""
        return self


def floor_power_of_two(number: int) -> int:
    return 1 << max(number, 1).bit_length() - 1


def layout(request: Request, step_rows: int, total: int) -> dict[str, Any]:
    """The fields of a point set that follow from its step and its length."""
    full = floor_power_of_two(request.rows // step_rows)
    first = min(full, floor_power_of_two(min(FIRST_LOOK // step_rows, total)) if request.sequential else total)
    steps = {"first": first, "full": full, "total": total}
    return {"dimension": request.dimension, "groups": request.groups, "step_rows": step_rows, **steps}


def require_budget(request: Request, least: int, name: str) -> None:
    if request.budget < least:
        raise ValueError(
            f"n is too small: method={name!r} needs {least} evaluations here for an error bar, "
            f"and has {max(request.budget, 0)}"
        )


def least_units(request: Request) -> int:
    """The units that each group needs to estimate a variance, after any controls are fitted to the same points."""
    return 2 + (request.controls + 1 if request.controls and request.groups == 1 else 0)
