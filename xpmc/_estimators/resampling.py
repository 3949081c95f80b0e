"""Draws from a posterior: learn a proposal, weight fresh points from it, and resample them."""

import math
from typing import Any

from xpmc._adaptive.learners.mixture.learner import MOST_SEARCHED_DIMENSIONS
from xpmc._adaptive.pilot.stages import Points
from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._backends import Array, Backend, Stream, map_leaves
from xpmc._backends.select import is_under_jit
from xpmc._backends.streams import open_stream
from xpmc._distributions.combinators.posterior import Posterior
from xpmc._distributions.custom import point_size
from xpmc._engine.job import RESAMPLING
from xpmc._statistics.checks.verdict import announce
from xpmc._statistics.systematic import resampled_rows, too_many_draws
from .assembly import run
from .delivery import Result

_SPARE = 4  # effective points for each draw, so that few draws repeat
_BLOCK_NUMBERS, _MOST_NUMBERS, _LEAST_POINTS, _MOST_TIMES = 2**17, 2**25, 2**14, 64


def resample(posterior: Posterior, count: int, options: dict[str, Any]) -> Array:
    first, be = _first_run(posterior, options)
    with be.scope():
        posterior, traced = posterior._bind(be), first._is_traced()
        waste = 4.0 if traced else 1 + float(first.diagnostics.weight_cv) ** 2
        if not math.isfinite(waste):
            raise ValueError(f"log_likelihood gives no posterior to draw from. {' '.join(first.warnings)}")
        wanted = count * min(_SPARE * waste, _MOST_TIMES)
        rows = max(min(int(wanted), _MOST_NUMBERS // point_size(posterior)), count, _LEAST_POINTS)
        stream = open_stream(first.seed, be).child(RESAMPLING)
        learned = first.learned and first.learned.bound(be)
        step = rows if traced else max(_BLOCK_NUMBERS // point_size(posterior), 256)
        parts = [_weighted(be, posterior, learned, stream.child(0, i), step) for i in range(-(-rows // step))]
        x, logs = (be.xp.concat(list(part), axis=0) for part in zip(*parts, strict=True))
        draws, worth = _resampled(be, be.stop_gradient(x), be.stop_gradient(logs), stream.child(1), count)
    if traced:
        return posterior._named(be, be.xp.where(first.reliable & (worth >= count), draws, math.nan))
    announce(first.warnings)
    if float(worth) < count:
        announce([too_many_draws(count, float(worth), "use a prior closer to the posterior")])
    with be.scope():
        return map_leaves(be.contiguous, posterior._named(be, draws))


def _first_run(posterior: Posterior, options: dict[str, Any]) -> Result:
    """By the default; or under a trace, where that makes no search, by a mixture."""
    can_temper = posterior._dimension is not None and posterior._dimension <= MOST_SEARCHED_DIMENSIONS
    if not (can_temper and is_under_jit()):
        result = run("f", _one, posterior, options | {"method": "auto"})
        if not (can_temper and result.estimate._is_traced()):
            return result
    return run("f", _one, posterior, options | {"method": "tempered"})


def _one(x: Array) -> float:
    return 1.0


def _weighted(
    be: Backend, posterior: Posterior, learned: AdaptedState | None, stream: Stream, rows: int
) -> tuple[Array, Array]:
    if learned is None or posterior._dimension is None:
        return posterior._place_random(be, stream, rows)[:2]
    points = learned.transform(be, Points(stream.uniform((posterior._dimension, rows))), posterior._prefers_normal)
    assert points.space is not None
    x, logs = posterior._place(be, points.values.T, points.space)
    logs = logs if points.jacobian is None else logs + be.xp.log(points.jacobian)
    return x, logs if points.log_weight is None else logs + points.log_weight


def _resampled(be: Backend, x: Array, logs: Array, stream: Stream, count: int) -> tuple[Array, Array]:
    """The first run has judged any values that are not finite, so here they only lose their weight."""
    xp, logs = be.xp, be.xp.where(logs < math.inf, logs, -math.inf)
    rows, worth = resampled_rows(be, xp.exp(logs - xp.max(logs)), stream, count)
    return xp.take(x, rows, axis=0), worth
