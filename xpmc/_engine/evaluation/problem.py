"""What is to be estimated, and its evaluation at given points."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._backends import Array, Backend, Record, Static, Stream
from xpmc._backends.base import is_complex
from xpmc._backends.streams import open_stream
from xpmc._distributions.base import Distribution, Measure
from xpmc._distributions.combinators.posterior import Posterior
from xpmc._distributions.custom import Unnormalized
from xpmc._distributions.domains.box import Box
from xpmc._distributions.domains.open_axes import OpenAxes, OpenLimits
from xpmc._distributions.domains.protocol import Domain, ImportanceDomain
from xpmc._distributions.domains.score import Held, ScoreDomain, held_proposal, refusal_under_proposal
from xpmc._distributions.families.discrete import Counting
from xpmc._distributions.impossible import without_stand_ins
from xpmc._distributions.names import Names
from xpmc._distributions.spaces import Space
from xpmc._results.layout import width_of
from ..reports.protocol import Report
from .failures import Failures, event_in_floats
from .integrand import Form, Integrand
from .room import require_room, room_like
from .terms import Values
from .threshold import Threshold

_MOVING_EVENT = (
    "the parameter moves the event itself, its threshold or the condition, and no gradient can follow that. Write it "
    "as a parameter of dist, such as a shift of its loc; or to leave that part out, pass gradient='pathwise'"
)
_NO_SCORE = (
    "gradient='score' differentiates the density of dist, but the parameter reaches only f, so any jump that it moves "
    "would be missed. Make it a parameter of dist; or if it moves no jump, use gradient='pathwise'"
)


class Problem(Record):
    backend: Static[Backend] = None  # type: ignore[assignment]
    """None at first, since the backend is chosen from the other fields."""
    probability: Static[bool]
    log: Static[bool]
    """Whether f returns logarithms, and the result is one."""
    gradient: Static[str] = "pathwise"
    held: Static[Held | None] = None
    """The coordinates whose gradient comes from the density, and not from the path. `differentiable` sets it."""
    target: Distribution
    proposal: Distribution | None
    f: Integrand
    threshold: Threshold | None
    given: Integrand | None
    controls: tuple[Integrand, ...]
    known: tuple[Array, ...]
    args: tuple[Any, ...]
    report: Report | None = None
    observable: Integrand | None = None
    """For a histogram."""
    keep: Static[int] = 0
    """With `keep=True`, the evaluations that there must be room for."""
    failures: Failures | None = None

    @property
    def source(self) -> Distribution:
        """What the points are drawn from."""
        return self.target if self.proposal is None else self.proposal

    @property
    def domain(self) -> Domain:
        if self.proposal is not None:
            proposal = self.proposal if self.held is None else held_proposal(self.backend, self.proposal, self.held)
            return ImportanceDomain(self.target, proposal, self.batch)
        return self.target if self.held is None else ScoreDomain(self.target, self.held, self.gradient == "score")

    @property
    def normalized(self) -> bool:
        return isinstance(self.target, Unnormalized | Posterior)

    @property
    def may_miss_domain(self) -> bool:
        """Whether the proposal could leave a gap, and the target can be drawn from to look for one."""
        can_draw = not self.normalized and not isinstance(self.target, Counting)
        return self.proposal is not None and not self.proposal._everywhere and can_draw

    @property
    def can_couple(self) -> bool:
        """Whether users' code gets several points at once, so that one's value could depend on the others."""
        return self.f.vectorized or self.normalized

    @property
    def is_integral(self) -> bool:
        return isinstance(self.target, Measure | Counting)

    @property
    def has_probabilities(self) -> bool:
        """Whether the target is a distribution, or has a known finite volume."""
        return self.target.kind in ("unit", "finite") if isinstance(self.target, Measure) else not self.is_integral

    @property
    def is_conditional(self) -> bool:
        """Whether the call asks for a mean under a condition or a likelihood."""
        return self.given is not None or self.normalized

    @property
    def skips_failures(self) -> bool:
        return self.failures is not None and self.failures.skips

    @property
    def ratio(self) -> bool:
        is_conditional = self.is_conditional or self.skips_failures
        return self.f.has_denominator or (is_conditional and not (self.report and self.report.normalizes))

    @property
    def batch(self) -> tuple[int, ...]:
        return self.target.batch if isinstance(self.target, Box) else ()

    @property
    def lengths(self) -> tuple[int, ...]:
        """Of every axis of a point, also as f sees it."""
        return self.target.shape if self.f.names is None else self.target.shape + self.f.names.lengths()

    @property
    def is_hierarchy(self) -> bool:
        """Whether an input depends on others, in the target or the proposal."""
        return any(names.has_functions for names in (self.f.names, self.source._names) if names is not None)

    @property
    def few_rows(self) -> int:
        """A number that differs from every axis of a point, so that an f which mixes up the axes is caught."""
        lengths = self.lengths
        return next(rows for rows in itertools.count(5) if rows not in lengths)

    @property
    def open_limits(self) -> OpenLimits | None:
        """Those of a box that the points come from, if it has infinite axes that could be fitted to f."""
        return self.target.open_limits if self.proposal is None and isinstance(self.target, Box) else None

    def with_axes(self, axes: OpenAxes | None) -> Self:
        if axes is None or not self.open_limits:
            return self
        return self._replace(target=self.target._replace(_axes=self.backend.from_host_all(axes)))

    def under(self, adapted: AdaptedState | None) -> Self:
        """With the maps of infinite axes that the stages were learned under."""
        return self if adapted is None else self.with_axes(adapted.axes)

    def differentiable(self) -> Self:
        """Ready for blocks under a trace: the coordinates that an event or a condition reads hold still."""
        if self.gradient == "pathwise":
            return self
        # Under a proposal, one input's draws could move the end of another's range, which acts as an indicator.
        holds_all = self.gradient == "score" or (self.proposal is not None and self.is_hierarchy)
        be, read = self.backend, np.full(self.target.shape, holds_all)
        for indicator in self._indicators():
            read = read | be.coordinates_read(indicator, self._some_arguments())
        return self._replace(held=tuple(read.ravel().tolist()) if read.any() else None)

    def refusals(self) -> tuple[Array, Array]:
        """Of the gradients that a `differentiable` problem would get wrong: through its indicators, and its weights."""
        if self.gradient == "pathwise" or isinstance(self.target, Measure):
            return 0.0, 0.0
        be, domain, of_weights = self.backend, self.domain, 0.0
        read = [be.captured_by(indicator, self._some_arguments()) for indicator in self._indicators()]
        if self.proposal is not None:
            held = self.held or (False,) * math.prod(self.target.shape)
            of_weights = refusal_under_proposal(be, self.target, self.proposal, held)
        elif isinstance(domain, ScoreDomain):
            of_weights = domain.refusal(be)
        return be.refusal((read, self.threshold), _MOVING_EVENT), of_weights

    def _indicators(self) -> list[Callable[[Array], Array]]:
        parts = filter(None, (self.given, self.f if self.probability else None))
        return [functools.partial(part, self.backend, args=self.args) for part in parts]

    def _some_arguments(self) -> Array:
        """Of the shape and type that f gets. Only a sampler's may be other than floats."""
        if self.source._dimension is None:
            return self.locate(open_stream(0, self.backend), self.few_rows)[0]
        return self.backend.full((self.few_rows, *self.target.shape), 0.5)

    def with_form(self, name: str, form: Form) -> Self:
        """For the function of that `name`. The controls and the condition share f's form."""
        if self.observable is not None and name == self.observable.name and form.layout is None:
            return self._replace(observable=self.observable._replace(form=form))
        f, given, *controls = (part and part._replace(form=form) for part in (self.f, self.given, *self.controls))
        return self._replace(f=f, given=given, controls=tuple(controls))

    def with_failures(self, failures: Failures) -> Self:
        """The model is f, or the observable of a histogram."""
        first = failures.first_exception
        f, observable = (part and part._replace(first_exception=first) for part in (self.f, self.observable))
        return self._replace(failures=failures, f=f, observable=observable)

    def with_names(self, names: Names) -> Self:
        """With every function of the user's given its points as a dict."""
        return self._with_each(lambda part: part._replace(names=names))

    def _with_each(self, change: Callable[[Integrand], Integrand]) -> Self:
        optional = {name: change(part) for name in ("given", "observable") if (part := getattr(self, name))}
        return self._replace(f=change(self.f), controls=tuple(map(change, self.controls)), **optional)

    def with_constant_args(self) -> Self | None:
        """The same problem, with `args` inside the functions where no compiler will trace them; None without any."""
        if not self.args:
            return None

        def closed(part: Integrand) -> Integrand:
            function = functools.partial(_with_args, part.function, self.args)
            return part._replace(function=function, takes_args=False) if part.takes_args else part

        return self._with_each(closed)._replace(args=())

    def locate(
        self, points: Array | Stream, rows: int, space: Space = "cube"
    ) -> tuple[Array, Array | None, Array | None]:
        """The integrand's arguments for these points, their log weights, and a sampler's faults."""
        if isinstance(points, Stream):
            with self.backend.scope():  # a scope may share one generator, which must not outlive the block
                return self.domain._place_random(self.backend, points, rows)
        return *self.domain._place(self.backend, points, space), None

    def evaluate(self, x: Array, log_weights: Array | None = None, faults: Array | None = None) -> Values:
        """Call users' functions. The last of them is given `x` itself, and may change it."""
        be, batch = self.backend, self.batch
        controls = self.controls and tuple(control(be, be.copy(x), self.args, batch) for control in self.controls)
        given = None if self.given is None else self.given(be, be.copy(x), self.args, batch)
        observed = None if self.observable is None else self.observable(be, be.copy(x), self.args)
        shape, kept = tuple(x.shape), be.copy(x) if self.keep else None
        invalid = be.xp.any(be.xp.isnan(x), axis=1) if self.f.names and self.is_hierarchy else None
        f = self.f(be, x, self.args, batch)
        returned = be.copy(f) if self.keep else None
        failed = None
        if self.failures is not None:
            f, failed = self.failures.mended(be, f, f.shape[1] if self.f.has_denominator else 1)
        if self.f.has_denominator:
            f = self.f.ratio_terms(be, f)
            f = f if invalid is None else _nan_at(be, invalid, f)
            numerator = be.settle(f[:, 0, ...])
            return Values(numerator, (), None, log_weights, faults, denominator=f[:, 1, ...], failed=failed)
        if self.held is not None and self.gradient == "score" and self.threshold is None:
            f = be.refuse_gradient(f, _NO_SCORE, unless=log_weights)
        if given is not None and given.dtype != be.xp.bool:
            raise TypeError(f"given must return booleans, as from a comparison, not {given.dtype}")
        f, margin = self._interpreted(f)
        f = self._in_shape(f, shape)
        values = Values(be.settle(f), controls, given, log_weights, faults, margin, observed, None, kept, returned)
        values = values if self.failures is None else self.failures.applied(be, values, failed)
        values = values if invalid is None or be.never(invalid) else _spoiled(be, invalid, values)
        if self.keep:
            self._check_kept(values)
        return values if self.report is None else self.report.guide(be, values, self.log)

    def _interpreted(self, f: Array) -> tuple[Array, Array | None]:
        """What f returned, read as an event or as logarithms if the call asks for those; and a threshold's margin."""
        be, margin = self.backend, None
        if self.threshold is not None:
            f, margin = self.threshold.event(be, f)
        elif self.probability and f.dtype != be.xp.bool:
            message = f"event must return booleans, as from a comparison, not {f.dtype}; or give below= or above="
            if self.failures is None or (f := event_in_floats(be, f)) is None:
                raise TypeError(message)
        if self.log and not be.xp.isdtype(f.dtype, ("real floating", "integral")):
            raise TypeError(f"with log=True, {self.f.name} must return real logarithms, not {f.dtype}")
        return without_stand_ins(be, f) if self.log else f, margin

    def _in_shape(self, f: Array, of_points: tuple[int, ...]) -> Array:
        """Checked against any named outputs, and with the axes of any batch of limits."""
        be, batch = self.backend, self.batch
        if self.f.layout is not None and f.shape[1:] != (*batch, width_of(self.f.layout)):
            message = f"with outputs {dict(self.f.layout)}, {self.f.name} must always return such a dict"
            if self.threshold is not None:
                message += ", and below and above must each be one number, or one for each output in turn"
            raise ValueError(message)
        if not batch or f.shape[1 : 1 + len(batch)] == batch:
            return f
        if f.ndim > 1:
            raise ValueError(
                f"f was given points of shape {of_points} for a batch of limits, and returned shape {f.shape}; "
                f"it must begin with {(of_points[0], *batch)}. Reduce over the last axis only"
            )
        return be.xp.broadcast_to(be.column(f, 1 + len(batch)), (of_points[0], *batch))

    def _check_kept(self, values: Values) -> None:
        require_room(self.keep, room_like(values.x, values.f))
        if is_complex(self.backend, values.f) and not self.is_conditional:
            raise TypeError("keep=True needs real weights, and f is complex; return its two parts as real outputs")


def _nan_at(be: Backend, rows: Array, array: Array) -> Array:
    array = array if be.xp.isdtype(array.dtype, ("real floating", "complex floating")) else be.asarray(array)
    return be.xp.where(be.column(rows, array.ndim), math.nan, array)


def _spoiled(be: Backend, invalid: Array, values: Values) -> Values:
    """An input with invalid parameters is NaN. A comparison in users' code would hide that, so it is passed on here."""
    given, logs = values.given, values.log_weights
    return values._replace(
        f=_nan_at(be, invalid, values.f),
        given=None if given is None else given | be.column(invalid, given.ndim),
        log_weights=None if logs is None else _nan_at(be, invalid, logs),
    )


def _with_args(function: Any, args: tuple[Any, ...], x: Array) -> Any:
    return function(x, *args)
