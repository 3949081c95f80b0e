"""For a run that makes no scan: look along each infinite axis for mass that its points will not reach."""

import math

from xpmc._adaptive.axis_fit import LARGE_TERM
from xpmc._adaptive.pilot.observer import is_failure_of_f
from xpmc._adaptive.pilot.rounds import Observation
from xpmc._adaptive.pilot.stages import Points
from xpmc._adaptive.pilot.weights import log_sum_exp
from xpmc._adaptive.scan import lay_out, off_base, open_count
from xpmc._backends import Array, Backend, compiled
from xpmc._distributions.domains.open_axes import OpenLimits, usual_log_density
from xpmc._results.estimate import Estimate
from xpmc._statistics.checks.verdict import Check
from .evaluator import JobEvaluator

_LEAST_GRID, _USUAL_GRID = 32, 256  # with fewer points, even a broad bump could fall between them
_FEW_POINTS = 3.0  # a region that expects more is missed by under 5% of runs
_MOST_SHARE = 0.1  # more of the mass than this is worth a warning, however wide the error bar


def _lines(limits: OpenLimits) -> int:
    """One along each infinite axis, and their diagonal."""
    return (count := open_count(limits)) + (count > 1)


def reach_size(limits: OpenLimits | None, budget: int, most: int) -> int:
    """The evaluations that the probe takes, of which memory holds at `most` so many."""
    if limits is None or not (lines := _lines(limits)):
        return 0
    points = min(max(budget // (32 * lines), _LEAST_GRID), _USUAL_GRID)
    return points * lines if points * lines <= min(budget // 8, most) else 0


def probe_reach(evaluator: JobEvaluator, limits: OpenLimits, size: int) -> dict[str, Check]:
    """Its check has not failed yet. It holds what `judged_reach` needs, as that depends on the length of the run."""
    be, xp, points = evaluator.be, evaluator.be.xp, size // _lines(limits)
    axes, _, diagonal = lay_out(be, limits, points, points)
    # The other coordinates stay where the run's own points are.
    x = off_base(be, axes, diagonal.points[:, points // 2], axes.grid)
    gaps = xp.log(_cell_widths(be, axes.grid))
    chances = gaps + usual_log_density(be, axes.start, axes.grid)
    if _lines(limits) > 1:
        y = axes.along(be, diagonal.points)
        volumes = xp.log(_cell_widths(be, y[:1, :]) / axes.reach(be, y)[:1, :]) + diagonal.volumes
        x, gaps = xp.concat([x, diagonal.points], axis=1), xp.concat([gaps, volumes], axis=0)
        chances = xp.concat([chances, volumes + xp.sum(usual_log_density(be, axes.start, y), axis=0)], axis=0)
    try:
        seen = evaluator(Points(x, None))
    except Exception as error:
        if evaluator.traced or not is_failure_of_f(be, error):
            raise
        return {}
    return {"unreached": Check(be.adopt(False), *_in_order_of_terms(be, seen, gaps, chances))}


def _cell_widths(be: Backend, y: Array) -> Array:
    padded = be.xp.concat([y[:, :1], y, y[:, -1:]], axis=1)
    return (padded[:, 2:] - padded[:, :-2]) / 2


@compiled
def _in_order_of_terms(be: Backend, seen: Observation, gaps: Array, chances: Array) -> tuple[Array, Array]:
    """(P, lines, points): the chance of a point among the largest terms, and the share of the mass that they hold."""
    xp = be.xp
    masses = xp.reshape(seen.log_masses(), (-1, *gaps.shape)) + gaps
    shares = masses - be.clip(log_sum_exp(be, masses, 2), -be.huge, be.huge)[..., None]
    chances = xp.broadcast_to(chances - log_sum_exp(be, chances, 1)[:, None], shares.shape)
    is_large = shares - chances > math.log(LARGE_TERM)
    order = be.falling_order(xp.where(is_large, shares - chances, -math.inf))
    chances, shares = (
        xp.take_along_axis(xp.where(is_large, xp.exp(a), 0.0), order, axis=-1) for a in (chances, shares)
    )
    return xp.cumulative_sum(chances, axis=-1), xp.cumulative_sum(shares, axis=-1)


def judged_reach(be: Backend, probe: Check, estimate: Estimate, rows: Array, log: bool) -> Check:
    """It fails where the mass that so many `rows` may all miss is more than the error bar allows for."""
    xp, (chances, shares) = be.xp, map(be.asarray, probe.figures)
    value, stderr = be.stop_gradient((estimate.value, estimate.stderr))
    lost = xp.max(xp.where(chances * rows < _FEW_POINTS, shares, 0.0), axis=(1, 2))
    if estimate._part_errors is not None:  # the real parts come first, and then the imaginary ones
        lost = xp.max(xp.reshape(lost, (2, -1)), axis=0)
    lost = xp.reshape(lost, value.shape)
    allowed = 2 * stderr if log else 2 * stderr / xp.abs(value)
    return Check.of_outputs((lost > allowed) | (lost > _MOST_SHARE), lost)
