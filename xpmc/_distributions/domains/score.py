"""Gradients by the score: draws that hold still as a parameter changes, and a weight of 1 that carries its effect.

Independent coordinates can be treated apart. So only those that are *held* use the score, and the rest keep the path.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend, Stream, map_leaves
from xpmc._backends.streams import open_stream
from ..base import Distribution, Family, delegated
from ..combinators.compound import Joint
from ..combinators.hierarchy import Hierarchy
from ..combinators.posterior import Posterior
from ..custom import Inverse, Sampler
from ..families.triangular import Triangular
from ..spaces import Space

_FEW_DRAWS = 7
_MOVING_RANGE = (
    "{} of {} cannot be differentiated under an event, a condition, a proposal or the score, as the support moves with "
    "it. If no jump moves with it, pass gradient='pathwise'"
)
_NO_SCORE = (
    "the parameter moves draws of {} that an event or a condition reads, and it has no density to give the score. "
    "Times that include 0, and a singular cov, have none. For your own, give logpdf=, and if its range does not move, "
    "gradient='score'. If the event does not move, pass gradient='pathwise'"
)
Held = tuple[bool, ...]
"""A flag for each coordinate of a point."""


@dataclass(frozen=True)
class ScoreDomain:
    target: Distribution
    held: Held
    is_named: bool
    """Whether the user asked for the score, and so vouches for the density of an `Inverse` or a `Sampler`."""

    _prefers_normal = delegated("target._prefers_normal")

    @property
    def _drawn(self) -> Distribution:
        return self.target.prior if isinstance(self.target, Posterior) else self.target

    def _place(self, be: Backend, points: Array, space: Space) -> tuple[Array, Array | None]:
        return self._weighted(be, self._source(be)._place(be, points, space)[0])

    def _place_random(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, Array | None, Array | None]:
        x, faults = self._source(be)._sample(be, stream, rows)
        return *self._weighted(be, x), faults

    def _has_score(self, part: Distribution) -> bool:
        # The range of a user's own distribution may move unseen, which would make its score wrong.
        return part._has_density and (self.is_named or not _has_users_functions(part))

    def _source(self, be: Backend) -> Distribution:
        return _with_held_parts(self._drawn, self.held, lambda part, held: _held_still(be, part, held))

    def refusal(self, be: Backend) -> Array:
        """Of a gradient that the score cannot give."""
        total = 0.0
        for part, held in _independent_parts(self._drawn, self.held):
            if held.any() and self._has_score(part):
                total = total + _of_moving_ranges(be, part, but=_vector_ends(part, held))
            elif held.any():
                draws = part._sample(be, open_stream(0, be), _FEW_DRAWS)[0]
                total = total + be.refusal(draws, _NO_SCORE.format(type(part).__name__))
        return total

    def _weighted(self, be: Backend, x: Array) -> tuple[Array, Array | None]:
        weights = self.target._log_likelihood(be, x) if isinstance(self.target, Posterior) else None
        flat, start = be.xp.reshape(be.stop_gradient(be.asarray(x)), (x.shape[0], -1)), 0
        for part, held in _independent_parts(self._drawn, self.held):
            own, start = flat[:, start : start + held.size], start + held.size
            if held.any() and self._has_score(part):
                score = be.gradient_alone(_log_density(be, part, held, be.xp.reshape(own, (-1, *part.shape))))
                weights = score if weights is None else weights + score
        return x, weights


def held_proposal(be: Backend, proposal: Distribution, held: Held) -> Distribution:
    """With those coordinates still. The weights then carry the target's score."""
    return _with_held_parts(proposal, held, lambda part, own: _held_still(be, part, own))


def refusal_under_proposal(be: Backend, target: Distribution, proposal: Distribution, held: Held) -> Array:
    """The ends of the target's range act as an indicator. They may move only if the proposal's range follows them."""
    total, follower = 0.0, None if proposal._everywhere else proposal
    for part, own in _independent_parts(target.prior if isinstance(target, Posterior) else target, held):
        # A triangle's density falls to 0 at its ends, so the weights have no jump there.
        if not isinstance(part, Triangular) and (own.any() or not _has_users_functions(proposal)):
            total = total + _of_moving_ranges(be, part, unless=None if own.any() else follower)
    return total


def _of_moving_ranges(be: Backend, dist: Distribution, unless: Any = None, but: tuple[str, ...] = ()) -> Array:
    ends = ((part, name) for part in _within(dist) for name in part._support_parameters if name not in but)
    return sum(be.refusal(getattr(d, name), _MOVING_RANGE.format(name, type(d).__name__), unless) for d, name in ends)


def _vector_ends(part: Distribution, held: Any) -> tuple[str, ...]:
    """Those with some entries that may move. A trace does not show which do, so no error can be raised."""
    names = part._support_parameters if _is_partly_held(part, held) else ()
    return tuple(name for name in names if math.prod(getattr(part, name).shape) > 1)


def _log_density(be: Backend, part: Distribution, held: Any, x: Array) -> Array:
    """With the gradient of the `held` coordinates alone. That is NaN for a parameter that the support changes with."""
    xp, scored = be.xp, _moving_only(be, part, held) if _is_partly_held(part, held) else part
    logs = scored._logpdf(be, x)
    logs = xp.where(xp.isinf(logs), 0.0, logs)
    for name in _vector_ends(part, held):
        logs = logs + math.nan * xp.sum(getattr(scored, name))
    for each in _within(scored):
        for name, edge in each._edges:
            logs = logs + xp.sum(xp.where(getattr(each, name) == edge, math.nan, 0.0) * getattr(each, name))
    return logs


def _is_partly_held(part: Distribution, held: Any) -> bool:
    return isinstance(part, Family) and not held.all()


def _moving_only(be: Backend, family: Distribution, moves: Any) -> Distribution:
    return map_leaves(lambda leaf: be.xp.where(moves, leaf, be.stop_gradient(leaf)), family)


def _held_still(be: Backend, part: Distribution, held: Any) -> Distribution:
    def stopped(function: Any) -> Any:
        return function and (lambda *arguments: be.stop_gradient(function(*arguments)))

    def with_stopped_functions(each: Distribution) -> Distribution:
        if isinstance(each, Hierarchy):
            return each._replace(_treated=still)
        is_own = isinstance(each, Inverse | Sampler)
        return each._replace(**{name: stopped(getattr(each, name)) for name in ("_map", "_density") if is_own})

    def still(each: Distribution) -> Distribution:
        return _rebuilt(be.stop_gradient(each), with_stopped_functions)

    return _moving_only(be, part, ~held) if _is_partly_held(part, held) else still(part)


def _independent_parts(dist: Distribution, held: Any) -> Iterator[tuple[Distribution, Any]]:
    """Each with its own flags, in its shape."""
    if not (isinstance(dist, Joint) and dist.correlation is None):
        yield dist, np.reshape(held, dist.shape)
        return
    ends = np.cumsum([math.prod(part.shape) for part in dist.dists])
    for part, own in zip(dist.dists, np.split(np.ravel(held), ends[:-1]), strict=True):
        yield from _independent_parts(part, own)


def _with_held_parts(dist: Distribution, held: Held, change: Callable[[Distribution, Any], Distribution]) -> Any:
    if isinstance(dist, Posterior):
        return dist._replace(prior=_with_held_parts(dist.prior, held, change))
    parts = [change(part, own) if own.any() else part for part, own in _independent_parts(dist, held)]
    return dist._replace(dists=tuple(parts)) if isinstance(dist, Joint) and dist.correlation is None else parts[0]


def _has_users_functions(dist: Distribution) -> bool:
    return any(isinstance(part, Inverse | Sampler) for part in _within(dist))


def _within(value: Any) -> Iterator[Distribution]:
    """A distribution, and all that it is built from."""
    if isinstance(value, Distribution):
        yield value
        value = tuple(vars(value).values())
    for part in value if type(value) is tuple else ():
        yield from _within(part)


def _rebuilt(value: Any, change: Callable[[Distribution], Distribution]) -> Any:
    """With `change` applied to a distribution and to all that it is built from."""
    if type(value) is tuple:
        return tuple(_rebuilt(part, change) for part in value)
    if not isinstance(value, Distribution):
        return value
    return change(value._replace(**{k: _rebuilt(v, change) for k, v in vars(value).items() if k not in value._static}))
