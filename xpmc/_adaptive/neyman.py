"""Neyman allocation: give each stratum points in proportion to its probability times its standard deviation."""

from xpmc._backends import Array, Backend, Record, Static, Stream, compiled
from xpmc._designs.base import PointSet
from xpmc._designs.grid import cell_count, cell_shares, points_in
from xpmc._designs.stratified import StratifiedPoints
from xpmc._results.explanation import Explanation
from .pilot.observer import Evaluator
from .pilot.protocols import Outcome
from .pilot.rounds import normalized, residuals
from .pilot.stages import Points
from .pilot.state import AdaptedState

_DEFENSIVE_SHARE = 0.1  # it is spread evenly, in case the pilot underrated a stratum
_SUMMARY = "A pilot measured the spread of f in each stratum, and the points were shared out by it."


class NeymanLearning(Record):
    pilot_size: Static[int]

    def run(self, evaluator: Evaluator, stream: Stream, point_set: PointSet, adapted: AdaptedState | None) -> Outcome:
        assert isinstance(point_set, StratifiedPoints)
        be = evaluator.be
        columns = evaluator(Points(_pilot_points(be, stream, point_set))).columns
        shared = point_set._replace(shares=_shares(be, point_set, columns, evaluator.ratio))
        return Outcome(shared, self.pilot_size, Explanation(_SUMMARY, (), {"allocation": self.pilot_size}))


@compiled
def _pilot_points(be: Backend, stream: Stream, strata: StratifiedPoints) -> Array:
    cells = cell_count(strata.axes)
    jitter = stream.uniform((strata.dimension, strata.pilot_size // cells, cells))
    return points_in(be, strata.axes, be.arange(cells, be.xp.int32), jitter).T


@compiled
def _shares(be: Backend, strata: StratifiedPoints, columns: Array, ratio: bool) -> Array:
    xp, cells = be.xp, cell_count(strata.axes)
    shares, each = be.asarray(cell_shares(strata.axes)), strata.pilot_size // cells

    def within_cells(rows: Array) -> Array:
        grouped = xp.reshape(rows, (*rows.shape[:2], each, cells))
        return xp.reshape(grouped - xp.mean(grouped, axis=2, keepdims=True), rows.shape)

    errors = residuals(be, normalized(be, columns)[0], ratio, within_cells, xp.tile(shares, (each,)))
    variances = xp.sum(xp.reshape(errors**2, (-1, each, cells)), axis=1)
    # Each output counts alike, whatever its units.
    variances = variances / (xp.sum(variances * shares, axis=-1, keepdims=True) + be.tiny)
    ideal = shares * xp.sqrt(xp.sum(variances, axis=0) + be.eps)
    return (1 - _DEFENSIVE_SHARE) * ideal / xp.sum(ideal) + _DEFENSIVE_SHARE * shares
