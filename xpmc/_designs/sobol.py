"""Randomised quasi-Monte Carlo. The unit is a whole scrambled replicate of the Sobol sequence."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from xpmc import _arguments
from xpmc._backends import Array, Backend, Static, Stream
from xpmc._backends.streams import HostStream
from xpmc._statistics.summary import Grouping
from .base import Block, Method, PointSet, Request, floor_power_of_two, layout, require_budget
from .directions import DIGITS, MAX_DIMENSION
from .jump_finder import largest_step
from .nets import GrowingNets, Nets, bit_reversal, outer_points, scramble

MAX_LENGTH = 2**DIGITS
USUAL_REPLICATES, FEWEST_REPLICATES = 14, 7
"""The least number of replicates by default, and the least where longer ones are worth a noisier error bar."""
_PARTS = 8


@dataclass(frozen=True)
class Sobol(Method):
    """Settings for scrambled Sobol points (Joe and Kuo, 2008), whose error falls nearly as 1/n or faster.

    Parameters
    ----------
    replicates : int, optional
        Independent scrambles, whose spread gives the error bar. Fewer are more accurate, but leave
        the error less certain. By default 14 to 27, so that each has a power of two of points.

    References
    ----------
    See [Joe2008]_.

    Examples
    --------
    >>> xpmc.integrate(np.exp, 0, 1, method=xpmc.Sobol(replicates=8), n=8 * 1024, rng=0).n
    8192
    """

    replicates: int | None = None
    _name = "sobol"

    def __post_init__(self) -> None:
        if self.replicates is not None:
            object.__setattr__(self, "replicates", _arguments.whole_number("replicates", self.replicates, 2))

    def _plan(self, request: Request) -> PointSet:
        return SobolPoints(name=self._name, **net_layout(request, self.replicates, self._name))

    def _sample_points(self, be: Backend, stream: Stream, count: int, dimension: int) -> Array:
        _check_dimension(dimension, self._name)
        if self.replicates is not None:
            raise ValueError("sample draws one Sobol sequence, so it takes no replicates; call it once for each")
        size = 1 << (count - 1).bit_length()
        points = scramble(be, stream, dimension, 1, size, size).points(be, size)
        return be.xp.take(points, be.integers(bit_reversal(size)[:count]), axis=1).T


def _check_dimension(dimension: int, name: str) -> None:
    if dimension > MAX_DIMENSION:
        raise ValueError(
            f"method={name!r} has direction numbers for {MAX_DIMENSION:,} dimensions, not {dimension:,}; "
            "use 'auto', 'plain' or 'latin'"
        )


def net_layout(request: Request, replicates: int | None, name: str, least: int = USUAL_REPLICATES) -> dict[str, Any]:
    _check_dimension(request.dimension or 1, name)
    require_budget(request, replicates or 2, name)
    if replicates is None and request.is_wide and request.budget >= 4 * FEWEST_REPLICATES:
        replicates = FEWEST_REPLICATES
    if replicates is None:
        total = min(floor_power_of_two(request.budget // least), MAX_LENGTH)
        replicates = request.budget // total
    else:
        total = _few_nets(request.budget // replicates)
    if total > MAX_LENGTH or replicates > 2**16:
        raise ValueError(
            f"method={name!r} is limited to 2**32 points in each of at most 65,536 replicates; "
            "lower n, or leave replicates at its default"
        )
    fields = layout(replace(request, rows=max(request.rows, request.sliced_rows)), replicates, total)
    return {**fields, "groups": replicates, "first": floor_power_of_two(fields["first"]), "each_step": request.trace}


def _few_nets(steps: int) -> int:
    """The length of the fewest nets, each a power of two long, that together use at least 85% of `steps`."""
    total = 0
    while total < 0.85 * steps + 0.15 and total < steps:
        total += floor_power_of_two(steps - total)
    return total


class SobolPoints(PointSet):
    each_step: Static[bool]
    """Whether each point of a replicate is kept as its own unit, as `trace=True` needs."""
    is_lattice: Static[bool] = False
    """Whether a replicate is only shifted. On a line that is the trapezoid rule, which is best for periodic terms."""
    nets: Nets | GrowingNets | None = None
    """Set by `prepare`."""
    replicated = True
    even = True
    least_steps = 1

    def prepare(self, be: Backend, stream: Stream, largest: int) -> Self:
        sizes = self.dimension, self.groups, self.total, largest, self.is_lattice
        # Any other stream may serve a device or a compiler, which needs all the tables in advance.
        is_growing = isinstance(stream, HostStream) and self.first < largest
        return self._replace(nets=GrowingNets(stream, *sizes) if is_growing else scramble(be, stream, *sizes))

    def block(self, be: Backend, stream: Stream, steps: int, index: Any) -> Block:
        return next(self.slices(be, stream, steps, index, steps * self.groups))

    def slices(self, be: Backend, stream: Stream, steps: int, index: Any, rows: int) -> Iterator[Block]:
        assert self.nets is not None
        (coarse, fine), each = self.nets.tables(be, steps, index), max(rows // steps, 1)
        for start in range(0, self.groups, each):
            groups = slice(start, min(start + each, self.groups))
            points = outer_points(be, coarse[:, groups, :], fine[:, groups, :])
            # Any block would show a jump, so later ones skip the search.
            seek_jump = start == 0 and not (isinstance(index, int) and index > 0)
            line = be.copy(points[0, : steps if seek_jump else 1]) if self.dimension == 1 else None
            yield Block(points.T, Replicates(be, self.groups, steps, self.each_step, line))
            del points  # the next slice then reuses its memory, which is still in cache

    def steps_within(self, budget: int) -> int:
        return min(_few_nets(budget // self.step_rows), MAX_LENGTH)

    def within(self, budget: int, least: int = FEWEST_REPLICATES) -> Self:
        """Refit to `budget` by changing the number of replicates. They are shortened only to leave the `least`."""
        total = min(self.total, floor_power_of_two(budget // least))
        groups = budget // total
        full = floor_power_of_two(self.full * self.groups // groups)
        first = min(self.first, full, total)
        return self._replace(groups=groups, step_rows=groups, total=total, full=full, first=first)


class Replicates(Grouping):
    rows_are_units = False

    def __init__(self, be: Backend, groups: int, steps: int, each_step: bool, line: Array | None) -> None:
        super().__init__(be, groups)
        self.steps, self.each_step, self.line = steps, each_step, line
        self.unit_weight = 1 if each_step else steps

    def units(self, center: Array, deviations: Array) -> tuple[Array, Array | None]:
        be, xp = self.be, self.be.xp
        by_group = self.split(deviations, self.steps)
        if self.steps == 1 and deviations.shape[1] == 1:
            return by_group, None
        means = xp.mean(by_group, axis=-1, keepdims=True)
        units = xp.take(by_group, be.integers(bit_reversal(self.steps)), axis=-1) if self.each_step else means
        if deviations.shape[1] == 1:
            return units, None
        # Every eighth stored point forms a net too. The controls' coefficients are fitted to the errors of these
        # smaller nets, since the coefficients that are best for nets differ from those for single points.
        parts = min(_PARTS, self.steps)
        part_sums = xp.stack([xp.sum(by_group[..., i::parts], axis=-1) for i in range(parts)], axis=-1)
        contrasts = (part_sums - means * (self.steps / parts)) * (units.shape[-1] / self.steps) ** 0.5
        return units, contrasts if contrasts.shape != units.shape else xp.concat([contrasts, 0 * means], axis=-1)

    def leading(self, rows: int) -> tuple[Grouping, int] | None:
        groups = rows // self.steps
        return (Replicates(self.be, groups, self.steps, False, self.line), groups * self.steps) if groups >= 3 else None

    def jump(self, deviations: Array) -> Array | None:
        return None if self.line is None else largest_step(self.be, self.line, deviations[..., : self.steps])
